"""Checks COSE receipts with scitt-cose, and makes one for each entry with the private key that comes with them."""

import base64
import json
import sys

from scitt_cose.receipt import build_receipt, verify_receipt

request = json.loads(sys.stdin.buffer.read())
leaves = [entry.encode().hex() for entry in request["entries"]]


def verdict(leaf, receipt):
    result = verify_receipt(base64.b64decode(receipt), leaf_entry_hex=leaf, log_public_key_pem=request["key"])
    return [result.tree_size, result.leaf_index, result.issuer] if result.ok else result.failed_at


def issue(index):
    receipt = build_receipt(
        leaf_entry_hex=leaves[index],
        leaf_index=index,
        tree_entries_hex=leaves,
        alg="ES256",
        log_private_key_pem=request["privateKey"],
        iss="other.example",
        sub="a subject",
        kid=b"\xff\x00",
        iat=1_700_000_000,
        grade="a grade",
    )
    return base64.b64encode(receipt).decode()


verdicts = [verdict(leaf, receipt) for leaf, receipt in zip(leaves, request["receipts"])]
json.dump({"verdicts": verdicts, "issued": [issue(index) for index in range(len(leaves))]}, sys.stdout)
