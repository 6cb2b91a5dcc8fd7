//! The second attestation: the sealed test, unchanged, passes on a later commit. It names the first by its digest.

use chrono::{DateTime, Utc};
use serde_json::{Value, json};

use super::controls::{Stage, controls};
use super::statement::{self, SOURCE_SUBJECT, STATEMENT_TYPE, time};
use super::{PublicKey, Sealed, narrative};
use crate::model::check::{Check, HASH_SEEDS, Standing, TestState};

pub const FIX_TYPE: &str = "urn:crashcase:fix:v1";
pub const REPRODUCTION_SUBJECT: &str = "evidence.json";

pub struct Fix<'a> {
    pub sealed: &'a Sealed,
    pub check: &'a Check,
    pub pull_request_url: Option<&'a str>,
    /// Where the commit is the pull request's merge.
    pub merged_at: Option<DateTime<Utc>>,
    pub narrative: Option<&'a str>,
}

/// Absent unless the check is green.
pub fn build(fix: &Fix, key: &PublicKey) -> Option<Value> {
    let Fix { sealed, check, .. } = fix;
    let setting = check
        .setting
        .as_ref()
        .filter(|_| check.standing == Standing::Green)?;
    let (first, nearby) = (&sealed.predicate, &check.nearby);
    let mut predicate = json!({
        "status": "fixed",
        "reproduction": {"sha256": sealed.sha256, "statement_sha256": sealed.statement_sha256, "commit": sealed.commit},
        "exception": first["exception"],
        "sentry": first["sentry"],
        "times": {
            "crashed_at": first["times"]["crashed_at"],
            "reproduced_at": first["times"]["finished_at"],
            "finished_at": time(check.checked_at),
        },
        "source": {"commit": check.commit},
        "pull_request": fix.pull_request_url.map(|url| json!({"url": url, "merged_at": fix.merged_at.map(time)})),
        "test": {
            "path": sealed.test.path,
            "sha256": sealed.test.sha256,
            "in_repository": check.test_file.state == TestState::Intact,
            "passed_under_hash_seeds": HASH_SEEDS,
        },
        "changed_test_setup": check.changed_setup,
        "nearby": {
            "baseline_commit": nearby.baseline,
            "files": nearby.files,
            "passed": nearby.passed,
            "regressions": nearby.regressions,
            "problem": nearby.problem,
            "others": nearby.others,
        },
        "environment": statement::environment(setting),
        "sandbox": setting.conditions,
        "controls": controls(Stage::Fixed),
        "installation_narrative": fix.narrative,
        "evidence_path_seal": first["evidence_path_seal"],
        "producer": statement::producer(key),
    });
    predicate["narrative"] = narrative::of_fix(&predicate).into();
    Some(json!({
        "_type": STATEMENT_TYPE,
        "subject": [
            {"name": sealed.test.path, "digest": {"sha256": sealed.test.sha256}},
            {"name": REPRODUCTION_SUBJECT, "digest": {"sha256": sealed.sha256}},
            {"name": SOURCE_SUBJECT, "digest": {"gitCommit": check.commit}},
        ],
        "predicateType": FIX_TYPE,
        "predicate": predicate,
    }))
}
