//! A report in prose, with the advisor on.

use std::collections::VecDeque;
use std::fs;

use axum::response::Response;
use serde_json::{Value, json};

use crate::support::fake::{Request, Service, reply};
use crate::support::{Fake, Finished, World, git};

const REPORT: &str =
    "We tried to split a bill with no guests at the Oleander, and got a blank page.";
const DIVISION: &str = "share = total_cents // len(guests)";

/// Gives its answers in turn.
struct Model {
    answers: VecDeque<String>,
    prompts: Vec<String>,
}

impl Service for Model {
    fn answer(&mut self, request: &Request) -> Response {
        self.prompts.push(request.json()["messages"].to_string());
        let message = json!({"role": "assistant", "content": self.answers.pop_front()});
        let choice = json!({"index": 0, "finish_reason": "stop", "message": message});
        reply(200, json!({"choices": [choice]}))
    }
}

fn guess(line: &str, guests: &str) -> String {
    format!(
        "RAISES: ZeroDivisionError\nFILE: ledger/bills.py\nLINE: {line}\n```python\n\
         from ledger.bills import split_bill\n\n\ndef test_split():\n    split_bill(100, {guests}, \"a\")\n```"
    )
}

/// Gives how `run` ended, and what the model was asked.
async fn advise(world: &World, answers: [String; 3], sees_values: bool) -> (Finished, Vec<String>) {
    let model = Fake::start(Model {
        answers: answers.into(),
        prompts: Vec::new(),
    })
    .await;
    let url = format!("{}/v1", model.origin);
    let mut command = world.command(&["run", REPORT, "--repo=ledger", "--out=out", "--apply"]);
    command
        .env("CRASHCASE_ADVISOR_URL", &url)
        .env("CRASHCASE_ADVISOR_MODEL", "scribe")
        .envs(sees_values.then_some(("CRASHCASE_ADVISOR_VALUES_FOR", &url)));
    let finished = Finished::of(&mut command).await;
    let prompts = model.state().prompts.clone();
    (finished, prompts)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_models_test_is_offered_under_its_name_once_it_fails_as_the_model_guessed() {
    let world = World::new();
    let answers = [
        guess("share = 1 / 0", "[]"),
        guess(DIVISION, "[\"a\"]"),
        guess(DIVISION, "[]"),
    ];

    let (finished, prompts) = advise(&world, answers, false).await;

    finished.assert_failure(2, "nor a Python traceback");
    assert!(
        finished.stdout.contains("`scribe` wrote a test")
            && finished
                .stdout
                .contains("`ZeroDivisionError` at ledger/bills.py:2"),
        "{finished:?}"
    );
    assert!(
        prompts[0].contains("split a bill with no guests") && prompts[0].contains(DIVISION),
        "{prompts:?}"
    );
    assert!(!prompts.concat().contains("Oleander"));
    assert!(prompts[1].contains("has no line") && prompts[2].contains("the test passes"));
    let read = |name: &str| fs::read_to_string(world.path("out").join(name)).unwrap();
    assert!(read("model_test.patch").contains("+# Written by a language model"));
    let verdict: Value = serde_json::from_str(&read("verdict.json")).unwrap();
    assert_eq!(verdict["status"], "refused");
    assert_eq!(git(&world.repository, &["status", "--porcelain"]), "");
    git(&world.repository, &["apply", "../out/model_test.patch"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_test_that_fails_otherwise_than_guessed_is_not_offered() {
    let world = World::new();
    let answers = [
        guess(DIVISION, "None"),
        guess(DIVISION, "[]").replace("FILE: ledger/bills.py", "FILE: requirements.txt"),
        "I cannot tell.".to_owned(),
    ];

    let (finished, prompts) = advise(&world, answers, true).await;

    finished.assert_failure(2, "nor a Python traceback");
    for said in ["no test that holds", "TypeError", "not shown", "`RAISES:`"] {
        assert!(finished.stdout.contains(said), "{finished:?}");
    }
    assert!(prompts[0].contains("Oleander"), "{prompts:?}");
    assert!(!world.path("out/model_test.patch").exists());
}
