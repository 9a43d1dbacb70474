"""Upgrades .ots files from one calendar with the reference library. Prints each in hex, or the calendar's reason."""
import json
import sys

from opentimestamps.calendar import CommitmentNotFoundError, RemoteCalendar
from opentimestamps.core.serialize import BytesDeserializationContext, BytesSerializationContext
from opentimestamps.core.timestamp import DetachedTimestampFile


def upgraded(path):
    with open(path, "rb") as file:
        proof = DetachedTimestampFile.deserialize(BytesDeserializationContext(file.read()))
    node = proof.timestamp
    while not node.attestations:
        [node] = node.ops.values()
    try:
        node.merge(RemoteCalendar(sys.argv[1]).get_timestamp(node.msg, timeout=30))
    except CommitmentNotFoundError as error:
        return error.reason
    written = BytesSerializationContext()
    proof.serialize(written)
    return written.getbytes().hex()


print(json.dumps([upgraded(path) for path in sys.argv[2:]]))
