"""A pytest plugin that imports once, then answers each request from a fork."""

from __future__ import annotations

import gc
import importlib
import json
import os
import select
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

import pytest

from . import applications, describe, django_orm, lasting, loading, places, postgres, survey, tree, warmth
from .candidate import Candidate
from .channel import Channel, Json, encode
from .collection import Collection
from .effects import Watch
from .idling import POLL_SECONDS, Idling

WARM_UP = """
import pytest

from crashcase_probe import django_orm


def test_first():
    pass


if django_orm.is_managed():
    test_first = pytest.mark.django_db(**django_orm.databases_to_make())(test_first)


def test_second():
    pass
"""

_QUESTIONS: dict[str, Callable[[Json], Json]] = {
    "application": applications.find,
    "route": applications.route,
    "describe": describe.describe_class,
    "instances": describe.find_instances,
    "survey": survey.survey,
}
_GUARD_SECONDS = 90


class Server:
    def __init__(self, channel: Channel, job: Json) -> None:
        self._channel, self._job = channel, job
        self._to_import: list[str] = []
        self._gains: Json = {}
        self._is_prepared = False
        self._tried: set[str] = set()
        self._collection: Any = None
        self._watch = Watch([], print)
        self._lasting: set[str] = set()

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session: Any) -> bool | None:
        if len(session.items) != 2:
            return None
        first, sibling = sorted(session.items, key=lambda item: str(item.name))
        self._collection = Collection(sibling)
        if django_orm.is_managed():
            # Leaves the fixtures that outlive one test, such as the migrated database, to every fork.
            self._watch.begin("setup", None)
            first.ihook.pytest_runtest_setup(item=first)
            first.ihook.pytest_runtest_teardown(item=first, nextitem=sibling)
            self._watch.end()
            django_orm.close_connections()
        if postgres.is_wanted():
            postgres.save()
        self._channel.send({"has_django": django_orm.is_ready()})
        complaints = os.dup(2)
        silence = os.open(os.devnull, os.O_WRONLY)
        os.dup2(silence, 1)
        os.dup2(silence, 2)
        try:
            while (request := self._channel.receive()) is not None:
                self._channel.send(self._answer(request))
        except BaseException:
            os.write(complaints, traceback.format_exc().encode(errors="replace"))
            raise
        os._exit(0)

    def _answer(self, request: Json) -> Json:
        self._import_ahead()
        if request["ask"] == "run":
            tree.unfold(request["folder"])
            if postgres.is_wanted():
                postgres.restore()
        answer = self._in_fork(request)
        imported, self._gains = answer.pop("imported", []), answer.pop("gained", {})
        if request["ask"] == "load":
            self._is_prepared = False
            self._to_import = [name for name, is_own in imported if not is_own and "." not in name]
        elif request["ask"] == "run":
            # A module that only a fixture can import fails ahead of the forks every time.
            imported = [(name, is_own) for name, is_own in imported if name not in self._tried]
            self._to_import = [name for name, _ in imported]
            self._tried.update(self._to_import)
            # A client that the run first imported had no listener yet, and the project's imports count as lines run.
            is_skewed = (imported and "side_effect" in answer) or any(is_own for _, is_own in imported)
            self._keep_lasting(request["folder"], answer.pop("lasting", []))
            if is_skewed and not request.get("is_repeat"):
                return self._answer({**request, "is_repeat": True})
        return answer

    def _keep_lasting(self, folder: str, fixtures: list[str]) -> None:
        # Postgres is put back before each run, and would lose what such a fixture made.
        if not self._lasting.issuperset([folder, *fixtures]) and not postgres.is_wanted():
            self._lasting.update([folder, *fixtures])
            self._import_ahead()
            self._in_fork({"ask": "lasting", "folder": folder, "fixtures": fixtures})
            self._is_prepared = False

    def _import_ahead(self) -> None:
        for name in self._to_import:
            with suppress(BaseException):
                importlib.import_module(name)
        if self._to_import or not self._is_prepared:
            warmth.prepare_libraries()
        warmth.keep(self._gains)
        self._to_import, self._gains, self._is_prepared = [], {}, True
        gc.freeze()  # Else each fork's first collection copies every page.

    def _in_fork(self, request: Json) -> Json:
        reader, writer = os.pipe()
        child = os.fork()
        if child == 0:
            os.close(reader)
            answer = self._work(request, writer)
            # The fork that imported the application serves from now on, so nothing is imported twice.
            os.write(writer, encode({"has_taken_over": True}))
            os.close(writer)
            return answer
        os.close(writer)
        answer = _await(child, reader, may_idle=request["ask"] == "load")
        os.close(reader)
        if not answer.get("has_taken_over"):
            with suppress(ProcessLookupError):
                os.kill(child, signal.SIGKILL)
        _, status = os.waitpid(child, 0)
        if answer.get("has_taken_over"):
            os._exit(os.WEXITSTATUS(status) if os.WIFEXITED(status) else 137)
        return answer

    def _work(self, request: Json, writer: int) -> Json:
        known = set(sys.modules)

        def finish(answer: Json) -> NoReturn:
            new = [name for name in list(sys.modules) if name not in known and "crashcase_candidate" not in name]
            imported = [(name, places.is_own(sys.modules.get(name))) for name in new]
            with os.fdopen(writer, "wb") as pipe:
                pipe.write(encode({**answer, "imported": imported, "gained": warmth.gained()}))
            os._exit(0)

        try:
            if request["ask"] == "run":
                gc.disable()
                Candidate(request, self._job, self._watch, finish).run(self._collection)
            if request["ask"] == "lasting":
                answer = lasting.set_up(request, self._collection, self._watch)
            else:
                answer = {"load": loading.load, **_QUESTIONS}[request["ask"]](request)
        except BaseException as error:
            answer = {"failure": f"{type(error).__name__}: {error}"}
        if not answer.get("is_loaded"):
            finish(answer)
        return answer


def _await(child: int, reader: int, may_idle: bool) -> Json:
    """An import that hangs says where by itself, so it may idle."""
    received, idling = b"", Idling(child)
    deadline = time.monotonic() + _GUARD_SECONDS
    while not received.endswith(b"\n"):
        if select.select([reader], [], [], POLL_SECONDS)[0]:
            chunk = os.read(reader, 1 << 16)
            if not chunk:
                return {"stage": "died"}
            received += chunk
            continue
        if not may_idle and idling.is_stuck():
            return {"stage": "stuck"}
        if time.monotonic() > deadline:
            return {"stage": "timed_out"}
    answer: Json = json.loads(received)
    return answer
