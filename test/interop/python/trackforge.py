"""Checks batches from stdin against TrackForge's document, with hashlib and json alone."""
import hashlib
import json
import sys


def sha(text):
    return hashlib.sha256(text.encode()).hexdigest()


checked = 0
for batch in json.load(sys.stdin):
    layers = [sorted(sha(json.dumps(json.loads(text), sort_keys=True, separators=(",", ":"))) for text in batch["records"])]
    while len(layers[-1]) > 1:
        layer = layers[-1] + layers[-1][-1:]
        layers.append([sha(left + right) for left, right in zip(layer[0::2], layer[1::2])])
    assert [proof["leaf_hash"] for proof in batch["proofs"]] == layers[0]
    for index, proof in enumerate(batch["proofs"]):
        node = proof["leaf_hash"]
        for sibling, side in zip(proof["proof_hashes"], proof["proof_directions"], strict=True):
            node = sha({"right": node + sibling, "left": sibling + node}[side])
        assert node == proof["root_hash"] == layers[-1][0]
        assert (proof["leaf_index"], proof["total_leaves"], len(proof["proof_hashes"])) == (index, len(layers[0]), len(layers) - 1)
        checked += 1
print(checked)
