"""One project's place on the farm: its source, its throwaway environment, and runs of its tests."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from . import faults
from .corpus import Corpus, write_files
from .harness.protocol import JOB, Job, is_test_file
from .projects import LIBRARY, Project, canonical
from .shell import FarmError, run, uv

_SDK = "sentry-sdk==2.78.0"
_NOT_PLANTED = {"migrations", "alembic", "test", "tests", "testing", "vendor", "_vendor"}
# Only loopback is reachable, and whatever the tests start ends with them.
_CONFINED = ["unshare", "--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child"]
_CONFINED += ["sh", "-c", 'ip link set lo up && "$@"', "sh"]
_QUIETED = {"pytest-cov": ["--no-cov"], "pytest-xdist": ["-n0"], "pytest-randomly": ["-p", "no:randomly"]}


@dataclass(frozen=True)
class Plot:
    project: Project
    folder: Path

    @classmethod
    def prepare(cls, project: Project, home: Path, corpus: Corpus) -> "Plot":
        """Downloads and installs the project, unless that was done for this very entry of the list."""
        plot = cls(project, home / "plots" / project.name)
        stamp, entry = (
            plot.folder / "entry.json",
            json.dumps({key: value for key, value in asdict(project).items() if value}),
        )
        if stamp.exists() and stamp.read_text() == entry:
            return plot
        shutil.rmtree(plot.folder, ignore_errors=True)
        corpus.lay_out(project, plot.tree, as_source=True)
        if not any(is_test_file(str(path)) for path in plot.tree.rglob("*.py")):
            raise FarmError("its source distribution has no tests")
        for_tests = ["pytest", *project.requires]
        if project.kind == LIBRARY:
            corpus.lay_out(project, plot.folder / "installed", as_source=False)
            if any(is_test_file(str(path)) for path in (plot.folder / "installed").rglob("*.py")):
                raise FarmError("it installs its tests, so its cases would have them")
        wanted = "\n".join([project.requirement, *([] if project.kind == LIBRARY else for_tests)])
        flags = ["--no-header", "--no-annotate", "--no-emit-package", project.name, "--python", sys.executable]
        flags += ["--exclude-newer", project.as_of] if project.as_of else []
        pins = uv("pip", "compile", *flags, "-", stdin=wanted)
        (plot.folder / "pins.txt").write_text(pins)
        uv("venv", "--python", sys.executable, plot.environment)
        sdk = [] if "sentry-sdk==" in pins else [_SDK]
        everything = "\n".join([pins, project.requirement, *for_tests, *sdk])
        uv("pip", "install", "--python", plot.environment, "-r", "-", stdin=everything)
        stamp.write_text(entry)
        return plot

    @property
    def tree(self) -> Path:
        return self.folder / "tree"

    @property
    def environment(self) -> Path:
        return self.folder / "env"

    @property
    def scratch(self) -> Path:
        return self.folder / "scratch"

    @cached_property
    def pins(self) -> str:
        return (self.folder / "pins.txt").read_text()

    @cached_property
    def _installed(self) -> dict[str, list[str]]:
        found = distributions(path=[str(path) for path in self.environment.glob("lib/*/site-packages")])
        mine = canonical(self.project.name)
        return {
            canonical(each.name): [str(file) for file in each.files or []] if canonical(each.name) == mine else []
            for each in found
        }

    @cached_property
    def _modules(self) -> list[str]:
        files = self._installed[canonical(self.project.name)]
        return [file for file in files if file.endswith(".py") and not file.startswith("..")]

    @cached_property
    def import_root(self) -> str:
        return max((".", "src", "lib"), key=lambda root: sum((self.tree / root / m).exists() for m in self._modules))

    @cached_property
    def sources(self) -> dict[str, str]:
        """The text of each module that the project ships, by its path in the source distribution."""
        paths = [Path(self.import_root, module) for module in self._modules]
        own = [path for path in paths if not is_test_file(str(path)) and not _NOT_PLANTED & set(path.parts)]
        return {str(path): self.read(str(path)) for path in own if (self.tree / path).exists()}

    @cached_property
    def faults(self) -> dict[str, faults.Fault]:
        found = (faults.find(path, ast.parse(source)) for path, source in self.sources.items())
        return {fault.id: fault for each in found for fault in each}

    @cached_property
    def commit(self) -> str:
        return run("git", "rev-parse", "HEAD", cwd=self.tree).strip()

    def read(self, path: str) -> str:
        return (self.tree / path).read_bytes().decode()

    def job(self, **keys: Any) -> Job:
        library = self.project.kind == LIBRARY
        return Job(library, str(self.tree), list(self.sources), self.project.commands, **keys)

    def run_tests(self, job: Job, changed: Mapping[str, str], paths: Sequence[Path] = ()) -> Any:
        """What the harness answers to `job`, with `changed` files in the tree and more `paths` to import from."""
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir()
        log = self.folder / "pytest.log"
        with tempfile.TemporaryDirectory() as exchange, log.open("w") as output:
            order, answer = Path(exchange, "job.json"), Path(exchange, "answer.json")
            order.write_text(json.dumps(asdict(job)))
            variables = {
                JOB: str(order),
                "PATH": f"{self.environment / 'bin'}:{os.environ['PATH']}",
                "PYTHONPATH": ":".join(map(str, [self.tree / self.import_root, Path(__file__).parents[1], *paths])),
                "PYTHONHASHSEED": "0",
                "HOME": str(self.scratch),
                "TMPDIR": str(self.scratch),
                "TZ": "UTC",
                "LANG": "C.UTF-8",
            }
            try:
                self._restore()
                write_files(self.tree, changed)
                subprocess.run(
                    [*_CONFINED, "python", "-m", "pytest", *self._options()],
                    cwd=self.tree,
                    env=variables,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    timeout=job.seconds * 4 + 180,
                    check=False,
                )
            except subprocess.TimeoutExpired:
                raise FarmError(f"its tests hang; see {log}") from None
            finally:
                self._restore()
            if not answer.exists():
                raise FarmError(f"its tests do not start: {log.read_text()[-600:]}")
            return json.loads(answer.read_text())

    def _options(self) -> list[str]:
        options = ["-p", "crashfarm.harness.plugin", "-q", "--tb=line", "--assert=plain", "-W", "ignore", "--maxfail=0"]
        options += ["--continue-on-collection-errors", "--rootdir=."]
        if self.project.kind == LIBRARY:
            options += ["-o", "addopts="]
        for plugin, flags in _QUIETED.items():
            options += flags if plugin in self._installed else []
        return options + self.project.pytest

    def _restore(self) -> None:
        run("git", "checkout", "--quiet", ".", cwd=self.tree)
        run("git", "clean", "--quiet", "-fdx", "--exclude=__pycache__", cwd=self.tree)

    def deployed_packages(self) -> set[str]:
        """The packages that production would have: none that is there for the tests alone."""
        pinned = {canonical(name) for name in re.findall(r"^([\w.-]+)==", self.pins, re.MULTILINE)}
        return {name for name in pinned if "pytest" not in name} | {"sentry-sdk", canonical(self.project.name)}
