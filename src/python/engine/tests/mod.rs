//! The search without a sandbox: the probe is a script, or a recording of the real one.

mod obstacles;
mod passes;
pub mod recordings;

use std::sync::{Arc, Mutex};

use super::drafting::{SearchInput, search_with};
use super::placement::Placement;
use super::revisions::project_of;
use crate::crash::Crash;
use crate::model::finding::Progress;
use crate::python::environment::Environment;
use crate::python::observed::locate::locate;
use crate::python::probe::Probe;
use crate::python::proof::revision::Revision;
use crate::python::stop::Stop;
use crate::repository::Snapshot;
use crate::sandbox::Job;

#[derive(Default)]
struct Transcript(Mutex<Vec<String>>);

impl Progress for Transcript {
    fn step(&self, _: &str) {}

    fn explain(&self, line: &str) {
        self.0.lock().unwrap().push(line.to_owned());
    }
}

pub struct Searched {
    /// The test, or the refusal's message.
    pub result: Result<String, String>,
    pub explanation: String,
}

fn search(
    crash: Crash,
    snapshot: Snapshot,
    environment: Environment,
    probe: &dyn Probe,
    without: &[&str],
) -> Searched {
    let located = locate(&crash, &snapshot).unwrap();
    let project = project_of(&snapshot, &located).unwrap();
    let transcript = Arc::new(Transcript::default());
    let input = SearchInput {
        on_hit: tokio::sync::mpsc::unbounded_channel().0,
        placement: Placement::new(&crash, &snapshot, &project, &located),
        crash: Arc::new(crash),
        revision: Arc::new(Revision {
            snapshot: Arc::new(snapshot),
            located,
            project,
            environment,
            job: Job::default(),
        }),
        spent: Vec::new(),
        without_passes: without.iter().map(|&name| name.into()).collect(),
        progress: transcript.clone(),
    };
    let result = match search_with(probe, &input) {
        Ok(draft) => Ok(draft.source),
        Err(Stop::Refused(refusal)) => Err(refusal.message),
        Err(Stop::Failed(error)) => panic!("{error:#}"),
    };
    Searched {
        result,
        explanation: transcript.0.lock().unwrap().join("\n"),
    }
}
