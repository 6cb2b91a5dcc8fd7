"""Names the library call by which the repository's code reached for another service."""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from types import FrameType

from .channel import Json
from .places import in_repository

_MOST_CALLS = 2


def calls(frames: Iterable[FrameType]) -> list[Json]:
    """Those that a test could stand in for, among frames that go from caller to callee."""
    beyond: list[FrameType] = []
    for frame in frames:
        beyond = [] if in_repository(frame.f_code.co_filename) else [*beyond, frame]
    named = (_call(frame) for frame in beyond if "/site-packages/" in frame.f_code.co_filename)
    return [call for call in named if call][:_MOST_CALLS]


def _call(frame: FrameType) -> Json | None:
    code = frame.f_code
    receiver = type(frame.f_locals.get("self"))
    owner = next((kind for kind in receiver.__mro__[:-1] if code.co_name in vars(kind)), None)
    is_async = bool(code.co_flags & inspect.CO_COROUTINE)
    if owner:
        return {"module": owner.__module__, "name": f"{owner.__qualname__}.{code.co_name}", "is_async": is_async}
    is_global = code.co_name in frame.f_globals
    return {"module": frame.f_globals["__name__"], "name": code.co_name, "is_async": is_async} if is_global else None
