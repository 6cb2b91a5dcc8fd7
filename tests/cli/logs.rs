use std::io::Write;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::workspace::{Outcome, Workspace};

const DIVISION: &str = r#"Traceback (most recent call last):
  File "/srv/mill/saw.py", line 3, in planks
    return length // width
ZeroDivisionError: integer division or modulo by zero
"#;
const ELSEWHERE: &str = r#"Traceback (most recent call last):
  File "/srv/mill/kiln.py", line 8, in dry
    heat(owners[address])
KeyError: 'jo.berg@sawmill.test'
"#;

fn with_log() -> Workspace {
    let workspace = Workspace::new();
    workspace.write(
        "app.log",
        format!("INFO started\n{DIVISION}{ELSEWHERE}INFO ok\n{DIVISION}"),
    );
    workspace
}

fn crashes(outcome: Outcome) -> Vec<Value> {
    assert_eq!(outcome.code, 0, "{}", outcome.stderr);
    serde_json::from_str::<Value>(&outcome.stdout).unwrap()["crashes"]
        .as_array()
        .unwrap()
        .clone()
}

#[test]
fn several_crashes_are_listed_and_none_is_run() {
    let outcome = with_log().crashcase("run app.log --repo repo");

    assert_eq!((outcome.code, &*outcome.stdout), (2, ""));
    assert_eq!(
        outcome.stderr,
        "  1. ZeroDivisionError: integer division or modulo by zero
     /srv/mill/saw.py:3 in planks, seen 2 times, first at line 2
  2. KeyError: '…'
     /srv/mill/kiln.py:8 in dry, seen once, at line 6
error: the input holds 2 different crashes
hint: run one with --pick N, or each with --all\n"
    );
}

#[test]
fn a_dry_run_prints_the_plan_and_needs_no_docker() {
    let workspace = with_log();

    let outcome = workspace.crashcase("run app.log --repo repo --dry-run --pick 1");
    let both = crashes(workspace.crashcase("run app.log --repo repo --dry-run --json"));

    assert_eq!(
        outcome.stdout,
        r#"  File "/srv/mill/saw.py", line 3, in planks
    return length // width
ZeroDivisionError: integer division or modulo by zero

Plan: these entry points are tried in turn, until one crashes in the same way.
  1. function saw.planks
       to infer or make up: length, width, owner
  at         saw.py:3 in planks
  test       tests/test_planks.py
"#
    );
    assert_eq!(
        json!([both[0]["count"], both[1]["reason"]["code"]]),
        json!([2, "no_repository_frame"])
    );
    assert_eq!(workspace.list(""), ["app.log", "repo"]);
    assert_eq!(
        workspace.crashcase("run app.log --repo repo --pick 3").code,
        2
    );
}

#[test]
fn a_crash_may_be_pasted_and_the_repository_is_the_current_one_as_it_stands() {
    let workspace = Workspace::new();
    workspace.write(
        "repo/kiln.py",
        format!(
            "{}def dry(owners, address):\n    heat(owners[address])\n",
            "\n".repeat(6)
        ),
    );
    let objects = workspace.list("repo/.git/objects");

    let mut command = workspace.command(env!("CARGO_BIN_EXE_crashcase"));
    let output = command
        .current_dir(workspace.path("repo"))
        .args(["run", ELSEWHERE, "--dry-run"])
        .output()
        .unwrap();

    assert!(
        String::from_utf8(output.stdout)
            .unwrap()
            .contains("1. function kiln.dry\n")
    );
    assert_eq!(
        String::from_utf8(output.stderr).unwrap(),
        "note: with uncommitted changes to `kiln.py`\n"
    );
    assert_eq!(workspace.list("repo/.git/objects"), objects);
}

#[test]
fn other_line_endings_and_stray_files_are_no_changes() {
    let workspace = with_log();
    let source = std::fs::read_to_string(workspace.path("repo/saw.py")).unwrap();
    workspace.write("repo/saw.py", source.replace('\n', "\r\n"));
    workspace.write("repo/dump.sql", "rows");

    assert_eq!(
        workspace
            .crashcase("run app.log --repo repo --dry-run")
            .stderr,
        ""
    );

    std::fs::remove_file(workspace.path("repo/saw.py")).unwrap();
    let deleted = crashes(workspace.crashcase("run app.log --repo repo --dry-run --json"));
    assert_eq!(deleted[0]["reason"]["code"], "no_repository_frame");
}

#[test]
fn a_java_trace_is_refused_by_name_into_a_fresh_folder_each_time() {
    let workspace = Workspace::new();
    workspace.write(
        "app.log",
        "java.lang.NullPointerException\n\tat com.mill.Saw.cut(Saw.java:12)\n",
    );

    let outcomes = [(); 2].map(|()| workspace.crashcase("run app.log --repo repo"));

    assert_eq!(outcomes[1].code, 1);
    assert!(
        outcomes[1]
            .stdout
            .starts_with("Refused (unsupported_platform): the stack trace's platform is `java`")
    );
    assert_eq!(
        workspace.list(".crashcase"),
        [".gitignore", "run-1", "run-2"]
    );
}

#[test]
fn an_event_below_a_title_is_still_an_event() {
    let workspace = Workspace::new();
    let event = crate::workspace::python_event();
    workspace.write("clean.json", event.to_string());
    workspace.write(
        "pasted.md",
        format!("The event:\n\n```json\n{event:#}\n```\nThanks\n"),
    );

    let [clean, pasted] = ["clean.json", "pasted.md"].map(|name| {
        crashes(workspace.crashcase(&format!("run {name} --repo repo --dry-run --json")))
    });

    assert_eq!(pasted, clean);
    assert_eq!(clean[0]["plan"]["frames"][0]["file"], "saw.py");
}

#[test]
fn a_log_larger_than_the_memory_in_use_is_streamed() {
    let workspace = Workspace::new();
    let mut command = workspace.command(env!("CARGO_BIN_EXE_crashcase"));
    command
        .args(["run", "--repo", "repo", "--dry-run", "--json"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let megabyte = format!(
        "{DIVISION}{}",
        format!("INFO {}\n", "x".repeat(10_000)).repeat(105)
    );

    (0..120).for_each(|_| {
        child
            .stdin
            .as_mut()
            .unwrap()
            .write_all(megabyte.as_bytes())
            .unwrap()
    });
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    let found: Value = serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();

    let peak_kb: u64 = status
        .split("VmHWM:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap();
    assert!(peak_kb < 100_000, "{peak_kb} kB");
    assert_eq!(found["crashes"][0]["count"], 120);
}

#[test]
fn completions_know_the_options() {
    let outcome = Workspace::new().crashcase("completions bash");
    assert!(
        outcome.stdout.contains("--dry-run") && outcome.stdout.contains("complete -F _crashcase")
    );
}

#[test]
fn a_report_in_prose_is_answered_with_where_to_look_and_none_of_its_words() {
    let workspace = Workspace::new();
    workspace.write(
        "repo/invoices.py",
        "def total(lines):\n    pass\n\n\n@route('/send')\ndef send_invoice(customer):\n    pass\n",
    );
    workspace.write(
        "repo/tests/test_invoices.py",
        "import invoices\n\n\ndef test_total():\n    pass\n",
    );

    let outcome = workspace
        .run("Sending an invoice to our customer Quintero shows a blank page since Monday.");

    assert_eq!(outcome.code, 2, "{}", outcome.stderr);
    assert!(
        outcome
            .stdout
            .contains("likely     invoices.py:6 in send_invoice\n"),
        "{}",
        outcome.stdout
    );
    let diagnosis = workspace.json("out/diagnosis.json");
    assert_eq!(diagnosis["reason"]["code"], "no_stack_trace");
    assert_eq!(diagnosis["leads"][0]["tests"][0], "tests/test_invoices.py");
    assert!(!format!("{diagnosis}{}", outcome.stdout).contains("Quintero"));
    assert_eq!(
        workspace
            .crashcase("run event.json --repo repo --dry-run")
            .code,
        2
    );
    let unrelated = workspace.run("Dear all, the canteen is closed on Friday.");
    assert_eq!((unrelated.code, &*unrelated.stdout), (2, ""));
}
