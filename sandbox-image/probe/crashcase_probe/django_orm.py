"""Django's models and queries, in words that do not depend on Django."""

from __future__ import annotations

import enum
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from .channel import Json
from .journal import DATE_PARTS, Journal, after, before
from .symbols import symbol

_TYPES = {
    "BooleanField": "bool",
    "DateTimeField": "datetime",
    "DateField": "date",
    "TimeField": "time",
    "DurationField": "duration",
    "DecimalField": "decimal",
    "FloatField": "float",
    "UUIDField": "uuid",
    "JSONField": "json",
    "ArrayField": "list",
    "BinaryField": "bytes",
}
_OPERATORS = {"exact": "eq", "iexact": "ieq", "isnull": "null", "range": "between"}

# The rows that the act found in the database.
PRESENT: list[Json] = []


def is_ready() -> bool:
    return "django.apps" in sys.modules and bool(sys.modules["django.apps"].apps.ready)


def is_managed() -> bool:
    """Whether pytest-django has set Django up."""
    return is_ready() and "pytest_django" in sys.modules


def warm_up() -> None:
    """Does once, ahead of the forks, what the first request would do in each."""
    if is_ready():
        from django.urls import get_resolver

        get_resolver().reverse_dict  # noqa: B018


def close_connections() -> None:
    """Forks must not share a socket. A database in memory stays open."""
    sys.modules["django.db"].connections.close_all()


def survey() -> Json:
    from django.apps import apps
    from django.conf import settings

    models = [model for model in apps.get_models() if not model._meta.proxy]
    user = next((model for model in models if model._meta.label == settings.AUTH_USER_MODEL), None)
    return {
        "models": [_model(model) for model in models],
        "user_model": user and _name(user),
        "has_urls": bool(getattr(settings, "ROOT_URLCONF", None)),
        "uses_zones": bool(settings.USE_TZ),
    }


def _name(model: Any) -> str:
    return str(model._meta.concrete_model._meta.label)


def _plain(value: Any) -> str:
    if isinstance(value, enum.Enum):
        value = value.value
    return repr(value.pk if hasattr(value, "_meta") else value)


def _model(model: Any) -> Json:
    meta = model._meta
    together = [*meta.unique_together, *(getattr(rule, "fields", ()) for rule in meta.constraints)]
    unique = [[meta.get_field(name).attname for name in names] for names in together if names]
    fields = [field for field in meta.concrete_fields if not getattr(field, "generated", False)]
    return {
        "name": _name(model),
        "symbol": symbol(model.__module__, model.__qualname__),
        "table": meta.db_table,
        "fields": [_field(field) for field in fields if not getattr(field.remote_field, "parent_link", False)],
        "unique": unique + [[field.attname] for field in fields if field.unique and not field.primary_key],
    }


def _field(field: Any) -> Json:
    stored = field
    while stored.is_relation:
        stored = stored.target_field
    kind = stored.get_internal_type()
    is_stamped = getattr(field, "auto_now", False) or getattr(field, "auto_now_add", False)
    has_default = field.has_default() or getattr(field, "has_db_default", lambda: False)()
    is_constant = field.has_default() and (not callable(field.default) or field.default in (dict, list))
    stays_empty = not has_default and not is_stamped and (field.null or field.blank)
    default = _plain(field.get_default()) if is_constant or stays_empty else None
    may_be_empty = field.null or (field.blank and field.empty_strings_allowed)
    return {
        "name": field.attname,
        "column": field.column,
        "type": _TYPES.get(kind, "int" if "Integer" in kind or "Auto" in kind else "text"),
        "is_primary": field.primary_key,
        "is_nullable": field.null,
        "is_required": not (has_default or is_stamped or may_be_empty or "Auto" in field.get_internal_type()),
        "is_stamped": bool(is_stamped),
        "default": default,
        "max_length": field.max_length,
        "choices": [_plain(value) for value, _ in field.flatchoices][:20],
        "target": _name(field.related_model) if field.is_relation else None,
        "relation": field.name if field.is_relation else None,
    }


def listen(journal: Journal) -> None:
    reported: set[int] = set()
    kept: list[Any] = []

    def read(queryset: Any, found: int) -> None:
        if journal.is_acting():
            with suppress(Exception):
                journal.note("query", found=found, **_query(queryset.query))

    def fetched(_result: None, queryset: Any) -> None:
        if id(queryset) not in reported:
            reported.add(id(queryset))
            kept.append(queryset)  # So that its id is never used again.
            read(queryset, len(queryset._result_cache))

    def saving(row: Any, *_: Any, **__: Any) -> None:
        if row._state.adding:
            values = {field.attname: _plain(vars(row).get(field.attname)) for field in row._meta.concrete_fields}
            journal.note("insert", model=_name(type(row)), values=values)

    after("django.db.models.query:QuerySet._fetch_all", fetched, allow_own=True)
    for method in ("exists", "count", "update"):
        after(f"django.db.models.query:QuerySet.{method}", lambda found, rows, **_: read(rows, int(found)))
    after("django.db.models.query:QuerySet.aggregate", lambda sums, rows, *_, **__: read(rows, int(any(sums.values()))))
    before("django.db.models.base:Model.save_base", saving)


def _query(query: Any) -> Json:
    from django.apps import apps

    by_table = {model._meta.db_table: model for model in apps.get_models() if not model._meta.proxy}
    aliases = [alias for alias, join in query.alias_map.items() if join.table_name in by_table]
    links = []
    for alias in aliases:
        join = query.alias_map[alias]
        if getattr(join, "parent_alias", None) in aliases:
            near, far = aliases.index(join.parent_alias), aliases.index(alias)
            if hasattr(join.join_field, "attname"):
                links.append({"child": near, "field": join.join_field.attname, "parent": far})
            else:
                links.append({"child": far, "field": join.join_field.field.attname, "parent": near})
    return {
        "models": [_name(by_table[query.alias_map[alias].table_name]) for alias in aliases] or [_name(query.model)],
        "links": links,
        "ways": [list(_conditions(query.where, aliases, branch, False)) for branch in (0, -1)],
    }


def _conditions(node: Any, aliases: list[str], branch: int, negated: bool) -> Iterator[Json]:
    """Conditions that together satisfy the tree, taking one branch of each OR."""
    if hasattr(node, "children"):
        negated ^= node.negated
        needs_all = (node.connector == "AND") != negated
        for child in node.children if needs_all else node.children[:1] if negated else node.children[branch:][:1]:
            yield from _conditions(child, aliases, branch, negated)
        return
    column = getattr(node, "lhs", None)
    while column is not None and not hasattr(column, "target"):
        column = next(iter(column.get_source_expressions()), None)
    if column is None or column.alias not in aliases or hasattr(node.rhs, "resolve_expression"):
        return
    values = node.rhs if node.lookup_name in ("in", "range") else [node.rhs]
    operator = _OPERATORS.get(node.lookup_name, node.lookup_name)
    part = getattr(node.lhs, "lookup_name", None)
    yield {
        "table": aliases.index(column.alias),
        "field": column.target.attname,
        "operator": part if operator == "eq" and part in DATE_PARTS else operator,
        "values": [_plain(value) for value in values][:10],
        "is_negated": negated,
    }


def share_test_database() -> None:
    """Migrate once, in the process that every candidate is forked from."""
    from django.test import utils

    databases = utils.setup_databases(verbosity=0, interactive=False)
    utils.setup_databases = lambda *_, **__: databases
