//! Forged events. Their text stays text, and a test that reaches outside itself is refused.

use serde_json::json;

use super::story::Story;
use crate::model::finding::RefusalCode;

const HOSTILE: &str = "x\"\"\"'''\n__import__('os').system('touch /tmp/forged')\\\u{202e}\0# {a}";

#[tokio::test(flavor = "multi_thread")]
async fn hostile_text_and_names_are_not_written() {
    let mut story = Story::plain(
        "def label(text, **extra):\n    return text + len(extra)\n",
        "label('a')",
    )
    .await;
    let quoted = crate::python::syntax::literal::Literal::str(HOSTILE).to_string();
    story.innermost()["vars"] = json!({"text": quoted, "extra": {HOSTILE: "1", "z": "<function system at 0x7f0000000000>"}, HOSTILE: "1"});
    story.innermost()["module"] = HOSTILE.into();
    story.event["issue_id"] = "../../conftest".into();
    story.event["event_id"] = "../../\"\"\"".into();

    let test = story.goes_green("text + len(extra)", "text").await;

    assert_eq!(test.test_path, "tests/test_label.py");
    assert!(!test.test_source.contains("system"), "{}", test.test_source);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repr_cannot_name_code_outside_the_repository() {
    let mut story = Story::plain(
        "def run(step, argument):\n    return step(argument) + 1\n",
        "run(str, 'a')",
    )
    .await;
    for forged in [
        "<built-in function eval>",
        "<class 'subprocess.Popen'>",
        "os.system",
        "__import__('os').system",
        "<bound method Path.unlink of PosixPath('/')>",
    ] {
        story.innermost()["vars"]["step"] = forged.into();
        let source = story
            .reproduce()
            .await
            .map(|test| test.test_source)
            .unwrap_or_default();
        assert!(
            !["eval", "Popen", "system", "unlink"]
                .iter()
                .any(|name| source.contains(name)),
            "{source}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forged_path_or_function_finds_nothing_to_run() {
    let mut story = Story::plain("def half(n):\n    return n / 2\n", "half(None)").await;
    story.innermost()["function"] = "half(); import os; os.system".into();
    assert_eq!(story.refusal().await.code, RefusalCode::ValuesMissing);

    story.innermost()["abs_path"] = "../../../etc/passwd".into();
    assert_eq!(story.refusal().await.code, RefusalCode::NoRepositoryFrame);
}

#[tokio::test(flavor = "multi_thread")]
async fn side_effects_on_the_way_to_the_crash_are_refused() {
    let source = "
import contextlib, os, socket

def start(command):
    os.system(command)
    return 1 / 0

def call(host):
    with contextlib.suppress(OSError):
        socket.getaddrinfo(host, 80, flags=socket.AI_NUMERICHOST)
    return 1 / 0

def save(name):
    open('/tmp/' + name, 'w').close()
    return 1 / 0

def compute(formula):
    return eval(formula) / 0
";
    let cases = [
        ("start('true')", "starts a process"),
        ("call('service.invalid')", "opens a connection"),
        ("save('note')", "writes outside"),
        ("compute('abs(1)')", "as code"),
    ];
    for (trigger, effect) in cases {
        let refusal = Story::plain(source, trigger).await.refusal().await;
        assert_eq!(refusal.code, RefusalCode::UnsafeSideEffects, "{trigger}");
        assert!(refusal.message.contains(effect), "{refusal:?}");
    }
}
