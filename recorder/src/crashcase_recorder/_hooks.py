"""Keeps a reference to each row and reply as the application gets it. No hook reads a stream or runs a query."""

from __future__ import annotations

import functools
import importlib
import inspect
from contextlib import suppress
from typing import Any, Callable

from ._journal import current

_ROWS_OF_A_QUERY = 10

Note = Callable[[tuple[Any, ...], Any], None]


def install() -> None:
    for hook in (_django, _sqlalchemy):
        with suppress(Exception):
            hook()
    for module, owner, method, note in (
        ("requests", "Session", "send", _reply),
        ("httpx", "Client", "send", _reply),
        ("httpx", "AsyncClient", "send", _reply),
        ("aiohttp", "ClientSession", "_request", _reply),
        ("redis", "Redis", "execute_command", _command),
        ("redis.asyncio", "Redis", "execute_command", _command),
    ):
        with suppress(Exception):
            _after(getattr(importlib.import_module(module), owner), method, note)


def _after(owner: Any, name: str, note: Note) -> None:
    original = getattr(owner, name)

    def blocking(*args: Any, **kwargs: Any) -> Any:
        result = original(*args, **kwargs)
        with suppress(Exception):
            note(args, result)
        return result

    async def awaited(*args: Any, **kwargs: Any) -> Any:
        result = await original(*args, **kwargs)
        with suppress(Exception):
            note(args, result)
        return result

    wrapper = awaited if inspect.iscoroutinefunction(original) else blocking
    setattr(owner, name, functools.wraps(original)(wrapper))


def _reply(_: tuple[Any, ...], response: Any) -> None:
    current().replies.append((response.url, response))


def _command(args: tuple[Any, ...], result: Any) -> None:
    current().commands.append((args[1:3], result))


def _django() -> None:
    queryset = importlib.import_module("django.db.models.query").QuerySet
    original = queryset._fetch_all

    @functools.wraps(original)
    def fetch_all(self: Any) -> None:
        is_new = self._result_cache is None
        original(self)
        if is_new:
            try:
                # Copies, since the code may change a row before it crashes.
                rows = [getattr(row, "__dict__", row).copy() for row in self._result_cache[:_ROWS_OF_A_QUERY]]
                current().queries.append((self.model, rows))
            except Exception:  # A tuple of `values_list` names no column.
                return

    queryset._fetch_all = fetch_all


def _sqlalchemy() -> None:
    def loaded(row: Any, context: Any, *_: Any) -> None:
        try:
            queries = current().queries
            if not queries or queries[-1][0] is not type(row):
                queries.append((type(row), []))
            if len(rows := queries[-1][1]) < _ROWS_OF_A_QUERY:
                rows.append(row.__dict__.copy())
        except Exception:
            return

    listen, mapper = (
        importlib.import_module("sqlalchemy.event").listen,
        importlib.import_module("sqlalchemy.orm").Mapper,
    )
    listen(mapper, "load", loaded)
    listen(mapper, "refresh", loaded)
