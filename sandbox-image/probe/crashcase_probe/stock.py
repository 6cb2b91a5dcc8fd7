"""What a test has at hand: its fixtures and variables, the attributes of its class, and its module's clients."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from types import FrameType
from typing import Any

from .channel import Json
from .places import is_own

_MOST_SCALARS = 400
_LONGEST_TEXT = 400
# By a class's top package and name. A subclass comes before its base in any order of inheritance.
_ROLES = {
    ("rest_framework", "APIClient"): "rest_framework",
    ("django", "Client"): "django",
    ("werkzeug", "Client"): "werkzeug",
    ("httpx", "Client"): "httpx",
    ("httpx", "AsyncClient"): "httpx_async",
    ("tornado", "AsyncHTTPTestCase"): "tornado",
    ("aiohttp", "TestClient"): "aiohttp",
    ("webtest", "TestApp"): "webtest",
    ("falcon", "TestClient"): "falcon",
    ("sqlalchemy", "Session"): "session",
    ("sqlalchemy", "scoped_session"): "session",
    ("sqlalchemy", "AsyncSession"): "async_session",
    ("sqlalchemy", "sessionmaker"): "session_maker",
    ("sqlalchemy", "async_sessionmaker"): "async_session_maker",
}


def named(frame: FrameType) -> Iterator[tuple[str, Any]]:
    """Each object with the expression for it."""
    for name, value in list(frame.f_locals.items()):
        if name.isidentifier():
            yield name, value
        if name == "self":
            yield from ((f"self.{member}", inner) for member, inner in _members(value))
        elif name.isidentifier() and is_own(sys.modules.get(type(value).__module__)):
            yield from ((f"{name}.{member}", inner) for member, inner in _with_roles(getattr(value, "__dict__", {})))
    yield from ((name, value) for name, value in _with_roles(frame.f_globals) if name not in frame.f_locals)


def _with_roles(names: dict[str, Any]) -> list[tuple[str, Any]]:
    return [(name, value) for name, value in list(names.items()) if not name.startswith("_") and role_of(value)]


def _members(case: Any) -> Iterator[tuple[str, Any]]:
    own = [vars(kind) for kind in type(case).__mro__ if is_own(sys.modules.get(kind.__module__))]
    for name, stored in {name: value for names in (*own, vars(case)) for name, value in names.items()}.items():
        if not name.startswith("_") and not isinstance(stored, property):
            with suppress(Exception):
                yield name, getattr(case, name)


def role_of(value: Any) -> str | None:
    kinds = [(kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__]
    role = next((_ROLES[kind] for kind in kinds if kind in _ROLES), None)
    # Before it moved to httpx.
    return role or ("requests" if ("starlette", "TestClient") in kinds else None)


def objects(frame: FrameType) -> list[Json]:
    classes = {name: [kind.__name__ for kind in type(value).__mro__[:-1]] for name, value in named(frame)}
    return [{"name": name, "classes": classes[name], "role": role_of(value)} for name, value in named(frame)]


def scalars(frame: FrameType) -> list[Json]:
    """Texts and numbers, be they variables or one step inside one. No property is called."""
    found = ({"name": name, "text": str(value)} for name, value in _near(frame) if type(value) in (str, int, uuid.UUID))
    return list(islice((entry for entry in found if 0 < len(entry["text"]) <= _LONGEST_TEXT), _MOST_SCALARS))


def _near(frame: FrameType) -> Iterator[tuple[str, Any]]:
    for name, value in named(frame):
        yield name, value
        if type(value) is dict:
            yield from ((f"{name}['{key}']", item) for key, item in value.items() if str(key).isidentifier())
        elif name != "self" and (is_own(sys.modules.get(type(value).__module__)) or hasattr(type(value), "_meta")):
            fields = getattr(value, "__dict__", {})
            yield from ((f"{name}.{key}", item) for key, item in list(fields.items()) if not key.startswith("_"))


def status(frame: FrameType) -> int | None:
    """Of the answer to the test's request."""
    response = frame.f_locals.get("response")
    found = (getattr(response, name, None) for name in ("status_code", "code", "status"))
    return next((value for value in (response, *found) if isinstance(value, int)), None)
