"""Runs one candidate test under pytest, in a process that ends with it."""

from __future__ import annotations

import random
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FrameType

from . import django_orm, edges, errors, haste, outside, places, sqlalchemy_orm, stock
from .channel import Json
from .collection import Collection, available_fixtures, lasting_fixtures
from .effects import CONNECTS, Watch
from .journal import Journal
from .steps import Steps
from .tracer import Tracer
from .undo import Undo
from .variables import Lookups

_ACT = "_crashcase_act"
_STEP = "_crashcase_step"


class Candidate:
    def __init__(self, request: Json, job: Json, watch: Watch, finish: Callable[[Json], None]) -> None:
        """`finish` does not return."""
        self._request, self._watch, self._finish = request, watch, finish
        self._path = Path(places.REPOSITORY, request["folder"], places.CANDIDATE)
        self._state: Json = {"stage": "load"}
        self._frame: FrameType | None = None
        self._is_running = True
        self._undo = Undo()
        self._tracer = Tracer(job, str(self._path), self._stop)
        self._steps = Steps(self._tracer, self._stop)
        self._journal = Journal(lambda: self._tracer.acting and self._is_running, watch.is_guarding, self._stop)
        self._lookups = Lookups()
        watch.aim(request["texts"], self._stop_before)

    def run(self, collection: Collection) -> None:
        # A test of the repository's, run whole, marks its own steps.
        is_own = self._request["act_line"] is None
        source = self._request["source"]
        self._path.write_text(source if is_own else _marked(source, self._request["act_line"]), encoding="utf-8")
        random.seed(0)
        try:
            item = collection.item(self._path, self._request["function"])
            for listener in (edges, django_orm, sqlalchemy_orm):
                listener.listen(self._journal)
            haste.spare()
            vars(item.module).update({_ACT: self._act, _STEP: self._steps.begin})
            self._tracer.follow_new_threads()
            self._enter("setup", is_own)
            item.ihook.pytest_runtest_setup(item=item)
            self._state.update(fixtures=list(item.fixturenames), lasting=lasting_fixtures(item))
            if is_own:
                self._state.update(available=available_fixtures(item), has_other_tests=collection.has_other_tests)
            self._enter("call", is_own)
            # Tracing doubles the cost of making tables and rows, and shows nothing there.
            if not (django_orm.is_ready() or sqlalchemy_orm.is_in_use()):
                self._tracer.start()
            item.ihook.pytest_runtest_call(item=item)
        except BaseException as error:
            self._end(error)
        # A TestCase reports its failure instead of raising it.
        for failure in getattr(item, "_excinfo", None) or ():
            self._end(failure.value)
        self._stop("passed")

    def _enter(self, stage: str, is_own: bool) -> None:
        self._state["stage"] = stage
        self._watch.begin(stage, None if is_own else self._path)

    def _act(self) -> None:
        self._frame = sys._getframe(1)
        self._state.update(objects=stock.objects(self._frame), scalars=stock.scalars(self._frame))
        for orm in (django_orm, sqlalchemy_orm):
            with suppress(Exception):
                orm.at_act(self._frame)
        self._tracer.act()

    def _stop_before(self, effect: str) -> None:
        self._state["side_effect"] = effect
        if effect.startswith(CONNECTS):
            stack = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
            self._journal.unanswered = outside.calls(reversed(stack))
        self._stop("blocked")

    def _stop(self, why: str) -> None:
        self._state["stage"] = why
        self._end(None)

    def _end(self, error: BaseException | None) -> None:
        self._watch.end()
        if error is None and self._frame and (status := stock.status(self._frame)):
            self._journal.note("response", status=status)
        # A connection to loopback is allowed, but no server is there.
        if error and any(isinstance(it, ConnectionRefusedError) for it in errors.chain(error)):
            self._journal.unanswered = outside.calls(it.tb_frame for it in errors.places(error))
        self._is_running = False
        report = {
            **self._state,
            "journal": list(self._journal.entries),
            "unanswered": self._journal.unanswered,
            "present": django_orm.PRESENT,
            "own_effects": sorted(self._watch.own),
            "steps": self._steps.report(),
            **self._lookups.report(error),
            **self._tracer.report(error),
        }
        self._undo.restore()
        self._finish(report)


def _marked(source: str, act_line: int) -> str:
    """With a call that tells where the arranging ends."""
    lines = source.split("\n")
    act = lines[act_line - 1]
    lines.insert(act_line - 1, f"{act[: len(act) - len(act.lstrip())]}{_ACT}()")
    return "\n".join(lines)
