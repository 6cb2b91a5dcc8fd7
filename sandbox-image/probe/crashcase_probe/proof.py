"""Runs a few of the project's own tests, until one passes."""

from __future__ import annotations

import os
import resource
import sys
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

import pytest

from . import patience, places
from .channel import Channel
from .startup import Startup

_MOST_TESTS = 4
_PATIENCE_SECONDS = 20


class Proof:
    def __init__(self, startup: Startup) -> None:
        self._startup = startup
        self._tried = 0
        self.has_started = False
        self.passed: str | None = None
        self.skipped: str | None = None

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_protocol(self, item: Any) -> Generator[None, None, None]:
        self.has_started = True
        self._startup.resume()
        yield
        if self.passed or self._tried >= _MOST_TESTS:
            item.session.shouldstop = "enough"

    def pytest_runtest_logreport(self, report: Any) -> None:
        # Fixtures may migrate a database, which takes as long as it takes.
        if report.when == "setup" and report.passed:
            patience.begin(_PATIENCE_SECONDS)
        else:
            patience.end()
        self._tried += report.failed
        if report.passed and report.when == "call":
            self.passed = str(report.nodeid).partition("::")[2]
        self.pytest_collectreport(report)

    def pytest_collectreport(self, report: Any) -> None:
        if report.skipped and isinstance(report.longrepr, tuple):
            self.skipped = str(report.longrepr[2])


def prove(channel: Channel, files: list[str], startup: Startup, run: Callable[[list[str], Any], int]) -> int:
    """Each file runs in a fork, so that one's conftest cannot stand in the way of the next. Each gets an answer."""
    patience.end()
    for file in files:
        if (child := os.fork()) == 0:
            proof = Proof(startup)
            try:
                run(["--maxfail=0", str(Path(places.REPOSITORY, file))], proof)
            except BaseException as error:
                startup.note(error)
            answer = {"passed": proof.passed, "skipped": proof.skipped, "has_started": proof.has_started}
            memory_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
            channel.send({"file": file, "memory_mb": memory_mb, **answer, **(startup.failure or {})})
            sys.stdout.flush()
            os._exit(0 if proof.passed else 1)
        if os.waitpid(child, 0)[1] == 0:
            return 0
    return 1
