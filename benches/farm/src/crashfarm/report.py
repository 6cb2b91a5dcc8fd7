"""Totals, and the misses by the stage at which they stop."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .cases import Case

_HIT = "red→green"


@dataclass(frozen=True)
class Result:
    case: Case
    outcome: str
    detail: str

    @property
    def stage(self) -> str:
        return f"refused: {self.detail}" if self.outcome == "refused" else self.outcome


def scores(results: Sequence[Result], with_names: bool) -> Iterator[str]:
    """Without names, nothing here tells which case missed, or why."""
    for kind in sorted({result.case.kind for result in results}):
        group = [result for result in results if result.case.kind == kind]
        stages = defaultdict(list)
        for result in group:
            stages[result.stage].append(result)
        hits = len(stages.pop(_HIT, []))
        yield f"\n{kind}: {_HIT} {hits}/{len(group)} ({hits / len(group):.0%})"
        for stage, missed in sorted(stages.items(), key=lambda item: (-len(item[1]), item[0])):
            yield f"{len(missed):5}  {stage}"
            for miss in missed if with_names else []:
                yield f"         {miss.case.folder.name}  {'' if miss.outcome == 'refused' else miss.detail}".rstrip()


def census(side: str, cases: Sequence[Case]) -> Iterator[str]:
    for kind in sorted({case.kind for case in cases}):
        group = [case for case in cases if case.kind == kind]
        yield f"{side} {kind}: {len(group)} cases from {len({case.project for case in group})} projects"
        for labels in ([case.framework for case in group], [case.fault_kind for case in group]):
            if set(labels) != {"none"}:
                yield "  " + ", ".join(f"{label} {count}" for label, count in Counter(labels).most_common())
