"""Tells a fork that waits for something that never comes from one that is slow, on any machine."""

from __future__ import annotations

import os
from contextlib import suppress

from . import postgres

POLL_SECONDS = 0.1
_IDLE_POLLS = 10
# Postgres, or a process that the fork started, may be working for it.
_IDLE_POLLS_WITH_HELP = 200


class Idling:
    def __init__(self, fork: int) -> None:
        self._fork, self._helpers = _Rest(), _Rest()
        self._id = fork

    def is_stuck(self) -> bool:
        """To be asked once for each poll."""
        if not self._fork.count([self._id]):
            return False
        are_helpers_idle = self._helpers.count(_descendants(self._id)) >= _IDLE_POLLS and not postgres.is_wanted()
        return self._fork.polls >= (_IDLE_POLLS if are_helpers_idle else _IDLE_POLLS_WITH_HELP)


class _Rest:
    """For how many polls some processes have neither computed nor been ready to."""

    def __init__(self) -> None:
        self.polls = 0
        self._ticks: list[list[str]] | None = None

    def count(self, processes: list[int]) -> int:
        threads = [_status(f"{it}/task/{thread}") for it in processes for thread in _listed(f"{it}/task")]
        before, self._ticks = self._ticks, [fields[11:13] for fields in threads]
        is_asleep = all(fields[0] in "SZ" for fields in threads if fields)
        self.polls = self.polls + 1 if is_asleep and self._ticks == before else 0
        return self.polls


def _descendants(ancestor: int) -> list[int]:
    parents = {int(name): int(fields[1]) for name in _listed("") if name.isdigit() and (fields := _status(name))}
    family = [ancestor]
    for member in family:
        family += [child for child, parent in parents.items() if parent == member]
    return family[1:]


def _listed(folder: str) -> list[str]:
    with suppress(OSError):
        return os.listdir(f"/proc/{folder}")
    return []


def _status(task: str) -> list[str]:
    """The fields of `stat` after the name; none for a task that has just ended."""
    with suppress(OSError), open(f"/proc/{task}/stat", errors="replace") as file:
        return file.read().rpartition(")")[2].split()
    return []
