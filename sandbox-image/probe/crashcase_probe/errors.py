"""Describes exceptions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from types import TracebackType

from . import obstacles, positions
from .channel import Json
from .places import in_repository

_LONGEST_MESSAGE = 9000
_MOST_CAUSES = 20
_MOST_FRAMES = 300


def chain(error: BaseException | None) -> Iterator[BaseException]:
    """The exception, then its members and causes."""
    seen: list[BaseException] = []
    waiting: list[object] = [error]
    while waiting and len(seen) < _MOST_CAUSES:
        current = waiting.pop(0)
        if isinstance(current, BaseException) and not any(current is other for other in seen):
            seen.append(current)
            yield current
            members = getattr(current, "exceptions", ())
            waiting[:0] = [*(members if isinstance(members, tuple) else ()), current.__cause__, current.__context__]


def places(error: BaseException) -> Iterator[TracebackType]:
    place = error.__traceback__
    while place:
        yield place
        place = place.tb_next


def describe(error: BaseException, test: str) -> Json:
    frames: list[Json] = []
    innermost, site = "", None
    for place in places(error):
        frame, line = place.tb_frame, place.tb_lineno
        innermost = f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
        if isinstance(error, RecursionError) and frame.f_globals.get("__name__") == f"{__package__}.tracer":
            del frames[-1:]  # The tracer overflowed on a line that needs no more stack.
            break
        file = in_repository(frame.f_code.co_filename)
        if file and frame.f_code.co_filename != test:
            frames.append({"file": file, "line": line or 0, "function": frame.f_code.co_name})
            site = place
    obstacle = position = None
    with suppress(Exception):
        position = site and positions.of(site)
    with suppress(Exception):  # A key's repr is the project's code.
        obstacle = obstacles.of(error, innermost)
    return {
        "type": type(error).__name__,
        "messages": _messages(error),
        "innermost": innermost,
        "obstacle": obstacle,
        "position": position,
        "frames": frames[-_MOST_FRAMES:],
    }


def _messages(error: BaseException) -> list[str]:
    """Sentry prefers a `message` or `detail` attribute to the exception's own text."""
    texts = []
    with suppress(Exception):
        texts.append(str(error))
    for name in ("message", "detail"):
        with suppress(Exception):
            if text := getattr(error, name, None):
                texts.append(str(text))
    return [text[:_LONGEST_MESSAGE] for text in texts]
