"""The real SDK, with a transport that keeps the events which production could have sent."""

import json
import re
import sys
import traceback
from pathlib import Path
from types import FrameType, FunctionType
from typing import TYPE_CHECKING, Any

import sentry_sdk
from sentry_sdk.envelope import Envelope
from sentry_sdk.integrations.argv import ArgvIntegration
from sentry_sdk.transport import Transport

from .protocol import Job, is_test_file

if TYPE_CHECKING:
    from sentry_sdk.types import Event, Hint

_NO_CRASH = (AssertionError, Warning, RecursionError, MemoryError, ImportError)
_STAND_IN = re.compile(r"Mock\b|_pytest|crashfarm|<function test|\.test_\w+\.<locals>")


class Witness(Transport):
    def __init__(self, job: Job) -> None:
        super().__init__()
        self.job = job
        self.own = {str(Path(job.tree, module)) for module in job.modules}
        self.events: list[dict[str, Any]] = []
        more = []
        if job.recorder_key:
            from crashcase_recorder import CrashcaseIntegration

            more.append(CrashcaseIntegration(public_key=job.recorder_key))
        sentry_sdk.init(
            dsn="http://farm@sentry.invalid/1",
            transport=self,
            before_send=self._screen,
            integrations=more,
            disabled_integrations=[ArgvIntegration()],
            auto_enabling_integrations=not job.library,
            project_root=job.tree,
            environment="production",
            server_name="app-1",
            release="unknown",
        )
        # A project that starts the SDK itself would replace this client.
        vars(sentry_sdk)["init"] = lambda *_, **__: None

    def capture_envelope(self, envelope: Envelope) -> None:
        for item in envelope.items:
            if item.type == "event" and not _STAND_IN.search(text := item.get_bytes().decode()):
                self.events.append(json.loads(text))

    def report_call(self, error: BaseException) -> tuple[str, int] | None:
        """Reports what a library let out, as its caller would. Returns the caller's place, if the call was public."""
        step, caller = error.__traceback__, None
        while step and step.tb_frame.f_code.co_filename not in self.own:
            caller, step = (step.tb_frame.f_code.co_filename, step.tb_lineno), step.tb_next
        if step is None or not re.fullmatch(r"__\w+__|[a-zA-Z]\w*", step.tb_frame.f_code.co_name):
            return None
        sentry_sdk.capture_exception(error.with_traceback(step))
        return caller

    def _screen(self, event: "Event", hint: "Hint") -> "Event | None":
        error = hint.get("exc_info", (None, None))[1]
        if not self.job.trials or not isinstance(error, Exception) or isinstance(error, _NO_CRASH):
            return None
        extra = event.get("extra", {})
        if not (self.job.library or "url" in event.get("request", {}) or "sys.argv" in extra or "celery-job" in extra):
            return None
        files = [frame.f_code.co_filename for frame, _ in traceback.walk_tb(error.__traceback__)]
        in_tree = [file for file in files if file.startswith(self.job.tree)]
        if not in_tree or in_tree[-1] not in self.own:
            return None
        seen = set()
        while error and id(error) not in seen:
            seen.add(id(error))
            if any(self._shows_tests(frame) for frame, _ in traceback.walk_tb(error.__traceback__)):
                return None
            error = error.__cause__ or error.__context__
        return event

    def _shows_tests(self, frame: FrameType) -> bool:
        """Whether the frame is a test's, or holds a class or function that the case's repository would lack."""
        file = frame.f_code.co_filename
        return self._is_of_tests(file) or (
            file in self.own and any(self._is_of_tests(_file_of(value)) for value in frame.f_locals.values())
        )

    def _is_of_tests(self, file: str) -> bool:
        return file.startswith(self.job.tree) and file not in self.own and (self.job.library or is_test_file(file))


def _file_of(value: Any) -> str:
    if type(value) is FunctionType:
        return value.__code__.co_filename
    module = (value if issubclass(type(value), type) else type(value)).__module__
    return getattr(sys.modules.get(module), "__file__", None) or ""
