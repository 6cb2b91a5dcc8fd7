//! A coding agent, through the official Python client, and a person who writes the test themselves.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::World;
use crate::support::ledger::{self, CUSTOMER_EMAIL};

const OWN_TEST: &str = "from ledger.bills import split_bill\n\n\ndef test_no_guests():\n    split_bill(100, [], 'a@example.com')\n";

#[test]
fn an_agent_reproduces_a_crash_has_its_own_tests_judged_and_its_fix_checked() {
    let world = World::new();
    fs::write(world.path("event.json"), ledger::crash(1).to_string()).unwrap();
    let ours = world.command(&[]);
    let mut relay = Command::new("python3");
    relay
        .args(["-B", "-c", include_str!("fixtures/agent.py")])
        .arg(ours.get_program());
    relay.envs(
        ours.get_envs()
            .filter_map(|(name, value)| Some((name, value?))),
    );
    relay
        .env("PYTHONPATH", ledger::installed("mcp"))
        .current_dir(world.path(""));
    let mut relay = relay
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut calls, mut answers) = (
        relay.stdin.take().unwrap(),
        BufReader::new(relay.stdout.take().unwrap()).lines(),
    );
    assert_eq!(
        answers.next().unwrap().unwrap(),
        r#"["check_fix", "confirm_test", "explain", "list_cases", "reproduce"]"#
    );
    let mut call = |tool: &str, arguments: Value| {
        writeln!(calls, "{}", json!([tool, arguments])).unwrap();
        let answer: Value = answers.next().unwrap().unwrap().parse().unwrap();
        let text = answer["content"][0]["text"].as_str().unwrap();
        assert!(
            !text.contains(CUSTOMER_EMAIL) && !text.contains("4200"),
            "{text}"
        );
        text.parse()
            .unwrap_or_else(|_| json!({"text": text, "is_error": answer["isError"]}))
    };
    let crash = world.path("event.json");

    let found = call("reproduce", json!({"crash": crash}));
    assert_eq!(
        json!([found["case"], found["status"], found["test"]["written_by"]]),
        json!(["run-1", "reproduced", "crashcase"]),
        "{found:#}"
    );
    assert!(
        call("explain", json!({"case": "run-1"}))["text"]
            .as_str()
            .unwrap()
            .starts_with("Reproduces")
    );
    assert_eq!(call("explain", json!({"case": ".."}))["is_error"], true);
    assert_eq!(
        call("reproduce", json!({"crash": "no-such.log"}))["is_error"],
        true
    );

    let raising = "class Guests:\n    def __len__(self):\n        raise ZeroDivisionError('integer division or modulo by zero')\n\n\ndef test";
    let mut judge = |source: &str| {
        fs::write(world.repository.join("test_own.py"), source).unwrap();
        call(
            "confirm_test",
            json!({"crash": crash, "test": "test_own.py"}),
        )
    };
    assert_eq!(
        judge(&OWN_TEST.replace("[]", "['Ada']"))["reason"]["code"],
        "no_crash"
    );
    let forged = judge(
        &OWN_TEST
            .replace("def test", raising)
            .replace("[]", "Guests()"),
    );
    assert!(
        forged["reason"]["message"]
            .as_str()
            .unwrap()
            .contains("from a stand-in"),
        "{forged:#}"
    );
    assert_eq!(judge(&format!("{OWN_TEST}{OWN_TEST}"))["is_error"], true);
    let own = judge(OWN_TEST);
    assert_eq!(
        json!([
            own["status"],
            own["test"]["written_by"],
            own["test"]["path"]
        ]),
        json!(["reproduced", "other", "test_own.py"]),
        "{own:#}"
    );

    let case = json!({"case": own["case"]});
    assert!(
        call("explain", case.clone())["text"]
            .as_str()
            .unwrap()
            .contains(r#""llm_in_evidence_path": true"#)
    );
    assert_eq!(call("check_fix", case.clone())["is_fixed"], false);
    ledger::apply_fix(&world.repository);
    assert_eq!(call("check_fix", case)["is_fixed"], true);
    assert_eq!(
        call("list_cases", json!({}))["tried_here"][0]["case"],
        own["case"]
    );
    drop(calls);
    assert!(relay.wait().unwrap().success());
}
