//! One commit, made ready to run tests.

use std::sync::Arc;

use super::Stop;
use super::engine::Engine;
use super::environment::Environment;
use super::locate::Located;
use super::placement::Placement;
use super::project::Project;
use super::proof::Prover;
use crate::finding::{Refusal, RefusalCode};
use crate::repository::Snapshot;
use crate::sandbox::Job;

pub struct Revision {
    pub snapshot: Arc<Snapshot>,
    pub located: Located,
    pub project: Project,
    pub environment: Environment,
    pub job: Job,
}

impl Engine<'_> {
    pub async fn revision(
        &self,
        snapshot: Arc<Snapshot>,
        located: Located,
        mut project: Project,
        _: &Placement,
    ) -> Result<Arc<Revision>, Stop> {
        self.progress.step("preparing the sandbox");
        let environment =
            Environment::prepare(self.sandbox, self.settings, &snapshot, &project, &self.crash, &*self.progress)
                .await??;
        let job = self.prover(&snapshot, &environment).settle(&mut project, &files_of(&located)).await?;
        Ok(Arc::new(Revision { snapshot, located, project, environment, job }))
    }

    /// The refusal again. If the tests lack variables, it now names them all, with values that were seen to work.
    pub async fn with_whole_remedy(&self, refusal: Refusal, revision: &Revision) -> Result<Refusal, Stop> {
        let Revision { snapshot, located, project, environment, .. } = revision;
        Ok(self.prover(snapshot, environment).complete(project, &files_of(located), refusal).await?)
    }

    fn prover<'a>(&'a self, snapshot: &'a Arc<Snapshot>, environment: &'a Environment) -> Prover<'a> {
        Prover { sandbox: self.sandbox, settings: self.settings, progress: &*self.progress, snapshot, environment }
    }
}

/// The innermost first.
fn files_of(located: &Located) -> Vec<&str> {
    let mut files: Vec<&str> = located.places.iter().rev().map(|place| place.path.as_str()).collect();
    files.dedup();
    files
}

pub fn project_of(snapshot: &Snapshot, located: &Located) -> Result<Project, Refusal> {
    // A monorepo's shared library may crash, but the service that called it knows the packages.
    Project::containing(snapshot, &located.places[0].path)
        .map_err(|error| Refusal::new(RefusalCode::EnvironmentFailed, error.to_string(), error.hint()))
}
