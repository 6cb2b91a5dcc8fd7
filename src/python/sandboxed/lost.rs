//! Inputs that the code overwrote or that Sentry scrubbed.

use super::story::{SERVICE, Story};

#[tokio::test(flavor = "multi_thread")]
async fn an_argument_that_was_parsed_in_place_is_given_as_text_again() {
    let source = "from datetime import date, datetime\nfrom uuid import UUID
def pace(loan, since, until):
    loan, since = UUID(loan), date.fromisoformat(since)
    until = datetime.strptime(until, '%d.%m.%Y').date()
    return 30 / (until - since).days\n";
    let story = Story::plain(
        source,
        "pace('9b1deb4d-3b7d-4bad-9bdd-2b0d7b3dcb6d', '2024-03-09', '09.03.2024')",
    )
    .await;

    let test = story
        .goes_green("(until - since).days", "((until - since).days or 1)")
        .await;

    assert!(
        test.test_source.contains(r#""2024-03-09", "09.03.2024""#),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_task_gets_what_its_message_held_for_an_argument_that_it_overwrote() {
    let source = "from celery import Celery\njobs = Celery(broker='memory://')
@jobs.task(autoretry_for=[OSError])\ndef share(readers):
    readers = [name for name in readers.split(',') if name.isalpha()]
    return 30 / len(readers)\n";
    let story = Story::of(
        SERVICE,
        &[("desk.py", source)],
        "import desk\ndesk.share.apply(['1,2'])",
    )
    .await;

    let test = story
        .goes_green("len(readers)", "(len(readers) or 1)")
        .await;

    assert!(
        test.test_source.contains(r#"share("1,2")"#),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrubbed_text_is_made_up_from_the_message_and_meets_a_value_that_no_local_kept() {
    let source =
        "import hmac, redis\ncache = redis.Redis(host='cache.invalid', decode_responses=True)
def admit(word):\n    return hmac.compare_digest(word, cache.get('word'))\n";
    let trigger = "import door, fakeredis\ndoor.cache = fakeredis.FakeRedis(decode_responses=True)
door.cache.set('word', 'oak')\ndoor.admit('\\xe9clair')";
    let mut story = Story::of(SERVICE, &[("door.py", source)], trigger).await;
    story.innermost()["vars"]["word"] = "[Filtered]".into();

    story
        .goes_green(
            "word, cache.get('word')",
            "word.encode(), cache.get('word').encode()",
        )
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrubbed_password_matches_the_row_s_hash() {
    let source = r#"
from flask import Flask, abort, request
from flask_sqlalchemy import SQLAlchemy
from werkzeug.security import check_password_hash

app = Flask(__name__)
app.config["SQLALCHEMY_DATABASE_URI"] = "sqlite://"
db = SQLAlchemy(app)

class Reader(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    password_hash = db.Column(db.Text, nullable=False)
    visits = db.Column(db.Integer)

@app.post("/readers/<int:number>/visits")
def enter(number):
    reader = db.get_or_404(Reader, number)
    if not check_password_hash(reader.password_hash, request.json["password"]):
        abort(400)
    return str(reader.visits + 1)
"#;
    let trigger = "from desk import *\nfrom werkzeug.security import *\napp.app_context().push()\ndb.create_all()
db.session.add(Reader(id=4, password_hash=generate_password_hash('oak')))
app.test_client().post('/readers/4/visits', json={'password': 'oak'})";
    let story = Story::of(SERVICE, &[("desk.py", source)], trigger).await;

    let test = story
        .goes_green("reader.visits + 1", "(reader.visits or 0) + 1")
        .await;

    assert!(
        test.test_source.contains("generate_password_hash("),
        "{}",
        test.test_source
    );
}
