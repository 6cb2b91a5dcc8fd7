//! The audit trail: what happened in an installation, as lines of JSON that each name the digest of the one before.
//!
//! An entry is never changed or removed, so it must hold no personal data: only ids, digests, counts and our own
//! words. Text from an event, a person or a service has no place in [`Event`].

mod chain;
#[cfg(test)]
mod tests;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub use chain::{Entry, check};

use crate::model::check::Standing;
use crate::model::role::Role;
use crate::model::sighting::Origin;

/// A stored format: kinds and fields may be added, but never renamed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Event {
    CrashReceived {
        run: Uuid,
        origin: Origin,
    },
    CrashReproduced {
        run: Uuid,
        verdict: i32,
        evidence_sha256: String,
    },
    /// A crash that a filter turns away has no evidence.
    CrashRefused {
        run: Uuid,
        code: String,
        evidence_sha256: Option<String>,
    },
    RunFailed {
        run: Uuid,
        code: String,
    },
    /// With no pull request, to a local branch.
    TestPublished {
        run: Uuid,
        pull_request: Option<i64>,
    },
    CommitChecked {
        run: Uuid,
        verdict: i32,
        commit: String,
        result: Standing,
        attestation_sha256: Option<String>,
    },
    PullRequestMerged {
        run: Uuid,
        commit: String,
        merged_at: DateTime<Utc>,
    },
    PullRequestClosed {
        run: Uuid,
    },
    PullRequestReopened {
        run: Uuid,
    },
    CrashRecurred {
        run: Uuid,
        next_run: Uuid,
    },
    /// It took the result of another run of the same bug.
    RunJoined {
        run: Uuid,
        joined: Uuid,
    },
    /// `action` is `publish_asked`, `retry_asked`, `dismissed`, `joined` or `split`.
    CaseChanged {
        by: Actor,
        case: Uuid,
        action: String,
    },
    EvidencePushed {
        run: Uuid,
        outlet: String,
        evidence_sha256: String,
    },
    ModelCalled {
        run: Option<Uuid>,
        /// As the operator's settings name it, never as the answer does.
        model: String,
        prompt_sha256: String,
        /// Absent where the call failed.
        answer_sha256: Option<String>,
        prompt_tokens: Option<u64>,
        completion_tokens: Option<u64>,
    },
    /// The names of what changed, never the values.
    SettingsChanged {
        by: Actor,
        revision: i32,
        settings: Vec<String>,
        secrets_stored: Vec<String>,
        secrets_removed: Vec<String>,
    },
    /// Someone asked to see what the run holds of production's values.
    ValuesShown {
        by: Actor,
        run: Uuid,
    },
    /// With the evidence that went with them, which an export then lacks.
    ValuesErased {
        by: Actor,
        run: Uuid,
        evidence_sha256: Vec<String>,
    },
    MasterKeyRotated,
    InstallationDeleted {
        by: Actor,
    },
    SignedIn {
        user: Uuid,
    },
    TokenIssued {
        user: Uuid,
    },
    AccessGranted {
        by: Actor,
        user: Uuid,
        role: Role,
    },
    AccessWithdrawn {
        by: Actor,
        user: Uuid,
    },
    /// Written by a later release.
    #[serde(other)]
    Unknown,
}

/// A user's id means nothing once the user is removed.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Actor {
    /// On the command line.
    Operator,
    User(Uuid),
}

impl Event {
    pub fn to_json(&self) -> String {
        serde_json::json!(self).to_string()
    }
}
