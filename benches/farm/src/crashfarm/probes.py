"""Rewrites a module so that one run of the suite tells, for all its faults at once, which tests would meet each."""

import ast
from collections import defaultdict

from . import faults
from .harness.protocol import PROBE


class _Prober(ast.NodeTransformer):
    def __init__(self, found: list[faults.Fault]) -> None:
        self.watchers: dict[ast.AST, list[faults.Fault]] = defaultdict(list)
        for fault in found:
            self.watchers[fault.change.watched].append(fault)

    def visit(self, node: ast.AST) -> ast.AST:
        probed = self.generic_visit(node)
        for fault in self.watchers.get(node, []):
            assert isinstance(probed, ast.expr)
            probed = ast.Call(ast.Name(PROBE), [ast.Constant(fault.id), ast.Constant(fault.change.when), probed], [])
        return probed


def with_probes(path: str, source: str) -> str:
    module = ast.parse(source)
    return ast.unparse(_Prober(faults.find(path, module)).visit(module))
