"""The planting operators, their probes and their patches."""

import argparse
import ast
import random
import subprocess
from pathlib import Path
from textwrap import indent

import pytest

from crashfarm import faults
from crashfarm.cases import patch
from crashfarm.harness.protocol import PROBE
from crashfarm.probes import with_probes


def function(body: str) -> str:
    return f"def f(x):\n{indent(body, '    ')}\n"


def planted(source: str) -> list[tuple[str, str]]:
    return [(fault.change.kind, fault.plant(source)) for fault in faults.find("m.py", ast.parse(source))]


@pytest.mark.parametrize(
    ("kind", "healthy", "broken"),
    [
        (faults.GUARD, "if x == 0:\n    return 0\nreturn 1 / x", "return 1 / x"),
        (faults.GUARD, "if 'a' in x:\n    del x['a']", "del x['a']"),
        (faults.GUARD, "return len(x) > 1 and x[1]", "return x[1]"),
        (faults.NONE, "if x is None:\n    raise ValueError\nreturn x.a", "return x.a"),
        (faults.NONE, "if x is not None:\n    # Done.\n    x.a()\n\n    x.b()", "x.a()\n\nx.b()"),
        (faults.NONE, "return x.a if x else 0", "return x.a"),
        (faults.NONE, "return x is None or x.a", "return x.a"),
        (faults.KEY, "return 'é', x.get('a', 1)  # kept", "return 'é', x['a']  # kept"),
        (faults.DEFAULT, "return len(x or [])", "return len(x)"),
        (faults.DEFAULT, "if x is None:\n    x = []\nreturn len(x)", "return len(x)"),
        (faults.TYPE, "return int(\n    x\n) + 1", "return x + 1"),
        (faults.TYPE, "if isinstance(x, str):\n    x = [x]\nx.sort()", "x.sort()"),
        (faults.EXCEPT, "try:\n    x()\nexcept Exception:\n    pass", "try:\n    x()\nexcept OSError:\n    pass"),
        (faults.EXCEPT, "try:\n    x()\nexcept KeyError:\n    pass", "x()"),
    ],
)
def test_operator(kind: str, healthy: str, broken: str) -> None:
    assert planted(function(healthy)) == [(kind, function(broken))]


def test_each_class_of_a_handler_can_be_dropped() -> None:
    source = function("try:\n    x()\nexcept (A, B):\n    pass")
    assert [text for _, text in planted(source)] == [source.replace("(A, B)", kept) for kept in "BA"]


@pytest.mark.parametrize(
    "source",
    [
        "y = int(x)\n",
        function("if x == 0:\n    return 0"),
        function("if x > 1:\n    pass\nelif x is None:\n    return 0"),
        function("return f'{int(x)}'"),
        function("if x:\n    print('''a\n    b''')"),
    ],
)
def test_left_alone(source: str) -> None:
    assert planted(source) == []


def test_probes_change_no_result_and_watch_what_decides() -> None:
    source = function("return int(x or '7')")
    seen = []

    def probe(_: str, when: str, value: object) -> object:
        seen.append((when, value))
        return value

    assert eval(compile(with_probes("m.py", source), "m.py", "exec"), names := {PROBE: probe}) is None
    assert eval("f(None)", names) == 7
    assert seen == [("false", None)]


def test_faults_in_real_code_compile_and_their_patches_apply(tmp_path: Path) -> None:
    source = Path(argparse.__file__).read_text()
    found = faults.find("m.py", ast.parse(source))
    assert len({fault.id for fault in found}) == len(found)
    compile(with_probes("m.py", source), "m.py", "exec")
    for fault in random.Random(1).sample(found, 20):
        broken = fault.plant(source)
        compile(broken, "m.py", "exec")
        (tmp_path / "m.py").write_text(source)
        change = patch("m.py", source, broken)
        subprocess.run(["git", "apply", "--unidiff-zero"], cwd=tmp_path, input=change, text=True, check=True)
        assert (tmp_path / "m.py").read_text() == broken != source
