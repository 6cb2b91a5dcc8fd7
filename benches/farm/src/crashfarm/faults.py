"""The planting operators: every small fault that a module's functions could have."""

import ast
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

GUARD, NONE, KEY = "dropped-guard", "missing-none-check", "index-for-get"
DEFAULT, TYPE, EXCEPT = "dropped-default", "wrong-type", "narrowed-except"

_CASTS = ("int", "float", "str", "list", "tuple", "dict", "set")
_LEAVES = (ast.Return, ast.Raise, ast.Continue, ast.Break)
_PRIMARIES = (ast.Name, ast.Attribute, ast.Subscript, ast.Call)


class Change(NamedTuple):
    """`node` gives way to `new`. That matters to a run only if the value of `watched` is as `when` says."""

    kind: str
    node: ast.expr | ast.stmt
    new: ast.expr | list[ast.stmt]
    watched: ast.expr
    when: str


@dataclass(frozen=True)
class Fault:
    path: str
    function: str
    change: Change

    @property
    def id(self) -> str:
        kind, node, _, watched, _ = self.change
        place = (self.path, node.lineno, node.col_offset, watched.lineno, watched.col_offset)
        return f"{kind}-{hashlib.sha256(repr(place).encode()).hexdigest()[:6]}"

    def plant(self, source: str) -> str:
        """The module's text with this fault, and every other line as it was."""
        node, new = self.change.node, self.change.new
        lines = source.encode().splitlines(keepends=True)
        first, last = node.lineno - 1, node.end_lineno or node.lineno
        if isinstance(new, ast.expr):
            middle = [
                lines[first][: node.col_offset],
                ast.unparse(new).encode(),
                lines[last - 1][node.end_col_offset :],
            ]
        elif new:
            indent = lines[new[0].lineno - 1][node.col_offset : new[0].col_offset]
            middle = [line.removeprefix(indent) for line in lines[new[0].lineno - 1 : new[-1].end_lineno]]
        else:
            middle = []
        return b"".join([*lines[:first], *middle, *lines[last:]]).decode()


def find(path: str, module: ast.Module) -> list[Fault]:
    return list(_walk(path, module, ""))


def _walk(path: str, parent: ast.AST, function: str) -> Iterator[Fault]:
    for _, value in ast.iter_fields(parent):
        siblings = value if isinstance(value, list) else [value]
        for node in siblings:
            # Python 3.11 gives wrong positions inside an f-string.
            if not isinstance(node, ast.AST) or isinstance(node, ast.JoinedStr):
                continue
            if function:
                yield from (Fault(path, function, change) for change in _changes(node, parent, len(siblings) == 1))
            is_function = isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
            yield from _walk(path, node, getattr(node, "name", "") if is_function else function)


def _changes(node: ast.AST, parent: ast.AST, alone: bool) -> Iterator[Change]:
    match node:
        case ast.If(orelse=[]) if not (isinstance(parent, ast.If) and alone and parent.orelse == [node]):
            yield from _branch(node, alone)
        case ast.IfExp(test=test) if _is_present(test):
            yield Change(NONE, node, node.body, test, "false")
        case ast.IfExp(test=test) if _is_absent(test):
            yield Change(NONE, node, node.orelse, test, "true")
        case ast.BoolOp():
            yield from _operands(node, parent)
        case ast.Call(func=ast.Attribute(value=owner, attr="get"), args=[key] | [key, _], keywords=[]):
            if not isinstance(key, ast.Starred):
                yield Change(KEY, node, ast.Subscript(owner, key, ast.Load()), node.func, "missing")
        case ast.Call(func=ast.Name(id=cast), args=[value], keywords=[]):
            if cast in _CASTS and isinstance(value, _PRIMARIES):
                yield Change(TYPE, node, value, value, cast)
        case ast.ExceptHandler(type=ast.Tuple(elts=[_, _, *_]) as caught):
            for dropped in caught.elts:
                kept = [each for each in caught.elts if each is not dropped]
                if not any(isinstance(each, ast.Starred) for each in caught.elts):
                    yield Change(EXCEPT, caught, ast.Tuple(kept) if kept[1:] else kept[0], dropped, "caught")
        case ast.ExceptHandler(type=ast.Name(id="Exception") as broad):
            yield Change(EXCEPT, broad, ast.Name("OSError"), broad, "caught")
        case ast.Try(handlers=[ast.ExceptHandler(type=ast.Name() | ast.Attribute() as only)], orelse=[], finalbody=[]):
            if _can_dedent(node) and ast.unparse(only) not in ("Exception", "ImportError"):
                yield Change(EXCEPT, node, node.body, only, "caught")


def _branch(node: ast.If, alone: bool) -> Iterator[Change]:
    test, last = node.test, node.body[-1]
    if isinstance(last, _LEAVES) and not alone:
        yield Change(NONE if _is_absent(test) else GUARD, node, [], test, "true")
    elif isinstance(last, ast.Assign) and len(node.body) == 1 and not alone and _is_about(test, last.targets[0]):
        yield Change(TYPE if "isinstance(" in ast.unparse(test) else DEFAULT, node, [], test, "true")
    elif not isinstance(last, _LEAVES) and _can_dedent(node):
        if _is_present(test):
            yield Change(NONE, node, node.body, test, "false")
        elif isinstance(test, ast.Compare) and isinstance(test.ops[0], ast.In):
            yield Change(GUARD, node, node.body, test, "false")


def _operands(node: ast.BoolOp, parent: ast.AST) -> Iterator[Change]:
    first, *rest = node.values
    others = ast.BoolOp(node.op, rest) if rest[1:] else rest[0]
    if isinstance(node.op, ast.And):
        if _is_present(first) or isinstance(first, ast.Compare | ast.Call):
            yield Change(NONE if _is_present(first) else GUARD, node, others, first, "false")
    elif _is_absent(first):
        yield Change(NONE, node, others, first, "true")
    elif len(rest) == 1 and isinstance(first, _PRIMARIES) and getattr(parent, "test", None) is not node:
        yield Change(DEFAULT, node, first, first, "false")


def _is_present(test: ast.expr) -> bool:
    match test:
        case ast.Compare(ops=[ast.IsNot()], comparators=[ast.Constant(value=None)]) | ast.Name() | ast.Attribute():
            return True
    return False


def _is_absent(test: ast.expr) -> bool:
    match test:
        case ast.Compare(ops=[ast.Is()], comparators=[ast.Constant(value=None)]):
            return True
        case ast.UnaryOp(op=ast.Not(), operand=ast.Name() | ast.Attribute()):
            return True
    return False


def _is_about(test: ast.expr, target: ast.expr) -> bool:
    name = ast.unparse(target)
    return any(isinstance(part, type(target)) and ast.unparse(part) == name for part in ast.walk(test))


def _can_dedent(node: ast.If | ast.Try) -> bool:
    """Not if the body shares the statement's line, or has a text whose own indentation would change."""
    texts = (part for part in ast.walk(node) if isinstance(part, ast.Constant | ast.JoinedStr))
    return node.body[0].lineno > node.lineno and all(text.lineno == text.end_lineno for text in texts)
