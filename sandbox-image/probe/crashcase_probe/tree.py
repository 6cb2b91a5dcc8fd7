"""Makes the private copy of the source in which tests run, and may write."""

from __future__ import annotations

import importlib
import os
import shutil
import sys
from pathlib import Path

from .places import PRISTINE, REPOSITORY

_largest_copy = 0


def enter(root: str, copied: list[str], largest_copy: int) -> None:
    """The copy is in memory, so other folders are only linked, and so is a larger file that is not Python."""
    global _largest_copy
    _largest_copy = largest_copy
    _copy(PRISTINE, REPOSITORY, is_whole="" in copied)
    for folder in copied:
        unfold(folder, is_whole=True)
    unfold(root)
    os.chdir(os.path.join(REPOSITORY, root))
    sys.path[0] = os.getcwd()  # As under `python -m pytest`.
    # Python has noted that the import roots were empty or missing.
    sys.path_importer_cache.clear()
    importlib.invalidate_caches()


def unfold(folder: str, is_whole: bool = False) -> None:
    """Makes a folder writable, by copying each linked one on the way to it."""
    parts = Path(folder).parts
    for depth in range(1, len(parts) + 1):
        source, target = os.path.join(PRISTINE, *parts[:depth]), os.path.join(REPOSITORY, *parts[:depth])
        if os.path.islink(target) and os.readlink(target) == source:
            os.remove(target)
            os.mkdir(target)
            _copy(source, target, is_whole and depth == len(parts))


def _copy(source: str, target: str, is_whole: bool) -> None:
    for entry in list(os.scandir(source)):
        path = os.path.join(target, entry.name)
        if entry.is_symlink():
            os.symlink(os.readlink(entry), path)
        elif entry.is_dir() and is_whole:
            os.mkdir(path)
            _copy(entry.path, path, is_whole)
        elif entry.is_dir() or (entry.stat().st_size > _largest_copy and not entry.name.endswith(".py")):
            os.symlink(entry.path, path)
        else:
            shutil.copyfile(entry.path, path)
            if entry.stat().st_mode & 0o100:
                os.chmod(path, 0o755)
