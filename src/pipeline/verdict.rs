//! `verdict.json`: a run's result, for scripts. Fields may be added to schema 1, but never changed.

use serde::Serialize;

use super::stopwatch::Timing;
use crate::evidence::Record;
use crate::model::finding::{Fidelity, Refusal, Site};
use crate::support::digest::sha256;

#[derive(Debug, Clone, Serialize)]
pub struct Verdict {
    schema: u32,
    /// `reproduced` or `refused`.
    pub status: &'static str,
    exception: Option<Site>,
    #[serde(skip_serializing_if = "Option::is_none")]
    test: Option<Test>,
    sandbox: Option<Sandbox>,
    pub reason: Option<Refusal>,
    cause: Option<String>,
    fidelity: Option<Fidelity>,
    commit: String,
    release_commit: Option<String>,
    pub timings: Vec<Timing>,
}

#[derive(Debug, Clone, Serialize)]
struct Test {
    path: String,
    sha256: String,
    command: String,
}

#[derive(Debug, Clone, Serialize)]
struct Sandbox {
    image: String,
    runtime: String,
}

impl Verdict {
    pub(super) fn new(record: &Record, timings: Vec<Timing>) -> Self {
        let finding = record.finding;
        let test = finding.result.as_ref().ok();
        Self {
            schema: 1,
            status: if test.is_some() {
                "reproduced"
            } else {
                "refused"
            },
            exception: finding.site.clone(),
            test: test.map(|test| Test {
                path: test.test_path.clone(),
                sha256: sha256(&test.test_source),
                command: test.command.clone(),
            }),
            sandbox: finding.setting.as_ref().map(|setting| Sandbox {
                image: setting.image.clone(),
                runtime: setting.runtime.clone(),
            }),
            reason: finding.result.as_ref().err().cloned(),
            cause: test.and_then(|test| test.cause.clone()),
            fidelity: test.map(|test| test.fidelity),
            commit: record.commit.to_owned(),
            release_commit: finding.release_commit.clone(),
            timings,
        }
    }

    /// A refusal's code as it is written, such as `no_stack_trace`.
    pub fn code(&self) -> Option<String> {
        serde_json::json!(self.reason.as_ref()?.code)
            .as_str()
            .map(str::to_owned)
    }

    pub fn to_json(&self) -> String {
        format!("{:#}\n", serde_json::json!(self))
    }
}
