"""Writes values as reprs that crashcase parses, without calling the application's code: no repr, property or query."""

from __future__ import annotations

import datetime
import enum
import itertools
import re
import sys
import time
import types
from collections import deque
from collections.abc import Callable, Collection, Iterable
from typing import Any

UNKNOWN = "..."
FILTERED = "'[Filtered]'"

_DEEPEST = 6
_DEEPEST_READ = 2
_MOST_ITEMS = 40
LONGEST_TEXT = 4000
_SECONDS = 0.012
_RESERVE_SECONDS = 0.004
_SHORTEST_SECRET = 6

_SECRET = re.compile(
    r"passw|passphrase|(^|_)(pwd|pass|otp|pin|salt|dsn|auth|jwt)($|_)|secret|token($|_)|credential|authorization|cookie"
    r"|csrf|signature|(api|private|access|session|signing|encryption)_?key|session_?id|_auth_user_hash"
)
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'?|"(?:[^"\\]|\\.)*"?""")
# Types whose own repr runs none of the application's code.
_SCALARS = {
    "builtins": ("NoneType", "bool", "int", "float", "complex", "range"),
    "datetime": ("date", "timedelta", "timezone"),
    "decimal": ("Decimal",),
    "fractions": ("Fraction",),
    "uuid": ("UUID",),
    "zoneinfo": ("ZoneInfo",),
    "pathlib": ("PosixPath", "PurePosixPath"),
    "pathlib._local": ("PosixPath", "PurePosixPath"),
    "ipaddress": ("IPv4Address", "IPv6Address"),
}
_COLLECTIONS: tuple[tuple[Any, str], ...] = ((list, "[]"), (tuple, "()"), (set, "{}"), (frozenset, "{}"), (deque, "[]"))
_ORM_STATES = ("_state", "_sa_instance_state")


def is_secret(name: object) -> bool:
    return type(name) is str and _SECRET.search(name.lower().replace("-", "_")) is not None


def attributes(value: object) -> dict[str, Any]:
    """From `__dict__` and `__slots__`, past any `__getattribute__` or property."""
    found: dict[str, Any] = {}
    # The slots of the interpreter's own types, such as a function's globals, are no state.
    for owner in (it for it in type(value).__mro__ if it.__module__ != "builtins"):
        for name, member in vars(owner).items():
            is_dict = name == "__dict__" and type(member) in (types.GetSetDescriptorType, types.MemberDescriptorType)
            if is_dict:
                found.update(member.__get__(value))
            elif type(member) is types.MemberDescriptorType and not name.startswith("__"):
                try:
                    found[name] = member.__get__(value)
                except AttributeError:
                    continue
    return found


def _name_of(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


class Writer:
    def __init__(self, is_own: Callable[[type], bool]) -> None:
        self._is_own = is_own
        self._deadline = time.thread_time() + _SECONDS
        # An object has one text wherever it stands, by which crashcase knows it again.
        self._texts: dict[object, str] = {}
        self._secrets: set[str] = set()
        self.is_cut = False

    def open_reserve(self) -> None:
        """So that one large object does not cost the recording all that comes after it."""
        self._deadline = max(self._deadline, time.thread_time() + _RESERVE_SECONDS)

    def named(self, name: object, value: Any, depth: int = 0) -> str:
        if not is_secret(name) or value is None or type(value) in (bool, int):
            return self.write(value, depth)
        if type(value) is str and len(value) >= _SHORTEST_SECRET:
            self._secrets.add(repr(value)[1:-1])
        return FILTERED

    def repr_without_secrets(self, text: str) -> str:
        """A secret may also stand under a name that tells nothing. Only texts can hold one, and no field's name."""
        return _QUOTED.sub(lambda found: self.without_secrets(found[0]), text) if self._secrets else text

    def without_secrets(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "[Filtered]")
        return text

    def write(self, value: Any, depth: int = 0) -> str:
        kind = type(value)
        if kind.__name__ in _SCALARS.get(kind.__module__, ()):
            return repr(value) if kind is not int or value.bit_length() < 10_000 else UNKNOWN
        if issubclass(kind, enum.Enum):
            state = attributes(value)
            return f"<{kind.__name__}.{state['_name_']}: {self.write(state['_value_'], _DEEPEST)}>"
        for base in (str, bytes):
            if issubclass(kind, base):
                return self._text(base, value)
        if kind in (datetime.datetime, datetime.time):
            return _moment(value)
        if depth >= _DEEPEST or time.thread_time() > self._deadline:
            self.is_cut |= depth < _DEEPEST
            return UNKNOWN
        return self._container(value, depth + 1) or self._object(value, depth + 1)

    def row(self, model: type, state: dict[str, Any]) -> str:
        """A row as it was first read. Its relations are rows of their own."""
        # SQLAlchemy empties a row at a rollback, but keeps its identity.
        key = (model, attributes(state.get("_sa_instance_state")).get("key") or state.get("id") or object())
        if key not in self._texts:
            columns = [(name, it) for name, it in state.items() if name[0] != "_" and not _is_relation(it)]
            self._texts[key] = self._call(model, columns, 1)
        return self._texts[key]

    def as_read(self, name: str, value: Any, used: Collection[str], depth: int = 0) -> str:
        """Of a library's object, the attributes among `used`, unless one is a method or a property."""
        text = self.named(name, value, depth)
        if depth >= _DEEPEST_READ or not text.endswith(f" object at {id(value):#x}>"):
            return text
        owners = (vars(owner) for owner in reversed(type(value).__mro__))
        inherited = {key: owner[key] for owner in owners for key in owner.keys() & used}
        state = {**inherited, **attributes(value)}
        read = [key for key in used if key in state]
        if not read or any(_is_code(state[key]) for key in read):
            return text
        fields = (f"{key}={self.as_read(key, state[key], used, depth + 1)}" for key in read)
        return f"SimpleNamespace({', '.join(fields)})"

    def _text(self, base: Any, value: Any) -> str:
        text: str = base.__repr__(base.__getitem__(value, slice(LONGEST_TEXT + 1)))
        return text if base.__len__(value) <= LONGEST_TEXT else f"{text[:-1]}..."

    def _container(self, value: Any, depth: int) -> str | None:
        kind = type(value)
        if issubclass(kind, dict):
            # Django's and Werkzeug's forms keep lists inside, which their own methods hide.
            if kind.__module__.startswith(("django.", "werkzeug.")):
                return UNKNOWN
            entries = itertools.islice(dict.items(value), _MOST_ITEMS)
            pairs = [f"{self.write(key, depth)}: {self.named(key, item, depth)}" for key, item in list(entries)]
            return "{" + ", ".join(pairs) + "}"
        for base, brackets in _COLLECTIONS:
            if issubclass(kind, base):
                items = list(itertools.islice(base.__iter__(value), _MOST_ITEMS))
                # A header or a setting may stand as a pair.
                name = items[0] if len(items) == 2 else None
                texts = [self.named(name if index else None, item, depth) for index, item in enumerate(items)]
                return brackets[0] + ", ".join(texts) + brackets[1] if items or brackets != "{}" else "set()"
        return None

    def _object(self, value: Any, depth: int) -> str:
        kind = type(value)
        if issubclass(kind, type):
            return f"<class '{_name_of(value)}'>"
        if id(value) in self._texts:
            return self._texts[id(value)]
        state = attributes(value)
        if _is_row(state):
            self._texts[id(value)] = self.row(kind, state)
        elif kind.__name__ == "SimpleLazyObject" and _is_row(attributes(state["_wrapped"])):
            return self._object(state["_wrapped"], depth)
        else:
            # This also stands for it inside itself.
            self._texts[id(value)] = f"<{_name_of(kind)} object at {id(value):#x}>"
            if self._is_own(kind):
                self._texts[id(value)] = self._call(kind, state.items(), depth)
        return self._texts[id(value)]

    def _call(self, kind: type, state: Iterable[tuple[str, Any]], depth: int) -> str:
        plain = [(name, it) for name, it in state if name.isidentifier() and not name.startswith("__")]
        fields = [f"{name}={self.named(name, it, depth)}" for name, it in plain[: 2 * _MOST_ITEMS]]
        number = len(self._texts)
        return f"{_name_of(kind).replace('<locals>.', '')}({', '.join([*fields, f'__recorded__={number}'])})"


def _is_code(member: object) -> bool:
    return callable(member) or any("__get__" in vars(owner) for owner in type(member).__mro__)


def _is_row(state: dict[str, Any]) -> bool:
    return any(type(state.get(name)).__name__ in ("ModelState", "InstanceState") for name in _ORM_STATES)


def _is_relation(value: object) -> bool:
    kind = type(value)
    return kind.__name__.startswith("Instrumented") or "_sa_class_manager" in vars(kind)


def _moment(value: Any) -> str:
    zone = type(value.tzinfo)
    if value.tzinfo is None or zone.__module__ in ("datetime", "zoneinfo"):
        return repr(value)
    is_library = zone.__module__.split(".")[0] in ("pytz", "dateutil", "pydantic_core", "psycopg2")
    return repr(value.replace(tzinfo=datetime.timezone(value.utcoffset()))) if is_library else UNKNOWN


def file_of(kind: type) -> str:
    return str(vars(sys.modules.get(kind.__module__, sys)).get("__file__", "<none>"))
