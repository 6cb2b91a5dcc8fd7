"""Finds the library function to which a swallowed exception is handed, so that a test can catch it there."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

from .channel import Json
from .symbols import symbol


class Handlers:
    def __init__(self) -> None:
        self.last: Json | None = None
        self._catcher: FrameType | None = None

    def note(self, error: BaseException, called: FrameType) -> None:
        """Keeps the first function that the outermost `except` calls."""
        catcher = called.f_back
        is_handling = sys.exc_info()[1] is error and error.__traceback__ and error.__traceback__.tb_frame is catcher
        if is_handling and catcher and catcher is not self._catcher and not called.f_code.co_name.startswith("__"):
            for name, function in _homes(called, catcher):
                if getattr(function, "__code__", None) is called.f_code:
                    self.last, self._catcher = name, catcher
                    return


def _homes(called: FrameType, caller: FrameType) -> Iterator[tuple[Json, Any]]:
    name = called.f_code.co_name
    for kind in type(called.f_locals.get("self")).__mro__:
        yield symbol(kind.__module__, f"{kind.__qualname__}.{name}"), vars(kind).get(name)
    for names in (caller.f_globals, called.f_globals):
        yield symbol(names.get("__name__", ""), name), names.get(name)
