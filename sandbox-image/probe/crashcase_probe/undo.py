"""Puts files back as they were, since a fork ends with no teardown and the next must find nothing of it."""

from __future__ import annotations

import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from .effects import MAY_CHANGE_PATHS, changed_paths
from .haste import CACHE
from .places import REPOSITORY

_BESIDE_SQLITE = ("-journal", "-wal", "-shm")


class Undo:
    def __init__(self) -> None:
        # A file's content, True for a folder, or None for nothing.
        self._before: dict[str, bytes | bool | None] = {}
        self._is_on = True
        sys.addaudithook(self._hear)

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        for path in changed_paths(event, arguments) if event in MAY_CHANGE_PATHS and self._is_on else ():
            if path.startswith((f"{REPOSITORY}/", "/tmp/")) and "__pycache__" not in path and CACHE not in path:
                for ending in ("", *(_BESIDE_SQLITE if event == "sqlite3.connect" else ())):
                    self._keep(path + ending, event in ("shutil.rmtree", "os.rename"))

    def _keep(self, path: str, with_content: bool) -> None:
        with suppress(OSError):
            if path not in self._before:
                is_file = os.path.isfile(path)
                self._before[path] = Path(path).read_bytes() if is_file else os.path.lexists(path) or None
            if with_content and self._before[path] is True:
                for name in os.listdir(path):
                    self._keep(os.path.join(path, name), not os.path.islink(os.path.join(path, name)))

    def keep_changes(self) -> None:
        self._is_on = False

    def restore(self) -> None:
        self._is_on = False
        for path, before in sorted(self._before.items()):
            if CACHE.startswith(f"{path}/"):
                continue
            with suppress(OSError):
                if isinstance(before, bytes):
                    Path(path).write_bytes(before)
                elif before:
                    os.makedirs(path, exist_ok=True)
                elif os.path.isdir(path) and not os.path.islink(path):
                    shutil.rmtree(path)
                else:
                    os.remove(path)
