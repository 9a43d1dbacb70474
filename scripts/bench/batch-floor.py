"""TrackForge's rules as a plain hashlib loop. Prints the root of the digests in a file."""
import hashlib
import sys

with open(sys.argv[1]) as file:
    layer = sorted(line.strip() for line in file)
while len(layer) > 1:
    if len(layer) % 2:
        layer.append(layer[-1])
    layer = [hashlib.sha256((layer[i] + layer[i + 1]).encode()).hexdigest() for i in range(0, len(layer), 2)]
print(layer[0])
