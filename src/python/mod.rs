//! All that knows Python. `docs/engine.md` tells how the parts work together.

mod adapters;
mod build;
mod clues;
mod confirm;
mod draft;
mod drift;
mod engine;
pub mod environment;
mod frameworks;
mod harness;
mod literal;
mod locate;
mod matching;
mod observed;
mod own_runner;
mod placement;
mod plan;
mod preview;
mod probe;
pub mod project;
mod proof;
mod render;
mod repr;
pub mod rerun;
mod revision;
mod scene;
mod search;
mod setup;
mod source;
#[cfg(test)]
mod tests;
mod trace;
mod vetting;

use std::sync::Arc;

use crate::crash::Crash;
use crate::finding::{Finding, Progress, Refusal, Setting, Site};
use crate::repository::Snapshot;
use crate::sandbox::{Sandbox, SandboxError};
use crate::settings::Settings;
pub use preview::{EntryPoint, Preview, preview};
pub use proof::{SetupCheck, check_setup};
pub use source::decode as decode_source;
pub use vetting::{Vetting, newly_reaches_out};

/// One redacted crash and the code to try it on.
pub struct Case {
    pub crash: Crash,
    /// The default branch, where the test must be red.
    pub head: Arc<Snapshot>,
    /// The commit that the event's release names, where that is known; it may be `head` itself.
    pub release: Option<Arc<Snapshot>>,
}

/// Why the engine went no further.
#[derive(Debug)]
enum Stop {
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

/// What is known so far, which a refusal reports too.
#[derive(Default)]
struct Known {
    site: Option<Site>,
    release_commit: Option<String>,
    setting: Option<Setting>,
}

/// Searches for a test and confirms it. An error means that the machine failed, not the search.
pub async fn reproduce(
    case: Case,
    sandbox: &Sandbox,
    settings: &Settings,
    progress: Arc<dyn Progress>,
) -> anyhow::Result<Finding> {
    let Case { crash, head, release } = case;
    let mut engine = engine::Engine { crash: Arc::new(crash), sandbox, settings, progress, known: Known::default() };
    let result = match Box::pin(engine.run(head, release)).await {
        Ok(reproduction) => Ok(reproduction),
        Err(Stop::Refused(refusal)) => Err(refusal),
        Err(Stop::Failed(error)) => return Err(error),
    };
    let Known { site, release_commit, setting } = engine.known;
    Ok(Finding { site, release_commit, setting, result })
}
