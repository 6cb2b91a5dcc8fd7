//! Values, objects and every kind of frame.

use super::story::{PLAIN, Story};
use crate::model::finding::Origin;

#[tokio::test(flavor = "multi_thread")]
async fn a_function_gets_a_short_test_a_cause_and_the_same_bytes_again() {
    let source = "
from datetime import date
from decimal import Decimal

def late_fee(loan, rate, notify=False):
    return loan['days'] * rate
";
    let mut story = Story::plain(
        source,
        "late_fee({'days': None, 'due': date(2024, 2, 29)}, Decimal('0.25'), notify=True)",
    )
    .await;
    story.event["event_id"] = "0a1b2c3d".repeat(4).into();

    let test = story
        .goes_green("loan['days'] *", "(loan['days'] or 0) *")
        .await;

    let expected = r#"# Written by crashcase. Of production's values it keeps only the cause.
"""Reproduces TypeError in app.py, line 5."""

from decimal import Decimal

from app import late_fee


def test_late_fee_without_days():
    late_fee({"days": None}, Decimal("0.50"))
    # No assertion: not raising is all that any fix must do.
"#;
    assert_eq!(test.test_source, expected);
    assert_eq!(test.test_path, "tests/test_0a1b2c3d_late_fee.py");
    assert_eq!(
        test.cause.as_deref(),
        Some("Crashes when `loan.days` is `None`; passes when it is `1`.")
    );
    assert_eq!(
        test.observations
            .iter()
            .map(|seen| (seen.hash_seed, seen.exit_code))
            .collect::<Vec<_>>(),
        [(1, 1), (2, 1)]
    );
    assert!(
        story
            .pytest(&test)
            .await
            .stdout
            .contains("app.py:5: TypeError")
    );
    assert_eq!(story.reproduce().await.unwrap().test_source, expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_opaque_object_is_rebuilt_from_the_frames_and_the_message() {
    let source = "
class Shelf:
    def __init__(self, room, label):
        self.room, self.label = room, label

class Book:
    def __init__(self, title, shelf):
        self.title, self.shelf = title, shelf

    @property
    def place(self):
        title = self.title
        return f'{title}: {self.shelf.room}'
";
    let story = Story::plain(source, "Book('Middlemarch', None).place").await;

    let test = story
        .goes_green("{self.shelf.room}", "{self.shelf and self.shelf.room}")
        .await;

    assert!(
        test.test_source.contains(r#"Book("Sample", None)"#),
        "{}",
        test.test_source
    );
    assert_eq!((test.fidelity.agreeing, test.fidelity.recorded), (2, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_outermost_frame_is_tested_so_that_a_fix_in_the_caller_counts() {
    let source = "
import dataclasses, enum

class Kind(enum.Enum):
    ADULT = 1
    CHILD = 2

@dataclasses.dataclass
class Card:
    kind: Kind
    loans: str

def room_left(limit, taken):
    return limit - taken

def may_borrow(card):
    return room_left(3 if card.kind is Kind.CHILD else 9, card.loans) > 0
";
    let story = Story::plain(source, "may_borrow(Card(Kind.CHILD, '2'))").await;

    let test = story.goes_green("card.loans)", "int(card.loans))").await;

    assert_eq!(test.entry_point, "may_borrow");
    assert!(
        test.test_source.contains("Kind.CHILD"),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_overwritten_argument_is_taken_from_the_caller() {
    let source = "
def initials(name):
    name = [part for part in name.split(' ')]
    return ''.join(part[0] for part in name)

class Desk:
    def __init__(self):
        raise NotImplementedError

    def greet(self, written):
        self.visitors += 1
        return initials(written)
";
    let story = Story::plain(
        source,
        "desk = Desk.__new__(Desk)\ndesk.visitors = 0\ndesk.greet('two  spaces')",
    )
    .await;

    let test = story.goes_green("split(' ')", "split()").await;

    assert!(
        test.test_source.contains(r#""two  "#),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn async_generators_context_managers_closures_and_groups_are_driven() {
    let source = "
import asyncio, contextlib, functools

def logged(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)
    return wrapper

async def pages(total, size):
    for number in range(total // size):
        yield number

async def drain(source):
    return [page async for page in source]

@contextlib.contextmanager
def opened(hours):
    yield hours['sunday']

@logged
def by_year(books):
    return sorted(books, key=lambda book: book['year'])

def parse(text):
    try:
        return int(text)
    except ValueError as error:
        raise LookupError('no such shelf') from error
";
    let cases = [
        (
            "async def main():\n    async for _ in pages(10, 0): pass\nasyncio.run(main())",
            "total // size",
            "total // (size or 1)",
        ),
        (
            "with opened({'monday': 9}): pass",
            "hours['sunday']",
            "hours.get('sunday')",
        ),
        (
            "by_year([{'year': 1871}, {'title': 'Emma'}])",
            "book['year']",
            "book.get('year', 0)",
        ),
        ("parse('B7')", "int(text)", "int(text.lstrip('B'))"),
    ];
    for (trigger, old, new) in cases {
        Story::plain(source, trigger)
            .await
            .goes_green(old, new)
            .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_module_s_own_body_and_endless_recursion_are_reproduced() {
    let story = Story::of(
        PLAIN,
        &[(
            "limits.py",
            "LIMITS = {'adult': 9}\nCHILD = LIMITS['child']\n",
        )],
        "import limits",
    )
    .await;
    story
        .goes_green("LIMITS['child']", "LIMITS.get('child')")
        .await;

    let story = Story::plain(
        "def steps(n):\n    return 0 if n == 0 else 1 + steps(n - 2)\n",
        "steps(7)",
    )
    .await;
    story.goes_green("n == 0", "n <= 0").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrubbed_value_and_an_item_past_the_cut_are_made_up_and_marked() {
    let source = "
def holder(token):
    branch, number = token.split('.')
    return branch

def in_order(books):
    return sorted(books, key=lambda book: book['year'])[0]['year']
";
    let mut story = Story::plain(source, "holder('north.17.b')").await;
    story.innermost()["vars"]["token"] = "[Filtered]".into();
    let test = story.goes_green("split('.')", "split('.', 1)").await;
    assert!(
        test.test_source.contains("# made up: token") && !test.test_source.contains("north"),
        "{}",
        test.test_source
    );
    assert!(
        test.values
            .iter()
            .any(|value| value.name == "token" && value.origin == Origin::MadeUp)
    );

    let story = Story::plain(
        source,
        "in_order([{'year': 1800 + n} for n in range(14)] + [{'year': None}])",
    )
    .await;
    let test = story
        .goes_green("book: book['year']", "book: book['year'] or 0")
        .await;
    assert!(
        test.test_source.matches("\"year\"").count() == 2,
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_clock_is_stopped_where_the_crash_depends_on_it() {
    let source = "
from datetime import date

def due_date():
    today = date.today()
    return today.replace(month=today.month + 1)
";
    let trigger = "import app\nclass Then(date):\n    today = classmethod(lambda cls: date(2024, 1, 31))\napp.date = Then\ndue_date()";
    let mut story = Story::plain(source, trigger).await;
    story.event["timestamp"] = "2024-01-31T10:00:00Z".into();

    let test = story
        .goes_green("month=today.month + 1", "month=today.month + 1, day=1")
        .await;

    assert!(test.cause.unwrap().contains("2020, 1, 31"));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_application_in_site_packages_is_found_in_a_src_layout() {
    let files = [
        (
            "src/desk/fines.py",
            "def share(total, readers):\n    return total / len(readers)\n",
        ),
        ("src/desk/__init__.py", ""),
    ];
    let mut story = Story::of(PLAIN, &files, "from desk.fines import share\nshare(3, [])").await;
    story.innermost()["abs_path"] = "/venv/lib/python3.11/site-packages/desk/fines.py".into();
    story.innermost()["in_app"] = false.into();

    let test = story
        .goes_green("len(readers)", "(len(readers) or 1)")
        .await;

    assert!(
        test.command
            .starts_with("PYTHONPATH=src python -m pytest tests/"),
        "{}",
        test.command
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrubbed_text_is_put_together_from_its_pieces() {
    let source = "def shelf(token):\n    room, _, number = token.partition('.')\n    return {'north': 1}[room] / (len(number) - 3)\n";
    let mut story = Story::plain(source, "shelf('north.17b')").await;
    story.innermost()["vars"]["token"] = "[Filtered]".into();

    let test = story.goes_green("- 3", "+ 3").await;

    assert!(
        test.test_source.contains(r#"shelf("north."#),
        "{}",
        test.test_source
    );
}
