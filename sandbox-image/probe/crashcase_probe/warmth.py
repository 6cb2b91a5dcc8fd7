"""Does once, ahead of the forks, what each of them would work out again."""

from __future__ import annotations

import re
import sys
from contextlib import suppress

from . import sqlalchemy_orm, turns
from .channel import Json
from .places import CANDIDATE, own_modules

_NO_ROUTE = {"type": "http", "method": "GET", "path": "/\0", "root_path": "", "headers": []}


def gained() -> Json:
    """In a fork that is about to end."""
    keys = list(vars(re).get("_cache", ()))
    return {
        "patterns": [(key[1], int(key[2])) for key in keys if key[0] is str],
        "parsed": [path for path in turns.PARSED if not path.endswith(CANDIDATE)],
    }


def keep(gains: Json) -> None:
    for pattern, flags in gains.get("patterns", ()):
        with suppress(Exception):
            re.compile(pattern, flags)
    for path in gains.get("parsed", ()):
        with suppress(Exception):
            turns.functions_of(path)


def prepare_libraries() -> None:
    for step in (sqlalchemy_orm.warm_up, _build_routes):
        with suppress(BaseException):
            step()


def _build_routes() -> None:
    """FastAPI builds an included router's routes when it first looks for one."""
    for _, module in own_modules() if "fastapi" in sys.modules else ():
        for app in [it for it in vars(module).values() if type(it).__name__ == "FastAPI"]:
            for route in app.routes:
                route.matches(dict(_NO_ROUTE))
