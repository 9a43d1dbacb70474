"""Saves a static catalog with pystac, or an item of an API with pystac-client, in the ways that their users do."""
import json
import sys
import warnings

import pystac
from pystac_client import Client


class FilesOnly(pystac.stac_io.DefaultStacIO):
    """Keeps pystac from following a real catalog's links to the web."""

    def read_text_from_href(self, href):
        assert "://" not in href, href
        return super().read_text_from_href(href)


warnings.simplefilter("ignore")
command, source, target = sys.argv[1:4]

if command == "normalize":
    pystac.StacIO.set_default(FilesOnly)
    pystac.read_file(source).normalize_and_save(target, pystac.CatalogType[sys.argv[4]])
else:
    api = Client.open(source)
    search = {"collections": ["a"], "ids": ["item-1"]}

    def sign(result):
        for item in result.get("features", []) if isinstance(result, dict) else []:
            for asset in item["assets"].values():
                asset["href"] += "?signature=1"

    next(api.search(**search).items()).save_object(dest_href=f"{target}/searched.json")
    api.get_collection("a").get_item("item-1").save_object(dest_href=f"{target}/fetched.json")
    next(api.search(**search).items()).save_object(include_self_link=False, dest_href=f"{target}/selfless.json")
    next(Client.open(source, modifier=sign).search(**search).items()).save_object(dest_href=f"{target}/signed.json")
    api.search(**search).item_collection().save_object(f"{target}/search.json")
    with open(f"{target}/dict.json", "w") as file:
        json.dump(next(api.search(**search).items_as_dicts()), file)
print("null")
