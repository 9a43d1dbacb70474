"""Runs a verifier once for each list of three JSON values on standard input, and prints whether each passed."""
import contextlib
import io
import json
import pathlib
import runpy
import sys

program = pathlib.Path(sys.argv[1])
files = [program.with_name(f"argument{n}.json") for n in range(3)]


def passes(arguments):
    for file, value in zip(files, arguments, strict=True):
        file.write_text(json.dumps(value))
    sys.argv = [str(path) for path in [program, *files]]
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            runpy.run_path(str(program))
    except SystemExit as end:
        return not end.code
    except Exception:
        return False
    return True


print(json.dumps([passes(arguments) for arguments in json.load(sys.stdin)]))
