"""Two applications on SQLite. Each gives a function that requests a page of 25 rows, and then fails if told to."""

import asyncio
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

ROWS = 25
Request = Callable[[bool], object]
urlpatterns: list[Any] = []


def django_admin() -> Request:
    """The list of users in Django's own admin."""
    import django
    from django.conf import settings

    contrib = ("admin", "auth", "contenttypes", "sessions", "messages")
    middleware = ("sessions.middleware.Session", "auth.middleware.Authentication", "messages.middleware.Message")
    processors = ["django.template.context_processors.request", "django.contrib.auth.context_processors.auth"]
    engine = "django.template.backends.django.DjangoTemplates"
    settings.configure(
        SECRET_KEY="placeholder",
        ROOT_URLCONF=__name__,
        ALLOWED_HOSTS=["*"],
        STATIC_URL="/static/",
        INSTALLED_APPS=[f"django.contrib.{name}" for name in contrib],
        MIDDLEWARE=[f"django.contrib.{name}Middleware" for name in middleware],
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
        TEMPLATES=[{"BACKEND": engine, "APP_DIRS": True, "OPTIONS": {"context_processors": processors}}],
    )
    django.setup()
    from django.contrib import admin
    from django.contrib.auth.models import User
    from django.core.handlers.wsgi import WSGIHandler
    from django.core.management import call_command
    from django.test import Client, RequestFactory
    from django.urls import path

    urlpatterns.extend([path("admin/", admin.site.urls), path("fail/", lambda _: list(User.objects.all())[ROWS])])
    call_command("migrate", verbosity=0)
    users = [User.objects.create(username=f"user{it}", is_staff=True, is_superuser=True) for it in range(ROWS)]
    client, factory, handler = Client(), RequestFactory(), WSGIHandler()
    client.force_login(users[0])
    factory.cookies = client.cookies

    def request(fails: bool) -> None:
        def check(status: str, *_: object) -> None:
            if status[0] != ("5" if fails else "2"):
                sys.exit(f"Django answered {status}")

        list(handler(factory.get("/fail/" if fails else "/admin/auth/user/").environ, check))

    return request


def fastapi_list() -> Request:
    """A list of rows through SQLAlchemy and a response model."""
    import httpx
    from fastapi import FastAPI
    from pydantic import BaseModel
    from sqlalchemy import StaticPool, create_engine, orm, select

    class Base(orm.DeclarativeBase):
        pass

    class Book(Base):
        __tablename__ = "books"
        id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
        title: orm.Mapped[str]

    class Shown(BaseModel):
        id: int
        title: str

    engine, app = create_engine("sqlite://", poolclass=StaticPool), FastAPI()
    Base.metadata.create_all(engine)
    with orm.Session(engine) as session, session.begin():
        session.add_all(Book(title=f"Book {it}") for it in range(ROWS))

    @app.get("/books", response_model=list[Shown])
    async def books(fails: bool) -> list[Book]:
        with orm.Session(engine) as session:
            found = list(session.scalars(select(Book)))
            return [found[ROWS]] if fails else found

    client, loop = httpx.AsyncClient(transport=httpx.ASGITransport(app)), asyncio.new_event_loop()

    def request(fails: bool) -> None:
        with suppress(IndexError):
            loop.run_until_complete(client.get(f"http://shop/books?fails={fails}")).raise_for_status()

    return request
