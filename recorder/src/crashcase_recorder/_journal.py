"""What one request or task has read so far. It holds references, and nothing is walked until a crash."""

from __future__ import annotations

from collections import deque
from typing import Any, Callable

import sentry_sdk

_MOST_QUERIES = 60
_MOST_REPLIES = 8
_MOST_COMMANDS = 20

_sdk: Any = sentry_sdk
# The SDK gives each request and task a scope of its own, under threads, asyncio, gevent and prefork alike.
_scope: Callable[[], Any]
client: Callable[[], Any]
if hasattr(_sdk, "get_client"):
    _scope, client = _sdk.Scope.get_isolation_scope, _sdk.get_client
else:
    _scope, client = (lambda: _sdk.Hub.current.scope), (lambda: _sdk.Hub.current)


class Journal:
    """A scope takes no attributes, so this rides among its event processors, and goes when the scope does."""

    __slots__ = ("commands", "queries", "replies", "scope_id")

    def __init__(self, scope_id: int) -> None:
        self.scope_id = scope_id
        self.queries: deque[tuple[type, list[dict[str, Any]]]] = deque(maxlen=_MOST_QUERIES)
        self.replies: deque[tuple[Any, Any]] = deque(maxlen=_MOST_REPLIES)
        self.commands: deque[tuple[tuple[Any, ...], Any]] = deque(maxlen=_MOST_COMMANDS)

    def __call__(self, event: Any, hint: Any) -> Any:
        return event


def current() -> Journal:
    scope = _scope()
    processors = scope._event_processors
    for index, processor in enumerate(processors):
        if type(processor) is Journal:
            # A new scope starts with its parent's processors.
            if processor.scope_id != id(scope):
                processor = processors[index] = Journal(id(scope))
            return processor
    journal = Journal(id(scope))
    processors.append(journal)
    return journal
