"""Finds a web application by what it is, whichever framework made it."""

from __future__ import annotations

import importlib
import inspect
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from .channel import Json
from .symbols import signature, symbol

_FACTORY = re.compile(r"(?:create|make|get|build|init|setup)_(?:\w+_)?(?:app|application|api)$|app_factory$")
_SERVED_BY = {("tornado.web", "Application"): "tornado", ("aiohttp.web_app", "Application"): "aiohttp"}


def find(request: Json) -> Json:
    """In the first of the modules that has one: one that is made already, or else a function that makes it."""
    for name in request["modules"]:
        with suppress(BaseException):
            for found in _in_module(name, vars(importlib.import_module(name))):
                return found
    return {}


def _in_module(module: str, names: dict[str, Any]) -> Iterator[Json]:
    public = sorted((name for name in names if not name.startswith("_")), key=lambda name: "app" not in name)
    for name in public:
        if protocol := _protocol(names[name]):
            yield {"symbol": symbol(module, name), "protocol": protocol, "making": "made"}
    for name in (name for name in public if inspect.isfunction(names[name]) and names[name].__module__ == module):
        # Paste's form, which Pyramid's projects have.
        is_paste = _parameters(names[name])[:1] == ["global_config"]
        if not is_paste and not _FACTORY.match(name):
            continue
        with suppress(Exception):
            if protocol := _protocol(names[name]({}) if is_paste else names[name]()):
                yield {
                    "symbol": symbol(module, name),
                    "protocol": protocol,
                    "making": "paste" if is_paste else "called",
                }


def _protocol(value: Any) -> str | None:
    for kind in type(value).__mro__:
        if (kind.__module__, kind.__name__) in _SERVED_BY:
            return _SERVED_BY[kind.__module__, kind.__name__]
    parameters = [] if isinstance(value, type) else _parameters(value)
    if parameters[:1] == ["scope"] and len(parameters) == 3:
        return "asgi"
    return "wsgi" if len(parameters) == 2 and parameters[0].startswith("env") and "start" in parameters[1] else None


def _parameters(value: Any) -> list[str]:
    with suppress(Exception):
        return list(signature(value).parameters)
    return []


def route(request: Json) -> Json:
    """The name and parameters of the route that serves a path, where the framework can tell before any request."""
    match = sys.modules["django.urls"].resolve(request["path"])
    parameters = {name: str(value) for name, value in match.kwargs.items()}
    return {
        "names": [name for name in (match.url_name, match._func_path.rpartition(".")[2]) if name],
        "parameters": parameters,
    }
