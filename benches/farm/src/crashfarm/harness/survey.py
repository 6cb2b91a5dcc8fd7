"""Runs the suite once on code with probes, and notes which faults each test would meet."""

import builtins
import inspect
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
import sentry_sdk

from .protocol import PROBE, Job, Survey, Test


class Surveyor:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.tests: dict[str, Test] = {}
        self.shared: set[str] = set()
        self.current: Test | None = None
        self.outside = sentry_sdk.get_isolation_scope()
        setattr(builtins, PROBE, self.probe)

    def run(self, items: list[pytest.Function]) -> Survey:
        self.tests = {item.nodeid: test for item in items if (test := self._describe(item))}
        # Processor time, which a busy machine does not use up, and which tests that freeze the clock leave alone.
        began = time.process_time()
        for item, following in zip(items, [*items[1:], None], strict=False):
            if time.process_time() - began > self.job.seconds:
                break
            item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
        return Survey(tests=list(self.tests.values()), shared=sorted(self.shared))

    def probe(self, fault: str, when: str, value: Any) -> Any:
        if when == "missing":
            return self._watching_get(fault, value)
        if when == "caught":
            met = isinstance(sys.exception(), value)
        elif when in ("true", "false"):
            met = bool(value) == (when == "true")
        else:
            met = not isinstance(value, getattr(builtins, when))
        if met:
            self._meet(fault)
        return value

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_call(self, item: pytest.Item) -> Iterator[None]:
        self.current, self.outside = self.tests.get(item.nodeid), sentry_sdk.get_isolation_scope()
        yield
        self.current = None

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if test := self.tests.get(report.nodeid):
            test["ran"] = True
            if report.when == "call":
                test["passed"] = report.passed

    def _meet(self, fault: str) -> None:
        if self.current is None:
            self.shared.add(fault)
        elif not self.current["meets"].get(fault):
            # Every request, task and command has a scope of its own.
            self.current["meets"][fault] = self.job.library or sentry_sdk.get_isolation_scope() is not self.outside

    def _watching_get(self, fault: str, method: Any) -> Any:
        owner: Any = getattr(method, "__self__", None)
        if not (hasattr(type(owner), "__getitem__") and hasattr(type(owner), "__contains__")):
            return method

        def get(key: object, *default: object) -> object:
            found = method(key, *default)
            if found is (default[0] if default else None) and key not in owner:
                self._meet(fault)
            return found

        return get

    def _describe(self, item: pytest.Function) -> Test | None:
        """None for a test that is not a plain definition in the tree, and so cannot be taken out."""
        code = getattr(inspect.unwrap(item.function), "__code__", None)
        if code is None or not Path(code.co_filename).is_relative_to(self.job.tree):
            return None
        if "<" in code.co_qualname and not self.job.library:
            return None
        path = str(Path(code.co_filename).relative_to(self.job.tree))
        return Test(id=item.nodeid, path=path, function=code.co_qualname, ran=False, passed=False, meets={})
