//! State that no local shows, and without which a request turns off before the crash.

use super::story::{SERVICE, Story};

const DESK: &str = r#"
import base64, os, redis
from datetime import date
from flask import Flask, abort, request, session
from flask_sqlalchemy import SQLAlchemy
from pydantic import BaseModel

app = Flask(__name__)
app.config.update(SQLALCHEMY_DATABASE_URI="sqlite://", SECRET_KEY="s", HOOK_KEY=os.environ.get("HOOK_KEY", ""))
db = SQLAlchemy(app)
cache = redis.Redis(host="cache.invalid")

class Clerk(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    joined_on = db.Column(db.Date, nullable=False)
    is_head = db.Column(db.Boolean, default=False)
    boss_id = db.Column(db.ForeignKey("clerk.id"))
    boss = db.relationship("Clerk", remote_side=id)

class Fine(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    clerk_id = db.Column(db.ForeignKey("clerk.id"))
    kind = db.Column(db.String(9), nullable=False)
    owed = db.Column(db.Integer, nullable=False)
    paid = db.Column(db.Integer, nullable=False)
    year = db.Column(db.Integer, nullable=False)
    month = db.Column(db.Integer, nullable=False)
    days = db.Column(db.Integer)

    @property
    def due(self):
        return self.owed - self.paid

class Lateness:
    kind = "late"

    def apply(self, fine):
        if fine.kind == self.kind:
            return fine.days * 2

class Basket(BaseModel):
    fine_id: int

def clerk():
    return db.session.get(Clerk, session.get("clerk_id", 0)) or abort(401)

@app.post("/fines/<int:number>")
def collect(number):
    fine = db.get_or_404(Fine, number)
    if fine.clerk_id != clerk().id:
        abort(403)
    if fine.due > 0:
        Lateness().apply(fine)
    head = clerk()
    while not head.is_head:
        head = head.boss
    return ""

@app.get("/fines/<int:number>/pace")
def pace(number):
    fine = db.get_or_404(Fine, number)
    first = date(fine.year, fine.month, 1)
    clerk = Clerk.query.filter(Clerk.is_head).one()
    start = max(first, clerk.joined_on)
    return str(1 / (start - first.replace(day=20)).days)

def basket_of(person):
    return Basket.model_validate_json(cache.get(f"basket:{person.id}"))

@app.post("/pay")
def pay():
    basket = basket_of(clerk())
    if basket.fine_id not in {fine.id for fine in Fine.query.all()}:
        abort(409)
    return str(1 / request.json["parts"])

@app.post("/hook")
def hook():
    if not app.config["HOOK_KEY"] or request.headers["X-Hook-Key"] != app.config["HOOK_KEY"]:
        abort(403)
    return str(1 / request.json["parts"])

@app.post("/login")
def login():
    shown = request.headers["Authorization"]
    name, word = base64.b64decode(shown.removeprefix("Basic ")).decode().split(":")
    return name
"#;

async fn crash(steps: &str) -> Story {
    let start = "os.environ['HOOK_KEY'] = 'k9Lm277aQp01'
import desk, fakeredis\nfrom desk import *\napp.app_context().push()\ndb.create_all()
db.session.add(Clerk(id=4, joined_on=date(2023, 5, 20), is_head=True))
db.session.add(Fine(id=9, clerk_id=4, kind='late', owed=5, paid=0, year=2023, month=5))\ndb.session.commit()
desk.cache = fakeredis.FakeRedis()\ndesk.cache.set('basket:4', '{\"fine_id\": 9}')\nclient = app.test_client()
with client.session_transaction() as signed_in:\n    signed_in['clerk_id'] = 4\n";
    Story::of(SERVICE, &[("desk.py", DESK)], &format!("{start}{steps}")).await
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_are_varied_by_what_the_missed_branch_reads_and_not_by_a_later_error() {
    let test = crash("client.post('/fines/9')")
        .await
        .goes_green("fine.days * 2", "(fine.days or 0) * 2")
        .await;

    assert_eq!(test.entry_point, "POST /fines/9");
    assert!(
        test.test_source.contains("session_transaction"),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn recorded_dates_give_a_row_its_period_and_the_larger_argument_of_max() {
    let test = crash("client.get('/fines/9/pace')")
        .await
        .goes_green("day=20)).days", "day=21)).days")
        .await;

    assert!(
        test.test_source.contains("joined_on=date(2023, 5, 20)"),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_model_is_stored_as_json_again_and_the_row_that_it_names_gets_its_key() {
    let story = crash("client.post('/pay', json={'parts': 0})").await;

    story
        .goes_green("abort(409)\n", "abort(409)\n    return ''\n")
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_s_credentials_are_supplied_anew() {
    let story =
        crash("client.post('/hook', json={'parts': 0}, headers={'X-Hook-Key': 'k9Lm277aQp01'})")
            .await;
    let test = story
        .goes_green(
            "HOOK_KEY\"]:\n        abort(403)\n",
            "HOOK_KEY\"]:\n        abort(403)\n    return ''\n",
        )
        .await;
    assert!(
        !test.test_source.contains("k9Lm277aQp01"),
        "{}",
        test.test_source
    );

    let mut story = crash("client.post('/login', auth=('desk', 'oak:elm'))").await;
    story.innermost()["vars"]["shown"] = "[Filtered]".into();
    story
        .goes_green(r#".split(":")"#, r#".split(":", 1)"#)
        .await;
}
