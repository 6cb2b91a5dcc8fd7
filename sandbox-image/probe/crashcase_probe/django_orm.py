"""Django's models and queries, in words that do not depend on Django."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from . import postgres, present, stock
from .channel import Json
from .django_rows import Stock, name_of, plain, values_of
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

PRESENT = present.PRESENT
_stocks: list[Stock] = []


def is_ready() -> bool:
    return "django.apps" in sys.modules and bool(sys.modules["django.apps"].apps.ready)


def is_managed() -> bool:
    """Whether pytest-django has set Django up."""
    return is_ready() and "pytest_django" in sys.modules


def databases_to_make() -> Json:
    """As options of pytest-django's mark, whose old versions know none: all, if the sandbox can have them all."""
    from django.db import connections

    vendors = ("sqlite", "postgresql") if postgres.is_wanted() else ("sqlite",)
    with suppress(Exception):
        if len(list(connections)) > 1 and all(connections[alias].vendor in vendors for alias in connections):
            return {"databases": "__all__"}
    return {}


def warm_up() -> None:
    """Does once, ahead of the forks, what the first request would do in each."""
    if is_ready():
        from django.urls import get_resolver

        get_resolver().reverse_dict  # noqa: B018


def close_connections() -> None:
    """Forks must not share a socket. A database in memory stays open."""
    sys.modules["django.db"].connections.close_all()


def survey() -> Json:
    from django.conf import settings
    from django.db import connections

    models = _models()
    user = next((model for model in models if model._meta.label == settings.AUTH_USER_MODEL), None)
    return {
        "models": [_model(model) for model in models],
        "user_model": user and name_of(user),
        "has_urls": bool(getattr(settings, "ROOT_URLCONF", None)),
        "uses_zones": bool(settings.USE_TZ),
        "vendors": [connections[alias].vendor for alias in connections],
        "server": postgres.survey(),
    }


def _models() -> list[Any]:
    from django.apps import apps

    return [model for model in apps.get_models(include_auto_created=True) if not model._meta.proxy]


def _manager(model: Any, must_see_all: bool) -> str:
    """The first whose `create` is Django's own. `_base_manager` is always there, but reads badly."""
    for manager in sorted(model._meta.managers, key=lambda manager: bool(manager.name != "objects")):
        with suppress(Exception):
            rows = manager.all()
            owners = [cls for cls in (*type(manager).__mro__, *type(rows).__mro__) if "create" in vars(cls)]
            is_stock = all(cls.__module__.startswith("django.db.") for cls in owners)
            if is_stock and hasattr(model, manager.name) and not (must_see_all and rows.query.where):
                return str(manager.name)
    return "_base_manager"


def _link(model: Any) -> Json | None:
    """For the table behind a many-to-many field."""
    owner = model._meta.auto_created
    field = owner and next(it for it in owner._meta.local_many_to_many if it.remote_field.through is model)
    ends = field and {"owner": field.m2m_field_name(), "member": field.m2m_reverse_field_name()}
    return {"accessor": field.name, **ends} if field else None


def _model(model: Any) -> Json:
    meta = model._meta
    together = [*meta.unique_together, *(getattr(rule, "fields", ()) for rule in meta.constraints)]
    unique = [[meta.get_field(name).attname for name in names] for names in together if names]
    fields = [field for field in meta.concrete_fields if not getattr(field, "generated", False)]
    link, owner = _link(model), meta.auto_created or model
    return {
        "name": name_of(model),
        "symbol": symbol(owner.__module__, owner.__qualname__ + (f".{link['accessor']}.through" if link else "")),
        "link": link,
        "maker": _manager(model, must_see_all=False),
        "finder": _manager(model, must_see_all=True),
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
    default = plain(field.get_default()) if is_constant or stays_empty else None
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
        "choices": [plain(value) for value, _ in field.flatchoices][:20],
        "target": name_of(field.related_model) if field.is_relation else None,
        "relation": field.name if field.is_relation else None,
    }


def listen(journal: Journal) -> None:
    reported: set[int] = set()
    kept: list[Any] = []
    reading: list[Any] = []
    _stocks[:] = [Stock()]

    def read(queryset: Any, found: int, sets: Json | None = None) -> None:
        # Rights are granted whole: a made-up permission is never the one that the code asks for.
        if journal.is_acting() and not reading and name_of(queryset.model) != "auth.Permission":
            reading.append(queryset)
            with suppress(Exception):
                query = {**_query(queryset.query), "sets": {name: plain(it) for name, it in (sets or {}).items()}}
                journal.note("query", found=found, database=_chosen_database(queryset), **query)
                for model, key in [] if found else _parents_sought(queryset.query.where):
                    _stocks[0].note_parent(model, key)
            reading.clear()

    def fetched(_result: None, queryset: Any) -> None:
        if id(queryset) not in reported:
            reported.add(id(queryset))
            kept.append(queryset)  # So that its id is never used again.
            read(queryset, len(queryset._result_cache))

    def saving(row: Any, *_: Any, **__: Any) -> None:
        if row._state.adding:
            journal.note("insert", model=name_of(type(row)), values=values_of(row))

    after("django.db.models.query:QuerySet._fetch_all", fetched, allow_own=True)
    for method in ("exists", "count"):
        after(f"django.db.models.query:QuerySet.{method}", lambda found, rows, **_: read(rows, int(found)))
    after("django.db.models.query:QuerySet.update", lambda found, rows, /, **sets: read(rows, found, sets))
    after("django.db.models.query:QuerySet.aggregate", lambda sums, rows, *_, **__: read(rows, int(any(sums.values()))))
    before("django.db.models.base:Model.save_base", saving)


def at_act(frame: Any) -> None:
    if is_ready() and _stocks:
        _stocks[0].take(stock.named(frame))


def _chosen_database(queryset: Any) -> str | None:
    """Where the code reads from another database than the one that a new row would go to."""
    from django.db import connections, router

    alias = queryset._db
    is_mirror = alias and connections[alias].settings_dict["TEST"].get("MIRROR")
    return str(alias) if alias and not is_mirror and alias != router.db_for_write(queryset.model) else None


def _parents_sought(node: Any) -> Iterator[tuple[Any, Any]]:
    for child in getattr(node, "children", ()):
        yield from _parents_sought(child)
    field = getattr(getattr(node, "lhs", None), "target", None)
    if field is not None and field.is_relation and node.lookup_name == "exact" and isinstance(node.rhs, int):
        yield field.related_model, node.rhs


def _query(query: Any) -> Json:
    by_table = {model._meta.db_table: model for model in _models()}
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
        "models": [name_of(by_table[query.alias_map[alias].table_name]) for alias in aliases] or [name_of(query.model)],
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
        "values": [plain(value) for value in values][:10],
        "is_negated": negated,
    }


def share_test_database() -> None:
    """Migrate once, in the process that every candidate is forked from."""
    from django.test import utils

    databases = utils.setup_databases(verbosity=0, interactive=False)
    utils.setup_databases = lambda *_, **__: databases
    if postgres.is_wanted():
        close_connections()
        postgres.save()
