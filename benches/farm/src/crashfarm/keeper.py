"""Stands between the scorer and the tool, and leaves the tool's input and its explanation among its output.

Usage: python -m crashfarm.keeper TOOL… run EVENT --repo DIR --out DIR
"""

import shutil
import subprocess
import sys
from pathlib import Path


def main(command: list[str]) -> int:
    event, _, repo, _, out = map(Path, command[-5:])
    done = subprocess.run([*command, "--explain"], capture_output=True, check=False)
    shutil.copytree(repo, out / "checkout", symlinks=True)
    shutil.copy(event, out / "given-event.json")
    (out / "explain.txt").write_bytes(done.stderr + done.stdout)
    sys.stderr.buffer.write(done.stderr)
    return done.returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
