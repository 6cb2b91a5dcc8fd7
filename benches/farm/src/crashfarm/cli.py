"""The farm's command line."""

import argparse
import os
import sys
from fnmatch import fnmatch
from pathlib import Path

from . import cases, projects, report
from .corpus import Corpus
from .growing import grow
from .plot import Plot
from .projects import APPLICATION, LIBRARY, UNTOUCHED, WORKING
from .scoring import Scorer, sample
from .shell import FarmError

_LIST = Path(__file__).parents[2] / "projects.toml"


def _path(text: str) -> Path:
    return Path(text).resolve()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="farm", description="Plants faults in open-source projects.")
    home = os.environ.get("FARM_HOME", str(Path.home() / ".cache" / "crashcase-farm"))
    parser.add_argument("--home", type=_path, default=home, help="where cases and environments go (FARM_HOME)")
    corpus = os.environ.get("FARM_CORPUS")
    parser.add_argument("--corpus", type=_path, default=corpus, help="the crash corpus's command (FARM_CORPUS)")
    parser.add_argument("--projects", type=_path, default=_LIST, help="another list of projects")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("count", help="count the cases")
    growing = commands.add_parser("grow", help="make cases")
    growing.add_argument("names", nargs="*", help="projects, as globs")
    growing.add_argument("--side", choices=(WORKING, UNTOUCHED))
    growing.add_argument("--cases", type=int, default=6, help="how many for each project, at most")
    scoring = commands.add_parser("score", help="run a tool on cases, and judge its tests")
    scoring.add_argument("names", nargs="*", help="cases of the working side, as globs")
    scoring.add_argument("--tool", required=True, help="the crashcase program")
    scoring.add_argument("--side", choices=(WORKING, UNTOUCHED), default=WORKING)
    scoring.add_argument("--sample", type=int, help="score only this many")
    scoring.add_argument("--keep", type=_path, help="keep each case's checkout, event, output and explanation here")
    scoring.add_argument("--recorder", type=_path, help="crash each case again, with the recorder in this folder")
    scoring.add_argument("--jobs", type=int, default=1)
    for command in (growing, scoring):
        command.add_argument("--kind", choices=(LIBRARY, APPLICATION))
        command.add_argument("--seed", type=int, default=1)
    return parser


def main() -> int:
    arguments = _parser().parse_args()
    try:
        if arguments.command == "count":
            for side in (WORKING, UNTOUCHED):
                print(*report.census(side, cases.on_side(arguments.home, side)), sep="\n")
            return 0
        if not arguments.corpus or not arguments.corpus.is_file():
            raise FarmError("name the crash corpus's command with --corpus or FARM_CORPUS")
        return _grow(arguments) if arguments.command == "grow" else _score(arguments)
    except FarmError as error:
        print(f"farm: {error}", file=sys.stderr)
        return 2


def _is_chosen(name: str, kind: str, arguments: argparse.Namespace) -> bool:
    return arguments.kind in (None, kind) and any(fnmatch(name, glob) for glob in arguments.names or ["*"])


def _grow(arguments: argparse.Namespace) -> int:
    listed = [each for each in projects.load(arguments.projects) if arguments.side in (None, each.side)]
    chosen = [each for each in listed if _is_chosen(each.name, each.kind, arguments)]
    if not chosen:
        raise FarmError("no project matches")
    failed = False
    for project in chosen:
        try:
            plot = Plot.prepare(project, arguments.home, Corpus(arguments.corpus))
            outcome = grow(arguments.home, plot, arguments.cases, arguments.seed)
        except FarmError as error:
            failed, outcome = True, f"FAILED: {error}"
        print(f"{project.name} ({project.side}): {outcome}", flush=True)
    return int(failed)


def _score(arguments: argparse.Namespace) -> int:
    blind = arguments.side == UNTOUCHED
    if blind and (arguments.keep or arguments.names):
        raise FarmError("the untouched side gives totals only: no --keep, and no names")
    known = cases.on_side(arguments.home, arguments.side)
    matching = [case for case in known if _is_chosen(case.folder.name, case.kind, arguments)]
    chosen = sample(matching, arguments.sample, arguments.seed)
    if not chosen:
        raise FarmError("no case matches")
    listed = {project.name: project for project in projects.load(arguments.projects)}
    scorer = Scorer(arguments.home, Corpus(arguments.corpus), listed, arguments.tool, arguments.jobs, quiet=blind)
    print(*report.scores(scorer.score(chosen, arguments.keep, arguments.recorder), with_names=not blind), sep="\n")
    return 0
