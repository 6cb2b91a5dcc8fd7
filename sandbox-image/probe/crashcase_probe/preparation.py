"""Takes the steps that the project takes before its tests. The image may have no shell."""

from __future__ import annotations

import importlib
import os
import shutil
import sys
import traceback
from pathlib import Path

from . import patience, runners
from .startup import Startup


def take(steps: list[list[str]], startup: Startup) -> bool:
    """Whether all succeeded. One that fails has told why."""
    patience.end()  # Migrations take as long as they take.
    for program, *arguments in steps:
        if program == "cp":
            shutil.copy(arguments[0], arguments[1])
        elif program == "mkdir":
            for folder in arguments:
                os.makedirs(folder, exist_ok=True)
        elif program == "touch":
            for file in arguments:
                Path(file).touch()
        elif not _run_python(arguments, startup):
            return False
    importlib.invalidate_caches()
    patience.begin()
    return True


def _run_python(arguments: list[str], startup: Startup) -> bool:
    """In a fork, so that the tests import everything anew."""
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    code = 0
    try:
        runners.run(arguments)
    except BaseException as error:
        if not isinstance(error, SystemExit):
            startup.note(error)
            startup.tell()
            traceback.print_exc()
        code = int(bool(error.code)) if isinstance(error, SystemExit) else 1
    if code:
        print(f"`python {' '.join(arguments)}` failed before the tests", file=sys.stderr)
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)
