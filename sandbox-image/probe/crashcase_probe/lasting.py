"""Sets up the session's fixtures once, in the process that later candidates are forked from."""

from __future__ import annotations

import os
import threading
from contextlib import suppress
from pathlib import Path

from . import django_orm, places
from .channel import Json
from .collection import Collection
from .effects import Watch
from .undo import Undo


def set_up(request: Json, collection: Collection, watch: Watch) -> Json:
    """Says `is_loaded` only if a fork would lose nothing: it has no threads, and shares what is open."""
    path = Path(places.REPOSITORY, request["folder"], f"test_crashcase_candidate_{os.getpid()}.py")
    before, undo = _held(), Undo()
    with suppress(BaseException):
        path.write_text(f"def test_lasting({', '.join(request['fixtures'])}):\n    pass\n", encoding="utf-8")
        item = collection.item(path, "test_lasting")
        watch.begin("setup", None)
        item.ihook.pytest_runtest_setup(item=item)
        item.ihook.pytest_runtest_teardown(item=item, nextitem=item.parent.parent)
        watch.end()
        if django_orm.is_ready():
            django_orm.close_connections()
        if _held() <= before:
            undo.keep_changes()
            path.unlink()
            return {"is_loaded": True}
    undo.restore()
    return {}


def _held() -> set[object]:
    held: set[object] = {thread.ident for thread in threading.enumerate()}
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            held.add(os.readlink(f"/proc/self/fd/{descriptor}"))
    return {it for it in held if not str(it).endswith(".log")}
