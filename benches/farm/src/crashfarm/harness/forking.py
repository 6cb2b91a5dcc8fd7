"""Runs a function in a copy of this process."""

import json
import os
import signal
import tempfile
import traceback
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
_SECONDS = 20


def in_child(work: Callable[[], T]) -> T | None:
    """What `work` returns, by way of JSON. None if it fails or hangs, as code with a fault may."""
    with tempfile.TemporaryFile("w+") as channel:
        if (child := os.fork()) == 0:
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(_SECONDS)
                signal.setitimer(signal.ITIMER_PROF, _SECONDS / 4)
                json.dump(work(), channel)
                channel.flush()
                os._exit(0)
            finally:
                traceback.print_exc()
                os._exit(1)
        if os.waitpid(child, 0)[1]:
            return None
        channel.seek(0)
        answer: T = json.load(channel)
        return answer
