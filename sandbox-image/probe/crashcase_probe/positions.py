"""Tells which part of its line an exception came from."""

from __future__ import annotations

import dis
import itertools
import linecache
from types import TracebackType
from typing import Any

from .channel import Json

_READS_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")


def of(place: TracebackType) -> Json:
    code, line = place.tb_frame.f_code, place.tb_lineno
    starts = dict(dis.findlinestarts(code))
    on_line, current = [], None
    for instruction in dis.get_instructions(code):
        current = starts.get(instruction.offset, current)
        if current == line:
            on_line.append(instruction)
    failed = [it for it in on_line if it.offset <= place.tb_lasti][-1]
    rivals = [it for it in on_line if it is not failed and _kind(it) == _kind(failed) and "CALL" not in it.opname]
    return {"offset": failed.offset, "has_rivals": bool(rivals), "columns": _columns(place)}


def _kind(instruction: dis.Instruction) -> tuple[str, object]:
    return "attribute" if instruction.opname in _READS_ATTRIBUTE else instruction.opname, instruction.argval


def _columns(place: TracebackType) -> tuple[int, int] | None:
    """In characters from the line's first word, as a traceback's carets stand. Python has them from 3.11."""
    code = place.tb_frame.f_code
    positions: Any = getattr(code, "co_positions", tuple)()
    first, last, start, end = next(itertools.islice(positions, place.tb_lasti // 2, None), (None,) * 4)
    if not first == last == place.tb_lineno or start is None or end is None:
        return None
    text = linecache.getline(code.co_filename, place.tb_lineno).encode()
    return len(text[:start].decode().lstrip()), len(text[:end].decode().lstrip())
