//! Crashes that come with no locals, no request and no time.

use super::story::Story;
use crate::model::finding::Origin;

#[tokio::test(flavor = "multi_thread")]
async fn the_message_tells_what_a_value_was() {
    let source = "def title(raw):\n    return raw.decode().title()\n";
    let story = Story::plain(source, r"title(b'caf\xe9 noir')")
        .await
        .only_traceback();

    let test = story
        .goes_green("decode()", "decode(errors='replace')")
        .await;

    assert!(test.test_source.contains(r"\xe9"), "{}", test.test_source);
    assert!(
        test.values
            .iter()
            .all(|value| value.origin != Origin::Recorded),
        "{:?}",
        test.values
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_is_filled_until_the_code_looks_inside_its_item() {
    let source = "def rooms(shelves):\n    return [shelf['place'].title() for shelf in shelves]\n";
    let story = Story::plain(source, "rooms([{'place': None}])")
        .await
        .only_traceback();

    story
        .goes_green("in shelves", "in shelves if shelf['place']")
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_clock_is_stopped_on_a_day_that_fits_the_message() {
    let source = "
from datetime import date

def due():
    today = date.today()
    return today.replace(month=today.month % 12 + 1)
";
    let trigger =
        "import app\napp.date = type('Day', (), {'today': lambda: date(2023, 3, 31)})\ndue()";
    let story = Story::plain(source, trigger).await.only_traceback();

    story
        .goes_green("replace(month", "replace(day=1, month")
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stack_that_overflowed_gets_a_value_that_leads_back_to_itself() {
    let source = "
class Folder:
    def __init__(self, inside=None):
        self.inside = inside or []

    def count(self):
        total = 1
        for folder in self.inside:
            total += folder.count()
        return total
";
    let trigger = "top = Folder()\ntop.inside.append(top)\ntop.count()";
    let story = Story::plain(source, trigger).await.only_traceback();

    let test = story
        .goes_green("in self.inside:", "in set(self.inside) - {self}:")
        .await;

    assert!(
        test.test_source.contains("folder.inside = [folder]"),
        "{}",
        test.test_source
    );
}
