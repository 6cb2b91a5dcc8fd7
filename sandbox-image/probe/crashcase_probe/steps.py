"""Follows one of the repository's own tests, statement by statement."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import Any
from urllib.parse import unquote, urlsplit

from . import stock
from .channel import Json
from .journal import before
from .tracer import Tracer

_MOST_REQUESTS = 8
_MOST_STEPS = 40

# Where each test client sends, and the method and address among that call's arguments.
_SENDERS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "django.test.client:Client.request": lambda **environ: _of_environ(environ),
    "werkzeug.test:Client.run_wsgi_app": lambda environ, *_, **__: _of_environ(environ),
    "httpx:Client.send": lambda request, **_: (request.method, request.url),
    "httpx:AsyncClient.send": lambda request, **_: (request.method, request.url),
    "requests:Session.send": lambda request, **_: (request.method, request.url),
    "tornado.testing:AsyncHTTPTestCase.fetch": lambda path, *_, method="GET", **__: (method, path),
    "aiohttp.test_utils:TestClient._request": lambda method, path, **_: (method, path),
    "webtest.app:TestApp.do_request": lambda request, *_, **__: (request.method, request.url),
    "falcon.testing.client:TestClient.simulate_request": lambda method="GET", path="/", **_: (method, path),
}


def _of_environ(environ: dict[str, Any]) -> tuple[Any, Any]:
    return environ["REQUEST_METHOD"], f"{environ['PATH_INFO']}?{environ.get('QUERY_STRING', '')}"


class Steps:
    def __init__(self, tracer: Tracer, stop: Callable[[str], None]) -> None:
        self._tracer, self._stop = tracer, stop
        self._steps: list[Json] = []
        self._frame: FrameType | None = None
        self._at_start: dict[str, Any] = {}

    def begin(self, number: int) -> None:
        """The test calls this before each of its statements."""
        if self._frame is None:
            for path, read in _SENDERS.items():
                before(path, self._listener(read))
            self._tracer.act()
        self._close()
        self._frame = sys._getframe(1)
        self._at_start = dict(stock.named(self._frame))
        self._steps.append({"number": number, "objects": stock.objects(self._frame), "requests": []})
        # Nothing later can come nearer, and a long test takes long.
        has_arrived = any(step["has_arrived"] for step in self._steps[:-1])
        if has_arrived or len(self._steps) > _MOST_STEPS:
            self._stop("passed")

    def report(self) -> list[Json]:
        self._close()
        return self._steps

    def _close(self) -> None:
        if self._steps:
            self._steps[-1].update(self._tracer.take_progress())

    def _listener(self, read: Callable[..., tuple[Any, Any]]) -> Callable[..., None]:
        def sent(client: Any, *args: Any, **kwargs: Any) -> None:
            with suppress(Exception):
                method, address = read(*args, **kwargs)
                self._note(client, str(method).upper(), str(address))

        return sent

    def _note(self, client: Any, method: str, address: str) -> None:
        requests, role = self._steps[-1]["requests"], stock.role_of(client)
        if self._frame is None or role is None or len(requests) >= _MOST_REQUESTS:
            return
        parts = urlsplit(address)
        path = unquote(parts.path)
        # What the statement itself binds is not there for a test that stops before it.
        now = dict(stock.named(self._frame))
        lasting = [name for name, value in self._at_start.items() if now.get(name) is value and name != "self"]
        pieces = [
            scalar
            for scalar in stock.scalars(self._frame)
            if scalar["text"] in path and any(f"{scalar['name']}.".startswith((f"{it}.", f"{it}[")) for it in lasting)
        ]
        name = next((name for name, value in self._at_start.items() if value is client), None)
        requests.append(
            {"method": method, "path": path, "has_query": bool(parts.query), "client": name, "pieces": pieces}
        )
