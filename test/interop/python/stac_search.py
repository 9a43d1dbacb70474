"""Searches an API with pystac-client's query and sortby. A warning of a missing conformance class is an error."""
import json
import sys
import warnings

from pystac_client import Client
from pystac_client.exceptions import APIError
from pystac_client.warnings import DoesNotConformTo

warnings.simplefilter("error")
api = Client.open(sys.argv[1])


def answers(method):
    def ids(**parameters):
        return [item.id for item in api.search(method=method, limit=2, **parameters).items()]

    found = {
        "short": ids(query=["eo:cloud_cover<10", "platform=landsat-8"]),
        "json": ids(query={"eo:cloud_cover": {"gte": 20, "lte": 100}}, sortby=["+eo:cloud_cover", "-id"]),
        "newest": ids(collections=["c"], bbox=[1, 1, 90, 90], sortby="-properties.datetime", max_items=3),
        "ids": ids(ids=["item-4", "item-0", "item-2"], sortby=[{"field": "id", "direction": "desc"}]),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DoesNotConformTo)
        found["fields"] = ids(ids=["item-1"], fields=["id"])
        try:
            ids(filter="gsd < 1", filter_lang="cql2-text")
        except APIError as error:
            found["filter"] = error.status_code
    return found


found = {method: answers(method) for method in ("GET", "POST")}
warnings.simplefilter("ignore", DoesNotConformTo)
collections = api.collection_search(bbox=[1, 1, 2, 2], q="d", limit=1).collections()
print(json.dumps({**found, "collections": [each.id for each in collections]}))
