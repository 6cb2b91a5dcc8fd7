"""Taking tests out of a module."""

import ast
import random

from crashfarm.pruning import without_tests

SUITE = """\
import pytest


@pytest.mark.parametrize(
    "n", [1]
)
def test_a(n):
    assert n


class TestOne:
    def test_a(self):
        pass

    async def test_b(self):
        pass


class TestTwo:
    def setup_method(self):
        pass

    class TestInner:
        def test_c(self):
            pass


if pytest:

    def test_d():
        pass
"""
NAMES = ["test_a", "TestOne.test_a", "TestOne.test_b", "TestTwo.TestInner.test_c", "test_d"]


def test_a_function_goes_with_its_decorators_and_leaves_its_namesake() -> None:
    assert without_tests(SUITE, {"test_a"}) == "import pytest\n\n\n" + SUITE[SUITE.index("class TestOne") :]


def test_an_emptied_class_stays_for_those_that_inherit_from_it() -> None:
    assert "class TestOne:\n    pass\n\n\nclass TestTwo" in without_tests(SUITE, {"TestOne.test_a", "TestOne.test_b"})


def test_any_choice_leaves_a_module_with_just_the_others() -> None:
    chance = random.Random(1)
    for _ in range(40):
        gone = chance.sample(NAMES, chance.randint(0, len(NAMES)))
        nodes = ast.walk(ast.parse(without_tests(SUITE, gone)))
        left = [node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)]
        assert sorted(left) == sorted(["setup_method", *(n.rpartition(".")[2] for n in NAMES if n not in gone)])
