"""Plants a fault in a process that has imported the healthy module, which saves starting anew for each."""

import gc
import linecache
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType


def plant(path: Path, source: str, line: int) -> None:
    """Gives the module's living functions their code from `source`, which differs from the file from `line` on."""
    shift = source.count("\n") - path.read_bytes().count(b"\n")
    # The SDK reads a frame's lines from the file.
    path.write_bytes(source.encode())
    linecache.clearcache()
    module = compile(source, str(path), "exec", dont_inherit=True)
    planted = {(code.co_qualname, code.co_firstlineno): code for code in _nested(module)}
    for function in gc.get_objects():
        if type(function) is FunctionType and (old := function.__code__).co_filename == str(path):
            first = old.co_firstlineno + (shift if old.co_firstlineno > line else 0)
            if new := planted.get((old.co_qualname, first)):
                function.__code__ = new


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)
