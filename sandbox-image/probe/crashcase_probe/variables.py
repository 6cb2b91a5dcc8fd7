"""Notes the environment variables that the application goes without."""

from __future__ import annotations

import os
import sys
import traceback
from typing import Any

from .channel import Json
from .places import in_repository

# Libraries that read the environment on an application's behalf.
_READERS = ("environ", "decouple", "dj_database_url", "starlette.config", "openai._client", "anthropic._client")


class Lookups:
    def __init__(self) -> None:
        self._missed: list[str] = []
        self._environ: Any = type(os.environ)
        self._original = self._environ.__getitem__

        def lookup(environ: Any, name: str) -> Any:
            try:
                return self._original(environ, name)
            except KeyError:
                if isinstance(name, str) and name not in self._missed and _is_asked_by_application():
                    self._missed.append(name)
                raise

        self._environ.__getitem__ = lookup  # type: ignore[method-assign]

    def report(self, error: BaseException | None) -> Json:
        self._environ.__getitem__ = self._original
        return {"missed": self._missed, "required": _required_settings(error) if error else []}


def _is_asked_by_application() -> bool:
    frame = sys._getframe(2)
    while frame.f_back and frame.f_globals.get("__name__") in ("os", "collections.abc", "_collections_abc"):
        frame = frame.f_back
    module = str(frame.f_globals.get("__name__"))
    return bool(in_repository(frame.f_code.co_filename)) or module.startswith(_READERS)


def _required_settings(error: BaseException) -> list[Json]:
    """The variables behind the fields that a pydantic settings class lacks, or the region that boto3 does."""
    if type(error).__name__ == "NoRegionError":
        return [{"name": "AWS_DEFAULT_REGION", "annotation": ""}]
    if not hasattr(error, "errors"):
        return []
    found: dict[str, Json] = {}
    for frame, _ in traceback.walk_tb(error.__traceback__):
        for value in list(frame.f_locals.values()):
            cls: Any = type(value)
            if not any(base.__name__ == "BaseSettings" for base in cls.__mro__):
                continue
            is_recent = hasattr(cls, "model_config")
            prefix = cls.model_config.get("env_prefix", "") if is_recent else cls.__config__.env_prefix
            fields = cls.model_fields if is_recent else cls.__fields__
            for problem in error.errors():
                name = str(problem["loc"][0]) if problem["loc"] else ""
                if "missing" in problem["type"]:
                    variable = (prefix + name if name in fields else name).upper()
                    found[variable] = {"name": variable, "annotation": str(getattr(fields.get(name), "annotation", ""))}
    return list(found.values())
