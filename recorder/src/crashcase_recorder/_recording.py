"""Walks a crash's frames and its journal, the nearest to the crash first."""

from __future__ import annotations

import json
import os
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from types import FrameType
from typing import Any

from . import _files
from ._journal import Journal
from ._reprs import UNKNOWN, Writer, attributes, file_of

VERSION = 1

_MOST_CAUSES = 3
_MOST_FRAMES = 12
_MOST_LOCALS = 40
_MOST_ROWS = 40
_LONGEST_SETTING = 100
_LONGEST_BODY = 64_000
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_REQUESTS = ("WSGIRequest", "ASGIRequest", "Request", "RequestContext", "AppContext")

Json = dict[str, Any]


def make(event: Json, error: BaseException, journal: Journal) -> Json:
    """Every list starts with what is nearest to the crash, and every value is a repr."""
    values = event.get("exception", {}).get("values", [])
    shown = [frame for value in values for frame in value.get("stacktrace", {}).get("frames", [])]
    in_app = [frame for frame in shown if frame.get("in_app")]
    paths = {frame.get("abs_path") for frame in in_app}
    packages = {str(frame.get("module")).split(".")[0] for frame in in_app}
    writer = Writer(lambda kind: not _is_library(file_of(kind)) or kind.__module__.split(".")[0] in packages)

    frames = list(_frames(error))
    own = [it for it in frames if not _is_library(path := it[0].f_code.co_filename) or path in paths]
    # Before the frames, so that a row is shown as it was read and not as the code left it.
    states = [(model, state) for model, rows in journal.queries for state in rows]
    rows = dict.fromkeys(writer.row(model, state) for model, state in states[-_MOST_ROWS:])
    walked = [_frame(frame, line, writer) for frame, line in own[:_MOST_FRAMES]]
    writer.open_reserve()
    recording: Json = {
        "frames": walked,
        "rows": list(reversed(rows)),
        "replies": [reply for url, it in reversed(journal.replies) if (reply := _reply(url, it, writer))],
        "commands": [_command(command, answer, writer) for command, answer in reversed(journal.commands)],
        "files": [writer.write(it) for it in _files.starts(frame for frame, _ in own[:_MOST_FRAMES])],
        "settings": _settings([frame for frame, _ in own[:_MOST_FRAMES]], writer),
        **_request([frame for frame, _ in frames], writer),
    }
    return {
        **_without_secrets(recording, writer),
        "version": VERSION,
        "type": type(error).__name__,
        "is_cut": writer.is_cut,
    }


def _is_library(path: str) -> bool:
    return "-packages" in path or path.startswith((_STANDARD_LIBRARY, "<"))


def _frames(error: BaseException | None) -> Iterator[tuple[FrameType, int]]:
    for _ in range(_MOST_CAUSES):
        if error is None:
            return
        yield from reversed(list(traceback.walk_tb(error.__traceback__)))
        error = error.__cause__ or error.__context__


def _frame(frame: FrameType, line: int, writer: Writer) -> Json:
    # A module's locals are its globals.
    names = list(frame.f_locals)[:_MOST_LOCALS] if frame.f_code.co_name != "<module>" else []
    texts = {name: _local(frame, name, writer) for name in names}
    # The event's own repr says more of a library's object that does things.
    known = {name: text for name, text in texts.items() if text != UNKNOWN and not text.startswith("<")}
    return {"function": frame.f_code.co_name, "line": line, "locals": known}


def _local(frame: FrameType, name: str, writer: Writer) -> str:
    value = frame.f_locals[name]
    # A request is made by its framework's client, and never stood in for.
    return writer.as_read(name, value, () if type(value).__name__ in _REQUESTS else frame.f_code.co_names)


def _settings(frames: list[FrameType], writer: Writer) -> Json:
    """The short values of the settings, variables and constants that these functions name."""
    # Django's keeps there each setting that was read.
    django = attributes(getattr(sys.modules.get("django.conf"), "settings", None))
    found: Json = {}
    for frame in frames:
        words = (it for it in (*frame.f_code.co_names, *frame.f_code.co_consts) if type(it) is str and it.isupper())
        for name in words:
            value = next((it[name] for it in (django, frame.f_globals, os.environ) if name in it), frame)
            # An address may hold a password.
            is_short = type(value) is str and len(value) <= _LONGEST_SETTING and "@" not in value
            if (is_short or value is None or type(value) in (bool, int, float)) and "KEY" not in name:
                found.setdefault(name, writer.named(name, value))
    return found


def _document(raw: object, writer: Writer) -> str | None:
    if type(raw) is not bytes or len(raw) > _LONGEST_BODY:
        return None
    try:
        return writer.write(json.loads(raw))
    except ValueError:
        return writer.write(raw)


def _reply(url: object, response: object, writer: Writer) -> Json | None:
    state = attributes(response)
    body = _document(state.get("_content", state.get("_body")), writer)
    # A query may hold a key, and the authority a password.
    path = writer.without_secrets("/" + "".join(str(url).partition("?")[0].split("/", 3)[3:]))
    return {"path": path, "status": state.get("status_code", state.get("status")), "body": body} if body else None


def _command(command: tuple[Any, ...], answer: object, writer: Writer) -> Json:
    name, key = (*command, None)[:2]
    words = key.replace(":", "_") if type(key) is str else None
    return {"name": writer.write(name), "key": writer.write(key), "answer": writer.named(words, answer)}


def _request(frames: list[FrameType], writer: Writer) -> Json:
    """A framework keeps the JSON and the session that it has read on its request."""
    found: Json = {}
    held = (value for frame in frames for value in list(frame.f_locals.values()) if type(value).__name__ in _REQUESTS)
    for request in {id(it): it for it in held}.values():
        state = attributes(request)
        if type(request).__module__.split(".")[0] not in ("django", "flask", "werkzeug", "starlette"):
            continue
        raw = state.get("_body", state.get("_cached_data"))
        if type(raw) is bytes and raw[:1] in (b"{", b"[") and (body := _document(raw, writer)):
            found.setdefault("body", body)
        session = state.get("session", state.get("_session", state.get("scope", {}).get("session")))
        session = attributes(session).get("_session_cache", session)
        if issubclass(type(session), dict) and dict.__len__(session):
            found.setdefault("session", writer.write(dict(dict.items(session))))
    return found


def _without_secrets(value: Any, writer: Writer) -> Any:
    if isinstance(value, dict):
        return {key: _without_secrets(item, writer) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_secrets(item, writer) for item in value]
    return writer.repr_without_secrets(value) if isinstance(value, str) else value
