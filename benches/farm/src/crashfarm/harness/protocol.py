"""What the farm and the harness tell each other, as JSON."""

from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any, TypedDict

JOB = "FARM_JOB"
PROBE = "_farm_probe"


class Test(TypedDict):
    id: str
    path: str
    function: str
    ran: bool
    passed: bool
    # The faults that would change its run, and whether it meets each in a way that production could.
    meets: dict[str, bool]


class Survey(TypedDict):
    tests: list[Test]
    # Faults met on import, in a fixture, or by a test that cannot be taken out.
    shared: list[str]


class Trial(TypedDict):
    fault: str
    kind: str
    path: str
    function: str
    line: int
    source: str
    tests: list[str]


class Catch(TypedDict):
    fault: str
    test: str
    event: dict[str, Any]
    # The exception with which the healthy code answers the same call, if any.
    fix_raises: str | None
    # Exception, file and function of whatever only the healthy code raises on the way.
    rejections: list[list[str]]


@dataclass(frozen=True)
class Job:
    """With trials, the answer is a list of up to `count` catches. Without, it is a survey."""

    library: bool
    tree: str
    modules: list[str]
    commands: list[str]
    seconds: int
    trials: list[Trial] = field(default_factory=list)
    count: int = 0
    recorder_key: str | None = None


def is_test_file(path: str) -> bool:
    return any(
        PurePath(path).match(glob) for glob in ("test_*.py", "*_test.py", "*_tests.py", "tests.py", "conftest.py")
    )
