"""Runs a test's preamble and imports."""

from __future__ import annotations

from contextlib import suppress

from . import django_orm, errors, patience
from .channel import Json
from .places import own_modules
from .variables import Lookups

_PREAMBLE = "<preamble>"


def load(request: Json) -> Json:
    lookups = Lookups()
    was_ready = django_orm.is_ready()
    try:
        with patience.limited():
            exec(compile(request["source"], _PREAMBLE, "exec"), {})  # noqa: S102 - crashcase wrote it
        if django_orm.is_ready() and not was_ready and request["shares_database"]:
            django_orm.share_test_database()
        with suppress(Exception), patience.limited():
            django_orm.warm_up()
    except BaseException as error:
        return {"errors": [errors.describe(cause, _PREAMBLE) for cause in errors.chain(error)], **lookups.report(error)}
    return {"is_loaded": True, "modules": [name for name, _ in own_modules()], **lookups.report(None)}
