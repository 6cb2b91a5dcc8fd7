"""Test clients and runners go round the places at which the SDK sees a request or a command. This puts it there."""

import pkgutil
import sys
from collections.abc import Callable
from functools import wraps
from importlib.util import find_spec
from typing import Any

import sentry_sdk
from sentry_sdk.integrations.wsgi import SentryWsgiMiddleware

_Function = Callable[..., Any]


def install(commands: list[str]) -> None:
    """`commands` names more functions, as `module:function`, that take a command line."""
    if find_spec("django"):
        _wrap("django.test.client:ClientHandler.__call__", _as_request)
        _wrap("django.core.management:call_command", _as_command(_django_line))
        # Hashing takes most of the time of many suites.
        pkgutil.resolve_name("django.contrib.auth.hashers:PBKDF2PasswordHasher").iterations = 1
    if find_spec("click"):
        base = next(each for each in pkgutil.resolve_name("click:Command").__mro__ if "main" in vars(each))
        _wrap(f"click.core:{base.__name__}.main", _as_command(_click_line))
    for name in commands:
        _wrap(name, _as_command(_plain_line))


def _wrap(name: str, wrapper: Callable[[_Function], _Function]) -> None:
    module, _, inside = name.partition(":")
    holder, _, attribute = inside.rpartition(".")
    owner = pkgutil.resolve_name(f"{module}:{holder}" if holder else module)
    original = getattr(owner, attribute)
    setattr(owner, attribute, wraps(original)(wrapper(original)))


def _as_request(handle: _Function) -> _Function:
    def handler(self: object, environ: dict[str, Any]) -> object:
        responses = []

        def application(environ: dict[str, Any], _: object) -> list[bytes]:
            responses.append(handle(self, environ))
            return []

        middleware: _Function = SentryWsgiMiddleware(application)
        middleware(environ, lambda *_: None)
        return responses[0]

    return handler


def _as_command(line: Callable[..., list[object]]) -> Callable[[_Function], _Function]:
    def wrapper(main: _Function) -> _Function:
        def command(*arguments: Any, **options: Any) -> object:
            with sentry_sdk.isolation_scope() as scope:
                scope.clear_breadcrumbs()
                scope.set_extra("sys.argv", [str(word) for word in line(*arguments, **options)])
                try:
                    return main(*arguments, **options)
                except Exception as error:
                    # Django's command line prints a CommandError, and exits.
                    if error.__traceback__ and not any(each.__name__ == "CommandError" for each in type(error).__mro__):
                        scope.add_event_processor(_as_unhandled)
                        sentry_sdk.capture_exception(error.with_traceback(error.__traceback__.tb_next))
                    raise

        return command

    return wrapper


def _as_unhandled(event: Any, _: object) -> Any:
    for exception in event.get("exception", {}).get("values", []):
        exception["mechanism"] = exception.get("mechanism", {}) | {"type": "excepthook", "handled": False}
    return event


def _django_line(command_name: object, *words: object, **options: object) -> list[object]:
    given = {name.replace("_", "-"): value for name, value in options.items() if name not in ("stdout", "stderr")}
    flags = [f"--{name}" if value is True else f"--{name}={value}" for name, value in given.items() if value]
    return ["manage.py", command_name, *words, *flags]


def _click_line(command: Any, args: Any = None, prog_name: str | None = None, *_: object, **__: object) -> list[object]:
    return [prog_name or command.name, *(args or [])]


def _plain_line(*arguments: Any, **options: Any) -> list[object]:
    lists = [value for value in (*arguments, *options.values()) if isinstance(value, list | tuple)]
    return ["main", *lists[0]] if lists else list(sys.argv)
