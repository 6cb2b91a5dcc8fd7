"""Finds the name under which a test can import an object."""

from __future__ import annotations

import inspect
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from .channel import Json
from .places import own_modules


def symbol(module: str, name: str) -> Json:
    return {"module": module, "name": name}


def public_name(thing: Any) -> Json:
    """A class or function under the shortest package that offers it, which is the likeliest to last."""
    module, (first, *rest) = thing.__module__, thing.__qualname__.split(".")
    top = vars(sys.modules[module]).get(first) if module in sys.modules else None
    parts = module.split(".")
    for length in range(1, len(parts) + 1):
        package = sys.modules.get(".".join(parts[:length]))
        if package and top is not None and vars(package).get(first) is top:
            return symbol(package.__name__, ".".join([first, *rest]))
    return global_name(thing) or symbol(module, thing.__qualname__)


def global_names(thing: object) -> Iterator[Json]:
    for module_name, module in own_modules():
        for name, value in list(vars(module).items()):
            if value is thing and not name.startswith("__"):
                yield symbol(module_name, name)


def global_name(thing: object) -> Json | None:
    return next(global_names(thing), None)


def source_of_secret(key: bytes) -> Json | None:
    """Where the application keeps this key, so that a test signs with it wherever the test runs."""
    for place, value in _settings():
        with suppress(Exception):
            wrapped = type(value).__name__ in ("SecretStr", "SecretBytes")
            plain = value.get_secret_value() if wrapped else value
            if type(plain) in (str, bytes) and os.fsencode(plain) == key:
                return {**place, "wrapped": wrapped, "is_text": isinstance(plain, str)}
    return None


def _settings() -> Iterator[tuple[Json, Any]]:
    conf = sys.modules.get("django.conf")
    if conf and conf.settings.configured:
        for name in filter(str.isupper, dir(conf.settings._wrapped)):
            yield {"symbol": symbol("django.conf", f"settings.{name}")}, getattr(conf.settings._wrapped, name)
    flask = sys.modules.get("flask")
    if flask and flask.has_app_context():
        for name, value in flask.current_app.config.items():
            yield {"config": name}, value
    for module_name, module in own_modules():
        for name, value in list(vars(module).items()):
            yield {"symbol": symbol(module_name, name)}, value
            if any(word in name.lower() for word in ("settings", "config")) and not name.startswith("__"):
                if hasattr(type(value), "cache_info"):
                    name, value = f"{name}()", value()
                for field, inner in list(getattr(value, "__dict__", {}).items()):
                    yield {"symbol": symbol(module_name, f"{name}.{field}")}, inner
    for name, value in os.environ.items():
        yield {"variable": name}, value


def signature(function: Any) -> inspect.Signature:
    """From 3.14 `inspect` evaluates annotations, which fails for a name imported under `TYPE_CHECKING`."""
    try:
        return inspect.signature(function)
    except Exception:
        if "annotationlib" not in sys.modules:
            raise
        as_text: dict[str, Any] = {"annotation_format": sys.modules["annotationlib"].Format.STRING}
        return inspect.signature(function, **as_text)
