//! Where a test was published, and what has become of it since.

use super::check::Check;
use chrono::{DateTime, Utc};

/// Where a proposal went; nowhere, in a dry run or for an installation with no outlet.
#[derive(Debug, Clone, Default)]
pub struct Publication {
    pub branch: Option<String>,
    pub pull_request: Option<PullRequestLink>,
    pub is_closed: bool,
}

#[derive(Debug, Clone)]
pub struct PullRequestLink {
    pub number: i64,
    pub url: String,
}

impl Publication {
    pub fn pull_request_number(&self) -> Option<i64> {
        self.pull_request.as_ref().map(|link| link.number)
    }

    pub fn pull_request_url(&self) -> Option<&str> {
        self.pull_request.as_ref().map(|link| &*link.url)
    }
}

#[derive(Debug, Clone, sqlx::FromRow)]
pub struct Followed {
    pub number: i64,
    /// The one whose test it holds.
    pub verdict: i32,
    pub seen_commit: Option<String>,
    pub merged_at: Option<DateTime<Utc>>,
    pub recurred_at: Option<DateTime<Utc>>,
    /// The commit of the default branch that fixed the crash while it was open.
    pub fixed_by: Option<String>,
    pub comment_id: Option<i64>,
    /// Of the comment, once it and the commit status are both on GitHub.
    pub reported_sha256: Option<String>,
}

pub struct StoredCheck {
    pub check: Check,
    pub attestation_sha256: Option<String>,
}
