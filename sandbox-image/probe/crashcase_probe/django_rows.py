"""The rows that a test's set-up has left in Django's databases when the act begins."""

from __future__ import annotations

import enum
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from . import present
from .journal import after, before


def name_of(model: Any) -> str:
    return str(model._meta.concrete_model._meta.label)


def plain(value: Any) -> str:
    if isinstance(value, enum.Enum):
        value = value.value
    return repr(value.pk if hasattr(value, "_meta") else value)


def values_of(row: Any) -> dict[str, str]:
    return {field.attname: plain(vars(row).get(field.attname)) for field in row._meta.concrete_fields}


class Stock:
    def __init__(self) -> None:
        # Each with the row whose saving made it, as a signal's receiver does.
        self._saved: list[tuple[Any, Any]] = []
        self._saving: list[Any] = []
        before("django.db.models.base:Model.save_base", self._begin, allow_own=True)
        after("django.db.models.base:Model.save_base", lambda *_, **__: self._saving.pop(), allow_own=True)
        after("django.db.models.query:QuerySet.bulk_create", self._add_all, allow_own=True)

    def _begin(self, row: Any, *_: Any, **__: Any) -> None:
        self._saved.append((row, self._saving[0] if self._saving else None))
        self._saving.append(row)

    def _add_all(self, rows: list[Any], *_: Any, **__: Any) -> None:
        self._saved += [(row, self._saving[0] if self._saving else None) for row in rows]

    def take(self, named: Iterable[tuple[str, Any]]) -> None:
        from django.db.models import Model

        # By type, since asking a lazy object for its class would make it load.
        held = [(name, row) for name, row in named if issubclass(type(row), Model) and row.pk is not None]
        variables = {_key(row): name for name, row in reversed(held)}
        makers = {_key(row): maker for row, maker in reversed(self._saved)}
        rows = {_key(row): row for row in [row for _, row in held] + [row for row, _ in self._saved]}
        keys = [key for key, row in rows.items() if row.pk is not None and key[0] != "sessions.Session"]
        for key in keys[: present.MOST_ROWS]:
            maker = makers.get(key)
            made_by = keys.index(_key(maker)) if maker is not None and _key(maker) in keys else None
            present.note(key[0], values_of(rows[key]), variable=variables.get(key), made_by=made_by)

    def note_parent(self, model: Any, key: Any) -> None:
        """A row that a migration made, such as a content type, has no stable id but may have a natural key."""
        meta, name = model._meta, name_of(model)
        if any(it["model"] == name and it["values"].get(meta.pk.attname) == plain(key) for it in present.PRESENT):
            return
        sets = [*meta.unique_together, *([field.name] for field in meta.concrete_fields if field.unique)]
        natural = next((it for it in sets if all(_is_text(meta.get_field(field)) for field in it)), None)
        if natural and not any(_key(row) == (name, plain(key)) for row, _ in self._saved):
            with suppress(Exception):
                present.note(name, values_of(model._base_manager.get(pk=key)), natural_key=list(natural))


def _key(row: Any) -> tuple[str, str]:
    return name_of(type(row)), plain(row.pk)


def _is_text(field: Any) -> bool:
    return field.get_internal_type() in ("CharField", "SlugField", "TextField")
