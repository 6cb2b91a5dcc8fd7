"""Starts pytest for one job, on the set-up that the project's own runner gives."""

from __future__ import annotations

import importlib.util
import os
import sys
import traceback
from pathlib import Path
from typing import Any, NoReturn

import pytest

from . import places, preparation, runners, tree
from .channel import Channel, Json
from .startup import Startup


class Session:
    def __init__(self, channel: Channel, job: Json, runner: Json) -> None:
        self._channel, self._job, self._runner = channel, job, runner
        self._startup = Startup()

    def run(self) -> NoReturn:
        try:
            if not preparation.take(self._runner["preparation"], self._startup):
                _exit(3)
            if self._job["mode"] == "runner":
                self._under_own_runner()
            elif self._runner["kind"] == "django":
                runners.take_over(self._runner["arguments"], self._under_pytest)
            else:
                self._under_pytest()
        except BaseException as error:
            self._startup.note(error)
            self._startup.tell()
            traceback.print_exc()
            _exit(3)

    def _under_own_runner(self) -> NoReturn:
        test = _write(self._job["test"], self._job["source"])
        self._startup.finish()
        report = runners.witness(self._job["arguments"], self._runner["kind"] == "django", test)
        self._channel.send(report)
        _exit(report["exit_code"])

    def _under_pytest(self) -> NoReturn:
        channel, job = self._channel, self._job
        if job["mode"] == "confirm":
            from .confirm import Witness

            test = _write(job["test"], job.get("source", ""))
            witness = Witness(Path(test), self._draft, job.get("reach"))
            code = self._pytest(witness.arguments(job.get("neighbours", [])), witness)
            channel.send(witness.report(code))
        elif job["mode"] == "nearby":
            from .nearby import Tally

            tally, files = Tally(), [str(Path(places.REPOSITORY, file)) for file in job["files"]]
            code = self._pytest(["--continue-on-collection-errors", "--maxfail=0", *files], tally)
            channel.send(tally.report())
        elif job["mode"] == "prove":
            from .proof import prove

            for path, source in job["sources"].items():
                _write(path, source)
            code = prove(channel, job["files"], self._startup, self._pytest)
        else:
            from .server import WARM_UP, Server

            code = self._pytest(["-s", "--assert=plain", _write(job["test"], WARM_UP)], Server(channel, job))
            self._startup.tell()
        _exit(code)

    def _draft(self) -> Json:
        draft = self._job if "source" in self._job else self._channel.receive()
        return draft or _exit(3)

    def _pytest(self, arguments: list[str], plugin: Any) -> int:
        options = ["-q", "--tb=no", "-o", f"cache_dir={places.SCRATCH}/cache"]
        if self._runner["kind"] == "pytest":
            options += self._runner["arguments"][2:]
        elif self._runner["kind"] == "django":
            # Django is set up already, and the project's command reads none of pytest's settings.
            options += ["-p", "no:django", "-o", "addopts="]
        # Coverage would displace the tracer, and workers would report from other processes.
        for name, option in (("pytest_cov", "--no-cov"), ("xdist", "-n0")):
            if importlib.util.find_spec(name):
                options.append(option)
        return int(pytest.main([*options, *arguments], plugins=[self._startup, plugin]))


def _write(path: str, source: str) -> str:
    test = Path(places.REPOSITORY, path)
    tree.unfold(os.path.dirname(path))
    test.parent.mkdir(parents=True, exist_ok=True)
    test.write_text(source, encoding="utf-8")
    importlib.invalidate_caches()
    return str(test)


def _exit(code: int) -> NoReturn:
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)  # A thread that the application left running must not hold the container.
