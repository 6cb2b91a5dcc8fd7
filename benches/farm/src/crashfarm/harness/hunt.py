"""Tries faults, each in a forked process with the few tests that meet it, until enough have crashed."""

import os
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any, TypedDict

import pytest
import sentry_sdk

from . import swap
from .forking import in_child
from .protocol import Catch, Job, Trial
from .witness import Witness


class _Run(TypedDict):
    passed: bool
    events: list[dict[str, Any]]
    # Exception, file and function of each that began in the project's code.
    raised: list[list[str]]
    # By the caller's place, the last exception that a library let out there.
    let_out: dict[str, str]
    crashed_call: str | None


class Hunter:
    def __init__(self, job: Job, witness: Witness) -> None:
        self.job, self.witness = job, witness
        self.items: dict[str, pytest.Function] = {}
        self.seen = _Run(passed=True, events=[], raised=[], let_out={}, crashed_call=None)
        self.tracing = False
        self.places: set[tuple[str, str]] = set()

    def run(self, items: list[pytest.Function]) -> list[Catch]:
        self.items = {item.nodeid: item for item in items}
        waiting, kinds = list(self.job.trials), Counter[str]()
        caught: list[Catch] = []
        self._warm_up()
        deadline = _processor_seconds() + self.job.seconds
        while waiting and len(caught) < self.job.count and _processor_seconds() < deadline:
            trial = min(waiting, key=lambda each: kinds[each["kind"]])
            waiting.remove(trial)
            if (trial["path"], trial["function"]) in self.places and not self.job.recorder_key:
                continue
            tests = [test for test in trial["tests"] if test in self.items]
            if catch := next(filter(None, (self._try(trial, test) for test in tests)), None):
                caught.append(catch)
                kinds[trial["kind"]] += 1
        return caught

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_call(self) -> Iterator[None]:
        self.witness.events.clear()
        sentry_sdk.get_isolation_scope().clear_breadcrumbs()
        if self.tracing:
            threading.settrace(self._trace)
            sys.settrace(self._trace)
        yield
        sys.settrace(None)

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self, call: pytest.CallInfo[None]) -> Iterator[None]:
        yield
        if call.excinfo:
            self.seen["passed"] = False
        if call.when == "call":
            if call.excinfo and self.job.library:
                self.seen["crashed_call"] = str(self.witness.report_call(call.excinfo.value))
            self.seen["events"] = list(self.witness.events)

    def _warm_up(self) -> None:
        """One test in this process leaves the session's fixtures, such as a migrated database, to all children."""
        first = next((self.items[t] for trial in self.job.trials for t in trial["tests"] if t in self.items), None)
        if first and not self.job.library:
            _run_keeping_session(first)

    def _try(self, trial: Trial, test: str) -> Catch | None:
        broken = self._run_forked(test, trial, tracing=False)
        if not broken or not broken["events"]:
            return None
        event = broken["events"][0]
        crash, frame = event["exception"]["values"][-1], self._site(event)
        if frame is None:
            return None
        place = (os.path.relpath(frame["abs_path"], self.job.tree), frame["function"])
        catch = Catch(fault=trial["fault"], test=test, event=event, fix_raises=None, rejections=[])
        if self.job.recorder_key:
            return catch
        # An error that the project raises by design is a crash only where a handler for it has gone.
        by_design = frame.get("context_line", "").lstrip().startswith("raise") and trial["kind"] != "narrowed-except"
        if by_design or place in self.places:
            return None
        healthy, traced = self._run_forked(test, None, tracing=True), self._run_forked(test, trial, tracing=True)
        if not healthy or not traced or not healthy["passed"] or healthy["events"] or not traced["events"]:
            return None
        catch["fix_raises"] = healthy["let_out"].get(broken["crashed_call"] or "")
        if catch["fix_raises"] == crash["type"]:
            return None
        catch["rejections"] = [each for each in healthy["raised"] if each not in traced["raised"]]
        self.places |= {place, (trial["path"], trial["function"])}
        return catch

    def _site(self, event: dict[str, Any]) -> dict[str, Any] | None:
        frames = event["exception"]["values"][-1].get("stacktrace", {}).get("frames", [])
        return next((frame for frame in reversed(frames) if frame["abs_path"] in self.witness.own), None)

    def _run_forked(self, test: str, trial: Trial | None, tracing: bool) -> _Run | None:
        if trial is None:
            return in_child(partial(self._run_here, test, None, tracing))
        path = Path(self.job.tree, trial["path"])
        healthy = path.read_bytes()
        try:
            return in_child(partial(self._run_here, test, trial, tracing))
        finally:
            path.write_bytes(healthy)

    def _run_here(self, test: str, trial: Trial | None, tracing: bool) -> _Run:
        # Bytecode of a module with a fault must not outlive this process.
        sys.dont_write_bytecode = True
        if trial:
            swap.plant(Path(self.job.tree, trial["path"]), trial["source"], trial["line"])
        self.seen, self.tracing = _Run(passed=True, events=[], raised=[], let_out={}, crashed_call=None), tracing
        _run_keeping_session(self.items[test])
        return self.seen

    def _trace(self, frame: FrameType, what: str, detail: Any) -> Any:
        file = frame.f_code.co_filename
        if what == "call":
            frame.f_trace_lines = False
            called_by_test = frame.f_back and frame.f_back.f_code.co_filename not in self.witness.own
            return self._trace if file in self.witness.own or called_by_test and self.job.library else None
        if what == "exception" and detail[2]:
            name, deeper = detail[0].__name__, detail[2].tb_next
            raised = [name, os.path.relpath(file, self.job.tree), frame.f_code.co_name]
            if file in self.witness.own:
                self.seen["raised"] += [raised] if not deeper and raised not in self.seen["raised"] else []
            elif deeper and deeper.tb_frame.f_code.co_filename in self.witness.own:
                self.seen["let_out"][str((file, frame.f_lineno))] = name
        return self._trace


def _run_keeping_session(item: pytest.Function) -> None:
    # pytest tears down whatever the next test does not share, and this one shares only the session.
    other = pytest.Function.from_parent(item.session, name="other", callobj=lambda: None)
    item.ihook.pytest_runtest_protocol(item=item, nextitem=other)


def _processor_seconds() -> float:
    return sum(os.times()[:4])
