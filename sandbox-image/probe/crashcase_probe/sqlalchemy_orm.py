"""SQLAlchemy's models, sessions and queries, in words that do not depend on SQLAlchemy."""

from __future__ import annotations

import enum
import functools
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from . import postgres, present, stock
from .channel import Json
from .journal import DATE_PARTS, Journal
from .places import in_repository, is_own, own_modules
from .symbols import global_name, global_names, symbol

_TYPES = {
    "bool": "bool",
    "int": "int",
    "float": "float",
    "Decimal": "decimal",
    "datetime": "datetime",
    "date": "date",
    "time": "time",
    "timedelta": "duration",
    "UUID": "uuid",
    "dict": "json",
    "list": "list",
    "bytes": "bytes",
}
_OPERATORS = {
    "eq": ("eq", False),
    "ne": ("eq", True),
    "is_": ("eq", False),
    "is_not": ("eq", True),
    "in_op": ("in", False),
    "not_in_op": ("in", True),
    "lt": ("lt", False),
    "le": ("lte", False),
    "gt": ("gt", False),
    "ge": ("gte", False),
    "like_op": ("like", False),
    "ilike_op": ("ieq", False),
    "startswith_op": ("startswith", False),
    "contains_op": ("contains", False),
    "between_op": ("between", False),
}

# The values of each row that this run has written, by its model and key.
_written: dict[tuple[str, str], dict[str, str]] = {}


def _mappers() -> list[Any]:
    registries = getattr(sys.modules.get("sqlalchemy.orm.mapper"), "_mapper_registries", ())
    mappers = [mapper for registry in registries for mapper in registry.mappers]
    return sorted((m for m in mappers if is_own(sys.modules.get(m.class_.__module__))), key=_name)


def is_in_use() -> bool:
    return bool(_mappers())


def warm_up() -> None:
    """Does once, ahead of the forks, what the first query would do in each."""
    if is_in_use():
        sys.modules["sqlalchemy.orm"].configure_mappers()


class _Link:
    """The table behind a many-to-many relationship, as far as it can stand for a mapper."""

    relationships = ()

    def __init__(self, table: Any, name: Json) -> None:
        self.local_table, self.columns, self.symbol = table, table.columns, name


def _links(mappers: list[Any]) -> list[_Link]:
    tables = {it.secondary.name: it.secondary for mapper in mappers for it in mapper.relationships if _is_link(it)}
    unmapped = (it for _, it in sorted(tables.items()) if not any(it is mapper.local_table for mapper in mappers))
    return [_Link(table, name) for table in unmapped if (name := global_name(table))]


def _is_link(relationship: Any) -> bool:
    return hasattr(relationship.secondary, "indexes")


def _name(mapper: Any) -> str:
    if isinstance(mapper, _Link):
        return f"{mapper.symbol['module']}.{mapper.symbol['name']}"
    return f"{mapper.class_.__module__}.{mapper.class_.__qualname__}"


def _plain(value: Any) -> str:
    return f"<{type(value).__name__}.{value.name}: 0>" if isinstance(value, enum.Enum) else repr(value)


def survey() -> Json | None:
    mappers = _mappers()
    if not mappers:
        return None
    blocking: dict[str, list[Json]] = {"makers": [], "scoped": [], "engines": []}
    awaited: dict[str, list[Json]] = {"makers": [], "scoped": [], "engines": []}
    extensions = []
    seen: list[object] = []
    for module_name, module in own_modules():
        for name, value in list(vars(module).items()):
            kinds = {base.__name__ for base in type(value).__mro__ if "sqlalchemy" in base.__module__}
            if not kinds or any(value is other for other in seen):
                continue
            seen.append(value)
            found = awaited if "asyncio" in type(value).__module__ else blocking
            if "SQLAlchemy" in kinds:
                extensions.append(symbol(module_name, name))
            elif kinds & {"sessionmaker", "async_sessionmaker"}:
                found = awaited if hasattr(value.class_, "run_sync") else blocking
                found["makers"].append(symbol(module_name, name))
            elif kinds & {"scoped_session", "async_scoped_session"}:
                found["scoped"].append(symbol(module_name, name))
            elif kinds & {"Engine", "AsyncEngine"}:
                found["engines"].extend(global_names(value))
    bases = [base for base in reversed(mappers[0].class_.__mro__) if hasattr(base, "metadata") and global_name(base)]
    return {
        "blocking": blocking,
        "awaited": awaited,
        "extensions": extensions,
        "server": postgres.survey(),
        "base": global_name(bases[0]) if bases else None,
        "column_types": sorted({column.type.__visit_name__ for mapper in mappers for column in mapper.columns}),
        "models": [*(_model(mapper, mappers) for mapper in mappers), *(_link(it, mappers) for it in _links(mappers))],
    }


def _attribute(mapper: Any, column: Any) -> str | None:
    return next((key for key, own in mapper.columns.items() if own.name == column.name), None)


def _model(mapper: Any, mappers: list[Any]) -> Json:
    table = mapper.local_table
    rules = [rule for rule in table.constraints if type(rule).__name__ == "UniqueConstraint"]
    rules += [index for index in table.indexes if index.unique]
    managed = (mapper.version_id_col, mapper.polymorphic_on)
    columns = [(key, column) for key, column in mapper.columns.items() if hasattr(column, "nullable")]
    constructor = getattr(mapper.class_manager, "original_init", None)
    code = getattr(constructor, "__code__", None)
    return {
        "is_plain": bool(code and in_repository(code.co_filename) and not code.co_flags & inspect.CO_VARKEYWORDS),
        "name": _name(mapper),
        "symbol": symbol(mapper.class_.__module__, mapper.class_.__qualname__),
        "table": table.name,
        "fields": [_field(key, c, mapper, mappers) for key, c in columns if not any(c is other for other in managed)],
        "unique": sorted([_attribute(mapper, column) or "" for column in rule.columns] for rule in rules),
    }


def _link(link: _Link, mappers: list[Any]) -> Json:
    fields = [_field(column.name, column, link, mappers) for column in link.columns]
    return {
        "is_plain": True,
        "name": _name(link),
        "symbol": link.symbol,
        "table": link.local_table.name,
        "fields": [
            {**it, "is_primary": False, "is_required": it["is_required"] or bool(it["target"])} for it in fields
        ],
        "unique": [[it["name"] for it in fields if it["target"]]],
    }


def _field(key: str, column: Any, mapper: Any, mappers: list[Any]) -> Json:
    kind = "text"
    with suppress(Exception):
        kind = _TYPES.get(getattr(column.type, "impl_instance", column.type).python_type.__name__, "text")
    tables = [foreign.column.table for foreign in column.foreign_keys]
    target = next((other for other in mappers if any(other.local_table is table for table in tables)), None)
    relations = [r.key for r in mapper.relationships if target and column in r.local_columns and not r.uselist]
    has_default = column.default is not None or column.server_default is not None
    default = None
    if getattr(column.default, "is_scalar", False):
        default = _plain(column.default.arg)
    elif not has_default and column.nullable:
        default = "None"
    choices = getattr(column.type, "enum_class", None) or getattr(column.type, "enums", ())
    return {
        "name": key,
        "column": column.name,
        "type": kind,
        "is_primary": column.primary_key,
        "is_nullable": bool(column.nullable),
        "is_required": not (has_default or column.nullable or (column.primary_key and kind == "int" and not target)),
        "default": default,
        "max_length": getattr(column.type, "length", None),
        "choices": [_plain(choice) for choice in choices][:20],
        "target": target and _name(target),
        "relation": relations[0] if relations else None,
    }


def listen(journal: Journal) -> None:
    mappers = _mappers()
    if not mappers:
        return
    from sqlalchemy import event
    from sqlalchemy.orm import Session

    tables = functools.cache(lambda: [*mappers, *_links(mappers)])

    def executing(state: Any) -> Any:
        if not (journal.is_acting() and state.is_select) or state.is_column_load:
            return None
        frozen = state.invoke_statement().freeze()
        with suppress(Exception):
            rows = [row for row in frozen().all() if row[0] not in (None, 0)]
            journal.note("query", found=len(rows), **_query(state.statement, state.parameters or {}, tables()))
        return frozen()

    def flushing(session: Any, *_: Any) -> None:
        for row in session.new:
            journal.note("insert", model=_name(_mapper_of(row)), values=_values(row))

    def flushed(session: Any, *_: Any) -> None:
        for row in [*session.new, *session.dirty] if not journal.is_acting() else ():
            with suppress(Exception):
                key = tuple(_mapper_of(row).primary_key_from_instance(row))
                _written.setdefault((_name(_mapper_of(row)), repr(key)), {}).update(_values(row))

    event.listen(Session, "do_orm_execute", executing)
    event.listen(Session, "before_flush", flushing)
    event.listen(Session, "after_flush", flushed)


def at_act(frame: Any) -> None:
    held = [(name, value) for name, value in stock.named(frame) if hasattr(type(value), "_sa_class_manager")]
    variables = {(_name(_mapper_of(row)), repr(row._sa_instance_state.identity)): name for name, row in reversed(held)}
    for key in sorted(_written, key=lambda key: key not in variables)[: present.MOST_ROWS]:
        present.note(key[0], _written[key], variable=variables.get(key))


def _mapper_of(row: Any) -> Any:
    return row._sa_instance_state.mapper


def _values(row: Any) -> dict[str, str]:
    keys = _mapper_of(row).columns.keys()
    return {key: _plain(value) for key, value in vars(row).items() if key in keys}


def _query(statement: Any, parameters: Json, mappers: list[Any]) -> Json:
    from sqlalchemy.sql import visitors

    # A count wraps the query that it counts.
    selects: list[Any] = [
        node for node in visitors.iterate(statement) if getattr(node, "whereclause", None) is not None
    ]
    select = selects[0] if selects else statement
    by_table = {mapper.local_table.name: mapper for mapper in reversed(mappers)}
    used = [by_table[node.name] for node in select.columns_clause_froms if getattr(node, "name", None) in by_table]

    def place(column: Any) -> tuple[int, str] | None:
        columns: list[Any] = [node for node in visitors.iterate(column) if getattr(node, "table", None) is not None]
        mapper = by_table.get(getattr(columns[0].table, "name", "")) if columns else None
        if mapper is None:
            return None
        if mapper not in used:
            used.append(mapper)
        return used.index(mapper), _attribute(mapper, columns[0]) or ""

    def values(node: Any) -> list[Any]:
        constants = {"Null": None, "True_": True, "False_": False}
        if type(node).__name__ in constants:
            return [constants[type(node).__name__]]
        if hasattr(node, "effective_value"):
            value = parameters.get(node.key, node.effective_value)
            return list(value) if node.expanding else [value]
        return [value for child in node.get_children() for value in values(child)]

    def conditions(node: Any, branch: int) -> Iterator[Json]:
        operator = getattr(getattr(node, "operator", None), "__name__", "")
        if operator in ("and_", "or_") and hasattr(node, "clauses"):
            for child in node.clauses if operator == "and_" else [node.clauses[branch]]:
                yield from conditions(child, branch)
        elif operator in _OPERATORS and hasattr(node, "left"):
            column, other = (node.left, node.right) if place(node.left) else (node.right, node.left)
            if (found := place(column)) and not place(other):
                name, negated = _OPERATORS[operator]
                name = "ieq" if name == "eq" and getattr(column, "name", "") in ("lower", "upper") else name
                name = "like" if name == "ieq" and "%" in str(values(other)) else name
                part = getattr(column, "field", None) or (hasattr(column, "clauses") and getattr(column, "name", ""))
                name = str(part) if name == "eq" and part in DATE_PARTS else name
                yield _condition(found, name, values(other), negated)
        elif type(node).__name__ == "Grouping":
            yield from conditions(node.element, branch)
        elif node is not None and (found := place(node)) and not hasattr(node, "left"):
            yield _condition(found, "eq", [operator not in ("is_false", "inv")], False)

    ways = [list(conditions(getattr(select, "whereclause", None), branch)) for branch in (0, -1)]
    links = [
        {"child": child, "field": _attribute(mapper, key.parent), "parent": parent}
        for child, mapper in enumerate(used)
        for key in sorted(mapper.local_table.foreign_keys, key=lambda key: key.parent.name)
        for parent, other in enumerate(used)
        if child != parent and key.column.table is other.local_table
    ]
    return {"models": [_name(mapper) for mapper in used], "links": links, "ways": ways}


def _condition(place: tuple[int, str], operator: str, values: list[Any], negated: bool) -> Json:
    plain = [_plain(value) for value in values[:10]]
    return {"table": place[0], "field": place[1], "operator": operator, "values": plain, "is_negated": negated}
