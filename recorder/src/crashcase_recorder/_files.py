"""Finds the uploads and data files that a crash's frames hold. Nothing is kept for this while a request is healthy."""

from __future__ import annotations

import io
import os
import pathlib
import re
from collections.abc import Iterable
from contextlib import suppress
from types import FrameType
from typing import Any

from ._reprs import LONGEST_TEXT, attributes, is_secret

_MOST_FILES = 3
_DATA = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".yaml", ".yml", ".toml", ".ini", ".xml")
# Where the uploads of Django, Werkzeug and Starlette keep their bytes.
_HOLDERS = ("file", "_file", "stream")
_WORD = re.compile(r"[\w-]+")


def starts(frames: Iterable[FrameType]) -> list[bytes]:
    """The start of each. One that names a secret anywhere is left out whole, since any value may be that secret."""
    found: dict[bytes, None] = {}
    for value in (value for frame in frames for value in list(frame.f_locals.values())):
        with suppress(Exception):
            start = _start(value)
            if start and not any(map(is_secret, set(_WORD.findall(start.decode("latin-1"))))):
                found[start] = None
        if len(found) == _MOST_FILES:
            break
    return list(found)


def _start(value: Any) -> bytes | None:
    kind = type(value)
    if kind is io.BytesIO:
        with value.getbuffer() as view:
            return bytes(view[: LONGEST_TEXT + 1])
    if kind in (io.TextIOWrapper, io.BufferedReader):
        return _on_disk(value.name)
    # A plain text that looks like a path may be a visitor's, and name a file that the code never meant to read.
    if kind is pathlib.PosixPath:
        return _on_disk(str(value))
    if kind.__name__.endswith(("File", "FileStorage")):
        state = attributes(value)
        return next((_start(state[name]) for name in _HOLDERS if name in state), None)
    return None


def _on_disk(path: object) -> bytes | None:
    if type(path) is not str or not path.endswith(_DATA) or is_secret(path) or not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        return file.read(LONGEST_TEXT + 1)
