//! The event's release against the default branch.

use super::story::{PLAIN, Story};
use crate::model::finding::RefusalCode;

const FINES: &str = "
def share(total, readers):
    count = len(readers)
    each = total / count
    return round(each, 2)
";

async fn crashed() -> Story {
    Story::of(
        PLAIN,
        &[("fines.py", FINES)],
        "import fines\nfines.share(3, [])",
    )
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn moved_lines_and_renamed_files_are_followed() {
    let release = crashed().await;
    let head = release
        .changed("def share", "LIMIT = 5\n\n\ndef share")
        .renamed("fines.py", "fees.py");

    for known in [Some(&release), None] {
        let test = head.reproduce_after(known).await.unwrap();
        assert!(
            test.test_source
                .contains("ZeroDivisionError in fees.py, line 6."),
            "{}",
            test.test_source
        );
        assert!(
            head.pytest(&test)
                .await
                .stdout
                .contains("fees.py:6: ZeroDivisionError")
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_that_is_gone_from_the_branch_gets_no_test() {
    let release = crashed().await;
    let guarded = release.changed("len(readers)", "len(readers) or 1");
    let rewritten = release.changed("total / count", "total / max(count, 1)");

    for head in [&guarded, &rewritten] {
        assert_eq!(
            head.reproduce_after(Some(&release)).await.unwrap_err().code,
            RefusalCode::AlreadyFixed
        );
    }
    assert_eq!(rewritten.refusal().await.code, RefusalCode::SourceChanged);

    let switched_off = release.changed(
        "    count =",
        "    if 'pytest' in __import__('sys').modules:\n        return 0\n    count =",
    );
    let refusal = switched_off
        .reproduce_after(Some(&release))
        .await
        .unwrap_err();
    assert_ne!(refusal.code, RefusalCode::AlreadyFixed);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_inner_function_proves_nothing_once_its_caller_has_changed() {
    let caller = "
import os
from fines import share

def nightly():
    readers = os.listdir('/tmp/scratch-of-production')
    return share(3, readers)
";
    let trigger = "os.mkdir('/tmp/scratch-of-production')\nimport jobs\njobs.nightly()";
    let release = Story::of(PLAIN, &[("fines.py", FINES), ("jobs.py", caller)], trigger).await;
    assert_eq!(release.reproduce().await.unwrap().entry_point, "share");

    let head = release.changed(
        "    return share",
        "    if not readers:\n        return 0\n    return share",
    );
    let refusal = head.reproduce_after(Some(&release)).await.unwrap_err();

    assert_eq!(refusal.code, RefusalCode::SourceChanged);
    assert!(refusal.message.contains("`nightly`"), "{refusal:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_test_proves_nothing_once_the_code_asks_for_a_field_that_the_event_lacks() {
    let source = "class Book:\n    is_digital = False\n\n    def __init__(self, shelf):\n        self.shelf = shelf\n
def label(book):\n    shelf = book.shelf\n    return shelf.upper()\n";
    let release = Story::plain(source, "label(Book(None))").await;
    let with =
        |lines: &str| release.changed("    shelf = book", &format!("{lines}\n    shelf = book"));

    let refusal = with("    if book.is_digital:\n        return ''")
        .reproduce_after(Some(&release))
        .await
        .unwrap_err();

    assert_eq!(refusal.code, RefusalCode::SourceChanged);
    assert!(refusal.message.contains("`Book.is_digital`"), "{refusal:?}");
    with("    print(book)  # whether or not is_digital")
        .reproduce_after(Some(&release))
        .await
        .unwrap();
}
