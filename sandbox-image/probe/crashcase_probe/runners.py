"""Runs a project's own test command in this process: whole, or up to where Django would run the suite."""

from __future__ import annotations

import os
import runpy
import sys
import unittest
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from . import errors, patience
from .channel import Json


def take_over(arguments: list[str], session: Callable[[], NoReturn]) -> NoReturn:
    """Calls `session` with the settings, the test environment and the databases that the command sets up."""

    def adapt(runner: Any) -> None:
        from django.db import connections

        def build_suite(*_: Any, **__: Any) -> unittest.TestSuite:
            patience.end()  # Migrations take as long as they take.
            runner.parallel, runner.interactive = 0, False
            return unittest.TestSuite()

        def run_suite(*_: Any, **__: Any) -> NoReturn:
            connections.close_all()  # Forks must not share a socket. A database in memory stays open.
            session()

        runner.build_suite, runner.run_suite = build_suite, run_suite
        runner.get_databases = lambda _: dict.fromkeys(connections, False)
        runner.run_checks = lambda *_, **__: None

    _on_django_runner(adapt)
    run(arguments)
    raise RuntimeError(f"`python {' '.join(arguments)}` ended without starting Django's test runner")


def witness(arguments: list[str], is_django: bool, test: str) -> Json:
    """Runs the command for the tests that it finds in the file `test`, and reports as for pytest."""
    report: Json = {"stage": "load", "errors": [], "side_effect": None}

    def is_ours(case: Any) -> bool:
        file = getattr(sys.modules.get(type(case).__module__), "__file__", None)
        return file is not None and os.path.realpath(file) == os.path.realpath(test)

    def listen(name: str) -> None:
        original = getattr(unittest.TestResult, name)

        def add(result: Any, case: Any, *details: Any) -> None:
            if details and details[-1]:
                # What fails for a whole class is reported for a stand-in, and so is a failed import.
                is_import = type(case).__name__ == "_FailedTest"
                report["stage"] = "call" if is_ours(case) else "load" if is_import else "setup"
                report["errors"] = [errors.describe(error, test) for error in errors.chain(details[-1][1])]
            elif is_ours(case) and not report["errors"]:
                report["stage"] = "passed"
            original(result, case, *details)

        setattr(unittest.TestResult, name, add)

    def adapt(runner: Any) -> None:
        def build_suite(*labels: Any, **options: Any) -> Any:
            runner.parallel, runner.interactive = 0, False
            return only_ours(type(runner).build_suite(runner, *labels, **options))

        runner.build_suite = build_suite

    def only_ours(suite: Any) -> unittest.TestSuite:
        patience.end()
        name = os.path.basename(test)[: -len(".py")]
        return unittest.TestSuite(case for case in _cases(suite) if is_ours(case) or case.id().endswith(f".{name}"))

    for name in ("addSuccess", "addError", "addFailure", "addExpectedFailure", "addSubTest"):
        listen(name)
    if is_django:
        _on_django_runner(adapt)
    else:
        run_tests = unittest.TextTestRunner.run
        runner: Any = unittest.TextTestRunner
        runner.run = lambda self, test: run_tests(self, only_ours(test))
    try:
        run(arguments)
    except SystemExit as ending:
        # Some scripts exit with the number of failures.
        return {**report, "exit_code": int(bool(ending.code))}
    return {**report, "exit_code": 0}


def _cases(suite: Any) -> Iterator[Any]:
    for member in suite:
        yield from _cases(member) if isinstance(member, unittest.TestSuite) else [member]


def _on_django_runner(adapt: Callable[[Any], None]) -> None:
    """Changes each instance, since a project's subclass may override any method."""
    from django.test.runner import DiscoverRunner

    def new(cls: Any, *_: Any, **__: Any) -> Any:
        runner = object.__new__(cls)
        adapt(runner)
        return runner

    DiscoverRunner.__new__ = staticmethod(new)  # type: ignore[method-assign]


def run(arguments: list[str]) -> None:
    """As `python ARGUMENTS` would."""
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        script = os.path.abspath(arguments[0])
        sys.argv, sys.path[0] = list(arguments), os.path.dirname(script)
        runpy.run_path(script, run_name="__main__")
