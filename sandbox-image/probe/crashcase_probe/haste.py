"""Spares each candidate what takes long and changes no result: templates, passwords and certificates."""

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
    spare_passwords(lambda: True)
    if found := find("ssl:SSLContext.load_verify_locations"):
        setattr(*found, _without_authorities(getattr(*found)))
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


def _without_authorities(load: Callable[..., None]) -> Callable[..., None]:
    """No candidate reaches a host that certifi's would vouch for."""

    def call(context: Any, cafile: Any = None, *rest: Any, **more: Any) -> None:
        if not str(cafile).endswith("certifi/cacert.pem"):
            load(context, cafile, *rest, **more)

    return call


def spare_passwords(is_wanted: Callable[[], bool]) -> None:
    """The least work for a hash that this run makes, and later checks. One from a fixture file needs all of it."""
    salts: set[bytes] = set()
    pbkdf2 = hashlib.pbkdf2_hmac
    scrypt: Any = vars(hashlib).get("scrypt")

    def is_ours(salt: Any) -> bool:
        callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(sys._getframe()))
        if is_wanted() and _MAKE_HASHES.intersection(callers):
            salts.add(bytes(salt))
        return bytes(salt) in salts

    def quick_pbkdf2(hash_name: str, password: Any, salt: Any, iterations: int, dklen: int | None = None) -> bytes:
        return pbkdf2(hash_name, password, salt, 1 if is_ours(salt) else iterations, dklen)

    def quick_scrypt(password: Any, *, salt: Any, n: int, **more: Any) -> Any:
        return scrypt(password, salt=salt, n=2 if is_ours(salt) else n, **more)

    vars(hashlib).update(pbkdf2_hmac=quick_pbkdf2, **({"scrypt": quick_scrypt} if scrypt else {}))
    if found := find("bcrypt:gensalt"):
        gensalt = getattr(*found)

        def quick_gensalt(*arguments: Any, **options: Any) -> Any:
            if is_wanted():
                arguments, options = (), {**options, "rounds": _FEWEST_BCRYPT_ROUNDS}
            return gensalt(*arguments, **options)

        setattr(*found, quick_gensalt)
