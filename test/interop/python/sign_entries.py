"""Signs entries with the function that docs/owners.md shows, which arrives as `code`."""

import json
import sys

request = json.loads(sys.stdin.buffer.read())
names = {}
exec(request["code"], names)
json.dump([names["sign_entry"](entry, request["pem"].encode(), request["alg"]) for entry in request["entries"]], sys.stdout)
