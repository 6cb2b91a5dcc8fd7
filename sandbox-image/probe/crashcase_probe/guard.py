"""A pytest plugin that watches one test file for side effects, from its set-up to its teardown."""

from __future__ import annotations

from collections.abc import Generator
from pathlib import Path
from typing import Any

import pytest

from .effects import Watch


class Guard:
    def __init__(self, test: Path) -> None:
        self.effects: list[str] = []
        self._test = test
        self._watch = Watch([], self.effects.append)

    def aim(self, texts: list[str]) -> None:
        self._watch.aim(texts, self.effects.append)

    def _during(self, phase: str, item: Any) -> Generator[None, None, None]:
        self._watch.begin(phase, self._test if Path(str(item.fspath)) == self._test else None)
        yield
        self._watch.end()

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_setup(self, item: Any) -> Generator[None, None, None]:
        yield from self._during("setup", item)

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_call(self, item: Any) -> Generator[None, None, None]:
        yield from self._during("call", item)

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_teardown(self, item: Any) -> Generator[None, None, None]:
        yield from self._during("teardown", item)
