//! All that knows Python. `docs/engine.md` tells how the parts work together.

mod adapters;
mod budget;
mod confirm;
mod engine;
pub mod environment;
mod harness;
mod observed;
mod plan;
mod probe;
pub mod project;
mod proof;
mod render;
pub mod rerun;
#[cfg(test)]
mod sandboxed;
mod scene;
mod search;
mod stop;
mod syntax;
mod values;

use std::sync::Arc;

use crate::config::settings::Settings;
use crate::crash::Crash;
use crate::model::finding::{Finding, Progress};
use crate::repository::Snapshot;
use crate::sandbox::Sandbox;
use engine::Known;
pub use engine::given::GivenTest;
pub use engine::preview::{EntryPoint, Preview, preview};
pub use engine::vetting::{Vetting, newly_reaches_out};
pub use observed::fingerprint::fingerprint;
pub use project::leads::{Lead, leads};
pub use project::setup_files::{is_setup_file, setup_digest};
pub use proof::{SetupCheck, check_setup};
pub use render::sealed_plan;
pub use search::passes::catalogue as passes;
use stop::Stop;
pub use syntax::decode as decode_source;

/// One redacted crash and the code to try it on.
pub struct Case {
    pub crash: Crash,
    /// The default branch, where the test must be red.
    pub head: Arc<Snapshot>,
    /// The commit that the event's release names, where that is known; it may be `head` itself.
    pub release: Option<Arc<Snapshot>>,
    /// A test to judge, in place of a search.
    pub given: Option<GivenTest>,
}

/// Searches for a test and confirms it. An error means that the machine failed, not the search.
pub async fn reproduce(
    case: Case,
    sandbox: &Sandbox,
    settings: &Settings,
    progress: Arc<dyn Progress>,
) -> anyhow::Result<Finding> {
    let Case {
        crash,
        head,
        release,
        given,
    } = case;
    let mut engine = engine::Engine {
        crash: Arc::new(crash),
        sandbox,
        settings,
        progress,
        known: Known::default(),
    };
    let result = match given {
        Some(test) => Box::pin(engine.judge(head, test)).await,
        None => Box::pin(engine.run(head, release)).await,
    };
    let result = match result {
        Ok(reproduction) => Ok(reproduction),
        Err(Stop::Refused(refusal)) => Err(refusal),
        Err(Stop::Failed(error)) => return Err(error),
    };
    let Known {
        site,
        release_commit,
        setting,
    } = engine.known;
    Ok(Finding {
        site,
        release_commit,
        setting,
        result,
    })
}
