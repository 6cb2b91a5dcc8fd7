"""Where things are inside the sandbox."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from types import ModuleType

# A private copy of the sealed source, which is read-only.
REPOSITORY = "/repo"
PRISTINE = "/source"
SCRATCH = "/tmp/scratch"
HOME = "/tmp/home"
CANDIDATE = "test_crashcase_candidate.py"


def in_repository(filename: object) -> str | None:
    """The path from the repository's root, if this is one of its Python files."""
    if isinstance(filename, str) and filename.startswith(REPOSITORY + "/") and filename.endswith(".py"):
        return filename[len(REPOSITORY) + 1 :]
    return None


def is_own(module: object) -> bool:
    return isinstance(module, ModuleType) and in_repository(vars(module).get("__file__")) is not None


def own_modules() -> Iterator[tuple[str, ModuleType]]:
    """The repository's imported modules, each after those that it imports."""
    for name, module in list(sys.modules.items()):
        if is_own(module) and not name.endswith("conftest"):
            yield name, module
