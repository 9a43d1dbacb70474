"""Reads an .ots file with the reference library, and prints what it holds and whether it is written back the same."""
import json
import sys

from opentimestamps.core.serialize import BytesDeserializationContext, BytesSerializationContext
from opentimestamps.core.timestamp import DetachedTimestampFile

with open(sys.argv[1], "rb") as file:
    original = file.read()
proof = DetachedTimestampFile.deserialize(BytesDeserializationContext(original))
written = BytesSerializationContext()
proof.serialize(written)
claims = {str(getattr(claim, "uri", None) or claim.height): message.hex() for message, claim in proof.timestamp.all_attestations()}
print(json.dumps({"digest": proof.file_digest.hex(), "claims": claims, "same": written.getbytes() == original}))
