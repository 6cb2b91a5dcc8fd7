"""Spares each candidate what takes long and changes no result: compiling templates, and stretching passwords."""

from __future__ import annotations

import hashlib
import marshal
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .journal import find
from .places import HOME

CACHE = f"{HOME}/.cache/crashcase-templates"
_FEWEST_BCRYPT_ROUNDS = 4
_MAKE_HASHES = {"make_password", "generate_password_hash"}


def spare() -> None:
    hashlib.pbkdf2_hmac = _unstretched(hashlib.pbkdf2_hmac)
    if found := find("bcrypt:gensalt"):
        gensalt = getattr(*found)
        setattr(*found, lambda rounds=0, *rest, **more: gensalt(_FEWEST_BCRYPT_ROUNDS, *rest, **more))
    if found := find("jinja2.environment:Environment.compile"):
        setattr(*found, untraced(_cached(getattr(*found))))
    if found := find("django.template.base:Template.compile_nodelist"):
        setattr(*found, untraced(getattr(*found)))


def untraced(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        tracer = sys.gettrace()
        sys.settrace(None)
        try:
            return function(*args, **kwargs)
        finally:
            sys.settrace(tracer)

    return call


def _cached(compile_: Callable[..., Any]) -> Callable[..., Any]:
    def call(environment: Any, source: Any, name: Any = None, filename: Any = None, *rest: Any, **more: Any) -> Any:
        if filename is None or rest or more:
            return compile_(environment, source, name, filename, *rest, **more)
        key = repr((source, name, filename, environment.is_async, sorted(environment.extensions)))
        file = Path(CACHE, hashlib.sha256(key.encode(errors="replace")).hexdigest())
        if file.exists():
            return marshal.loads(file.read_bytes())
        code = compile_(environment, source, name, filename)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(marshal.dumps(code))
        return code

    return call


def _unstretched(derive: Callable[..., bytes]) -> Callable[..., bytes]:
    """One round for a hash that this run makes, and later checks. One from a fixture file needs them all."""
    salts: set[bytes] = set()

    def call(hash_name: str, password: Any, salt: Any, iterations: int, dklen: int | None = None) -> bytes:
        callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(None))
        if _MAKE_HASHES.intersection(callers):
            salts.add(bytes(salt))
        return derive(hash_name, password, salt, 1 if bytes(salt) in salts else iterations, dklen)

    return call
