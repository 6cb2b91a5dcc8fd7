//! The shape of a crash.

use std::collections::BTreeMap;

use super::recording::Attachment;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Crash {
    pub event_id: Option<String>,
    pub issue: Issue,
    /// As the reporter names it, such as `python` or `javascript`.
    pub platform: Option<String>,
    pub timestamp: Option<DateTime<Utc>>,
    /// Free text; often a commit or a tag.
    pub release: Option<String>,
    pub environment: Option<String>,
    pub level: Option<String>,
    pub transaction: Option<String>,
    pub trace_id: Option<String>,
    /// Such as `3.11.9`.
    pub runtime_version: Option<String>,
    pub sdk_version: Option<String>,
    /// Installed distributions and their versions.
    pub packages: BTreeMap<String, String>,
    /// From the oldest cause to the exception finally raised.
    pub exceptions: Vec<Exception>,
    pub request: Option<Request>,
    pub task: Option<Task>,
    pub log: Option<LogEntry>,
    /// Oldest first.
    pub breadcrumbs: Vec<Breadcrumb>,
    /// Read from a traceback, so no error tracker has seen it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_from_log: bool,
    /// What redaction put in place of personal data, in order of appearance.
    pub replacements: Vec<Replacement>,
    /// The recorder's. It is never stored apart from its event.
    #[serde(skip)]
    pub attachment: Attachment,
}

impl Crash {
    pub fn of_prose(report: &str) -> Self {
        let log = Some(LogEntry {
            message: report.to_owned(),
            ..LogEntry::default()
        });
        Self {
            log,
            is_from_log: true,
            ..Self::default()
        }
    }

    /// A person's report, where that is all there is.
    pub fn prose(&self) -> Option<&str> {
        let log = self
            .log
            .as_ref()
            .filter(|_| self.is_from_log && self.exceptions.is_empty());
        log.map(|log| log.message.as_str())
    }

    pub fn has_locals(&self) -> bool {
        self.exceptions.iter().any(Exception::has_locals)
    }
}

impl Exception {
    pub fn has_locals(&self) -> bool {
        self.frames.iter().any(|frame| !frame.locals.is_empty())
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Issue {
    pub id: Option<String>,
    /// Such as `SHOP-3F`.
    pub short_id: Option<String>,
    pub web_url: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Exception {
    /// Qualified within its module, such as `Order.DoesNotExist`.
    pub type_name: String,
    pub module: Option<String>,
    pub message: String,
    /// The integration that caught it, such as `django` or `logging`.
    pub mechanism: Option<String>,
    pub handled: Option<bool>,
    pub is_group: bool,
    /// From caller to callee.
    pub frames: Vec<Frame>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Frame {
    /// The path on the production host, or the reporter's relative name where that is all there is.
    pub path: String,
    pub module: Option<String>,
    /// The bare code name, without its class.
    pub function: String,
    /// From 1; 0 where unknown.
    pub line: u32,
    pub in_app: Option<bool>,
    pub lines_before: Vec<String>,
    pub line_text: Option<String>,
    pub lines_after: Vec<String>,
    /// The part of its line that a traceback's carets mark, in characters from the line's first word.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub marked: Option<(usize, usize)>,
    /// As the SDK wrote them: every leaf is a repr, and `null` means removed.
    pub locals: Map<String, Value>,
    /// The cuts in `locals` that the reporter noted. It does not note them all.
    pub cuts: Vec<Cut>,
    /// The locals that the SDK says it scrubbed itself, before the tracker saw them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub removed_by_sdk: Vec<String>,
}

/// A string or container that was longer than the event shows.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Cut {
    /// Keys and indices from the root; empty for the root itself.
    pub path: Vec<String>,
    pub original_length: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Request {
    pub method: String,
    /// Without the query.
    pub url: String,
    pub query: Vec<(String, String)>,
    pub headers: Vec<(String, String)>,
    pub cookies: Vec<(String, String)>,
    /// Real JSON values, not reprs; `null` where there was none.
    pub body: Value,
    pub cuts: Vec<Cut>,
}

/// The background job that was running.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Task {
    pub name: String,
    /// Real JSON values, or the string `[Filtered]`.
    pub args: Value,
    pub kwargs: Value,
}

/// The log call that reported the crash.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LogEntry {
    pub logger: Option<String>,
    pub message: String,
    pub params: Value,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Breadcrumb {
    pub timestamp: Option<DateTime<Utc>>,
    /// Such as `query`, `httplib` or `redis`.
    pub category: Option<String>,
    pub message: Option<String>,
    pub data: Map<String, Value>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Replacement {
    /// In words, such as `e-mail address`.
    pub kind: String,
    /// The stand-in, never the original.
    pub text: String,
}
