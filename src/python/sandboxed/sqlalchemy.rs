//! Flask, Celery and FastAPI on SQLAlchemy.

use super::story::{SERVICE, Story};
use crate::model::finding::RefusalCode;

const FLASK: &str = r#"
import os
from celery import Celery
from flask import Flask, request
from flask_sqlalchemy import SQLAlchemy

app = Flask(__name__)
app.config["SQLALCHEMY_DATABASE_URI"] = os.environ["DATABASE_URL"]
db = SQLAlchemy(app)
jobs = Celery(broker="memory://")

class Reader(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    card = db.Column(db.String(20), nullable=False)
    credit = db.Column(db.Integer)

class Ticket(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    number = db.Column(db.Integer, unique=True, nullable=False)

def next_number():
    return (db.session.query(db.func.max(Ticket.number)).scalar() or 0) + 1

@app.post("/tickets")
def take_ticket():
    db.session.add(Ticket(number=next_number()))
    db.session.commit()
    return ""

@app.post("/visits")
def visit():
    reader = Reader.query.filter_by(card=request.json["card"]).one()
    charge.delay(reader.id, 1)
    return ""

@jobs.task(name="desk.retire")
def retire_reader(reader_id):
    with app.app_context():
        retire(db.session.get(Reader, reader_id))

def retire(reader):
    if reader.card != "active":
        return
    reader.card = "retired"
    try:
        reader.credit += 1
    except TypeError:
        app.logger.exception("no credit")

@jobs.task(bind=True)
def charge(self, reader_id, cents):
    with app.app_context():
        reader = db.session.get(Reader, reader_id)
        reader.credit -= cents
"#;

async fn flask_crash(steps: &str) -> Story {
    let start = "os.environ['DATABASE_URL'] = 'sqlite://'\nimport desk\nfrom desk import *\napp.app_context().push()\ndb.create_all()\n";
    Story::of(SERVICE, &[("desk.py", FLASK)], &format!("{start}{steps}")).await
}

#[tokio::test(flavor = "multi_thread")]
async fn two_rows_where_one_is_expected_and_a_task_sent_past_the_crash() {
    let story = flask_crash("db.session.add_all([Reader(card='c4'), Reader(card='c4')])\napp.test_client().post('/visits', json={'card': 'c4'})").await;

    let test = story.goes_green(".one()", ".first()").await;

    assert_eq!(
        test.test_source.matches("Reader(").count(),
        2,
        "{}",
        test.test_source
    );
    assert!(
        test.test_source.contains("send_task"),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrubbed_entry_among_plain_data_is_no_row_though_named_like_a_model() {
    let export = "def export(entry):\n    reader = Reader.query.first()
    return entry['reader'].__class__, reader.card, 1 / entry['visits']\n";
    let trigger =
        "os.environ['DATABASE_URL'] = 'sqlite://'\nfrom desk import *\napp.app_context().push()
db.create_all()\ndb.session.add(Reader(card='b2'))\nexport({'reader': 'c4', 'visits': 0})";
    let story = Story::of(
        SERVICE,
        &[("desk.py", &format!("{FLASK}{export}"))],
        trigger,
    )
    .await;

    let test = story
        .with_text_scrubbed("c4")
        .goes_green("/ entry['visits']", "/ (entry['visits'] or 1)")
        .await;

    assert!(
        test.test_source.contains(r#""reader": "example""#),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrubbed_argument_that_is_named_like_a_model_may_be_text() {
    let split = "def branch_of(ticket):\n    branch, number = ticket.split('.')\n    return branch, Ticket.query.count()\n";
    let trigger =
        "os.environ['DATABASE_URL'] = 'sqlite://'\nfrom desk import *\nbranch_of('north.17.b')";
    let mut story = Story::of(SERVICE, &[("desk.py", &format!("{FLASK}{split}"))], trigger).await;
    story.innermost()["vars"]["ticket"] = "[Filtered]".into();

    let test = story.goes_green("split('.')", "split('.', 1)").await;

    assert!(
        !test.test_source.contains("Ticket("),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_task_s_test_leaves_the_developer_s_database_and_other_tests_alone() {
    let story =
        flask_crash("db.session.add(Reader(id=4, card='c4'))\ndb.session.commit()\ncharge(4, 30)")
            .await;
    let test = story
        .goes_green(
            "reader.credit -= cents",
            "reader.credit = (reader.credit or 0) - cents",
        )
        .await;

    let later = "import os, desk\ndef test_later():\n    with desk.app.app_context():\n        assert desk.db.engine.url.database == '/tmp/mine.db'\n    assert not os.path.exists('/tmp/mine.db')\n";
    let suite = story
        .with_file(&test.test_path, &test.test_source)
        .with_file("tests/test_z.py", later);
    let run = "import os, pytest\nos.environ['DATABASE_URL'] = 'sqlite:////tmp/mine.db'\nimport flask\nflask.Flask.auto_find_instance_path = lambda _: '/tmp'\npytest.main(['-q', '-p', 'no:cacheprovider', 'tests'])";
    let exit = suite.python(&["-c", run]).await;

    assert!(
        exit.stdout.contains("1 failed, 1 passed") && exit.stdout.contains("TypeError"),
        "{}",
        exit.stdout
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_race_is_refused_as_one() {
    let story = flask_crash("db.session.add(Ticket(number=8))\ndb.session.commit()\ndesk.next_number = lambda: 8\napp.test_client().post('/tickets')").await;

    assert_eq!(story.refusal().await.code, RefusalCode::RaceOrOutage);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_logged_error_is_entered_by_its_task_s_name_with_the_row_as_it_was_stored() {
    let story =
        flask_crash("db.session.add(Reader(id=4, card='active'))\ndb.session.commit()\nretire_reader.apply([4])").await;

    let test = story
        .goes_green("reader.credit += 1", "reader.credit = 1")
        .await;

    assert_eq!(test.entry_point, "task retire_reader");
}

const FASTAPI: &str = r#"
from typing import Optional
from fastapi import Depends, FastAPI, Header, HTTPException
from sqlalchemy import ForeignKey, UniqueConstraint
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

engine = create_async_engine("sqlite+aiosqlite://")
Session = async_sessionmaker(engine, expire_on_commit=False)
app = FastAPI()

class Base(DeclarativeBase):
    pass

class Reader(Base):
    __tablename__ = "readers"
    id: Mapped[int] = mapped_column(primary_key=True)

class Hold(Base):
    __tablename__ = "holds"
    __table_args__ = (UniqueConstraint("reader_id", "isbn", name="one_hold"),)
    id: Mapped[int] = mapped_column(primary_key=True)
    reader_id: Mapped[int] = mapped_column(ForeignKey("readers.id"))
    isbn: Mapped[str]

async def current_reader(authorization: str = Header("")) -> Reader:
    if sum(authorization.encode()) != 294:
        raise HTTPException(401)
    return Reader(id=4)

@app.post("/holds/{isbn}")
async def hold(isbn: str, reader: Reader = Depends(current_reader)):
    async with Session() as session:
        session.add(Hold(reader_id=reader.id, isbn=isbn))
        await session.commit()
"#;

#[tokio::test(flavor = "multi_thread")]
async fn an_async_request_meets_a_duplicate_in_whichever_driver_s_words() {
    let trigger = "
import asyncio, httpx
from api import *
async def main():
    async with engine.begin() as connection:
        await connection.run_sync(Base.metadata.create_all)
    client = httpx.AsyncClient(transport=httpx.ASGITransport(app=app), base_url='http://desk.invalid', headers={'Authorization': 'abc'})
    for _ in range(2):
        await client.post('/holds/b7')
asyncio.run(main())";
    let mut story = Story::of(SERVICE, &[("api.py", FASTAPI)], trigger).await;
    story.exception()["value"] = "(sqlalchemy.dialects.postgresql.asyncpg.IntegrityError) <class 'asyncpg.exceptions.UniqueViolationError'>: \
        duplicate key value violates unique constraint \"one_hold\"\nDETAIL:  Key (reader_id, isbn)=(4, b7) already exists.\n[SQL: INSERT INTO holds]"
        .into();

    let test = story
        .goes_green("await session.commit()", "await session.rollback()")
        .await;

    assert_eq!(test.entry_point, "POST /holds/b7");
    assert!(
        test.test_source.contains("dependency_overrides"),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_child_row_is_varied_until_it_passes_the_check_that_guards_a_deletion() {
    let shelves = "class Shelf(db.Model):\n    id = db.Column(db.Integer, primary_key=True)
    copies = db.relationship('Copy')\nclass Copy(db.Model):\n    id = db.Column(db.Integer, primary_key=True)
    shelf_id = db.Column(db.ForeignKey('shelf.id'), nullable=False)\n    is_lost = db.Column(db.Boolean, default=False)
@app.delete('/shelves/<int:number>')\ndef remove(number):\n    shelf = db.get_or_404(Shelf, number)
    if any(not copy.is_lost for copy in shelf.copies):\n        return '', 409
    db.session.delete(shelf)\n    db.session.commit()\n    return ''\n";
    let trigger = "os.environ['DATABASE_URL'] = 'sqlite://'\nfrom desk import *\napp.app_context().push()
db.create_all()\ndb.session.add(Shelf(id=3, copies=[Copy(is_lost=True)]))\napp.test_client().delete('/shelves/3')";
    let story = Story::of(
        SERVICE,
        &[("desk.py", &format!("{FLASK}{shelves}"))],
        trigger,
    )
    .await;

    story
        .goes_green(
            "any(not copy.is_lost for copy in shelf.copies)",
            "shelf.copies",
        )
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_factory_gets_the_settings_that_only_a_deployment_has() {
    let source = r#"
import requests
from flask import Flask, current_app, request
from flask_sqlalchemy import SQLAlchemy

db = SQLAlchemy()

class Branch(db.Model):
    id = db.Column(db.Integer, primary_key=True)

def is_near():
    place = requests.get(current_app.config["MAPS_URL"] + "/place").json()
    north, east = place["north"], place["east"]
    return north - 1 + east < 9

def fee():
    if not is_near():
        return ""
    return str(30 / request.json["parts"])

def create_app(overrides=None):
    app = Flask(__name__)
    app.config.update(overrides or {})
    db.init_app(app)
    app.add_url_rule("/fee", view_func=fee, methods=["POST"])
    return app
"#;
    let trigger = r#"import desk
settings = {'SQLALCHEMY_DATABASE_URI': 'sqlite://', 'MAPS_URL': serve(200, '{"north": 3, "east": 4}')}
desk.create_app(settings).test_client().post('/fee', json={'parts': 0})"#;
    let story = Story::of(SERVICE, &[("desk.py", source)], trigger).await;

    assert_eq!(
        story
            .goes_green(
                r#"request.json["parts"]"#,
                r#"(request.json["parts"] or 1)"#
            )
            .await
            .entry_point,
        "POST /fee"
    );
}
