"""Tells what the code lacked, from an exception's attributes and the function that raised it."""

from __future__ import annotations

import errno
import re

from .channel import Json

_FILE_ERRORS = (errno.ENOENT, errno.EACCES, errno.EROFS)
_BARRING = {"pytest_django.plugin._blocking_wrapper": False, "django.test.testcases.__call__": True}
_SESSION_CHECKS = ("sqlalchemy.orm.session._before_attach", "sqlalchemy.orm.session._validate_persistent")

# The interpreter's own TypeErrors have nothing but their words, and neither has an AttributeError before 3.10.
_NO_ATTRIBUTE = re.compile(r"'(\w+)' object has no attribute '(\w+)'")
_INDEXED = re.compile(r"'(\w+)' object is not subscriptable|(string|list) indices must")
_CALLED = re.compile(r"'(\w+)' object is not callable")
_UNEXPECTED = re.compile(r"(?:unexpected keyword argument|multiple values for argument) '(\w+)'")
_MISSING = re.compile(r"missing \d+ required [\w-]+ arguments?: (.*)")
_CALCULATED = re.compile(r"'str' and '(?:int|float)'|'(?:int|float)' and 'str'|must be real number, not str")


def of(error: BaseException, innermost: str) -> Json | None:
    """`innermost` is the function that raised it, as `module.name`."""
    first = error.args[0] if error.args else None
    words = first if isinstance(first, str) else ""
    if isinstance(error, KeyError) and error.args:
        return {"kind": "missing_key", "repr": repr(first)}
    if isinstance(error, OSError) and error.errno in _FILE_ERRORS and error.filename is not None:
        return {"kind": "missing_file", "path": str(error.filename)}
    if "AnonymousUser" in words:
        return {"kind": "anonymous_user"}
    if type(error) is AttributeError:
        return _of_attribute(error, words)
    if isinstance(error, TypeError):
        return _of_call_or_operator(words)
    return _of_library(error, innermost, words)


def _of_attribute(error: AttributeError, words: str) -> Json | None:
    if words.isidentifier():
        return {"kind": "missing_attribute", "name": words}
    if name := getattr(error, "name", None):
        return {"kind": "missing_attribute", "owner": type(getattr(error, "obj", None)).__name__, "name": name}
    found = _NO_ATTRIBUTE.match(words)
    return {"kind": "missing_attribute", "owner": found[1], "name": found[2]} if found else None


def _of_call_or_operator(words: str) -> Json | None:
    if found := _INDEXED.match(words):
        return {"kind": "not_a_mapping", "owner": found[1] or found[2].replace("string", "str")}
    if found := _UNEXPECTED.search(words):
        return {"kind": "unexpected_argument", "name": found[1]}
    if found := _MISSING.search(words):
        return {"kind": "missing_arguments", "names": re.findall(r"'(\w+)'", found[1])}
    if _CALCULATED.search(words):
        return {"kind": "text_for_number"}
    if found := _CALLED.match(words):
        return {"kind": "missing_attribute", "owner": found[1], "name": "__call__"}
    return {"kind": "not_awaitable"} if "await" in words else None


def _of_library(error: BaseException, innermost: str, words: str) -> Json | None:
    if innermost in _BARRING:
        return {"kind": "database_barred", "has_default": _BARRING[innermost]}
    if innermost in _SESSION_CHECKS:
        return {"kind": "other_session"}
    if isinstance(error, RuntimeError) and innermost.startswith(("werkzeug.local.", "flask.globals.")):
        return {"kind": "missing_context", "needs_request": "request context" in words}
    # With no status, Stripe's client turned the call down before it sent anything.
    is_from_stripe = innermost.startswith("stripe.") and type(error).__name__ == "AuthenticationError"
    return {"kind": "missing_api_key"} if is_from_stripe and getattr(error, "http_status", None) is None else None
