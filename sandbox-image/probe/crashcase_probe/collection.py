"""Collects one more test into a session that is already running, in any folder."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

from . import patience
from .places import is_own


class Collection:
    def __init__(self, sibling: Any) -> None:
        self._sibling = sibling
        self._folders = {_path(node): node for node in sibling.getparent(pytest.Module).parent.listchain()}
        self.has_other_tests = False

    def item(self, path: Path, function: str) -> Any:
        """The file's test, under the conftests of its folder. What outlives other tests stays set up."""
        importlib.invalidate_caches()
        session = self._sibling.session
        if hasattr(self._sibling, "path"):
            module = pytest.Module.from_parent(self._folder(path.parent), path=path)
        else:  # Before pytest 7.
            module = pytest.Module.from_parent(self._folder(path.parent), fspath=type(self._sibling.fspath)(path))
        items = list(_items(module))
        item = next(item for item in items if item.name.partition("[")[0] == function)
        self.has_other_tests = any(item.name.partition("[")[0] != function for item in items)
        session.items = [item]
        try:
            session._setupstate.teardown_exact(item)
        except TypeError:  # Before pytest 7.
            session._setupstate.teardown_exact(self._sibling, item)
        return item

    def _folder(self, path: Path) -> Any:
        session = self._sibling.session
        if path not in self._folders and hasattr(pytest, "Directory"):
            from _pytest.runner import collect_one_node

            parent = self._folder(path.parent)
            found = parent.ihook.pytest_collect_directory(path=path, parent=parent)
            collect_one_node(found).result  # noqa: B018 - this loads its conftest
            patience.end()  # Collecting starts the watch on imports that hang.
            self._folders[path] = found
        elif path not in self._folders:  # Before pytest 8 a folder is no node, and asking for its hooks loads them.
            file = path / "test_.py"
            session.gethookproxy(file if hasattr(self._sibling, "path") else type(self._sibling.fspath)(file))
            self._folders[path] = session
        return self._folders[path]


def _path(node: Any) -> Path:
    path = Path(str(getattr(node, "path", None) or node.fspath))
    return path.parent if path.name == "__init__.py" else path


def _items(node: Any) -> Iterator[Any]:
    for child in node.collect():
        if isinstance(child, pytest.Function):
            yield child
        elif isinstance(child, pytest.Collector):
            yield from _items(child)


def lasting_fixtures(item: Any) -> list[str]:
    """Those of a test's fixtures that last for the session, and that another file can ask for too."""
    definitions = getattr(item._fixtureinfo, "name2fixturedefs", {})
    return sorted(
        name
        for name, (*_, last) in definitions.items()
        if last.scope == "session" and not last.params and last.func.__module__ != item.module.__name__
    )


def available_fixtures(item: Any) -> list[str]:
    """Those that another test in the folder could ask for: the repository's own, and the clients of plugins."""
    manager = item.session._fixturemanager
    # Pytest 8.1 began to ask for the node, and later ones keep their fixtures by it.
    node = item.nodeid if "nodeid" in manager.getfixturedefs.__code__.co_varnames[:3] else item
    names = {name for table, names in vars(manager).items() if table.startswith("_arg2") for name in names}
    found = {name: manager.getfixturedefs(name, node) for name in names}
    homes = {name: sys.modules.get(visible[-1].func.__module__) for name, visible in found.items() if visible}
    return sorted(
        name for name, home in homes.items() if home is not item.module and (is_own(home) or "client" in name)
    )
