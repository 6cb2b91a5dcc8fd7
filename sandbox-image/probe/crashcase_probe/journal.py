"""What a run asked of the world around it, in order."""

from __future__ import annotations

import functools
import sys
from collections import deque
from collections.abc import Callable
from typing import Any

from .channel import Json
from .places import is_own

# A query's condition that one of these equals a value has it as its operator.
DATE_PARTS = ("year", "month", "day", "date")
_MOST_ENTRIES = 200


class Journal:
    def __init__(
        self, is_acting: Callable[[], bool], is_guarding: Callable[[], bool], stop: Callable[[str], None]
    ) -> None:
        # What stopped a long run is at its end.
        self.entries: deque[Json] = deque(maxlen=_MOST_ENTRIES)
        self.is_acting = is_acting
        # The library's calls that led to the edge, where no transport's stand-in fits.
        self.unanswered: list[Json] = []
        self._is_guarding, self._stop = is_guarding, stop

    def note(self, kind: str, **details: Any) -> None:
        if self.is_acting():
            self.entries.append({"kind": kind, **details})

    def block(self, edge: str, calls: list[Json]) -> None:
        """Ends the run at a call that would leave the process, before any retry can wait."""
        if self._is_guarding():
            self.entries.append({"kind": "blocked", "edge": edge})
            self.unanswered = calls
            self._stop("blocked")


def find(path: str, allow_own: bool = False) -> tuple[Any, str] | None:
    """The owner and name of `module:Class.method`, if the application has imported that module."""
    module, _, qualified = path.partition(":")
    owner: Any = sys.modules.get(module)
    if owner is None or (is_own(owner) and not allow_own):
        return None
    *parents, name = qualified.split(".")
    for parent in parents:
        owner = getattr(owner, parent, None)
    return (owner, name) if hasattr(owner, name) else None


def before(path: str, listener: Callable[..., object], allow_own: bool = False) -> None:
    """Calls `listener` with the arguments of each call."""
    if found := find(path, allow_own):
        original = getattr(*found)

        @functools.wraps(original)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            listener(*args, **kwargs)
            return original(*args, **kwargs)

        setattr(*found, wrapper)


def after(path: str, listener: Callable[..., object], allow_own: bool = False) -> None:
    """Calls `listener` with the result of each call, then its arguments."""
    if found := find(path, allow_own):
        original = getattr(*found)

        @functools.wraps(original)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            result = original(*args, **kwargs)
            listener(result, *args, **kwargs)
            return result

        setattr(*found, wrapper)
