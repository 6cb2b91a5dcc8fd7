use serde_json::json;

use crate::workspace::{Workspace, node_event, python_event};

#[test]
fn another_platform_is_refused_by_name_without_docker() {
    let workspace = Workspace::new();

    let outcome = workspace.run(node_event().to_string());

    assert_eq!(
        (outcome.code, &*outcome.stderr),
        (1, "  reading the repository\n")
    );
    insta::assert_snapshot!("refusal", outcome.stdout);
    let verdict = workspace.json("out/verdict.json");
    assert_eq!(
        json!([verdict["status"], verdict["reason"]["code"]]),
        json!(["refused", "unsupported_platform"])
    );
    assert_eq!(verdict.get("test"), None);
    assert_eq!(verdict["timings"][0]["step"], "reading the repository");
}

#[test]
fn an_event_without_frames_is_refused() {
    let workspace = Workspace::new();
    for event in [
        json!({"logentry": {"message": "late"}}),
        json!({"exception": {"values": [{"type": "KeyError"}]}}),
    ] {
        assert_eq!(workspace.run(event.to_string()).code, 1);
        assert_eq!(
            workspace.json("out/verdict.json")["reason"]["code"],
            "no_stack_trace"
        );
    }
}

#[test]
fn an_event_saved_on_windows_gives_the_same_verdict() {
    let workspace = Workspace::new();
    let clean = workspace.run(node_event().to_string());

    let saved = format!("\u{feff}{:#}\n\n", node_event()).replace('\n', "\r\n");

    assert_eq!(workspace.run(&saved).stdout, clean.stdout);
    assert_eq!(
        workspace
            .run(Vec::from_iter(
                saved.encode_utf16().flat_map(u16::to_le_bytes)
            ))
            .stdout,
        clean.stdout
    );
}

#[test]
fn a_message_reaches_the_terminal_harmless_and_without_its_values() {
    let mut event = node_event();
    event["exception"]["values"][0]["value"] = "\u{1b}[2Jno jo.berg@sawmill.test".into();

    let outcome = Workspace::new().run(event.to_string());

    assert!(outcome.stdout.contains("\\u{1b}[…\n"), "{}", outcome.stdout);
}

#[test]
fn bad_input_exits_with_2_and_names_the_cause() {
    let workspace = Workspace::new();
    workspace.write("event.json", node_event().to_string());
    workspace.write("cut.json", "{\"exception\":\n[");
    for (arguments, cause) in [
        (
            "run gone.json --repo repo --out out",
            "error: could not read `gone.json`\n  caused by: No such file",
        ),
        (
            "run cut.json --repo repo --out out",
            "it is not JSON\n  caused by: EOF while parsing a list at line 2",
        ),
        ("run - --repo repo --out out", "it is empty\nhint: "),
        (
            "run event.json --repo gone --out out",
            "could not open the folder `gone`",
        ),
        (
            "run event.json --repo repo --out event.json",
            "could not write into `event.json`",
        ),
        (
            "run event.json --repo repo --out out --fast",
            "unexpected argument '--fast'",
        ),
    ] {
        let outcome = workspace.crashcase(arguments);
        assert_eq!((outcome.code, &*outcome.stdout), (2, ""), "{arguments}");
        assert!(outcome.stderr.contains(cause), "{}", outcome.stderr);
    }
}

#[test]
fn a_machine_without_git_exits_with_3() {
    let workspace = Workspace::new();
    workspace.write("event.json", node_event().to_string());

    let outcome =
        workspace.crashcase_with(&[("PATH", "empty")], "run event.json --repo repo --out out");

    assert_eq!(outcome.code, 3);
    assert!(
        outcome
            .stderr
            .ends_with("hint: install git and put it on PATH\n"),
        "{}",
        outcome.stderr
    );
}

#[test]
fn a_machine_without_docker_exits_with_3_and_gives_no_verdict() {
    let workspace = Workspace::new();

    let outcome = workspace.run(python_event().to_string());

    assert_eq!(outcome.code, 3);
    assert!(
        outcome.stderr.contains("Docker") && outcome.stderr.contains("\nhint: "),
        "{}",
        outcome.stderr
    );
    assert!(workspace.list("out").is_empty());
}

#[test]
fn a_full_standard_error_changes_no_exit_code() {
    let workspace = Workspace::new();
    workspace.write("event.json", node_event().to_string());
    for (input, code) in [("event.json", 1), ("gone.json", 2)] {
        let mut command = workspace.command(env!("CARGO_BIN_EXE_crashcase"));
        command
            .args(["run", input, "--repo=repo"])
            .stderr(std::fs::File::create("/dev/full").unwrap());
        assert_eq!(command.output().unwrap().status.code(), Some(code));
    }
}

#[test]
fn a_missing_temporary_folder_is_named() {
    let workspace = Workspace::new();
    workspace.write("event.json", node_event().to_string());
    workspace.write("repo/uncommitted.py", "");

    let outcome = workspace.crashcase_with(&[("TMPDIR", "gone")], "run event.json --repo repo");

    assert_eq!(outcome.code, 3);
    assert!(
        outcome.stderr.contains("temporary folder `gone`")
            && outcome.stderr.contains("hint: set TMPDIR")
    );
}

#[test]
fn a_pass_that_does_not_exist_cannot_be_switched_off() {
    let outcome = Workspace::new().crashcase("run event.json --without-pass missing-rows");

    assert!(
        outcome.code == 2 && outcome.stderr.contains("'missing-row'"),
        "{}",
        outcome.stderr
    );
}
