import subprocess
import sys

import pytest

START = """
import fakeredis
from conftest import Sentry
sentry, cache = Sentry().start(), fakeredis.FakeRedis()
"""
GREENLETS = f"""
from gevent import monkey; monkey.patch_all()
{START}
import flask, gevent
app = flask.Flask("desk")

@app.get("/<name>")
def visit(name):
    cache.get(name)
    gevent.sleep(0.01)
    raise KeyError(name)

gevent.joinall([gevent.spawn(app.test_client().get, path) for path in ("/a", "/b")])
"""
COROUTINES = f"""
{START}
import asyncio, httpx
from sentry_sdk.integrations.asgi import SentryAsgiMiddleware

async def visit(scope, receive, send):
    cache.get(scope["path"][1:])
    await asyncio.sleep(0.01)
    raise KeyError(scope["path"][1:])

async def both():
    client = httpx.AsyncClient(transport=httpx.ASGITransport(SentryAsgiMiddleware(visit)), base_url="http://desk")
    await asyncio.gather(client.get("/a"), client.get("/b"), return_exceptions=True)

asyncio.run(both())
"""
TASKS = f"""
{START}
import celery

@celery.Celery(broker="memory://").task
def visit(name):
    cache.get(name)
    raise KeyError(name)

visit.apply(["a"]), visit.apply(["b"])
"""
REPORT = """
print(sorted({(it["exception"]["values"][-1]["value"], *(one["key"] for one in sentry.recording(it)["commands"])) for it in sentry.events}))
"""


@pytest.mark.parametrize("program", [GREENLETS, COROUTINES, TASKS], ids=["gevent", "asyncio", "celery"])
def test_each_request_or_task_keeps_its_own(program, request):
    command = [sys.executable, "-B", "-S", "-c", program + REPORT]
    done = subprocess.run(command, capture_output=True, text=True, check=False, cwd=request.path.parent)

    assert done.stdout.strip() == str([("'a'", "'a'"), ("'b'", "'b'")]), done.stderr
