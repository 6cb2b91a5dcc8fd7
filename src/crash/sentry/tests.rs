use proptest::prelude::*;
use serde_json::{Value, json};

use crate::crash::{self, Crash, Cut, ReadError};
use crate::support::seeded;

const STORED: &str = include_str!("../../../tests/cli/fixtures/stored_event.json");
const FROM_API: &str = include_str!("../../../tests/cli/fixtures/api_event.json");

fn read(document: Value) -> Crash {
    crash::read(document.to_string().as_bytes()).unwrap()
}

fn stored() -> Value {
    serde_json::from_str(STORED).unwrap()
}

#[test]
fn a_breadcrumb_loses_the_values_that_the_engine_never_reads() {
    let mut event = stored();
    event["breadcrumbs"] = json!([
        {"category": "query", "message": "SELECT 'a'", "data": {"db.system": "sqlite", "db.params": ["Ondine"]}},
        {"category": "redis", "message": "SET 'guest:7' 'Ondine'"},
    ]);

    let crumbs = read(event).breadcrumbs;

    assert_eq!(
        json!([crumbs[0].message, crumbs[0].data, crumbs[1].message]),
        json!(["SELECT 'a'", {"db.system": "sqlite"}, "SET 'guest:7'"])
    );
}

#[test]
fn a_stored_event_is_read_in_full() {
    let crash = read(stored());

    assert_eq!(crash.issue.id.as_deref(), Some("7701"));
    assert_eq!(
        crash.timestamp.unwrap().to_rfc3339(),
        "2025-06-15T15:06:40.250+00:00"
    );
    assert_eq!(crash.release.as_deref(), Some("mill@1.4.0"));
    assert_eq!(crash.runtime_version.as_deref(), Some("3.11.9"));
    assert_eq!(crash.packages["celery"], "5.4.0");
    assert_eq!(crash.task.unwrap().args, json!([4]));
    assert_eq!(
        crash.breadcrumbs[0].message.as_deref(),
        Some("SELECT 1 FROM logs")
    );
    let frame = &crash.exceptions[0].frames[0];
    assert_eq!(
        (&*frame.path, &*frame.function, frame.line),
        ("/srv/mill/saw.py", "planks", 3)
    );
    assert_eq!(
        frame.lines_before,
        ["", "def planks(length, width, owner):"]
    );
    assert_eq!(frame.locals["width"], "0");
    assert_eq!(
        frame.cuts,
        [Cut {
            path: vec!["note".into()],
            original_length: 4000
        }]
    );
    let request = crash.request.unwrap();
    assert_eq!(request.query, [("unit".into(), "mm".into())]);
    assert_eq!(
        request.cuts,
        [Cut {
            path: vec!["widths".into()],
            original_length: 12
        }]
    );
}

#[test]
fn every_shape_gives_the_same_crash() {
    let shapes = [
        serde_json::from_str(FROM_API).unwrap(),
        json!({"action": "triggered", "data": {"event": stored(), "triggered_rule": "Any"}}),
        json!({"action": "created", "data": {"error": stored()}}),
        json!({"id": "7701", "triggering_rules": [], "event": stored()}),
        json!([stored()]),
    ];
    for shape in shapes {
        assert_eq!(read(shape), read(stored()));
    }
}

#[test]
fn a_time_may_be_written_in_any_usual_way() {
    let times = json!([
        1750000000.25,
        "1750000000.25",
        1750000000250u64,
        "2025-06-15T17:06:40.25+02:00",
        "2025-06-15 15:06:40.25"
    ]);
    for time in times.as_array().unwrap() {
        assert_eq!(
            read(json!({"event_id": 1, "timestamp": time})).timestamp,
            read(stored()).timestamp,
            "{time}"
        );
    }
}

#[test]
fn a_request_may_come_as_the_sdk_sends_it() {
    let request = json!({"method": "get", "url": "http://mill/?a=1+2&b", "headers": {"Age": 3}, "cookies": "x=1; y=2"});
    let request = read(json!({"event_id": 1, "request": request}))
        .request
        .unwrap();

    assert_eq!((&*request.method, &*request.url), ("GET", "http://mill/"));
    assert_eq!(
        json!([request.query, request.headers]),
        json!([[["a", "1 2"], ["b", ""]], [["Age", "3"]]])
    );
    assert_eq!(json!(request.cookies), json!([["x", "1"], ["y", "2"]]));
}

#[test]
fn an_exception_may_leave_its_stack_with_its_thread() {
    let thread =
        |id, function| json!({"id": id, "stacktrace": {"frames": [{"function": function}]}});
    let crash = read(json!({
        "exception": {"values": [{"type": "KeyError", "thread_id": "2"}]},
        "threads": {"values": [thread(1, "idle"), thread(2, "work")]},
    }));
    assert_eq!(crash.exceptions[0].frames[0].function, "work");
}

#[test]
fn a_logged_message_is_a_crash_without_an_exception() {
    let crash =
        read(json!({"logger": "mill", "logentry": {"message": "no %s", "params": ["saw"]}}));
    assert_eq!(
        json!(crash.log),
        json!({"logger": "mill", "message": "no %s", "params": ["saw"]})
    );
    assert!(crash.exceptions.is_empty());
}

#[test]
fn a_nul_stays_in_a_value_but_not_in_a_name() {
    let crash = read(json!({"issue_id": "7\0", "exception": [{"type": "E", "value": "a\0b"}]}));
    assert_eq!(
        (crash.issue.id.as_deref(), &*crash.exceptions[0].message),
        (Some("7\u{fffd}"), "a\0b")
    );
}

#[test]
fn what_is_no_event_is_named() {
    let error = |bytes: &[u8]| crash::read(bytes).unwrap_err().to_string();
    assert_eq!(error(b" \n"), "it is empty");
    assert_eq!(error(b"{\"a\":"), "it is not JSON");
    assert_eq!(error(&[b'['; 100_000]), "it is not JSON");
    assert_eq!(error(b"7"), "it is not a Sentry event but some other JSON");
    assert!(
        error(br#"{"action": "created", "data": {"issue": {"id": "1"}}}"#)
            .contains("but an issue webhook")
    );
    assert_eq!(
        error(&vec![b' '; crash::MAX_EVENT_BYTES + 1]),
        "it is larger than the limit of 20 MB"
    );
}

fn pointers(value: &Value, here: String) -> Vec<String> {
    let children: Vec<_> = match value {
        Value::Object(map) => map
            .iter()
            .map(|(key, child)| (key.clone(), child))
            .collect(),
        Value::Array(items) => items
            .iter()
            .enumerate()
            .map(|(index, child)| (index.to_string(), child))
            .collect(),
        _ => Vec::new(),
    };
    let below = children
        .into_iter()
        .flat_map(|(key, child)| pointers(child, format!("{here}/{key}")));
    below.chain([here.clone()]).collect()
}

#[test]
fn no_single_bad_field_loses_the_event_or_its_storage() {
    for event in [stored(), serde_json::from_str(FROM_API).unwrap()] {
        for pointer in pointers(&event, String::new())
            .iter()
            .filter(|pointer| !pointer.is_empty())
        {
            for bad in [
                Value::Null,
                json!(-1e300),
                json!("x"),
                json!([null]),
                json!({}),
            ] {
                let mut damaged = event.clone();
                *damaged.pointer_mut(pointer).unwrap() = bad;
                let crash = read(damaged);
                assert_eq!(
                    serde_json::from_value::<Crash>(json!(crash)).unwrap(),
                    crash,
                    "{pointer}"
                );
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded::config(500))]

    #[test]
    fn any_escapes_give_a_message_or_a_json_error(
        message in seeded::text_from(&["\\ud800", "\\udc00", "\\u00", "\\\\", "\\", "\0", "é", "NaN"]),
    ) {
        match crash::read(format!(r#"{{"exception": [{{"type": "E", "value": "{message}"}}]}}"#).as_bytes()) {
            Ok(crash) => prop_assert_eq!(crash.exceptions[0].message.is_empty(), message.is_empty()),
            Err(error) => prop_assert!(matches!(error, ReadError::NotJson(_))),
        }
    }
}
