//! Crashes of projects whose tests need a set-up, or cannot start.

use super::story::{PLAIN, Story};
use crate::model::finding::RefusalCode;

const FINES: &str = "def share(total, readers):\n    return total / len(readers)\n";

async fn crashed() -> Story {
    Story::plain(FINES, "share(3, [])").await
}

#[tokio::test(flavor = "multi_thread")]
async fn advice_on_variables_works_without_a_new_release() {
    let conftest = "import os\nKEYS = os.environ['FIRST_KEY'], os.environ['SECOND_KEY']";
    let release = crashed().await.with_file("tests/conftest.py", conftest);

    let refusal = release.refusal().await;
    assert_eq!(refusal.code, RefusalCode::EnvironmentFailed);
    assert!(
        refusal
            .message
            .contains("`KeyError: 'FIRST_KEY'` at tests/conftest.py, line 2"),
        "{refusal:?}"
    );

    let lines: Vec<&str> = refusal.next_step.split('`').skip(1).step_by(2).collect();
    let test = release
        .with_file("crashcase.toml", &lines.join("\n"))
        .reproduce_after(Some(&release))
        .await
        .unwrap();
    assert!(
        test.command
            .starts_with("FIRST_KEY=placeholder SECOND_KEY=placeholder python"),
        "{}",
        test.command
    );
    release
        .with_file("tests/conftest.py", "")
        .reproduce_after(Some(&release))
        .await
        .unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_release_keeps_its_own_conftest_where_that_of_the_branch_needs_newer_code() {
    let release = crashed().await;
    let head = release
        .with_file("clock.py", "")
        .with_file("tests/conftest.py", "import clock");
    let fixed = head.changed("len(readers)", "max(len(readers), 1)");

    assert_eq!(
        fixed
            .reproduce_after(Some(&release))
            .await
            .unwrap_err()
            .code,
        RefusalCode::AlreadyFixed
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_import_that_hangs_is_refused_with_its_line() {
    let files = [
        ("app.py", &*format!("import broker\n{FINES}")),
        ("broker.py", ""),
    ];
    let waiting = "import time\nwhile True:\n    try:\n        time.sleep(30)\n    except Exception:\n        pass";
    let story = Story::of(PLAIN, &files, "import app\napp.share(3, [])").await;

    let refusal = story.with_file("broker.py", waiting).refusal().await;

    assert_eq!(refusal.code, RefusalCode::EnvironmentFailed);
    assert!(
        refusal.message.contains("it hangs at broker.py, line 4"),
        "{refusal:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn in_a_monorepo_a_test_imports_what_is_not_copied_and_writes_into_its_own_package() {
    let files = [
        ("desk/fines.py", &*format!("import desk.log\n{FINES}")),
        ("desk/log.py", ""),
    ];
    let log =
        "import pathlib, others.m7\npathlib.Path(__file__).resolve().with_name('log').touch()";
    let story = Story::of(PLAIN, &files, "import desk.fines\ndesk.fines.share(3, [])")
        .await
        .with_file("desk/log.py", log)
        .with_empty_files((0..8000).map(|it| format!("others/m{it}.py")));

    let test = story.reproduce_after(None).await.unwrap();

    assert!(test.test_source.contains("share("), "{}", test.test_source);
}
