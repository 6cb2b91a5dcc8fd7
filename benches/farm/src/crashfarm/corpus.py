"""The crash corpus's command, which lays out and judges the farm's cases as it does its own."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from .projects import Project
from .shell import FarmError, run


def describe(project: Project, as_source: bool) -> dict[str, Any]:
    """The keys of case.toml that say which files the repository has."""
    release = {"package": project.name, "buggy": project.version, "fixed": project.version}
    return release | ({"layout": "source"} if as_source else {})


def write_files(folder: Path, files: Mapping[str, str]) -> None:
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode())


@dataclass(frozen=True)
class Corpus:
    command: Path

    def lay_out(self, project: Project, target: Path, as_source: bool) -> None:
        """The project with no fault, as a git repository: its source distribution, or else its installed files."""
        with tempfile.TemporaryDirectory() as root:
            files = {f"repo/{name}": text for name, text in project.added_files.items()}
            files["case.toml"] = tomli_w.dumps(describe(project, as_source) | {"needs": "values"})
            write_files(Path(root, "cases", "healthy"), files)
            run(sys.executable, self.command, "--root", root, "checkout", "healthy", target)

    def score(self, root: Path, tool: str, out: Path, jobs: int, quiet: bool) -> Iterator[dict[str, Any]]:
        """The outcome of every case under `root`. Unless `quiet`, each is printed as it comes."""
        options: list[str | Path] = ["--tool", tool, "--keep", out, "--jobs", str(jobs)]
        command: list[str | Path] = [sys.executable, self.command, "--root", root, "score", *options]
        if subprocess.run(command, capture_output=quiet, check=False).returncode:
            raise FarmError("the corpus's scorer failed")
        yield from json.loads((out / "scores.json").read_text())
