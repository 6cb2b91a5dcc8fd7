"""Scores a tool on a sample of one side's cases."""

import hashlib
import json
import shlex
import shutil
import sys
import tempfile
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from . import events
from .cases import Case
from .corpus import Corpus
from .growing import trial
from .plot import Plot
from .projects import Project
from .report import Result
from .shell import run, uv


def sample(cases: Sequence[Case], size: int | None, seed: int) -> list[Case]:
    """Each case has its own rank, so a sample changes little as the farm grows."""
    ranked = sorted(cases, key=lambda case: hashlib.sha256(f"{seed} {case.folder.name}".encode()).digest())
    return sorted(ranked[:size], key=lambda case: (case.project, case.fault))


@dataclass(frozen=True)
class Scorer:
    home: Path
    corpus: Corpus
    projects: dict[str, Project]
    tool: str
    jobs: int
    quiet: bool

    def score(self, cases: Sequence[Case], keep: Path | None, recorder: Path | None) -> list[Result]:
        with tempfile.TemporaryDirectory(prefix="farm") as scratch:
            root, by_name = Path(scratch), {case.folder.name: case for case in cases}
            for name, case in by_name.items():
                shutil.copytree(case.folder, root / "cases" / name)
            lost = self._record(cases, root, recorder) if recorder else []
            results = [Result(case, "ERROR", "no crash with the recorder on") for case in lost]
            tool = f"{shlex.join([sys.executable, '-m', 'crashfarm.keeper'])} {self.tool}" if keep else self.tool
            if len(lost) < len(cases):
                scores = self.corpus.score(root, tool, keep or root / "out", self.jobs, self.quiet)
                results += [Result(by_name[each["name"]], each["outcome"], each["detail"]) for each in scores]
        if keep:
            for case in cases:
                (keep / case.folder.name).mkdir(parents=True, exist_ok=True)
                shutil.copy(case.folder / "bug.patch", keep / case.folder.name)
        return results

    def _record(self, cases: Sequence[Case], root: Path, recorder: Path) -> list[Case]:
        """Replaces the events under `root` by ones with a recording. Takes out, and returns, cases that give none."""
        key = run(*shlex.split(self.tool), "key", "recorder").strip()
        needs = tomllib.loads((recorder / "pyproject.toml").read_text())["project"]["dependencies"]
        lost = []
        for name, group in groupby(cases, key=lambda case: case.project):
            plot, own = Plot.prepare(self.projects[name], self.home, self.corpus), list(group)
            uv("pip", "install", "--python", plot.environment, *needs)
            trials = [trial(plot, case.fault, [case.test]) for case in own]
            job = plot.job(seconds=60 * len(own), trials=trials, count=len(own), recorder_key=key)
            caught = {catch["fault"]: catch["event"] for catch in plot.run_tests(job, {}, [recorder / "src"])}
            for case in own:
                copy = root / "cases" / case.folder.name
                if case.fault in caught:
                    (copy / "event.json").write_text(json.dumps(events.stored(caught[case.fault], plot)))
                else:
                    shutil.rmtree(copy)
                    lost.append(case)
        return lost
