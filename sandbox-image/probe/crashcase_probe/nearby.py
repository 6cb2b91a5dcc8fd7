"""Notes how each of the project's own tests ends, and why."""

from __future__ import annotations

import os
from typing import Any

from .channel import Json
from .places import REPOSITORY

_LONGEST_CAUSE = 300


class Tally:
    def __init__(self) -> None:
        self._root = REPOSITORY
        self._passed: set[str] = set()
        self._failed: set[str] = set()
        self._errors: set[str] = set()
        self._skipped: set[str] = set()
        self._causes: dict[str, str] = {}

    def pytest_configure(self, config: Any) -> None:
        self._root = str(config.rootdir)

    def pytest_collectreport(self, report: Any) -> None:
        if not report.passed:
            self._note(report, "collect")

    def pytest_exception_interact(self, call: Any, report: Any) -> None:
        error = call.excinfo.value
        if type(error).__name__ == "CollectError":
            error = error.__cause__ or error
        first_line = str(error).strip().partition("\n")[0]
        self._causes[self._name(report)] = f"{type(error).__name__}: {first_line}"[:_LONGEST_CAUSE]

    def pytest_runtest_logreport(self, report: Any) -> None:
        if not report.passed:
            self._note(report, report.when)
        elif report.when == "call":
            self._passed.add(self._name(report))

    def _note(self, report: Any, stage: str) -> None:
        name = self._name(report)
        if report.skipped:
            self._skipped.add(name)
            reason = report.longrepr[2] if isinstance(report.longrepr, tuple) else "expected to fail"
            self._causes[name] = str(reason)[:_LONGEST_CAUSE]
            return
        if stage != "call" and name not in self._failed:
            self._errors.add(name)
        self._failed.add(name)

    def _name(self, report: Any) -> str:
        """Pytest counts paths from a root of its own choice, which depends on the files that it is given."""
        path, separator, name = str(report.nodeid).partition("::")
        return os.path.relpath(os.path.join(self._root, path), REPOSITORY) + separator + name

    def report(self) -> Json:
        return {
            "passed": sorted(self._passed - self._failed),
            "failed": sorted(self._failed),
            "errors": sorted(self._errors),
            "skipped": sorted(self._skipped - self._failed - self._passed),
            "causes": self._causes,
        }
