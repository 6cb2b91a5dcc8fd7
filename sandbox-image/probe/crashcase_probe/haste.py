"""Spares each fork what shows nothing of the repository and takes long: compiling templates, and tracing that."""

from __future__ import annotations

import hashlib
import marshal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .journal import find
from .places import HOME

CACHE = f"{HOME}/.cache/crashcase-templates"


def skip_templates() -> None:
    if found := find("jinja2.environment:Environment.compile"):
        setattr(*found, untraced(_cached(getattr(*found))))
    if found := find("django.template.base:Template.compile_nodelist"):
        setattr(*found, untraced(getattr(*found)))


def untraced(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        tracer = sys.gettrace()
        sys.settrace(None)
        try:
            return function(*args, **kwargs)
        finally:
            sys.settrace(tracer)

    return call


def _cached(compile_: Callable[..., Any]) -> Callable[..., Any]:
    def call(environment: Any, source: Any, name: Any = None, filename: Any = None, *rest: Any, **more: Any) -> Any:
        if filename is None or rest or more:
            return compile_(environment, source, name, filename, *rest, **more)
        key = repr((source, name, filename, environment.is_async, sorted(environment.extensions)))
        file = Path(CACHE, hashlib.sha256(key.encode(errors="replace")).hexdigest())
        if file.exists():
            return marshal.loads(file.read_bytes())
        code = compile_(environment, source, name, filename)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(marshal.dumps(code))
        return code

    return call
