"""Follows a run through the repository's lines, to tell how far along the event's frames it got."""

from __future__ import annotations

import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import Any

from . import errors
from .channel import Json
from .handlers import Handlers
from .places import in_repository
from .snapshot import serialize
from .turns import Turns

_MOST_STEPS = 1_000_000
# A short loop may spend all its time in a library, or in a mock.
_MOST_LIBRARY_CALLS = 5_000_000
_TRAIL = 60
_MOST_CAUGHT = 4
_MOST_CALLED = 5
_MOST_RETURNED = 12
_CONTROL_FLOW = (StopIteration, StopAsyncIteration, GeneratorExit)


class Tracer:
    def __init__(self, job: Json, test: str, stop: Callable[[str], None]) -> None:
        self.acting = False
        self._frames: list[Json] = job["frames"]
        self._type: str = job["type"]
        self._test, self._stop = test, stop
        self._sites = {(frame["path"], frame["line"]) for frame in self._frames}
        self._site_lines = {line for _, line in self._sites}
        self._watched: dict[tuple[str, str], list[int]] = {}
        for index, frame in enumerate(self._frames):
            self._watched.setdefault((frame["path"], frame["function"]), []).append(index)
        self._steps = 0
        self._library_calls = 0
        self._covered: set[tuple[str, int]] = set()
        self._best = (0, 0, 0)
        self._live: dict[int, tuple[int, FrameType]] = {}
        self._site_runs = 0
        self._trail: deque[tuple[str, int]] = deque(maxlen=8 * _TRAIL)
        self._trail_at_best: list[tuple[str, int]] = []
        # While the line that came nearest still runs, and then what it called.
        self._deciding: FrameType | None = None
        self._called: deque[tuple[str, int]] = deque(maxlen=_TRAIL)
        self._raised: deque[tuple[BaseException, list[tuple[str, int]]]] = deque(maxlen=_MOST_CAUGHT)
        self._origins: dict[int, Json] = {}
        self._target: BaseException | None = None
        self._handlers = Handlers()
        self._is_started = False
        # The calls that ended last, and the type that each of the event's frames gave.
        self._returned: deque[FrameType] = deque(maxlen=_MOST_RETURNED)
        self._results: list[str | None] = [None] * len(self._frames)

    def follow_new_threads(self) -> None:
        """A fixture may start the thread that will serve the request."""
        threading.settrace(self._enter)

    def start(self) -> None:
        self._is_started = True
        sys.settrace(self._enter)

    def act(self) -> None:
        self.acting = True
        self.start()

    def _enter(self, frame: FrameType, _event: str, _argument: Any) -> Any:
        # Each read of `f_code` calls every audit hook, so a library is told by its module.
        path = frame.f_globals.get("__file__")
        if type(path) is not str or path.startswith("/repo/"):
            path = (code := frame.f_code).co_filename
        if not path.startswith("/repo/") or path == self._test or not self._is_started:
            if self._target is not None:
                self._handlers.note(self._target, frame)
            self._library_calls += self.acting
            if self._library_calls > _MOST_LIBRARY_CALLS:
                self._stop("endless")
            return None
        indices = self._watched.get((path, code.co_name), ()) if self.acting else ()
        if code.co_name == "<module>" and not indices:
            return None
        depth = self._depth(frame.f_back) if indices else 0

        def follow(frame: FrameType, event: str, argument: Any) -> Any:
            self._in_repository(path, frame, event, argument)
            if event == "line":
                for index in indices:
                    self._advance(index, depth, frame)
            elif event == "return":
                for index in indices:
                    self._results[index] = type(argument).__name__
            return follow

        return follow

    def _in_repository(self, path: str, frame: FrameType, event: str, argument: Any) -> None:
        if event == "line":
            self._trail.append((path, frame.f_lineno))
            if self.acting:
                self._covered.add(self._trail[-1])
            if frame is self._deciding:
                self._deciding = None
            elif self._deciding:
                self._called.append(self._trail[-1])
            self._steps += 1
            if self._steps > _MOST_STEPS:
                self._stop("endless")
        elif event == "return" and frame is self._deciding:
            self._deciding = None
        elif event == "return" and self._live:
            self._returned.append(frame)
        elif event == "exception" and not isinstance(argument[1], _CONTROL_FLOW):
            error = argument[1]
            if not any(error is known for known, _ in self._raised):
                self._raised.append((error, list(self._trail)))
                file = in_repository(path) or ""
                self._origins[id(error)] = {"file": file, "line": frame.f_lineno or 0, "function": frame.f_code.co_name}
            site = self._frames[-1]
            if type(error).__name__ == self._type and (path, frame.f_lineno) == (site["path"], site["line"]):
                self._target = error

    def _depth(self, frame: FrameType | None) -> int:
        """How many of the event's lines are on the stack."""
        found = set()
        while frame:
            if frame.f_lineno in self._site_lines:
                found.add((frame.f_code.co_filename, frame.f_lineno))
            frame = frame.f_back
        return len(found & self._sites)

    def _advance(self, index: int, depth: int, frame: FrameType) -> None:
        wanted, line = self._frames[index], frame.f_lineno
        if not wanted["first"] <= line <= wanted["line"]:
            return
        if depth >= self._live.get(index, (0,))[0]:
            self._live[index] = (depth, frame)
        arrived = line == wanted["line"]
        self._site_runs += arrived and index == len(self._frames) - 1
        progress = (depth + 1, 0, index + 1) if arrived else (depth, line - wanted["first"] + 1, index)
        if progress > self._best:
            self._best, self._trail_at_best = progress, list(self._trail)
            self._deciding = frame
            self._called.clear()

    def take_progress(self) -> Json:
        """How near the run came since this was last asked."""
        depth, advance, _ = self._best
        progress = {"depth": depth, "advance": advance, "first_frame": min(self._live, default=None)}
        self._best, self._live = (0, 0, 0), {}
        return {**progress, "has_arrived": self._site_runs > 0}

    def report(self, raised: BaseException | None) -> Json:
        sys.settrace(None)
        escaped = list(errors.chain(raised))
        caught = [(error, trail) for error, trail in self._raised if not any(error is other for other in escaped)]
        trail = next((trail for error, trail in self._raised if error is raised), list(self._trail))
        swallowed = None if any(self._target is error for error in escaped) else self._target
        called = list(dict.fromkeys(self._called))[-_MOST_CALLED:]
        return {
            "errors": [errors.describe(error, self._test) for error in escaped],
            "caught": [self._describe_caught(error, trail) for error, trail in reversed(caught)],
            "swallowed": swallowed and errors.describe(swallowed, self._test),
            "handler": self._handlers.last if swallowed else None,
            "acted": self.acting,
            "depth": self._best[0],
            "advance": self._best[1],
            "next_frame": self._best[2],
            "site_runs": self._site_runs,
            "coverage": len(self._covered),
            "trail": _recent(trail),
            "approach": _recent([*self._trail_at_best, *called, *self._trail_at_best[-1:]]),
            "locals": self._locals(),
            "results": self._results,
            "ways": self._ways(raised or next((error for error, _ in reversed(caught)), None)),
        }

    def _ways(self, obstacle: BaseException | None) -> list[list[Json]]:
        """Around what the repository's code raised, then on towards the event's next line."""
        turns, found = Turns(self._covered, self._returned), []
        _, advance, index = self._best
        with suppress(Exception):
            own = [it for it in errors.places(obstacle) if self._is_own(it.tb_frame)] if obstacle else []
            found += turns.around(own[-1].tb_frame, own[-1].tb_lineno) if own else []
        with suppress(Exception):
            if advance:
                found += turns.towards(self._live[index][1], self._frames[index]["line"])
            elif not obstacle:
                found += turns.within(self._live[index - 1][1], self._frames[index - 1]["line"])
        return [way for way in found if way]

    def _is_own(self, frame: FrameType) -> bool:
        return frame.f_code.co_filename != self._test and bool(in_repository(frame.f_code.co_filename))

    def _describe_caught(self, error: BaseException, trail: list[tuple[str, int]]) -> Json:
        described = {**errors.describe(error, self._test), "trail": _recent(trail)}
        # A framework that handles an exception may cut its traceback.
        return {**described, "frames": described["frames"] or [self._origins[id(error)]]}

    def _locals(self) -> list[Json]:
        frames = {index: frame for index, (_, frame) in self._live.items()}
        stack = list(traceback.walk_tb(self._target.__traceback__)) if self._target else []
        for index, wanted in reversed(list(enumerate(self._frames))):
            for position, (frame, line) in reversed(list(enumerate(stack))):
                if (frame.f_code.co_filename, line) == (wanted["path"], wanted["line"]):
                    frames[index], stack = frame, stack[:position]
                    break
        found = []
        for index, wanted in enumerate(self._frames):
            values = dict(frames[index].f_locals) if index in frames else {}
            found.append({name: serialize(values[name]) for name in wanted["names"] if name in values})
        return found


def _recent(trail: list[tuple[str, int]]) -> list[Json]:
    """Distinct lines, the latest first."""
    lines = [(in_repository(path), line) for path, line in dict.fromkeys(reversed(trail))]
    return [{"file": file, "line": line} for file, line in lines if file and line][:_TRAIL]
