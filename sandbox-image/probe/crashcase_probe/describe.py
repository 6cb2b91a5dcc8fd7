"""Tells what a class of the repository is, where reading its source would not be enough."""

from __future__ import annotations

import enum
import importlib
import inspect
import sys
import typing
from contextlib import suppress
from typing import Any

from .channel import Json
from .places import in_repository, is_own
from .snapshot import text_of
from .symbols import public_name, signature, symbol

_MOST = 12


def resolve(module: str, name: str) -> Any:
    found: Any = importlib.import_module(module)
    for part in name.split("."):
        found = getattr(found, part)
    return found


def describe_class(request: Json) -> Json:
    cls = resolve(request["module"], request["name"])
    if not inspect.isclass(cls) or not is_own(sys.modules.get(cls.__module__)):
        return {}
    factories = [
        {"name": name, "parameters": _parameters(getattr(cls, name))}
        for name in dir(cls)
        if not name.startswith("_") and isinstance(inspect.getattr_static(cls, name, None), classmethod)
    ]
    subclasses = [sub for sub in type.__subclasses__(cls) if is_own(sys.modules.get(sub.__module__))]
    return {
        "symbol": public_name(cls),
        "bases": [base.__name__ for base in cls.__mro__],
        "parameters": _constructor(cls),
        "factories": factories[: 4 * _MOST],
        "subclasses": [symbol(sub.__module__, sub.__qualname__) for sub in subclasses[:_MOST]],
        "members": list(cls.__members__)[:500] if issubclass(cls, enum.Enum) else [],
        "is_abstract": inspect.isabstract(cls),
        "methods": {name: _places(cls, name) for name in ("__init__", "__repr__", "__str__", "add_arguments")},
    }


def find_instances(request: Json) -> Json:
    """Module-level objects of a class, in the modules that the request lists."""
    cls, found = resolve(request["module"], request["name"]), []
    seen: list[object] = []
    for module in request["modules"]:
        with suppress(BaseException):
            for name, value in vars(importlib.import_module(module)).items():
                if issubclass(type(value), cls) and not any(value is other for other in seen):
                    seen.append(value)
                    found.append({"symbol": symbol(module, name), "text": text_of(value)})
    return {"instances": found[:_MOST]}


def _places(cls: type, method: str) -> list[Json]:
    codes = [
        getattr(inspect.unwrap(vars(base)[method]), "__code__", None) for base in cls.__mro__ if method in vars(base)
    ]
    places = [{"file": in_repository(code.co_filename), "line": code.co_firstlineno} for code in codes if code]
    return [place for place in places if place["file"]]


def _constructor(cls: type) -> list[Json]:
    """The constructor's parameters, with those of the parents to which it passes the rest."""
    found = _parameters(cls)
    for base in cls.__mro__[1:-1]:
        if not any(parameter["kind"] == "keywords" for parameter in found):
            break
        if "__init__" in vars(base):
            known = [parameter for parameter in found if parameter["kind"] not in ("keywords", "rest")]
            inherited = [p for p in _parameters(base) if p["name"] not in {k["name"] for k in known}]
            if inherited and is_own(sys.modules.get(base.__module__)):
                optional = [{**p, "kind": "keyword"} if known and p["kind"] == "plain" else p for p in inherited]
                found = known + [{**p, "default": p["default"] or "..."} if known else p for p in optional]
    return found


_KINDS = {
    inspect.Parameter.POSITIONAL_ONLY: "positional",
    inspect.Parameter.POSITIONAL_OR_KEYWORD: "plain",
    inspect.Parameter.VAR_POSITIONAL: "rest",
    inspect.Parameter.KEYWORD_ONLY: "keyword",
    inspect.Parameter.VAR_KEYWORD: "keywords",
}


def _parameters(function: Any) -> list[Json]:
    try:
        parameters = signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        {
            "name": parameter.name,
            "kind": _KINDS[parameter.kind],
            "default": None if parameter.default is parameter.empty else text_of(parameter.default),
            "annotation": None if parameter.annotation is parameter.empty else _annotation(parameter.annotation),
        }
        for parameter in parameters
    ]


def _annotation(annotation: Any) -> str:
    if isinstance(annotation, str):
        return annotation
    return annotation.__name__ if inspect.isclass(annotation) and not typing.get_args(annotation) else str(annotation)
