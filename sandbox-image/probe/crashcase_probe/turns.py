"""Finds the branch at which a run left the event's path, and the conditions that would have kept it there."""

from __future__ import annotations

import ast
import itertools
import linecache
from collections.abc import Iterable, Iterator
from types import FrameType
from typing import Any

from .channel import Json
from .operands import Operands, Unreadable, name_of

_MOST_WAYS = 4
_DEEPEST_CALL = 3
_OPERATORS = {
    ast.Eq: ("equal", "unequal"),
    ast.Is: ("equal", "unequal"),
    ast.NotEq: ("unequal", "equal"),
    ast.IsNot: ("unequal", "equal"),
    ast.Lt: ("less", "at_least"),
    ast.LtE: ("at_most", "greater"),
    ast.Gt: ("greater", "at_most"),
    ast.GtE: ("at_least", "less"),
    ast.In: ("within", "outside"),
    ast.NotIn: ("outside", "within"),
}
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
PARSED: dict[str, list[Any]] = {}


class Turns:
    """Gives ways, each a list of conditions that must all come to hold."""

    def __init__(self, covered: set[tuple[str, int]], returned: Iterable[FrameType]) -> None:
        self._covered, self._returned = covered, list(returned)

    def towards(self, frame: FrameType, line: int) -> list[list[Json]]:
        """For a frame that never came to this line."""
        function = _function_at(frame, line)
        block = function.body if function else []
        for statement, inner in _enclosing(block, line):
            if not self._ran(frame, [statement]):
                earlier = [it for it in range(block[0].lineno, statement.lineno) if self._has(frame, it)]
                return self._guard(frame, block, earlier[-1], 0) if earlier else []
            if inner and not self._ran(frame, inner):
                if isinstance(statement, (ast.If, ast.While)):
                    return self._ways(frame, statement.test, inner is statement.body, 0)
                return self._into(frame, statement) if isinstance(statement, ast.For) else []
            block = inner
        return []

    def within(self, frame: FrameType, line: int) -> list[list[Json]]:
        """For a frame that ran this line, but may have passed over the part of it that crashes."""
        function, ways = _function_at(frame, line), []
        *_, (statement, _) = _enclosing(function.body, line)
        heads = (it for it in ast.iter_child_nodes(statement) if isinstance(it, ast.expr))
        for part in (inner for head in heads for inner in ast.walk(head)):
            if isinstance(part, ast.BoolOp):
                earlier = ast.BoolOp(part.op, part.values[:-1])
                ways += self._ways(frame, earlier, isinstance(part.op, ast.And), 0)
            elif isinstance(part, ast.IfExp):
                ways += self._ways(frame, part.test, True, 0) + self._ways(frame, part.test, False, 0)
            elif isinstance(part, ast.comprehension):
                ways += self._into(frame, part)
        return ways

    def around(self, frame: FrameType, line: int, depth: int = 0) -> list[list[Json]]:
        """For a frame that should not have come to this line."""
        function = _function_at(frame, line)
        return self._guard(frame, function.body, line, depth) if function else []

    def _into(self, frame: FrameType, loop: ast.For | ast.comprehension) -> list[list[Json]]:
        ways = self._ways(frame, loop.iter, True, 0)
        for condition in itertools.chain(*ways):
            condition["left"]["item"] = name_of(loop.target)
        return ways

    def _has(self, frame: FrameType, line: int) -> bool:
        return (frame.f_code.co_filename, line) in self._covered

    def _ran(self, frame: FrameType, block: list[ast.stmt]) -> bool:
        return any(self._has(frame, line) for statement in block for line in _lines(statement))

    def _guard(self, frame: FrameType, block: list[ast.stmt], line: int, depth: int) -> list[list[Json]]:
        ways: list[list[Json]] = []
        for statement, inner in _enclosing(block, line):
            if isinstance(statement, ast.Assert):
                ways[:0] = self._ways(frame, statement.test, True, depth)
            elif isinstance(statement, ast.If) and inner:
                ways[:0] = self._ways(frame, statement.test, inner is not statement.body, depth)
        return ways[:_MOST_WAYS]

    def _ways(self, frame: FrameType, test: ast.expr, wanted: bool, depth: int) -> list[list[Json]]:
        """One empty way if the test is as wanted already, and none if nothing is known that would make it so."""
        if isinstance(test, ast.UnaryOp) and isinstance(test.op, ast.Not):
            return self._ways(frame, test.operand, not wanted, depth)
        if isinstance(test, ast.Compare) and len(test.ops) > 1:
            pairs = zip([test.left, *test.comparators], test.ops, test.comparators)
            links = [ast.copy_location(ast.Compare(left, [op], [right]), test) for left, op, right in pairs]
            return self._ways(frame, ast.BoolOp(ast.And(), list(links)), wanted, depth)
        if isinstance(test, ast.BoolOp):
            parts = [self._ways(frame, part, wanted, depth) for part in test.values]
            if isinstance(test.op, ast.And) != wanted:
                return [way for part in parts for way in part][:_MOST_WAYS]
            products = itertools.islice(itertools.product(*filter(None, parts)), _MOST_WAYS)
            return [list(itertools.chain(*ways)) for ways in products]
        operands = Operands(frame, _function_at(frame, test.lineno), test.lineno)
        try:
            if bool(operands.value(test)) == wanted:
                return [[]]
        except Unreadable:
            pass
        return self._inside(operands.origin(test), wanted, depth) or [[_condition(operands, test, wanted)]]

    def _inside(self, test: ast.expr, wanted: bool, depth: int) -> list[list[Json]]:
        """Where the test asked one of the repository's functions or properties, that one decided."""
        name = name_of(test.func if isinstance(test, ast.Call) else test)
        frame = next((it for it in reversed(self._returned) if it.f_code.co_name == name), None)
        function = _function_at(frame, frame.f_lineno) if frame and depth < _DEEPEST_CALL else None
        if frame is None or function is None:
            return []
        last = [statement for statement, _ in _enclosing(function.body, frame.f_lineno)][-1:]
        result = last[0].value if last and isinstance(last[0], ast.Return) else None
        if result is None or isinstance(result, ast.Constant):
            return self.around(frame, frame.f_lineno, depth + 1)
        return self._ways(frame, result, wanted, depth + 1)


def _condition(operands: Operands, test: ast.expr, wanted: bool) -> Json:
    def between(relation: str, left: ast.expr, right: ast.expr) -> Json:
        return {"relation": relation, "left": operands.describe(left), "right": operands.describe(right)}

    if isinstance(test, ast.Compare):
        return between(_OPERATORS[type(test.ops[0])][not wanted], test.left, test.comparators[0])
    if isinstance(test, ast.Call) and test.args:
        if getattr(test.func, "id", None) == "isinstance":
            return between("instance" if wanted else "no_instance", test.args[0], test.args[-1])
        if isinstance(test.func, ast.Attribute) and test.func.attr in ("startswith", "endswith"):
            return between(test.func.attr if wanted else "unequal", test.func.value, test.args[0])
    return {"relation": "truthy" if wanted else "falsy", "left": operands.describe(test)}


def functions_of(path: str) -> list[Any]:
    if path not in PARSED:
        tree = ast.parse("".join(linecache.getlines(path)))
        PARSED[path] = [it for it in ast.walk(tree) if isinstance(it, _FUNCTIONS)]
    return PARSED[path]


def _function_at(frame: FrameType, line: int) -> Any:
    code = frame.f_code
    return next((it for it in functions_of(code.co_filename) if it.name == code.co_name and line in _lines(it)), None)


def _lines(statement: ast.stmt) -> range:
    return range(statement.lineno, (statement.end_lineno or statement.lineno) + 1)


def _blocks(statement: ast.stmt) -> list[list[ast.stmt]]:
    clauses = [*getattr(statement, "handlers", ()), *getattr(statement, "cases", ())]
    own = [getattr(statement, name, []) for name in ("body", "orelse", "finalbody")]
    return own + [clause.body for clause in clauses]


def _enclosing(block: list[ast.stmt], line: int) -> Iterator[tuple[ast.stmt, list[ast.stmt]]]:
    """From the outermost, each with its block that holds the line."""
    while statement := next((it for it in block if line in _lines(it)), None):
        block = next((it for it in _blocks(statement) if any(line in _lines(one) for one in it)), [])
        yield statement, block
