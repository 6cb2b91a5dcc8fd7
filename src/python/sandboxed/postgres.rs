//! Crashes recorded from real Postgres drivers, and projects whose own tests need the server.

use super::story::Story;
use crate::model::finding::RefusalCode;

pub const PACKAGES: &str =
    "pytest==8.4.2\npytest-django==4.11.1\nsentry-sdk==2.78.0\ndjango==4.2.25\nsqlalchemy==2.0.43
psycopg[binary]==3.2.10\npsycopg2-binary==2.9.10\npg8000==1.31.5\nasyncpg==0.30.0\ngreenlet==3.2.4\nflask==3.1.2
flask-sqlalchemy==3.1.1\nfastapi==0.118.0\nhttpx==0.28.1\n";
const ADDRESS: &str = "postgresql+psycopg://desk:secret@db/desk";

const DJANGO: &[(&str, &str)] = &[
    ("library/__init__.py", ""),
    (
        "pytest.ini",
        "[pytest]\nDJANGO_SETTINGS_MODULE = library.settings\n",
    ),
    (
        "library/settings.py",
        r#"
INSTALLED_APPS = ["library"]
DATABASES = {"default": {"ENGINE": "django.db.backends.postgresql", "HOST": "db", "USER": "desk", "NAME": "desk"}}
"#,
    ),
    (
        "library/models.py",
        r#"
from django.contrib.postgres.fields import ArrayField
from django.db import models

class Book(models.Model):
    isbn = models.CharField(max_length=13, unique=True)
    authors = ArrayField(models.TextField(), default=list)

def first_author(isbn):
    return Book.objects.get(isbn=isbn).authors[0]
"#,
    ),
];

#[tokio::test(flavor = "multi_thread")]
async fn django_models_that_need_postgres_get_one() {
    let trigger = "
os.environ['DJANGO_SETTINGS_MODULE'] = 'library.settings'
import django
django.setup()
from django.core.management import call_command
from library.models import *
call_command('migrate', run_syncdb=True, verbosity=0)
Book.objects.create(isbn='b7')
first_author('b7')";

    let test = Story::of(PACKAGES, DJANGO, trigger)
        .await
        .goes_green("authors[0]", "authors[:1]")
        .await;

    assert!(
        test.test_source
            .contains(r#"Book.objects.create(isbn="b7")"#),
        "{}",
        test.test_source
    );
}

const MODELS: &str = r#"
from sqlalchemy import ARRAY, Column, ForeignKey, Integer, String
from sqlalchemy.orm import declarative_base

Base = declarative_base()

class Shelf(Base):
    __tablename__ = "shelves"
    id = Column(Integer, primary_key=True)
    topics = Column(ARRAY(String))

class Book(Base):
    __tablename__ = "books"
    id = Column(Integer, primary_key=True)
    shelf_id = Column(ForeignKey("shelves.id"), nullable=False)
    isbn = Column(String, unique=True, nullable=False)

def shelve(session, shelf_id, isbn):
    session.add(Book(shelf_id=shelf_id, isbn=isbn))
    session.commit()
"#;

const CONFTEST: &str = r#"
import pytest
from sqlalchemy import create_engine
from sqlalchemy.orm import Session
from desk import Base

@pytest.fixture
def db_session():
    engine = create_engine("ADDRESS")
    Base.metadata.create_all(engine)
    with Session(engine) as session:
        yield session
    Base.metadata.drop_all(engine)
"#;

#[tokio::test(flavor = "multi_thread")]
async fn psycopg_s_duplicate_is_met_on_the_project_s_own_database_or_else_on_sqlite() {
    let trigger = format!(
        "from desk import *\nimport sqlalchemy.orm\nengine = sqlalchemy.create_engine('{ADDRESS}')
Base.metadata.create_all(engine)\nsession = sqlalchemy.orm.Session(engine)\nsession.add(Shelf(id=3))\nsession.commit()
shelve(session, 3, 'b7')\nshelve(session, 3, 'b7')"
    );
    let conftest = CONFTEST.replace("ADDRESS", ADDRESS);
    let mut story = Story::of(
        PACKAGES,
        &[("desk.py", MODELS), ("tests/conftest.py", &conftest)],
        &trigger,
    )
    .await;
    assert!(
        story.exception()["value"]
            .as_str()
            .unwrap()
            .contains("psycopg.errors.UniqueViolation")
    );

    let test = story
        .goes_green("session.commit()", "session.rollback()")
        .await;
    assert!(
        test.test_source.contains("db_session") && !test.test_source.contains("sqlite"),
        "{}",
        test.test_source
    );

    let test = story
        .with_file("tests/conftest.py", "")
        .goes_green("session.commit()", "session.rollback()")
        .await;
    assert!(
        test.test_source.contains("sqlite://"),
        "{}",
        test.test_source
    );
}

fn workflow(url: &str) -> String {
    format!(
        "jobs:\n  test:\n    services: {{store: {{image: postgres}}}}\n    env: {{DATABASE_URL: '{url}'}}
    steps: [{{run: pytest}}]"
    )
}

const FROM_VARIABLE: &str = r#"
import os
from urllib.parse import urlsplit

INSTALLED_APPS, ROOT_URLCONF, SECRET_KEY, ALLOWED_HOSTS = ["library"], "library.views", "x", ["*"]
url = urlsplit(os.environ["DATABASE_URL"])
ENGINE = "django.db.backends." + url.scheme
DATABASES = {"default": {"ENGINE": ENGINE, "HOST": url.hostname, "PORT": url.port, "USER": "desk", "NAME": "desk"}}
"#;

const SHELVES: &str = r#"
from django.db import models

class Shelf(models.Model):
    title = models.CharField(max_length=15)
"#;

const COPYING: &str = r#"
from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path
from library.models import Shelf

def copy(request, pk):
    Shelf.objects.create(title=f"{get_object_or_404(Shelf, pk=pk).title} again")
    return HttpResponse()

urlpatterns = [path("shelves/<int:pk>/copy", copy)]
"#;

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_that_only_postgres_has_runs_on_ci_s_server_and_says_so_elsewhere() {
    let trigger = "
os.environ['DJANGO_SETTINGS_MODULE'] = 'library.settings'
import django, django.test
django.setup()
django.core.management.call_command('migrate', run_syncdb=True, verbosity=0)
from library.models import *
Shelf.objects.create(title='Sea stories')
django.test.Client().post('/shelves/1/copy')";
    let workflow = workflow("postgresql://store:6543/desk");
    let files = [
        DJANGO[0],
        DJANGO[1],
        ("library/settings.py", FROM_VARIABLE),
        ("library/models.py", SHELVES),
        ("library/views.py", COPYING),
        ("tests/test_nothing.py", "def test_nothing(db):\n    pass\n"),
        (".github/workflows/ci.yml", &workflow),
    ];
    let story = Story::of(PACKAGES, &files, trigger).await;

    let falling_back = story.changed(
        r#"os.environ["DATABASE_URL"]"#,
        r#"os.getenv("DATABASE_URL", "sqlite3://")"#,
    );
    let falling_back =
        falling_back.changed("ENGINE = ", "# Or django.db.backends.sqlite3.\nENGINE = ");
    let test = falling_back.reproduce().await.unwrap();
    let source = &test.test_source;
    assert!(
        source.contains("title=") && source.contains("/shelves/{shelf.pk}/copy"),
        "{source}"
    );
    assert!(!source.contains("id="), "{source}");
    assert!(
        test.cause
            .as_ref()
            .unwrap()
            .contains("skips itself unless `DATABASE_URL`")
    );
    assert!(
        falling_back
            .pytest(&test)
            .await
            .stdout
            .contains("1 skipped")
    );
    assert!(
        story
            .changed(" again", "")
            .pytest(&test)
            .await
            .stdout
            .contains("1 passed")
    );

    let on_sqlite = story.changed(
        r#""django.db.backends." + url.scheme"#,
        r#""django.db.backends.sqlite3""#,
    );
    assert_eq!(
        on_sqlite.refusal().await.code,
        RefusalCode::NeedsOtherDatabase
    );
}

const LOANS: &str = r#"
import os
from fastapi import FastAPI
from sqlalchemy import Column, ForeignKey, Integer, String
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import declarative_base

app, Base = FastAPI(), declarative_base()
engine = create_async_engine(os.environ["DATABASE_URL"])
Sessions = async_sessionmaker(engine)

class Reader(Base):
    __tablename__ = "readers"
    id = Column(Integer, primary_key=True)

class Loan(Base):
    __tablename__ = "loans"
    id = Column(Integer, primary_key=True)
    reader_id = Column(ForeignKey("readers.id"), nullable=False)
    note = Column(String(8))

@app.post("/loans")
async def lend(body: dict):
    async with Sessions() as session:
        session.add(Loan(reader_id=body["reader_id"], note=body["note"]))
        await session.commit()
"#;

#[tokio::test(flavor = "multi_thread")]
async fn asyncpg_gets_a_database_of_its_own_with_the_parent_that_the_fix_needs() {
    let trigger = "
import asyncio, httpx
from desk import *
async def main():
    async with engine.begin() as connection:
        await connection.run_sync(Base.metadata.create_all)
    client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url='http://desk')
    await client.post('/loans', json={'reader_id': 1, 'note': 'until the spring'})
asyncio.run(main())";
    let workflow = workflow("postgresql+asyncpg://desk@localhost/desk");
    let files = [
        ("desk.py", LOANS),
        ("tests/conftest.py", "import desk\n"),
        (".github/workflows/ci.yml", &workflow),
    ];

    let test = Story::of(PACKAGES, &files, trigger)
        .await
        .goes_green(r#"body["note"]"#, r#"body["note"][:8]"#)
        .await;

    assert!(
        test.test_source.contains(r#""reader_id": reader_id"#),
        "{}",
        test.test_source
    );
}

const FINES: &str = r#"
import os
from flask import Flask
from flask_sqlalchemy import SQLAlchemy

app = Flask(__name__)
app.config["SQLALCHEMY_DATABASE_URI"] = os.environ["DATABASE_URL"]
db = SQLAlchemy(app)

class Fine(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    cents = db.Column(db.SmallInteger, default=0)

@app.post("/fines/<int:fine_id>/raise")
def raise_fine(fine_id):
    fine = db.get_or_404(Fine, fine_id)
    fine.cents = Fine.cents + 500
    db.session.commit()
    return ""
"#;

#[tokio::test(flavor = "multi_thread")]
async fn flask_sqlalchemy_gets_postgres_from_an_example_env_file_with_any_driver() {
    let trigger = "
from desk import *
with app.app_context():
    db.create_all()
    db.session.add(Fine(cents=32500))
    db.session.commit()
app.test_client().post('/fines/1/raise')";
    for driver in ["pg8000", "psycopg2"] {
        let example = format!("DATABASE_URL=postgresql+{driver}://desk@localhost:6543/desk\n");
        let files = [
            ("desk.py", FINES),
            ("tests/conftest.py", "import desk\n"),
            (".env.example", &example),
        ];

        let test = Story::of(PACKAGES, &files, trigger)
            .await
            .goes_green("db.SmallInteger", "db.Integer")
            .await;

        assert!(
            test.test_source.contains("/fines/{fine_id}/raise"),
            "{}",
            test.test_source
        );
    }
}
