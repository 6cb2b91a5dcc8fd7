"""Notes how far a finished test gets on changed code, and who catches the crash."""

from __future__ import annotations

import linecache
import sys
import threading
from collections.abc import Generator
from types import FrameType
from typing import Any

import pytest

from . import places, stock
from .channel import Json

_MOST_LINES = 5000
_MOST_CATCHES = 50


class Reach:
    def __init__(self, test: str, crash_type: str) -> None:
        self._test, self._crash_type = test, crash_type
        self._lines: dict[tuple[str, int, str], None] = {}
        self._status: int | None = None
        self._catches: list[Json] = []
        # The exception that is on its way out, where it began, and the last clause that looked at it.
        self._error: BaseException | None = None
        self._origin: tuple[str, int, str] | None = None
        self._clause: str | None = None

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_call(self) -> Generator[None, None, None]:
        threading.settrace(self._enter)
        sys.settrace(self._enter)
        yield
        sys.settrace(None)

    def _enter(self, frame: FrameType, *_: Any) -> Any:
        if frame.f_code.co_filename == self._test:
            return self._in_test
        return self._in_code if places.in_repository(frame.f_code.co_filename) else None

    def _in_test(self, frame: FrameType, event: str, _: Any) -> Any:
        if event == "return" and frame.f_code.co_name.startswith("test"):
            self._status = stock.status(frame)
        return self._in_test

    def _in_code(self, frame: FrameType, event: str, argument: Any) -> Any:
        code = frame.f_code
        place = (places.in_repository(code.co_filename) or "", frame.f_lineno, code.co_name)
        if event == "exception" and argument[0].__name__ == self._crash_type:
            if argument[1] is not self._error:
                self._error, self._origin = argument[1], place
            self._clause = ""
        elif event == "line":
            if len(self._lines) < _MOST_LINES:
                self._lines[place] = None
            if self._clause is not None:
                self._follow(linecache.getline(code.co_filename, frame.f_lineno).strip())
        return self._in_code

    def _follow(self, line: str) -> None:
        if line.startswith("except"):
            self._clause = line
            return
        if self._origin and len(self._catches) < _MOST_CATCHES:
            # With no `except`, it is the `with` that the exception leaves through.
            self._catches.append({"raised_at": _line(self._origin), "clause": (self._clause or line)[:200]})
        self._clause = None

    def report(self) -> Json:
        return {"lines": [_line(place) for place in self._lines], "answer": self._status, "catches": self._catches}


def _line(place: tuple[str, int, str]) -> Json:
    return dict(zip(("file", "line", "function"), place))
