//! What is sealed. The fields are spelled out here, so that renaming one elsewhere cannot change the stored format.
//!
//! The test and the neutral crash are held as text, and their digests are of its UTF-8 bytes. So `sha256sum` can check them.

use std::collections::BTreeMap;

use chrono::{DateTime, SecondsFormat, Utc};
use serde_json::{Value, json};

use super::controls::{Stage, controls};
use super::link::Link;
use super::{PublicKey, narrative};
use crate::crash::{Breadcrumb, Crash};
use crate::model::finding::{Finding, Reproduction, Setting, Site};
use crate::model::fingerprint::Fingerprint;
use crate::privacy::Public;
use crate::support::digest::sha256;

pub const PAYLOAD_TYPE: &str = "application/vnd.in-toto+json";
pub const STATEMENT_TYPE: &str = "https://in-toto.io/Statement/v1";
pub const PREDICATE_TYPE: &str = "urn:crashcase:reproduction:v2";
/// It has the same fields, and the whole redacted event where there is now the neutral crash.
pub const FIRST_PREDICATE_TYPE: &str = "urn:crashcase:reproduction:v1";
pub const EVENT_SUBJECT: &str = "redacted-event.json";
pub const SOURCE_SUBJECT: &str = "repository";

/// One run, reproduced or refused.
pub struct Record<'a> {
    pub crash: &'a Public<Crash>,
    pub finding: &'a Public<Finding>,
    /// The event's keyed digest.
    pub link: Option<Link>,
    pub fingerprint: Option<Fingerprint>,
    /// The default branch's commit.
    pub commit: &'a str,
    /// The SHA-256 of each file on the tests' side that the test leans on.
    pub borrowed: BTreeMap<String, String>,
    /// The installation's own words.
    pub narrative: Option<&'a str>,
    pub started_at: DateTime<Utc>,
    pub finished_at: DateTime<Utc>,
}

impl Record<'_> {
    pub fn crash_text(&self) -> String {
        json!(**self.crash).to_string()
    }
}

pub fn build(record: &Record, key: &PublicKey) -> Value {
    let Record {
        crash,
        finding,
        commit,
        ..
    } = record;
    let event = record.crash_text();
    let reproduction = finding.result.as_ref().ok();
    let test_subject = reproduction.map(
        |test| json!({"name": test.test_path, "digest": {"sha256": sha256(&test.test_source)}}),
    );
    let other_subjects = [
        json!({"name": EVENT_SUBJECT, "digest": {"sha256": sha256(&event)}}),
        json!({"name": SOURCE_SUBJECT, "digest": {"gitCommit": commit}}),
    ];
    let mut statement = json!({
        "_type": STATEMENT_TYPE,
        "subject": test_subject.into_iter().chain(other_subjects).collect::<Value>(),
        "predicateType": PREDICATE_TYPE,
        "predicate": {
            "status": if reproduction.is_some() { "reproduced" } else { "refused" },
            "reason": finding.result.as_ref().err().map(|refusal| {
                json!({"code": refusal.code, "message": refusal.message, "next_step": refusal.next_step})
            }),
            "exception": finding.site.as_ref().map(site),
            "sentry": {
                "issue_id": crash.issue.id,
                "short_id": crash.issue.short_id,
                "url": crash.issue.web_url,
                "event_id": crash.event_id,
                "trace_id": crash.trace_id,
                "release": crash.release,
                "environment": crash.environment,
                "breadcrumbs": crash.breadcrumbs.iter().map(breadcrumb).collect::<Value>(),
            },
            "times": {
                "crashed_at": crash.timestamp.map(time),
                "started_at": time(record.started_at),
                "finished_at": time(record.finished_at),
            },
            "source": {"commit": commit, "release_commit": finding.release_commit},
            "test": reproduction.map(test),
            "observations": reproduction.iter().flat_map(|test| &test.observations).map(|run| {
                json!({"hash_seed": run.hash_seed, "exit_code": run.exit_code, "exception": site(&run.exception)})
            }).collect::<Value>(),
            "environment": finding.setting.as_ref().map(environment),
            "sandbox": finding.setting.as_ref().map(|setting| &setting.conditions),
            "event": {"format": "crashcase.crash.v1", "sha256": sha256(&event), "text": event, "original": record.link},
            "fingerprint": record.fingerprint.as_ref().map(|it| json!({"failure": it.failure, "whole": it.whole})),
            "controls": controls(if reproduction.is_some() { Stage::Reproduced } else { Stage::Refused }),
            "installation_narrative": record.narrative,
            // Whoever else wrote the test may have been a model.
            "evidence_path_seal": {"llm_in_evidence_path": reproduction.is_some_and(|test| test.neutral.is_none())},
            "producer": producer(key),
        },
    });
    if reproduction.is_some() {
        statement["predicate"]["test"]["borrowed"] = json!(record.borrowed);
    }
    statement["predicate"]["narrative"] =
        narrative::of_reproduction(&statement["predicate"]).into();
    statement
}

pub fn producer(key: &PublicKey) -> Value {
    json!({"name": "crashcase", "version": env!("CARGO_PKG_VERSION"), "public_key": key.to_pem()})
}

fn breadcrumb(crumb: &Breadcrumb) -> Value {
    json!({"at": crumb.timestamp.map(time), "category": crumb.category, "message": crumb.message})
}

fn site(site: &Site) -> Value {
    json!({
        "type": site.type_name,
        "message": site.message,
        "file": site.file,
        "line": site.line,
        "function": site.function,
    })
}

fn test(test: &Reproduction) -> Value {
    let neutral = test.neutral.as_ref();
    json!({
        "path": test.test_path,
        "sha256": sha256(&test.test_source),
        "text": test.test_source,
        "command": test.command,
        "entry_point": test.entry_point,
        "cause": test.cause,
        "fidelity": {"agreeing": test.fidelity.agreeing, "recorded": test.fidelity.recorded},
        "values": test.values.iter().map(|value| {
            json!({"name": value.name, "text": value.text, "origin": value.origin})
        }).collect::<Value>(),
        "written_by": if neutral.is_some() { "crashcase" } else { "other" },
        "kept": neutral.map(|it| Value::from_iter(it.kept.iter().map(|kept| json!({"text": kept.text, "reason": kept.reason})))),
        "plan": neutral.and_then(|it| it.plan.as_ref()).map(|plan| json!({"values": plan.values, "code": plan.code})),
        "twin": neutral.and_then(|it| it.twin.as_ref()).map(|twin| json!({
            "text": twin.text,
            "status": twin.status,
            "ran_crashing_line": twin.ran_crashing_line,
            "functions": twin.functions,
        })),
    })
}

pub fn environment(setting: &Setting) -> Value {
    let mut environment =
        json!({"image": setting.image, "runtime": setting.runtime, "packages": setting.packages});
    environment["sha256"] = environment_digest(&environment).into();
    environment
}

/// Over compact JSON of these three fields, in this order.
pub fn environment_digest(environment: &Value) -> String {
    let field = |name: &str| &environment[name];
    sha256(json!({"image": field("image"), "packages": field("packages"), "runtime": field("runtime")}).to_string())
}

pub fn environment_sha256(setting: &Setting) -> String {
    environment_digest(&environment(setting))
}

pub fn time(time: DateTime<Utc>) -> String {
    time.to_rfc3339_opts(SecondsFormat::Millis, true)
}
