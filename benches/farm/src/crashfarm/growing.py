"""Grows one project's cases: a survey of its suite, then trials of the faults that its tests would meet."""

import json
import random
from collections import defaultdict
from pathlib import Path

from . import cases
from .harness.protocol import Catch, Survey, Test, Trial
from .plot import Plot
from .probes import with_probes
from .projects import LIBRARY
from .shell import FarmError

_TESTS_PER_FAULT = 3
_FAULTS_PER_PROJECT = 400
# A fault that more of an application's tests meet would never have been released, and leaves too few tests behind.
_LARGEST_SHARE = 0.2


def grow(home: Path, plot: Plot, count: int, seed: int) -> str:
    """Writes up to `count` cases, and says how it went. A larger count repeats the cases of a smaller one."""
    library = plot.project.kind == LIBRARY
    seconds = plot.project.seconds or (12 if library else 60)
    survey = _survey(plot, seconds)
    meeting: dict[str, list[Test]] = defaultdict(list)
    for test in survey["tests"]:
        for fault in test["meets"]:
            meeting[fault].append(test)
    most = len(survey["tests"]) * (1 if library else _LARGEST_SHARE)
    usable = sorted(fault for fault in meeting.keys() - set(survey["shared"]) if len(meeting[fault]) <= most)
    chance = random.Random(f"{seed} {plot.project.name}")
    chance.shuffle(usable)
    trials: list[Trial] = []
    for fault in usable:
        tests = [test["id"] for test in meeting[fault] if test["passed"] and test["meets"][fault]]
        if tests and len(trials) < _FAULTS_PER_PROJECT:
            trials.append(trial(plot, fault, chance.sample(tests, min(len(tests), _TESTS_PER_FAULT))))
    job = plot.job(seconds=seconds * max(count, 6) // 6, trials=trials, count=count)
    caught: list[Catch] = plot.run_tests(job, {}) if trials else []
    # Nobody knows what a test that the survey had no time for would meet.
    unseen = [test for test in survey["tests"] if not test["ran"]]
    for catch in caught:
        cases.write(home, plot, catch, meeting[catch["fault"]] + unseen)
    passed = sum(test["passed"] for test in survey["tests"])
    suite = f"{passed} of {len(survey['tests'])} tests pass, {len(unseen)} not run"
    return f"{len(caught)} cases from {len(trials)} faults; {suite}"


def trial(plot: Plot, fault_id: str, tests: list[str]) -> Trial:
    fault = plot.faults[fault_id]
    return Trial(
        fault=fault_id,
        kind=fault.change.kind,
        path=fault.path,
        function=fault.function,
        line=fault.change.node.lineno,
        source=fault.plant(plot.sources[fault.path]),
        tests=tests,
    )


def _survey(plot: Plot, seconds: int) -> Survey:
    kept = plot.folder / "survey.json"
    if not kept.exists():
        probed = {path: with_probes(path, source) for path, source in plot.sources.items()}
        answer = plot.run_tests(plot.job(seconds=seconds), probed)
        if not any(test["passed"] for test in answer["tests"]):
            raise FarmError(f"none of its tests passes: {(plot.folder / 'pytest.log').read_text()[-600:]}")
        kept.write_text(json.dumps(answer))
    survey: Survey = json.loads(kept.read_text())
    return survey
