"""Runs this bundle's test in a new virtual environment. Exits as its runner does: 1 while the crash happens."""

from __future__ import annotations

import argparse
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

HERE = Path(__file__).resolve().parent
COULD_NOT_INSTALL = 3


def install() -> Path:
    folder = HERE / ".venv"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    command = [str(python), "-m", "pip", "install", "--quiet", "--no-deps", "-r", str(HERE / "requirements.txt")]
    if subprocess.call([*command, "--disable-pip-version-check"]) != 0:
        sys.exit(COULD_NOT_INSTALL)
    return python


def prepare(steps: list[list[str]], python: Path, project: Path, variables: dict[str, str]) -> None:
    """Does what the project does to a fresh checkout before its tests."""
    for program, *arguments in steps:
        paths = [project / argument for argument in arguments]
        if program == "cp":
            if not paths[1].is_file():
                shutil.copy(paths[0], paths[1])
        elif program == "mkdir":
            for path in paths:
                path.mkdir(parents=True, exist_ok=True)
        elif program == "touch":
            for path in paths:
                path.touch()
        elif subprocess.call([str(python), *arguments], cwd=project, env=variables) != 0:
            sys.exit(COULD_NOT_INSTALL)


def run_command(command: str, python: Path, repository: Path, variables: dict[str, str]) -> int:
    """Runs the project's own test command, in which `python` is this one."""
    with tempfile.TemporaryDirectory() as folder:
        launcher = Path(folder, "python")
        launcher.write_text(f'#!/bin/sh\nexec {shlex.quote(str(python))} "$@"\n', encoding="utf-8")
        launcher.chmod(0o755)
        path = os.pathsep.join([folder, str(python.parent), os.environ.get("PATH", os.defpath)])
        return subprocess.call(command, shell=True, cwd=repository, env={**variables, "PATH": path})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other arguments go to the test runner.")
    parser.add_argument("--repo", type=Path, default=HERE / "source", help="a checkout that holds the test")
    parser.add_argument("--no-install", action="store_true", help="use this Python and the packages it has")
    options, for_runner = parser.parse_known_args()
    data = json.loads((HERE / "data.json").read_text(encoding="utf-8"))

    running = f"{sys.version_info.major}.{sys.version_info.minor}"
    if running != data["python"]:
        print(f"warning: the test was confirmed on Python {data['python']}, and this is {running}", file=sys.stderr)
    python = Path(sys.executable) if options.no_install else install()

    repository = options.repo.resolve()
    roots = os.pathsep.join(str(repository / root) for root in data["import_roots"])
    variables = {**os.environ, **data["variables"], "PYTHONPATH": roots, "TZ": "UTC"}
    if repository == HERE / "source":
        prepare(data["preparation"], python, repository / data["project"], variables)
    if os.name != "nt":
        return run_command(f"{data['command']} {shlex.join(for_runner)}", python, repository, variables)
    # The command is written for a POSIX shell.
    return subprocess.call(
        [str(python), "-m", "pytest", str(repository / data["test"]), *for_runner],
        cwd=repository / data["project"],
        env=variables,
    )


if __name__ == "__main__":
    sys.exit(main())
