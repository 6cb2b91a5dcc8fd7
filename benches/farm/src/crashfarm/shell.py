"""Runs other programs."""

import subprocess
from pathlib import Path

from uv import find_uv_bin


class FarmError(Exception):
    """A step failed, for a reason that the message gives in full."""


def run(*command: str | Path, cwd: Path | None = None, stdin: str = "") -> str:
    done = subprocess.run(command, cwd=cwd, input=stdin, capture_output=True, text=True, check=False)
    if done.returncode:
        raise FarmError(f"{Path(command[0]).name} exited with {done.returncode}: {done.stderr.strip()[-1500:]}")
    return done.stdout


def uv(*arguments: str | Path, stdin: str = "") -> str:
    return run(find_uv_bin(), "--no-config", "--quiet", *arguments, stdin=stdin)
