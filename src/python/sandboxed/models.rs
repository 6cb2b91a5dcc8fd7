//! Rows that no plain call of a model can make.

use super::story::{SERVICE, Story};

const DESK: &str = r#"
from flask import Flask
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy.orm import validates

app = Flask(__name__)
app.config["SQLALCHEMY_DATABASE_URI"] = "sqlite://"
db = SQLAlchemy(app)
shelved = db.Table("shelved", db.Column("shelf_id", db.ForeignKey("shelf.id")), db.Column("book_id", db.ForeignKey("book.id")))

class Book(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    isbn = db.Column(db.String, nullable=False)
    pages = db.Column(db.Integer)

    @validates("isbn")
    def check(self, _, isbn):
        assert isbn.isdigit() and len(isbn) == 13
        return isbn

class Shelf(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    hours = db.Column(db.JSON, default=dict)
    books = db.relationship(Book, secondary=shelved)

@app.get("/shelves/<int:number>/width")
def width(number):
    return str(sum(book.pages / 200 for book in db.get_or_404(Shelf, number).books))

@app.get("/shelves/<int:number>/open/<day>")
def opens(number, day):
    shelf = db.get_or_404(Shelf, number)
    for span in shelf.hours.get(day, []):
        start, end = span.split("-")
    return ""
"#;

async fn crash(path: &str) -> Story {
    let trigger = format!(
        "from desk import *\nwith app.app_context():\n    db.create_all()
    db.session.add(Shelf(id=4, hours={{'mon': ['closed']}}, books=[Book(isbn='9' * 13)]))
    db.session.commit()\napp.test_client().get('/shelves/4/{path}')"
    );
    Story::of(SERVICE, &[("desk.py", DESK)], &trigger).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_that_its_model_turns_down_is_inserted_and_linked_through_a_bare_table() {
    let story = crash("width").await;

    story
        .goes_green_by("book.pages /", "(book.pages or 0) /", "insert(shelved)")
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_json_column_gets_the_list_at_whose_item_the_loop_crashed() {
    let story = crash("open/mon").await;

    story
        .goes_green_by("start, end = span", "start, *end = span", "hours={")
        .await;
}
