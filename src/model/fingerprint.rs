//! What tells one bug from another, with none of the crash's values in it.

use serde::{Deserialize, Serialize};

/// Both are SHA-256 digests in hex.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    /// Over the exception's type, the failing statement and the message but for its values.
    pub failure: String,
    /// Over those, and the repository's calls that led there. Crashes that share it are one bug.
    pub whole: String,
}
