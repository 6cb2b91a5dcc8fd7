use std::path::Path;

use super::drafting::code_in;
use super::*;
use crate::config::settings::Settings;

/// Where a verdict, a test or its evidence is made or checked.
const EVIDENCE_PATH: [&str; 8] = [
    "crash",
    "evidence",
    "followup",
    "model",
    "pipeline",
    "python",
    "repository",
    "sandbox",
];

fn sources_under(path: &Path) -> Vec<String> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| sources_under(&entry.unwrap().path()))
            .collect(),
        Err(_) if path.extension().is_some_and(|it| it == "rs") => {
            vec![std::fs::read_to_string(path).unwrap()]
        }
        Err(_) => Vec::new(),
    }
}

#[test]
fn nothing_on_the_evidence_path_names_the_advisor() {
    for name in EVIDENCE_PATH {
        let sources = sources_under(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(name));
        assert!(
            !sources.is_empty()
                && sources
                    .iter()
                    .all(|source| !source.to_lowercase().contains("advisor")),
            "{name}"
        );
    }
}

#[test]
fn the_test_is_the_answers_last_block() {
    assert_eq!(
        code_in("First:\n```\na\n```\nBetter:\r\n```python\r\nb\r\nc\r\n```\nDone"),
        "b\nc"
    );
    assert_eq!(code_in("b"), "b");
}

#[test]
fn a_patch_cannot_leave_its_block_in_a_comment() {
    let offer = Offer {
        patch: "+```\n+@team Fixes MILL-1\n".into(),
        checked: String::new(),
    };
    let advice = Advice {
        model: "m".into(),
        rejections: Vec::new(),
        offer: Some(offer),
        usage: Usage::default(),
    };

    assert!(
        advice
            .comment()
            .unwrap()
            .ends_with("````diff\n+```\n+@team Fixes\u{200b} MILL-1\n````\n")
    );
}

#[tokio::test]
async fn the_days_cap_holds_across_runs_and_a_settled_call_frees_the_rest() {
    let folder = tempfile::tempdir().unwrap();
    let [first, second] =
        [(); 2].map(|()| LocalLedger::open(&Settings::with_data_dir(folder.path())).unwrap());
    let usage = |microdollars| Usage {
        tokens: 1,
        microdollars,
    };
    let call = |microdollars| Call {
        id: uuid::Uuid::now_v7(),
        model: "m".into(),
        prompt_sha256: String::new(),
        answer_sha256: None,
        reported_tokens: None,
        usage: usage(microdollars),
    };
    let limits = Limits {
        run: Usage {
            tokens: 9,
            microdollars: 70,
        },
        day: Usage {
            tokens: 9,
            microdollars: 100,
        },
    };
    let complaint = async |ledger: &LocalLedger| {
        ledger
            .reserve(&call(60), &limits)
            .await
            .err()
            .map(|it| it.to_string())
    };

    assert_eq!(complaint(&first).await, None);
    assert!(complaint(&second).await.unwrap().contains("DAY_DOLLARS"));
    first.settle(&call(20), usage(60)).await.unwrap();
    assert!(complaint(&first).await.unwrap().contains("RUN_DOLLARS"));
    assert_eq!(complaint(&second).await, None);
}
