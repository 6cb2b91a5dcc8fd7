//! Where there is no honest test, the refusal names the cause.

use super::story::Story;
use crate::model::finding::RefusalCode;

#[tokio::test(flavor = "multi_thread")]
async fn state_that_no_repr_shows_is_named_with_a_way_to_get_it() {
    let source = "
import zlib

class Scan:
    def __init__(self, data):
        self.data = data

def check(scan):
    return 1 // (zlib.crc32(repr(scan.data).encode()) - 2871910706)
";
    let mut story = Story::plain(
        &source.replace("2871910706", "zlib.crc32(b'48151623')"),
        "check(Scan(48151623))",
    )
    .await;
    let refusal = story.refusal().await;
    assert_eq!(refusal.code, RefusalCode::ValuesMissing);
    assert!(
        refusal
            .message
            .contains("`scan` in `check` has no useful repr")
            && refusal.next_step.contains("custom_repr"),
        "{refusal:?}"
    );

    story.innermost()["vars"] = serde_json::json!({});
    assert!(
        story
            .refusal()
            .await
            .next_step
            .contains("include_local_variables")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn another_message_at_the_same_line_is_no_reproduction() {
    let mut story = Story::plain("def add(a, b):\n    return a + b\n", "add(1, 'x')").await;
    story.exception()["value"] = "unsupported operand type(s) for +: 'Money' and 'float'".into();
    assert_eq!(story.refusal().await.code, RefusalCode::DifferentException);

    story.innermost()["vars"]["b"] = "2".into();
    assert_eq!(story.refusal().await.code, RefusalCode::NoCrash);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_that_only_the_real_personal_value_causes_is_refused() {
    let source = "def shard(address):\n    return 1 // (sum(address.encode()) - 1913)\n";
    let story = Story::plain(
        &source.replace(
            "1913",
            &b"m.quill@letters.org"
                .iter()
                .map(|&byte| u32::from(byte))
                .sum::<u32>()
                .to_string(),
        ),
        "shard('m.quill' + '@letters.org')",
    )
    .await;

    assert_eq!(story.refusal().await.code, RefusalCode::NeedsPersonalData);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_that_needs_one_hash_seed_is_not_claimed() {
    let source = "import os\n\ndef pick(count):\n    return count // (os.environ.get('PYTHONHASHSEED') == '2')\n";

    assert_eq!(
        Story::plain(source, "pick(1)").await.refusal().await.code,
        RefusalCode::NotDeterministic
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_module_that_cannot_be_imported_is_named() {
    let story = Story::plain(
        "import json\n\ndef half(n):\n    return n / 2\n",
        "half(None)",
    )
    .await;

    let refusal = story
        .changed("import json", "import absent_package")
        .refusal()
        .await;

    assert_eq!(refusal.code, RefusalCode::EnvironmentFailed);
    assert!(refusal.message.contains("absent_package"), "{refusal:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrubbed_local_is_blamed_only_where_the_search_stopped_for_lack_of_it() {
    let source = "
import os, zlib

def stamp(token, count):
    os.getcwd()
    return count // (zlib.crc32(token.encode()) - zlib.crc32(bytes([113, 120, 55])))
";
    let story = Story::plain(source, "stamp('qx7', 3)").await;
    let scrubbed = story.refusal().await;
    assert_eq!(
        (scrubbed.code, &*scrubbed.message),
        (
            RefusalCode::ValuesMissing,
            "`token` in `stamp` was scrubbed"
        )
    );
    assert!(
        scrubbed
            .next_step
            .contains("rename it; or add the recorder"),
        "{scrubbed:?}"
    );

    let failing = story.changed("os.getcwd()", "os.getcwd(1)").refusal().await;
    assert_eq!(failing.code, RefusalCode::DifferentException);
    assert!(failing.message.contains("app.py:4"), "{failing:?}");

    let unstarted = story
        .changed("os.getcwd()", "import absent_package")
        .refusal()
        .await;
    assert_eq!(unstarted.code, RefusalCode::EnvironmentFailed);
    assert!(
        unstarted.message.contains("absent_package"),
        "{unstarted:?}"
    );
}
