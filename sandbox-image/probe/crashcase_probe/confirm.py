"""Watches plain pytest run the finished test, alone or after a few of its neighbours."""

from __future__ import annotations

import signal
import sys
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

import pytest

from . import errors, haste, patience, places
from .channel import Json
from .guard import Guard
from .reach import Reach

_NEIGHBOURS_OF_A_FILE = 2
_NEIGHBOUR_SECONDS = 15


class Witness:
    def __init__(self, test: Path, receive: Callable[[], Json], crash_type: str | None) -> None:
        """`receive` waits for the test's source and the event's texts, which pytest needs only once it has started."""
        self._test, self._receive = test, receive
        self._has_source = False
        self._is_neighbour_running = False
        self._reach = None if crash_type is None else Reach(str(test), crash_type)
        self._guard = Guard(test)
        self._errors: list[Json] = []
        self._stage = "load"
        self._is_disturbed = False

    def arguments(self, neighbours: list[str]) -> list[str]:
        patience = ["--continue-on-collection-errors", "--maxfail=0"] if neighbours else []
        return [*patience, *(str(Path(places.REPOSITORY, file)) for file in neighbours), str(self._test)]

    def pytest_configure(self, config: Any) -> None:
        config.pluginmanager.register(self._guard)
        if self._reach:
            config.pluginmanager.register(self._reach)

    def _is_ours(self, node: Any) -> bool:
        return Path(str(node.fspath)) == self._test

    @pytest.hookimpl(tryfirst=True)
    def pytest_make_collect_report(self, collector: Any) -> None:
        if self._is_ours(collector) and not self._has_source:
            patience.end()
            draft, self._has_source = self._receive(), True
            self._test.write_text(draft["source"], encoding="utf-8")
            self._guard.aim(draft["texts"])
            # A project that imports every module of a package has found this one empty.
            for name in [name for name, module in places.own_modules() if module.__file__ == str(self._test)]:
                del sys.modules[name]
            patience.begin()

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_collection_modifyitems(self, items: list[Any]) -> Generator[None, None, None]:
        """Keeps the order that the project's plugins chose, since that is the order in its CI."""
        yield
        kept: list[Any] = []
        for item in items:
            is_early = not any(map(self._is_ours, kept))
            has_room = sum(other.fspath == item.fspath for other in kept) < _NEIGHBOURS_OF_A_FILE
            if self._is_ours(item) or (is_early and has_room):
                kept.append(item)
        items[:] = kept
        if not all(map(self._is_ours, kept)):
            haste.spare_passwords(lambda: self._is_neighbour_running)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_protocol(self, item: Any) -> None:
        self._is_neighbour_running = not self._is_ours(item)

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_call(self, item: Any) -> Generator[None, None, None]:
        if self._is_ours(item):
            yield
            return
        # A neighbour may be waiting for a network that the sandbox lacks.
        handler = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("it took too long"))
        signal.alarm(_NEIGHBOUR_SECONDS)
        yield
        signal.alarm(0)
        signal.signal(signal.SIGALRM, handler)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, item: Any, call: Any) -> None:
        if not self._is_ours(item):
            self._is_disturbed |= bool(call.excinfo or getattr(item, "_excinfo", None))
        elif call.when == "teardown" and self._stage == "call":
            return  # The crash may well leave a fixture unable to clean up.
        # A TestCase keeps its failure aside, for a hook that may come after this one.
        elif failure := call.excinfo or next(iter(getattr(item, "_excinfo", None) or ()), None):
            self._stage = call.when
            self._errors = [errors.describe(error, str(self._test)) for error in errors.chain(failure.value)]
        elif call.when == "call":
            self._stage = "passed"

    def pytest_collectreport(self, report: Any) -> None:
        if report.failed:  # Pytest's own summary leaves out why the file could not be imported.
            self._is_disturbed = True
            print(report.longreprtext, file=sys.stderr)

    def report(self, exit_code: int) -> Json:
        effect = next(iter(self._guard.effects), None)
        ending = {"stage": self._stage, "errors": self._errors, "exit_code": exit_code}
        reach = self._reach.report() if self._reach else {}
        return {**ending, **reach, "side_effect": effect, "is_disturbed": self._is_disturbed}
