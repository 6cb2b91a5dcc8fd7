"""Readies the tests' databases: migrates them once for all containers, and makes their ids unlike an event's."""

from __future__ import annotations

import importlib
import json
import os
import sqlite3
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from . import postgres
from .channel import Channel, Json

_KEPT = Path("/migrated")
_KEEPING_JOB = "CRASHCASE_KEEPING_JOB"
# Each to a place of its own, and all within a `smallint`.
_MOVE_SEQUENCES = """SELECT setval(format('%I.%I', schemaname, sequencename), place) FROM (
    SELECT *, coalesce(last_value, 0) + 5000 + 23 * (row_number() OVER (ORDER BY sequencename) % 500) AS place
    FROM pg_sequences) AS every WHERE place < max_value"""


def receive_job(channel: Channel) -> Json | None:
    """The container that fills the volume of migrated databases has no input."""
    is_keeping = _KEEPING_JOB in os.environ
    postgres.migrate()
    job = json.loads(os.environ.pop(_KEEPING_JOB)) if is_keeping else channel.receive()
    if job is not None:
        moves_sequences = job["mode"] == "search" or "neighbours" in job
        if _KEPT.is_dir() or (moves_sequences and postgres.is_wanted()):
            _after_import("django.db.backends.base.creation", lambda it: _adapt(it, is_keeping, moves_sequences))
    return job


def _after_import(name: str, change: Callable[[Any], None]) -> None:
    """Importing Django here would come before the project has chosen its settings and paths."""

    class Finder:
        def find_spec(self, wanted: str, path: Any, _target: Any = None) -> Any:
            spec: Any = PathFinder.find_spec(wanted, path) if wanted == name else None
            if spec is not None:
                execute = spec.loader.exec_module

                def exec_module(module: Any) -> None:
                    execute(module)
                    change(module)

                spec.loader.exec_module = exec_module
            return spec

    sys.meta_path.insert(0, Finder())


def _adapt(module: Any, is_keeping: bool, moves_sequences: bool) -> None:
    create = module.BaseDatabaseCreation.create_test_db

    def create_test_db(creation: Any, *args: Any, **kwargs: Any) -> Any:
        management: Any = importlib.import_module("django.core.management")
        connection, call = creation.connection, management.call_command
        kept = _KEPT / connection.alias.encode().hex()

        def call_command(name: Any, *arguments: Any, **options: Any) -> Any:
            if name != "migrate":
                return call(name, *arguments, **options)
            if not (kept.exists() and _load(connection, kept)):
                call(name, *arguments, **options)
                if is_keeping:
                    _dump(connection, kept)
            return None

        management.call_command = call_command
        try:
            name = create(creation, *args, **kwargs)
        finally:
            management.call_command = call
        # As other tests would: Postgres takes no id back.
        if moves_sequences and connection.vendor == "postgresql":
            with connection.cursor() as cursor:
                cursor.execute(_MOVE_SEQUENCES)
        return name

    module.BaseDatabaseCreation.create_test_db = create_test_db


def _dump(connection: Any, path: Path) -> None:
    connection.ensure_connection()
    if connection.vendor == "postgresql":
        postgres.dump(connection.settings_dict["NAME"], path)
    elif connection.vendor == "sqlite":
        with closing(sqlite3.connect(path)) as copy:
            connection.connection.backup(copy)


def _load(connection: Any, path: Path) -> bool:
    if connection.vendor == "postgresql":
        connection.close()  # A new connection learns of the types that extensions bring.
        return postgres.load(connection.settings_dict["NAME"], path)
    connection.ensure_connection()
    with suppress(sqlite3.Error, TypeError), closing(sqlite3.connect(f"file:{path}?immutable=1", uri=True)) as copy:
        copy.backup(connection.connection)
        return True
    return False
