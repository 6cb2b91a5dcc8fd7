"""Adds a sealed recording to each event that has an exception."""

from __future__ import annotations

import logging
import time
from collections import deque
from contextlib import suppress
from typing import Any

from sentry_sdk.integrations import Integration
from sentry_sdk.scope import add_global_event_processor

from . import _hooks, _journal, _recording, _sealing

_MOST_CRASHES = 10
_STORM_SECONDS = 60

_logger = logging.getLogger("crashcase_recorder")


class CrashcaseIntegration(Integration):
    identifier = "crashcase"

    def __init__(self, public_key: str) -> None:
        """`public_key` is what `crashcase key recorder` prints. With any other text, nothing is recorded."""
        self._key = _sealing.read_key(public_key)
        self._latest: deque[float] = deque(maxlen=_MOST_CRASHES)
        if self._key is None:
            _logger.warning("nothing is recorded, since public_key is not what `crashcase key recorder` prints")

    @staticmethod
    def setup_once() -> None:
        _hooks.install()
        add_global_event_processor(_process)

    def _record(self, event: Any, error: BaseException) -> None:
        now = time.monotonic()
        is_storm = len(self._latest) == _MOST_CRASHES and now - self._latest[0] < _STORM_SECONDS
        if self._key is None or is_storm:
            return
        self._latest.append(now)
        recording = _recording.make(event, error, _journal.current())
        contexts = _sealing.contexts(recording, self._key)
        event["contexts"] = {**event.get("contexts", {}), **contexts}


def _process(event: Any, hint: Any) -> Any:
    # On sentry-sdk 3, a processor that raises drops the event.
    with suppress(Exception):
        integration = _journal.client().get_integration(CrashcaseIntegration)
        if integration is not None and "exc_info" in hint:
            integration._record(event, hint["exc_info"][1])
    return event
