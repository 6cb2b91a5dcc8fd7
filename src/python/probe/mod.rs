//! Talks to the probe in `sandbox-image/probe`, which runs beside the repository's code.

mod borrowing;
mod container;
pub mod failure;
pub mod matching;
mod obstacle;
mod orm;
mod protocol;
mod report;
mod ways;

use std::collections::BTreeMap;

use bytes::Bytes;
use include_dir::{Dir, include_dir};

pub use borrowing::*;
pub use container::Container;
pub use failure::{Failure, blamed, cannot_start};
pub use obstacle::Obstacle;
pub use orm::*;
pub use protocol::{Conversation, Inspector};
pub use report::*;
pub use ways::*;

use crate::model::finding::{Refusal, RefusalCode};
use crate::python::stop::Stop;
use crate::sandbox::{Ending, Exit, Job, Sandbox};
use crate::support::text::shorten;

/// Where the sandbox holds the repository and the probe.
const REPOSITORY: &str = "/repo";
const HOME: &str = "/probe";

static SOURCE: Dir = include_dir!("$CARGO_MANIFEST_DIR/sandbox-image/probe/crashcase_probe");

/// What answers the search: a container, or in tests what one was recorded to say.
pub trait Probe {
    /// One line of JSON each way.
    fn exchange(&self, request: &str) -> Result<String, Stop>;
}

/// Makes a job run the probe.
pub async fn install(sandbox: &Sandbox, mut job: Job) -> anyhow::Result<Job> {
    let modules = SOURCE.files().filter(|file| {
        file.path()
            .extension()
            .is_some_and(|extension| extension == "py")
    });
    let files: BTreeMap<String, Bytes> = modules
        .map(|file| {
            (
                format!("crashcase_probe/{}", file.path().display()),
                file.contents().into(),
            )
        })
        .collect();
    job.mounts
        .push((sandbox.volume(files).await?, HOME.to_owned()));
    // With -c the working folder is on the path, as it is under `python -m pytest`.
    let start = format!(
        "import os, sys; sys.path[0] = os.getcwd(); sys.path.append({HOME:?}); import crashcase_probe.__main__"
    );
    job.command = vec!["python".into(), "-c".into(), start];
    Ok(job)
}

/// Why a container ended without an answer.
pub fn explain(exit: &Exit) -> Refusal {
    match exit.ending {
        Ending::OutOfMemory => Refusal::new(
            RefusalCode::OutOfMemory,
            "the project needs more memory than the sandbox may have",
            "raise the sandbox's memory ceiling",
        ),
        Ending::TimedOut => timed_out(),
        Ending::Exited | Ending::TooMuchOutput => self::cannot_start(exit),
    }
}

fn timed_out() -> Refusal {
    Refusal::new(
        RefusalCode::TimedOut,
        "the code ran past the sandbox's time limit",
        "run it again on a machine with less load; if it times out again, write this test by hand",
    )
}

pub fn unsafe_test(effect: &str) -> Refusal {
    Refusal::new(
        RefusalCode::UnsafeSideEffects,
        format!(
            "on the way to the crash the code {}, which a test in your CI must not do",
            shorten(effect, 300)
        ),
        "write this test by hand, with a stand-in for that call",
    )
}
