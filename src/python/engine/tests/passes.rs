//! Each pass, against a probe that reports its obstacle until the test has what answers it.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{Searched, search};
use crate::python::environment::testing;
use crate::python::probe::Probe;
use crate::python::stop::Stop;
use crate::{crash, python};

const SOURCE: &str = "def lend(book, days):\n    check(book, days)\n    return 1 / 0\n";

/// Answers each run with what the script makes of the request.
struct Scripted<F>(F);

impl<F: Fn(&Value) -> String> Probe for Scripted<F> {
    fn exchange(&self, request: &str) -> Result<String, Stop> {
        let request: Value = serde_json::from_str(request).unwrap();
        Ok(match request["ask"].as_str() {
            None => json!({"has_django": false}).to_string(),
            Some("load") => json!({"is_loaded": true}).to_string(),
            Some("run") => self.0(&request),
            Some(_) => "{}".into(),
        })
    }
}

fn run(locals: Value, without: &[&str], script: impl Fn(&Value) -> String) -> Searched {
    let frame = json!({
        "abs_path": "/srv/desk.py", "module": "desk", "function": "lend", "lineno": 3,
        "context_line": "    return 1 / 0", "vars": locals,
    });
    let exception = json!({"type": "ZeroDivisionError", "value": "division by zero", "stacktrace": {"frames": [frame]}});
    let event = json!({"platform": "python", "exception": {"values": [exception]}});
    let crash = crash::read(event.to_string().as_bytes()).unwrap();
    let environment =
        testing::described("CPython 3.11.7", [("redis".into(), "6.4.0".into())].into());
    search(
        crash,
        testing::snapshot(&[("desk.py", SOURCE)]),
        environment,
        &Scripted(script),
        without,
    )
}

fn failing(line: u32, kind: &str, message: &str, obstacle: &Value) -> Value {
    let at = json!([{"file": "desk.py", "line": line, "function": "lend"}]);
    let error = json!({"type": kind, "messages": [message], "frames": at, "obstacle": obstacle});
    let reached = u8::from(line == 3);
    json!({"stage": "call", "acted": true, "errors": [error], "depth": reached, "site_runs": reached, "trail": at})
}

fn crashing() -> Value {
    failing(3, "ZeroDivisionError", "division by zero", &Value::Null)
}

fn raising(obstacle: Value) -> Value {
    failing(2, "Exception", "", &obstacle)
}

fn blocked_at(edge: &str) -> Value {
    json!({"stage": "blocked", "acted": true, "journal": [{"kind": "blocked", "edge": edge}]})
}

#[test]
fn each_pass_gets_past_its_obstacle_and_nothing_else_does() {
    let mut swallowing = json!({"stage": "passed", "acted": true, "depth": 1, "site_runs": 1});
    swallowing["swallowed"] = crashing()["errors"][0].clone();
    let mut unset = raising(Value::Null);
    unset["required"] = json!([{"name": "DESK_HOST", "annotation": ""}]);
    let ten: serde_json::Map<_, _> = (0..10).map(|at| (format!("k{at}"), "1".into())).collect();
    for (pass, book, report, answer) in [
        (
            "missing-key",
            json!(ten),
            raising(json!({"kind": "missing_key", "repr": "'title'"})),
            "\"title\":",
        ),
        (
            "missing-attribute",
            json!("SimpleNamespace(a=1)"),
            raising(
                json!({"kind": "missing_attribute", "owner": "SimpleNamespace", "name": "shelf"}),
            ),
            ".shelf =",
        ),
        (
            "missing-argument",
            json!("1"),
            raising(json!({"kind": "missing_arguments", "names": ["shelf"]})),
            "shelf=",
        ),
        (
            "stripe-key",
            json!("1"),
            raising(json!({"kind": "missing_api_key"})),
            "stripe.api_key",
        ),
        (
            "provide-file",
            json!("'/var/books'"),
            raising(json!({"kind": "missing_file", "path": "/var/books"})),
            "tmp_path",
        ),
        ("set-variable", json!("1"), unset, "DESK_HOST"),
        (
            "answer-redis",
            json!("1"),
            blocked_at("redis"),
            "execute_command",
        ),
        (
            "answer-http",
            json!("1"),
            blocked_at("requests"),
            "requests",
        ),
        (
            "silence-sender",
            json!("1"),
            blocked_at("smtp"),
            "smtplib.SMTP",
        ),
        (
            "raise-reported-error",
            json!("1"),
            swallowing,
            "raise record",
        ),
    ] {
        let script = |request: &Value| match request["source"].as_str().unwrap().contains(answer) {
            true => crashing().to_string(),
            false => report.to_string(),
        };
        let locals = json!({"book": book, "days": "1"});

        let Searched {
            result,
            explanation,
        } = run(locals.clone(), &[], script);
        assert!(
            result.is_ok_and(|test| test.contains(answer)),
            "{explanation}"
        );
        let row = explanation
            .lines()
            .rfind(|line| line.trim_start().starts_with(pass));
        assert_eq!(
            row.unwrap().split_whitespace().nth(2),
            Some("1"),
            "{explanation}"
        );
        assert!(run(locals, &[pass], script).result.is_err(), "{pass}");
    }
}

#[test]
fn a_guess_that_came_from_the_event_meets_the_guard_and_is_not_called_made_up() {
    let guesses = std::cell::Cell::new(0);
    // `days` was scrubbed, so the search tries the event's other text there.
    let locals = json!({"book": "1", "days": "[Filtered]", "title": "'Zebra Crossing'"});
    run(locals, &[], |request| {
        let source = request["source"].as_str().unwrap();
        if source.contains("Zebra") {
            guesses.set(guesses.get() + 1);
            assert!(request["texts"].to_string().contains("Zebra"), "{request}");
            assert!(!source.contains("made up"), "{source}");
        }
        let mut report = raising(Value::Null);
        report["locals"] = json!([{"title": "'other'"}]);
        report.to_string()
    });
    assert!(guesses.get() > 0);
}

#[test]
fn a_precaution_imports_only_a_client_that_production_has_and_the_code_uses() {
    for (first_line, modules, is_spared) in [
        ("import requests", json!({"requests": "2.32.0"}), true),
        ("import requests", json!({}), true),
        ("import requests", json!({"flask": "3.1.0"}), false),
        ("from starlette.requests import Request", json!({}), false),
    ] {
        let frame = json!({
            "abs_path": "/srv/desk.py", "module": "desk", "function": "lend", "lineno": 3,
            "context_line": "    return 1 / 0",
        });
        let exception = json!({"type": "ZeroDivisionError", "value": "division by zero", "stacktrace": {"frames": [frame]}});
        let event = json!({
            "platform": "python", "modules": modules, "exception": {"values": [exception]},
            "extra": {"celery-job": {"task_name": "desk.lend", "args": [], "kwargs": {}}},
        });
        let source = format!("{first_line}\ndef lend():\n    return 1 / 0\n");
        let was_spared = std::cell::Cell::new(false);
        let script = |request: &Value| {
            let is_spared = request["source"]
                .as_str()
                .unwrap()
                .contains("import requests");
            was_spared.set(was_spared.get() || is_spared);
            crashing().to_string()
        };
        let searched = search(
            crash::read(event.to_string().as_bytes()).unwrap(),
            testing::snapshot(&[("desk.py", &source)]),
            testing::described(
                "CPython 3.11.7",
                [("requests".into(), "2.32.0".into())].into(),
            ),
            &Scripted(script),
            &[],
        );

        assert!(searched.result.is_ok());
        assert_eq!(was_spared.get(), is_spared, "{first_line}, {modules}");
    }
}

#[test]
fn a_reply_that_is_no_report_is_counted_and_shown() {
    for reply in [
        "",
        "[]",
        "{}",
        r#"{"stage": 7}"#,
        r#"{"failure": "KeyError: 'texts'"}"#,
    ] {
        let searched = run(json!({"book": "1", "days": "1"}), &[], |_| reply.to_owned());
        assert!(
            searched
                .result
                .unwrap_err()
                .ends_with("could not be read: 1)"),
            "{reply}"
        );
        assert!(searched.explanation.contains("could not be read: 1"));
    }
}

#[test]
fn the_manual_lists_every_pass_under_a_name_of_its_own() {
    let (passes, manual) = (python::passes(), include_str!("../../../../docs/passes.md"));
    let names: BTreeSet<&str> = passes.iter().map(|(name, _)| *name).collect();
    assert_eq!(names.len(), passes.len());
    let listed = manual
        .lines()
        .filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    assert_eq!(listed.collect::<BTreeSet<_>>(), names);
}
