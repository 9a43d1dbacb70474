"""Loads a static catalog with pystac, then browses an API with pystac-client and verifies each item as it is served."""
import hashlib
import json
import sys
from urllib.request import urlopen

import pystac
import rfc8785
from pystac_client import Client


def twice(data):
    return hashlib.sha256(hashlib.sha256(data).digest()).hexdigest()


static = list(pystac.Catalog.from_file(sys.argv[1]).get_items(recursive=True))
assert all(item.properties["merkle:object_hash"] and item.get_single_link("merkle-proof") for item in static)

api = Client.open(sys.argv[2])
assert "https://api.stacspec.org/v1.0.0-beta.1/merkle-verification" in api.get_conforms_to()
roots = {collection.id: collection.extra_fields["merkle:root"] for collection in api.get_collections()}
verified = 0
for item in api.search(limit=7).items_as_dicts():
    stated = item["properties"].pop("merkle:object_hash")
    node = twice(rfc8785.dumps(item))
    proof = json.load(urlopen(next(link["href"] for link in item["links"] if link["rel"] == "merkle-proof")))
    assert node == stated == proof["leaf_hash"]
    for sibling in proof["siblings"]:
        node = twice({"left": sibling["hash"] + node, "right": node + sibling["hash"]}[sibling["direction"]].encode())
    assert node == roots[item["collection"]]
    verified += 1

found = {
    method: [item.id for item in api.search(method=method, bbox=[10, 10, 30, 30], datetime="2024-01-01/2024-01-13", limit=2).items()]
    for method in ("GET", "POST")
}
print(json.dumps({"static": len(static), "verified": verified, "browsed": len(list(api.get_collection("a").get_items())), **found}))
