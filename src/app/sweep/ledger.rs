//! What one sweep leaves for the next: ids, digests and states, and none of an event's text.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::cases::{Case, Glance, Happening, Step};

pub const FILE: &str = "cases.json";
pub const SCHEMA: u32 = 1;

/// A stored format: a new field needs a default, and an old one keeps its name.
#[derive(Debug, Serialize, Deserialize)]
pub struct Ledger {
    pub schema: u32,
    /// Every issue that was seen before this has been looked at.
    pub swept_until: DateTime<Utc>,
    pub cases: Vec<Record>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    /// The tracker's ids, the first one first.
    pub issues: Vec<String>,
    /// Their short ids, where they have one.
    pub names: Vec<String>,
    #[serde(flatten)]
    pub case: Case,
    pub fingerprint: Option<String>,
    /// The issue whose latest event is to be searched.
    pub search_due: Option<String>,
    pub is_publication_due: bool,
    /// What the last search had to go on.
    pub tried: Glance,
    pub tried_event: Option<String>,
    pub tried_setup: String,
    pub tried_version: String,
    /// The code of the last refusal.
    pub reason: Option<String>,
    /// How many tests it has had.
    pub round: i32,
    /// The latest test's. Its files lie in a folder of this name.
    pub branch: Option<String>,
    pub pull_request_number: Option<i64>,
    pub pull_request_url: Option<String>,
    /// The default branch's commit up to which the test's result is known.
    pub checked_commit: Option<String>,
    /// The commit on which the test first passed, and when that was seen.
    pub fix: Option<(String, DateTime<Utc>)>,
}

impl Record {
    pub fn name(&self) -> &str {
        self.names.first().map_or("", String::as_str)
    }

    /// Notes the searches and publications that follow, so that a later sweep can do them. `issue` is the one to search.
    pub fn tell(&mut self, happening: Happening, issue: Option<&str>) -> Vec<Step> {
        let (case, steps) = self.case.after(happening, Utc::now());
        self.case = case;
        for step in &steps {
            match step {
                Step::Search(_) => {
                    self.search_due = issue.map(String::from).or(self.issues.last().cloned())
                }
                Step::Publish => self.is_publication_due = true,
                Step::Check => self.checked_commit = None,
                Step::TellFixed | Step::TellCameBack => {}
            }
        }
        steps
    }
}
