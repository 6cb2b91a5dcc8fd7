"""Listens at the edge of the process: HTTP clients, Redis, the broker, mail, caches and signatures."""

from __future__ import annotations

import functools
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from .channel import Json
from .haste import untraced
from .journal import Journal, after, before
from .places import in_repository
from .symbols import source_of_secret

# Each is what a test's stand-in replaces, so reaching it means that there is none.
_TRANSPORTS = {
    "requests.adapters:HTTPAdapter.send": "requests",
    "httpx:HTTPTransport.handle_request": "httpx",
    "httpx:AsyncHTTPTransport.handle_async_request": "httpx_async",
    "aiohttp:ClientSession._request": "aiohttp",
    "urllib.request:AbstractHTTPHandler.do_open": "urllib",
    "tornado.simple_httpclient:SimpleAsyncHTTPClient.fetch_impl": "tornado",
    "redis.client:Redis.execute_command": "redis",
    "redis.client:Pipeline.execute": "redis_pipeline",
    "redis.asyncio.client:Redis.execute_command": "redis_async",
    "redis.asyncio.client:Pipeline.execute": "redis_async_pipeline",
    "celery:Celery.send_task": "celery",
    "smtplib:SMTP.connect": "smtp",
}
# These retry for long, connect in a thread of their own or below Python, so no connection would name them.
_CLIENTS = {
    "botocore.client:BaseClient._make_api_call": False,
    "aiobotocore.client:AioBaseClient._make_api_call": True,
    "elasticsearch._sync.client._base:BaseClient.perform_request": False,
    "elasticsearch._async.client._base:BaseClient.perform_request": True,
    "opensearchpy.transport:Transport.perform_request": False,
    "grpc._channel:_UnaryUnaryMultiCallable.__call__": False,
    "kafka:KafkaProducer.__init__": False,
    "aiokafka:AIOKafkaProducer.start": True,
    "aiokafka:AIOKafkaProducer.send": True,
    "aiokafka:AIOKafkaProducer.send_and_wait": True,
}
_MONGO_CALLS = (
    "aggregate bulk_write count_documents create_index delete_many delete_one distinct find find_one "
    "find_one_and_update insert_many insert_one replace_one update_many update_one"
)
for _module in ("pymongo.collection", "pymongo.synchronous.collection"):
    _CLIENTS.update({f"{_module}:Collection.{name}": False for name in _MONGO_CALLS.split()})


def listen(journal: Journal) -> None:
    for path, edge in _TRANSPORTS.items():
        before(path, _blocker(journal, edge))
    for path, is_async in _CLIENTS.items():
        module, _, name = path.partition(":")
        before(
            path, _blocker(journal, module.partition(".")[0], {"module": module, "name": name, "is_async": is_async})
        )
    _listen_to_http(journal)
    _listen_to_signatures(journal)

    def cache_read(found: Any, _cache: Any, key: Any, default: Any = None, *_: Any, **__: Any) -> None:
        if found is default:
            journal.note("cache_miss", key=str(key))

    after("django.core.cache.backends.locmem:LocMemCache.get", cache_read)
    time.sleep = lambda _seconds: None  # Waiting changes no result, and a search makes hundreds of runs.


def _blocker(journal: Journal, edge: str, *calls: Json) -> Callable[..., None]:
    def block(*arguments: Any, **__: Any) -> None:
        if not _is_for_test_server(arguments):
            journal.block(edge, list(calls))

    return block


def _listen_to_http(journal: Journal) -> None:
    def sent(client: Any, request: Any, *_: Any, **__: Any) -> None:
        if "testserver" not in str(request.url):
            journal.note("http", url=str(request.url))

    def answered(response: Any, *_: Any, **__: Any) -> None:
        journal.note("response", status=response.status_code)

    def built(_self: Any, status_code: int, *_: Any, **__: Any) -> None:
        if "asgi" in sys._getframe(2).f_code.co_filename:
            journal.note("response", status=status_code)

    for path in ("requests:Session.send", "httpx:Client.send", "httpx:AsyncClient.send"):
        before(path, sent)

    def fetched(_client: Any, request: Any, *_: Any, **__: Any) -> None:
        if not _is_for_test_server([request]):
            journal.note("http", url=str(getattr(request, "url", request)))

    before("tornado.httpclient:AsyncHTTPClient.fetch", fetched)
    for method in ("get", "post", "put", "patch", "delete"):
        before(f"aiohttp:ClientSession.{method}", lambda _session, url, **_: journal.note("http", url=str(url)))
    for path in ("django.test.client:Client.request", "werkzeug.test:Client.open"):
        after(path, answered, allow_own=True)
    after("starlette.testclient:TestClient.request", answered, allow_own=True)
    before("httpx:Response.__init__", built)


def _listen_to_signatures(journal: Journal) -> None:
    # Finding it means looking through every module.
    source = functools.lru_cache(maxsize=None)(untraced(source_of_secret))

    def signed(mac: Any, key: bytes, msg: bytes | None = None, *_: Any, **__: Any) -> None:
        if msg is not None and journal.is_acting() and not _is_for_cookies():
            journal.note(
                "signature",
                key=source(bytes(key)),
                message=os.fsdecode(bytes(msg)),
                algorithm=mac.name.partition("-")[2],
                hex=mac.hexdigest(),
            )

    def compared(left: Any, right: Any) -> None:
        if left != right and isinstance(left, (str, bytes)) and isinstance(right, (str, bytes)):
            journal.note("mismatch", left=os.fsdecode(left), right=os.fsdecode(right))

    def decoded(library: str, _token: Any = None, key: Any = "", algorithms: Any = None, *_: Any, **__: Any) -> None:
        names = [algorithms] if isinstance(algorithms, str) else algorithms or ["HS256"]
        if journal.is_acting() and isinstance(key, (str, bytes)):
            journal.note("token", library=library, key=key and source(os.fsencode(key)) or None, algorithm=names[0])

    before("jwt:decode", functools.partial(decoded, "jwt"))
    before("jose.jwt:decode", functools.partial(decoded, "jose"))
    after("hmac:new", signed)
    before("hmac:compare_digest", compared)
    before("secrets:compare_digest", compared)


def _is_for_cookies() -> bool:
    """A framework signs many of these in each request, and no header of the event's is among them."""
    return str(sys._getframe(3).f_globals.get("__name__")).startswith(("django.utils.crypto", "itsdangerous", "jwt."))


def _is_for_test_server(arguments: Iterable[Any]) -> bool:
    """Some tests reach a server of their own through a real client."""
    for argument in arguments:
        with suppress(Exception):
            address = urlsplit(str(getattr(argument, "url", argument)))
            if address.hostname in ("127.0.0.1", "localhost") and _listens(address.port or 0):
                return True
    for frame, _ in traceback.walk_stack(sys._getframe()):
        module = frame.f_globals.get("__name__")
        if module in ("aiohttp.test_utils", "tornado.testing"):
            return True
        if in_repository(frame.f_code.co_filename) and frame.f_code.co_name != "send":
            return False
    return False


def _listens(port: int) -> bool:
    with open("/proc/net/tcp") as table:
        return any(f":{port:04X} 00000000:0000 0A" in row for row in table)
