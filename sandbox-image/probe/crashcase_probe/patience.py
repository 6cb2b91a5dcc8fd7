"""Ends an import that hangs, with an exception whose traceback shows where."""

from __future__ import annotations

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

from . import postgres

SECONDS = 10
_TICK_SECONDS = 5
# A server that starts beside the tests may keep them waiting.
_SECONDS_WITH_POSTGRES = 60
# Less use of the processor in a tick is waiting or polling, on any machine.
_IDLE_USE = 0.02
_MOST_USE = 60


class Hang(BaseException):
    """No `except Exception` in a loop of retries catches it."""


def begin(seconds: int = SECONDS) -> None:
    limit = max(seconds, _SECONDS_WITH_POSTGRES) if postgres.is_wanted() else seconds
    first = last = time.process_time()
    waited = 0

    def tick(*_: object) -> None:
        nonlocal last, waited
        before, last = last, time.process_time()
        waited = waited + _TICK_SECONDS if last - before < _IDLE_USE else 0
        if waited >= limit:
            raise Hang("it waits for something that never comes")
        if last - first > _MOST_USE:
            raise Hang("it computes without end")

    signal.signal(signal.SIGALRM, tick)
    signal.setitimer(signal.ITIMER_REAL, _TICK_SECONDS, _TICK_SECONDS)


def end() -> None:
    signal.setitimer(signal.ITIMER_REAL, 0)


@contextmanager
def limited() -> Iterator[None]:
    begin()
    try:
        yield
    finally:
        end()
