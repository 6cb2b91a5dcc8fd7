import threading

import django
import fakeredis
import flask
import httpx
import pytest
import sqlalchemy
from django.conf import settings
from django.db import connection, models
from sqlalchemy import orm

settings.configure(DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}})
django.setup()


class Book(models.Model):
    pages = models.IntegerField()

    class Meta:
        app_label = "desk"


class Base(orm.DeclarativeBase):
    pass


class Reader(Base):
    __tablename__ = "readers"
    id = sqlalchemy.Column(sqlalchemy.Integer, primary_key=True)
    password = sqlalchemy.Column(sqlalchemy.String)


def test_a_row_is_recorded_as_it_was_read(sentry):
    with connection.schema_editor() as editor:
        editor.create_model(Book)
    Book.objects.create(id=7, pages=0)

    def read():
        book = Book.objects.get(id=7)
        book.pages = 99
        raise KeyError

    recording = sentry.crash(read)

    assert recording["rows"][0].startswith("test_libraries.Book(id=7, pages=0, ")
    assert recording["frames"][0]["locals"]["book"] == recording["rows"][0]


def test_a_request_has_its_own_rows_replies_body_and_session(sentry):
    engine = sqlalchemy.create_engine(
        "sqlite://", poolclass=sqlalchemy.StaticPool, connect_args={"check_same_thread": False}
    )
    Base.metadata.create_all(engine)
    with orm.Session(engine) as session, session.begin():
        session.add_all([Reader(id=1, password="hunter22"), Reader(id=2)])
    app, cache = flask.Flask("desk"), fakeredis.FakeRedis()
    app.secret_key = "placeholder"
    catalog = httpx.Client(transport=httpx.MockTransport(lambda _: httpx.Response(200, json={"copies": None})))

    @app.get("/other")
    def other():
        return str(orm.Session(engine).get(Reader, 2).id)

    @app.post("/lend")
    def lend():
        orm.Session(engine).get(Reader, 1)
        beside = threading.Thread(target=lambda: app.test_client().get("/other"))
        beside.start()
        beside.join()
        catalog.get("https://user:pw@catalog.invalid/books/7?key=k")
        cache.get("visits")
        flask.session["step"] = flask.request.json["step"]
        raise KeyError

    cache.set("visits", "many")
    assert app.test_client().post("/lend", json={"step": 2}).status_code == 500

    recording = sentry.recording()
    [row] = recording["rows"]
    assert "id=1" in row and "password='[Filtered]'" in row
    assert recording["replies"] == [{"path": "/books/7", "status": 200, "body": "{'copies': None}"}]
    assert recording["commands"] == [{"name": "'GET'", "key": "'visits'", "answer": "b'many'"}]
    assert recording["body"] == recording["session"] == "{'step': 2}"


def test_a_call_that_fails_fails_as_it_did(sentry):
    with pytest.raises(httpx.UnsupportedProtocol):
        httpx.Client().get("nowhere://")
