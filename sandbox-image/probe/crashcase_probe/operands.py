"""Reads what a condition compared, in a frame that has ended. It calls nothing that could change a value."""

from __future__ import annotations

import ast
from types import FrameType
from typing import Any

from .channel import Json
from .snapshot import serialize

# Those that leave a value much as it was, then those that only read.
_TRANSPARENT = {"str", "int", "float", "bool", "list", "tuple", "sorted", "enumerate", "reversed"}
_TRANSPARENT_METHODS = {"strip", "lower", "upper", "items", "values", "keys"}
_READERS = {"len", "isinstance", "getattr", "hasattr", "type", "callable", "get", "startswith", "endswith"}
_READERS |= {"strftime", "isoformat", "weekday", "isoweekday", "title", "casefold"}
_MOST_ASSIGNMENTS = 3


class Unreadable(Exception):
    pass


class Operands:
    def __init__(self, frame: FrameType, function: ast.AST | None, line: int) -> None:
        self._locals = dict(frame.f_locals)
        self._names = {**frame.f_globals, **self._locals}
        assignments = (it for it in (ast.walk(function) if function else ()) if isinstance(it, ast.Assign))
        earlier = sorted((it for it in assignments if it.lineno < line), key=lambda it: it.lineno)
        self._sources = {it.targets[0].id: it.value for it in earlier if isinstance(it.targets[0], ast.Name)}

    def value(self, expression: ast.expr) -> Any:
        calls = (name_of(it.func) for it in ast.walk(expression) if isinstance(it, ast.Call))
        if not {*calls} <= _TRANSPARENT | _TRANSPARENT_METHODS | _READERS:
            raise Unreadable
        try:
            return eval(compile(ast.Expression(expression), "<operand>", "eval"), self._names)
        except Exception as error:
            raise Unreadable from error

    def origin(self, expression: ast.expr) -> ast.expr:
        return self._origins(expression)[-1]

    def describe(self, expression: ast.expr) -> Json:
        is_length = isinstance(expression, ast.Call) and name_of(expression.func) == "len" and bool(expression.args)
        origins = self._origins(expression.args[0] if isinstance(expression, ast.Call) and is_length else expression)
        places = [place for it in origins if (place := self._place(it))]
        owner = next((owner for _, owner in reversed(places) if owner), None)
        variables = {it.id for it in ast.walk(expression) if isinstance(it, ast.Name)}
        return {
            **self._shown(origins[0]),
            "names": [name for name, _ in reversed(places)],
            "container": getattr(owner, "attr", None),
            "owner": self._shown(owner) if owner else None,
            "keeper": self._shown(owner.value) if isinstance(owner, ast.Attribute) else None,
            "is_length": is_length,
            "is_constant": not variables & self._locals.keys() and owner is None or _is_spelled_out(expression),
        }

    def _shown(self, expression: ast.expr) -> Json:
        try:
            value = self.value(expression)
        except Unreadable:
            return {}
        return {"value": serialize(value), "classes": [kind.__name__ for kind in value.__class__.__mro__[:-1]]}

    def _origins(self, expression: ast.expr) -> list[ast.expr]:
        """The expression, then what was assigned to it, each without the conversions around it."""
        found = [_bare(expression)]
        while isinstance(last := found[-1], ast.Name) and last.id in self._sources and len(found) <= _MOST_ASSIGNMENTS:
            found.append(_bare(self._sources[last.id]))
        return found

    def _place(self, expression: ast.expr) -> tuple[str, ast.expr | None] | None:
        """The name that a value is read by, and what holds it."""
        if isinstance(expression, ast.Name):
            return expression.id, None
        if isinstance(expression, ast.Attribute):
            return expression.attr, expression.value
        if isinstance(expression, ast.Subscript):
            owner, key = expression.value, expression.slice
        elif isinstance(expression, ast.Call) and name_of(expression.func) == "getattr" and expression.args[1:]:
            owner, key = expression.args[:2]
        elif isinstance(expression, ast.Call) and isinstance(expression.func, ast.Attribute) and expression.args:
            owner, key = expression.func.value, expression.args[0]
            if expression.func.attr not in ("get", "pop"):
                return None
        else:
            return None
        try:
            name = self.value(key)
        except Unreadable:
            return None
        return (name, owner) if isinstance(name, str) else None


def name_of(called: ast.expr) -> str | None:
    return getattr(called, "attr", getattr(called, "id", None))


def _is_spelled_out(expression: ast.expr) -> bool:
    """Such as `Status.OPEN` or `self.LIMIT`."""
    return isinstance(expression, ast.Attribute) and expression.attr.isupper()


def _bare(expression: ast.expr) -> ast.expr:
    if isinstance(expression, ast.BoolOp) and isinstance(expression.op, ast.Or):
        return _bare(expression.values[0])
    if isinstance(expression, (ast.Await, ast.NamedExpr)):
        return _bare(expression.value)
    if isinstance(expression, ast.Call):
        if isinstance(expression.func, ast.Attribute) and expression.func.attr in _TRANSPARENT_METHODS:
            return _bare(expression.func.value)
        if isinstance(expression.func, ast.Name) and expression.func.id in _TRANSPARENT and expression.args:
            return _bare(expression.args[0])
    return expression
