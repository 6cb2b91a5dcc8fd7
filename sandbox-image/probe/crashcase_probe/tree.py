"""Makes the private copy of the source in which tests run, and may write."""

from __future__ import annotations

import importlib
import os
import shutil
import sys

from .places import PRISTINE, REPOSITORY


def enter(root: str, largest_copy: int) -> None:
    """The copy is in memory, so a larger file that is not Python is only linked."""
    _copy(PRISTINE, REPOSITORY, largest_copy)
    os.chdir(os.path.join(REPOSITORY, root))
    sys.path[0] = os.getcwd()  # As under `python -m pytest`.
    # Python has noted that the import roots were empty or missing.
    sys.path_importer_cache.clear()
    importlib.invalidate_caches()


def _copy(source: str, target: str, largest_copy: int) -> None:
    for entry in list(os.scandir(source)):
        path = os.path.join(target, entry.name)
        if entry.is_symlink():
            os.symlink(os.readlink(entry), path)
        elif entry.is_dir():
            os.mkdir(path)
            _copy(entry.path, path, largest_copy)
        elif (status := entry.stat()).st_size > largest_copy and not entry.name.endswith(".py"):
            os.symlink(entry.path, path)
        else:
            shutil.copyfile(entry.path, path)
            if status.st_mode & 0o100:
                os.chmod(path, 0o755)
