"""Takes tests out of a test module."""

import ast
from collections.abc import Collection, Iterator

_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef


def without_tests(source: str, names: Collection[str]) -> str:
    """The module less the functions with these qualified names, such as `TestCart.test_total`."""
    lines = source.encode().splitlines(keepends=True)
    for first, last, filler in sorted(_cuts(ast.parse(source), "", names), reverse=True):
        indent = lines[first][: -len(lines[first].lstrip())]
        while not filler and first and not lines[first - 1].strip():
            first -= 1
        lines[first:last] = [indent + b"pass\n"] * filler
    return b"".join(lines).decode()


def _cuts(parent: ast.AST, prefix: str, names: Collection[str]) -> Iterator[tuple[int, int, bool]]:
    """Ranges of lines, and whether a `pass` must stand in for each."""
    for _, block in ast.iter_fields(parent):
        nodes = [node for node in block if isinstance(node, ast.AST)] if isinstance(block, list) else []
        doomed = [node for node in nodes if isinstance(node, _Definition) and prefix + node.name in names]
        for node in doomed:
            emptied = len(doomed) == len(nodes) and node is doomed[0] and not isinstance(parent, ast.Module)
            yield min(part.lineno for part in [node, *node.decorator_list]) - 1, node.end_lineno or 0, emptied
        for other in nodes:
            if isinstance(other, ast.ClassDef):
                yield from _cuts(other, f"{prefix}{other.name}.", names)
            elif not isinstance(other, _Definition):
                yield from _cuts(other, prefix, names)
