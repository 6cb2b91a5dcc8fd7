"""Tells which lines of a test only repeat one of the repository's own."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from pathlib import Path

from .places import PRISTINE, REPOSITORY

# The comment above the borrowed statements. No event can write a comment.
_CREDIT = "# Set up as in "
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)


class Ownership:
    def __init__(self, test: Path, texts: list[str]) -> None:
        source = test.read_text(encoding="utf-8")
        self._lines, self._texts = source.split("\n"), set(texts)
        functions = [node for node in ast.walk(ast.parse(source)) if isinstance(node, _FUNCTIONS)]
        preparing = [node for node in functions if node.decorator_list or "setup" in node.name.lower().replace("_", "")]
        # Whether a fixture or `setUp` of the file holds a text that the event has and its neighbours lack.
        self._neighbours = _beside(test) if _CREDIT in source else ""
        self.prepares_with_event = any(
            self._holds_event(node) for node in preparing if not node.name.startswith("test")
        )
        tests = [node for node in functions if node.name.startswith("test")]
        self.last_borrowed_line = 0 if self.prepares_with_event or not tests else self._borrowed_until(tests[0].body)

    def _holds_event(self, function: ast.AST) -> bool:
        values = (node.value for node in ast.walk(function) if isinstance(node, ast.Constant))
        texts = (value.decode(errors="replace") if isinstance(value, bytes) else value for value in values)
        return any(isinstance(text, str) and text in self._texts and text not in self._neighbours for text in texts)

    def _borrowed_until(self, body: list[ast.stmt]) -> int:
        end = body[0].lineno - 1
        if not self._lines[end - 1].strip().startswith(_CREDIT):
            return 0
        for first, last in _spans(body):
            lines = [line.strip() for line in self._lines[first - 1 : last]]
            if first > end + 1 or not all(line in self._neighbours for line in lines):
                break
            end = last
        return end


def _spans(body: list[ast.stmt]) -> Iterator[tuple[int, int]]:
    for statement in body:
        if statement is body[-1] and isinstance(statement, (ast.With, ast.AsyncWith)):
            yield statement.lineno, statement.items[-1].context_expr.end_lineno or 0
            yield from _spans(statement.body)
        else:
            yield statement.lineno, statement.end_lineno or 0


def _beside(test: Path) -> str:
    folder = Path(PRISTINE, test.parent.relative_to(REPOSITORY))
    files = (file for file in sorted(folder.glob("*.py")) if file.name != test.name)
    return "\n".join(file.read_text(encoding="utf-8", errors="replace") for file in files)
