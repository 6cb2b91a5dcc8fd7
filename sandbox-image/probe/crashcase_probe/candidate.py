"""Runs one candidate test under pytest, in a process that ends with it."""

from __future__ import annotations

import importlib
import random
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest

from . import django_orm, edges, places, sqlalchemy_orm
from .channel import Json
from .effects import Watch
from .journal import Journal
from .tracer import Tracer
from .variables import Lookups

_ACT = "_crashcase_act"


def run(request: Json, job: Json, sibling: Any, finish: Callable[[Json], None]) -> None:
    """`sibling` is a collected test in the same folder; `finish` does not return."""
    path = Path(places.REPOSITORY, job["test"]).with_name("test_crashcase_candidate.py")
    path.write_text(_marked(request["source"], request["act_line"]), encoding="utf-8")
    state: Json = {"stage": "load"}

    def end(error: BaseException | None = None) -> None:
        watch.active = False
        report = {**state, "journal": list(journal.entries), "present": django_orm.PRESENT, **lookups.report(error)}
        finish({**report, **tracer.report(error)})

    def stop(why: str) -> None:
        state["stage"] = why
        end()

    def stop_before(effect: str) -> None:
        state["side_effect"] = effect
        stop("blocked")

    tracer = Tracer(job, str(path), stop)
    journal = Journal(lambda: tracer.acting and watch.active, stop)
    watch = Watch(request["texts"], stop_before)
    lookups = Lookups()
    random.seed(0)
    try:
        item = _collect(path, sibling)
        for listener in (edges, django_orm, sqlalchemy_orm):
            listener.listen(journal)
        state["stage"] = "setup"
        item.ihook.pytest_runtest_setup(item=item)
        state["stage"] = "call"
        watch.active = True
        setattr(item.module, _ACT, tracer.act)
        # Tracing doubles the cost of making tables and rows, and shows nothing there.
        if not (django_orm.is_ready() or sqlalchemy_orm.is_in_use()):
            tracer.start()
        item.ihook.pytest_runtest_call(item=item)
    except BaseException as error:
        end(error)
    state["stage"] = "passed"
    end()


def _marked(source: str, act_line: int) -> str:
    """With a call that tells where the arranging ends."""
    lines = source.split("\n")
    act = lines[act_line - 1]
    lines.insert(act_line - 1, f"{act[: len(act) - len(act.lstrip())]}{_ACT}()")
    return "\n".join(lines)


def _collect(path: Path, sibling: Any) -> Any:
    importlib.invalidate_caches()
    folder = sibling.getparent(pytest.Module).parent
    if hasattr(sibling, "path"):
        module = pytest.Module.from_parent(folder, path=path)
    else:  # Before pytest 7.
        module = pytest.Module.from_parent(folder, fspath=type(sibling.fspath)(path))
    item = next(found for found in module.collect() if isinstance(found, pytest.Function))
    sibling.session.items = [item]
    if django_orm.is_managed():
        # Ends the warm-up's module, and keeps what outlives it.
        sibling.session._setupstate.teardown_exact(item)
    return item
