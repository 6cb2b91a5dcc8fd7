//! Objects of which the event shows only an address.

use super::story::{PLAIN, Story};

const DESK: &str = r#"
from enum import Enum

class Kind(Enum):
    BOOK = 1
    MAP = 2
    FILM = 3

DAYS = {Kind.BOOK: 21, Kind.MAP: 7}

class Item:
    def __init__(self, kind, bought):
        self.kind, self.year = kind, bought.year
        self.shelf = 1
        self.rules = {"rounds": False}

    def place(self):
        return "%d" % self.shelf

    def pages(self, read):
        if self.rules["rounds"]:
            return round(read)

class Reader:
    def __init__(self, name, items=()):
        self.items = items

def days(reader):
    return [DAYS[item.kind] for item in reader.items]
"#;

const TESTS: &str = r#"
from datetime import date

from desk import Item, Kind, Reader


def test_reader():
    assert Reader("Ada", [Item(Kind.BOOK, date(2020, 1, 1))]).items
"#;

async fn crash(steps: &str) -> Story {
    let trigger = format!(
        "from test_desk import *\nimport desk\nitem = Item(Kind.FILM, date.today())\n{steps}"
    );
    Story::of(
        PLAIN,
        &[("desk.py", DESK), ("test_desk.py", TESTS)],
        &trigger,
    )
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn an_object_is_made_as_the_tests_make_it_with_the_member_that_the_message_names() {
    let story = crash("desk.days(Reader('Grace', [item]))").await;

    story
        .goes_green_by(
            "Kind.MAP: 7",
            "Kind.FILM: 7",
            "Item(Kind.FILM, date(2020, 1, 1))",
        )
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_entry_is_set_in_a_dict_that_the_constructor_filled() {
    let story = crash("item.rules['rounds'] = True\nitem.pages(None)").await;

    story
        .goes_green_by(
            "round(read)",
            "round(read or 0)",
            r#".rules["rounds"] = True"#,
        )
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_attribute_that_no_argument_sets_is_unset_on_a_whole_object() {
    let story = crash("item.shelf = None\nitem.place()").await;

    story
        .goes_green_by(
            "% self.shelf",
            "% (self.shelf or 0)",
            "1))\n    item.shelf = None",
        )
        .await;
}
