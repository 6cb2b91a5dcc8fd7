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
    def loaded(state: Any, context: Any, _: Any = None) -> None:
        try:
            # This runs for every row, so the query's context keeps the list, and the journal is sought once.
            rows = context.attributes.get(state.class_)
            if rows is None:
                rows = context.attributes[state.class_] = []
                current().queries.append((state.class_, rows))
            if len(rows) < _ROWS_OF_A_QUERY:
                rows.append(state.obj().__dict__.copy())
        except Exception:
            return

    listen, mapper = (
        importlib.import_module("sqlalchemy.event").listen,
        importlib.import_module("sqlalchemy.orm").Mapper,
    )
    listen(mapper, "load", loaded, raw=True)
    listen(mapper, "refresh", loaded, raw=True)
