"""A pytest plugin that notes why the project's tests did not start."""

from __future__ import annotations

import sys
from collections.abc import Generator
from typing import Any

import pytest

from . import errors, patience
from .channel import Json, encode
from .variables import Lookups

_MARK = "crashcase-startup: "
_WRAPPERS = ("ConftestImportFailure", "CollectError", "UsageError")


class Startup:
    def __init__(self) -> None:
        self.failure: Json | None = None
        self._lookups = Lookups()
        patience.begin()

    def note(self, error: BaseException) -> None:
        while type(error).__name__ in _WRAPPERS and (cause := error.__cause__ or error.__context__):
            error = cause
        if self.failure is None:
            described = [errors.describe(cause, "") for cause in errors.chain(error)]
            self.failure = {"errors": described, **self._lookups.report(error)}

    def finish(self) -> None:
        patience.end()
        self._lookups.report(None)

    def resume(self) -> None:
        """Notes unset variables again, for a fixture that starts the application."""
        self._lookups.report(None)
        self._lookups = Lookups()

    def tell(self) -> None:
        """For where the channel awaits an answer that will not come."""
        if self.failure:
            print(f"\n{_MARK}{encode(self.failure).decode()}", end="", file=sys.stderr, flush=True)

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_load_initial_conftests(self) -> Generator[None, Any, None]:
        patience.begin()
        self._note_outcome((yield))

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_cmdline_parse(self) -> Generator[None, Any, None]:
        self._note_outcome((yield))

    def _note_outcome(self, outcome: Any) -> None:
        if outcome.excinfo:
            self.note(outcome.excinfo[1])

    def pytest_collectstart(self) -> None:
        patience.begin()

    def pytest_collection_finish(self) -> None:
        self.finish()

    def pytest_exception_interact(self, call: Any) -> None:
        self.note(call.excinfo.value)

    def pytest_internalerror(self, excinfo: Any) -> None:
        self.note(excinfo.value)
