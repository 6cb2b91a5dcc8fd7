//! The searches that the quick tier replays, made with the real probe.

use super::story::{SERVICE, Story};

const ROWS: &str = r#"
from flask import Flask
from flask_sqlalchemy import SQLAlchemy

app = Flask(__name__)
app.config["SQLALCHEMY_DATABASE_URI"] = "sqlite://"
db = SQLAlchemy(app)

class Book(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    slug = db.Column(db.String, unique=True, nullable=False)
    pages = db.Column(db.Integer)

@app.get("/books/<slug>/hours")
def hours(slug):
    book = db.first_or_404(db.select(Book).filter_by(slug=slug))
    return {"hours": book.pages / 40}
"#;

const REPLY: &str = r#"
import stripe

def reader_s_city(customer_id):
    customer = stripe.Customer.retrieve(customer_id)
    return customer.address.city
"#;

#[tokio::test(flavor = "multi_thread")]
async fn recorded_function() {
    let source = "def fine(loan, rate):\n    return loan['late_days'] * rate\n";
    let story = Story::plain(source, "fine({'book': 'Emma', 'late_days': None}, 2)").await;
    story.check_recording("function").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn recorded_rows() {
    let trigger = "from app import *\nwith app.app_context():\n    db.create_all()\n    db.session.add(Book(slug='emma'))\n    db.session.commit()\napp.test_client().get('/books/emma/hours')";
    let story = Story::of(SERVICE, &[("app.py", ROWS)], trigger).await;
    story.check_recording("rows").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn recorded_reply_through_stripe_s_client_with_no_key() {
    let trigger = r#"from app import *
stripe.api_key = "placeholder"
stripe.api_base = serve(200, '{"id": "cus_7", "object": "customer", "address": null}')
reader_s_city("cus_7")"#;
    let story = Story::of(SERVICE, &[("app.py", REPLY)], trigger).await;
    story.check_recording("reply").await;

    let test = story
        .goes_green(
            "customer.address.city",
            "customer.address and customer.address.city",
        )
        .await;
    assert!(
        test.test_source.contains("stripe.api_key"),
        "{}",
        test.test_source
    );
}
