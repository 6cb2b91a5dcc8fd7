"""What the recorder adds to a healthy request, in instructions beside the SDK alone, and to a crash. Needs valgrind."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import applications
import sentry_sdk
from crashcase_recorder import CrashcaseIntegration
from nacl.public import PrivateKey
from sentry_sdk.transport import Transport

APPLICATIONS = {"Django": (applications.django_admin, 10), "FastAPI": (applications.fastapi_list, 100)}
CRASHES = 9


class Nowhere(Transport):
    def capture_envelope(self, envelope: object) -> None:
        pass


class Timed(CrashcaseIntegration):
    def __init__(self, public_key: str) -> None:
        super().__init__(public_key)
        self.seconds: list[float] = []

    def _record(self, event: Any, error: BaseException) -> None:
        start = time.thread_time()
        super()._record(event, error)
        self.seconds.append(time.thread_time() - start)


def start(name: str, recorders: list[Timed]) -> applications.Request:
    request = APPLICATIONS[name][0]()
    sentry_sdk.init("http://key@127.0.0.1/1", transport=Nowhere, integrations=recorders)
    return request


def recorder() -> Timed:
    return Timed("ccrk_" + bytes(PrivateKey.generate().public_key).hex())


def serve(name: str, variant: str) -> None:
    """A child ends after the warm-up, so that its count can be taken from the whole."""
    request = start(name, [recorder()] if variant == "recorder" else [])
    for _ in range(3):
        request(False)
    if os.fork() == 0:
        os._exit(0)
    for _ in range(APPLICATIONS[name][1]):
        request(False)
    os.wait()
    os._exit(0)


def instructions(name: str, variant: str) -> int:
    with tempfile.TemporaryDirectory() as folder:
        tool = ["valgrind", "--quiet", "--tool=cachegrind", "--cache-sim=no", f"--cachegrind-out-file={folder}/%p"]
        command = [*tool, sys.executable, __file__, name, variant]
        subprocess.run(command, check=True, env={**os.environ, "PYTHONHASHSEED": "0"})
        counts = [int(re.findall(r"summary: (\d+)", it.read_text())[0]) for it in Path(folder).iterdir()]
    return (max(counts) - min(counts)) // APPLICATIONS[name][1]


def main() -> None:
    for name in APPLICATIONS:
        alone, recorded = (instructions(name, variant) for variant in ("sdk", "recorder"))
        print(f"{name}: {alone:,} instructions a request, and {recorded / alone - 1:.1%} more with the recorder")
        subprocess.run([sys.executable, __file__, name, "crash"], check=True)


def crash(name: str) -> None:
    timed = recorder()
    request = start(name, [timed])
    for _ in range(CRASHES):
        request(True)
    median, most = statistics.median(timed.seconds), max(timed.seconds)
    print(f"{name}: {median * 1000:.1f} ms of processor time at a crash, and {most * 1000:.1f} at most")


if __name__ == "__main__":
    if not sys.argv[1:]:
        main()
    elif sys.argv[2] == "crash":
        crash(sys.argv[1])
    else:
        serve(sys.argv[1], sys.argv[2])
