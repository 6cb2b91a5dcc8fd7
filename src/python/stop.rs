//! How the engine ends early: with a refusal, or with a failure of the machine.

use crate::model::finding::Refusal;
use crate::sandbox::SandboxError;

/// Why the engine went no further.
#[derive(Debug)]
pub enum Stop {
    Refused(Refusal),
    Failed(anyhow::Error),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<anyhow::Error> for Stop {
    fn from(error: anyhow::Error) -> Self {
        Self::Failed(error)
    }
}

impl From<SandboxError> for Stop {
    fn from(error: SandboxError) -> Self {
        Self::Failed(error.into())
    }
}
