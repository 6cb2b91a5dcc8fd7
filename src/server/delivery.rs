//! Finds which Sentry issue a signed webhook reports a crash of.
//!
//! The event itself is only skipped over. Whatever is odd about it (depth, a lone surrogate) is for the worker to
//! read or refuse, where a person can see why.

use std::collections::HashMap;

use chrono::DateTime;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use uuid::Uuid;

use crate::model::sighting::Sighting;
use crate::model::sighting::name;
use crate::support::digest::sha256;

const LONGEST_ID: usize = 20;

#[derive(Debug, PartialEq)]
pub struct NotJson;

type Fields<'a> = HashMap<String, &'a RawValue>;

#[derive(Debug, Default, PartialEq)]
pub struct Delivery {
    /// Sentry's own id for the integration.
    pub integration: Option<Uuid>,
    /// Absent for a webhook that reports no crash.
    pub sighting: Option<Sighting>,
    /// An `issue` webhook has none.
    pub holds_event: bool,
}

/// Read in one pass over the body.
#[derive(Deserialize)]
struct Envelope<'a> {
    #[serde(borrow)]
    action: Option<&'a RawValue>,
    installation: Option<&'a RawValue>,
    #[serde(default)]
    data: Data<'a>,
}

#[derive(Default, Deserialize)]
struct Data<'a> {
    #[serde(borrow)]
    event: Option<Fields<'a>>,
    error: Option<Fields<'a>>,
    issue: Option<&'a RawValue>,
}

/// `resource` is the unsigned header, which must agree with the body.
pub fn read(body: &[u8], resource: Option<&str>) -> Result<Delivery, NotJson> {
    let Ok(Envelope {
        action,
        installation,
        data,
    }) = serde_json::from_slice(body)
    else {
        return serde_json::from_slice::<&RawValue>(body)
            .map(|_| Delivery::default())
            .map_err(|_| NotJson);
    };
    let agrees = |name: &str| resource.is_none_or(|resource| resource == name);
    let event = [("event_alert", data.event), ("error", data.error)]
        .into_iter()
        .find_map(|(name, event)| event.filter(|_| agrees(name)));
    let new_or_regressed = || {
        let issue = Sighting::of_issue(&parse(data.issue)).filter(|_| agrees("issue"))?;
        let action = parse(action);
        (action == "created" || (action == "unresolved" && issue.regressed)).then_some(issue)
    };
    Ok(Delivery {
        integration: parse(installation)["uuid"]
            .as_str()
            .and_then(|id| id.parse().ok()),
        holds_event: event.is_some(),
        sighting: event
            .map(|event| of_event(&event, body))
            .or_else(new_or_regressed),
    })
}

fn of_event(event: &Fields, body: &[u8]) -> Sighting {
    let field = |name: &str| parse(event.get(name).copied());
    let tag = |name: &str| {
        let tags = field("tags");
        Some(
            tags.as_array()?.iter().find(|pair| pair[0] == name)?[1]
                .as_str()?
                .to_owned(),
        )
    };
    let text = |name| {
        field(name)
            .as_str()
            .map(str::to_owned)
            .or_else(|| tag(name))
    };
    // The slug stands only in /api/0/projects/ORG/PROJECT/events/ID/.
    let slug = || {
        name(
            &field("url")
                .as_str()?
                .split_once("/projects/")?
                .1
                .split('/')
                .nth(1)?
                .into(),
        )
    };
    Sighting {
        issue: issue_key(event, body),
        project: slug().into_iter().chain(name(&field("project"))).collect(),
        environment: text("environment"),
        level: text("level"),
        last_seen: match field("timestamp") {
            Value::String(time) => time.parse().ok(),
            seconds => seconds
                .as_f64()
                .and_then(|it| DateTime::from_timestamp_millis((it * 1000.0) as i64)),
        }
        // Postgres would refuse the whole webhook over a time that is too long ago.
        .filter(|time| time.timestamp() > 0),
        ..Sighting::default()
    }
}

/// Null where it is missing or cannot be read.
fn parse(value: Option<&RawValue>) -> Value {
    value
        .and_then(|value| crate::crash::json::parse_by_parts(value.get().as_bytes()).ok())
        .unwrap_or_default()
}

/// Sentry's number for the issue. Anything else is untrusted text, so only its digest is kept.
fn issue_key(event: &Fields, body: &[u8]) -> String {
    let text = |key: &str| {
        let value = event.get(key)?.get();
        let value = serde_json::from_str(value).unwrap_or_else(|_| value.to_owned());
        Some(value).filter(|value| !["", "null", "[]"].contains(&value.as_str()))
    };
    let from_url = || {
        Some(
            text("issue_url")?
                .trim_end_matches('/')
                .rsplit('/')
                .next()?
                .to_owned(),
        )
    };
    match text("issue_id")
        .or_else(from_url)
        .or_else(|| text("hashes"))
        .or_else(|| text("event_id"))
    {
        Some(id)
            if (1..=LONGEST_ID).contains(&id.len())
                && id.bytes().all(|byte| byte.is_ascii_digit()) =>
        {
            id
        }
        other => format!(
            "sha256:{}",
            &sha256(other.as_ref().map_or(body, String::as_bytes))[..32]
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn crashed_issue(body: &[u8], resource: Option<&str>) -> Result<Option<String>, NotJson> {
        Ok(read(body, resource)?
            .sighting
            .map(|sighting| sighting.issue))
    }

    #[test]
    fn of_the_issue_webhooks_only_a_new_issue_and_a_regression_count() {
        let counts = |action: &str, substatus: &str| {
            let body = serde_json::json!({"action": action, "data": {"issue": {"id": "7", "substatus": substatus}}});
            crashed_issue(body.to_string().as_bytes(), Some("issue"))
                .unwrap()
                .is_some()
        };
        assert!(counts("created", "new") && counts("unresolved", "regressed"));
        assert!(!counts("unresolved", "escalating") && !counts("assigned", "regressed"));
    }

    fn issue_of(event: &str) -> String {
        crashed_issue(
            format!(r#"{{"data": {{"event": {event}}}}}"#).as_bytes(),
            None,
        )
        .unwrap()
        .unwrap()
    }

    #[test]
    fn an_issue_has_one_key_however_it_is_written() {
        assert_eq!(issue_of(r#"{"issue_id": "41"}"#), "41");
        assert_eq!(issue_of(r#"{"issue_id": 41}"#), "41");
        assert_eq!(
            issue_of(r#"{"issue_id": null, "issue_url": "https://sentry.test/api/0/issues/41/"}"#),
            "41"
        );
    }

    #[test]
    fn events_of_one_group_share_a_key_without_an_issue_id() {
        assert_eq!(
            issue_of(r#"{"hashes": ["a"], "event_id": "1"}"#),
            issue_of(r#"{"hashes": ["a"], "event_id": "2"}"#)
        );
        assert_ne!(
            issue_of(r#"{"hashes": [], "event_id": "a"}"#),
            issue_of(r#"{"hashes": [], "event_id": "b"}"#)
        );
    }

    #[test]
    fn an_odd_issue_id_is_not_kept() {
        assert!(issue_of(r#"{"issue_id": "ada@example.org\u0000"}"#).starts_with("sha256:"));
    }

    #[test]
    fn depth_and_lone_surrogates_in_the_event_are_skipped() {
        let deep = format!("{}{}", "[".repeat(100_000), "]".repeat(100_000));
        assert_eq!(
            issue_of(&format!(
                r#"{{"extra": {deep}, "message": "\ud800", "issue_id": "7"}}"#
            )),
            "7"
        );
    }

    #[test]
    fn other_json_carries_no_crash() {
        for body in [
            "[]",
            "null",
            "{}",
            r#"{"data": []}"#,
            r#"{"data": {"issue": {}}}"#,
            r#"{"data": {"error": "x"}}"#,
        ] {
            assert_eq!(crashed_issue(body.as_bytes(), None), Ok(None));
        }
        assert_eq!(
            crashed_issue(br#"{"data": {"event": {}}}"#, Some("comment")),
            Ok(None)
        );
        assert_eq!(crashed_issue(b"{", None), Err(NotJson));
    }
}
