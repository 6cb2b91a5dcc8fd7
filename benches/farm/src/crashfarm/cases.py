"""A case on disk, in the corpus's format."""

import difflib
import json
import tomllib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from . import events
from .corpus import describe, write_files
from .harness.protocol import Catch, Test
from .plot import Plot
from .projects import LIBRARY
from .pruning import without_tests


@dataclass(frozen=True)
class Case:
    """A case's folder, and the `farm` table of its case.toml."""

    folder: Path
    project: str
    kind: str
    framework: str
    fault: str
    fault_kind: str
    test: str


def on_side(home: Path, side: str) -> list[Case]:
    specs = sorted((home / side / "cases").glob("*/case.toml"))
    return [Case(spec.parent, **tomllib.loads(spec.read_text())["farm"]) for spec in specs]


def write(home: Path, plot: Plot, catch: Catch, removed: Iterable[Test]) -> None:
    """Adds the case, less the `removed` tests. One that exists stays as it is, so that scores can be compared."""
    project, fault = plot.project, plot.faults[catch["fault"]]
    folder = home / project.side / "cases" / f"{project.name}-{fault.id}"
    if (folder / "case.toml").exists():
        return
    library, source = project.kind == LIBRARY, plot.sources[fault.path]
    event = events.stored(catch["event"], plot)
    spec: dict[str, Any] = {
        "title": f"{fault.change.kind} in {fault.function} ends in {event['exception']['values'][-1]['type']}",
        "needs": events.need(event),
        "origin": "planted",
        **describe(project, as_source=not library),
        **({} if library else {"import_root": plot.import_root}),
        **({"fix_raises": catch["fix_raises"]} if catch["fix_raises"] else {}),
        "farm": {
            "project": project.name,
            "kind": project.kind,
            "framework": project.framework,
            "fault": fault.id,
            "fault_kind": fault.change.kind,
            "test": catch["test"],
        },
    }

    def in_repository(path: str) -> str:
        return str(Path(path).relative_to(plot.import_root)) if library else path

    rejections = [(name, in_repository(path), function) for name, path, function in catch["rejections"]]
    added = {} if library else project.added_files | _pruned(plot, removed)
    files = {f"repo/{path}": text for path, text in added.items()} | {
        "bug.patch": patch(in_repository(fault.path), source, fault.plant(source)),
        "event.json": json.dumps(event),
        "rejections.json": json.dumps(rejections),
        "requirements.txt": plot.pins,
        "case.toml": tomli_w.dumps(spec),
    }
    write_files(folder, files)


def patch(path: str, before: str, after: str) -> str:
    old, new = ([line.decode() for line in text.encode().splitlines(keepends=True)] for text in (before, after))
    lines = difflib.unified_diff(old, new, f"a/{path}", f"b/{path}", n=0)
    return "".join(line if line.endswith("\n") else f"{line}\n\\ No newline at end of file\n" for line in lines)


def _pruned(plot: Plot, tests: Iterable[Test]) -> dict[str, str]:
    names = defaultdict(set)
    for test in tests:
        names[test["path"]].add(test["function"])
    return {path: without_tests(plot.read(path), functions) for path, functions in names.items()}
