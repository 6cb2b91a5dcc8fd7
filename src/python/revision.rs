//! One commit, made ready to run tests.

use std::sync::Arc;

use super::engine::Engine;
use super::environment::Environment;
use super::locate::Located;
use super::placement::Placement;
use super::project::Project;
use super::{Stop, probe};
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
        project: Project,
        placement: &Placement,
    ) -> Result<Arc<Revision>, Stop> {
        self.progress.step("preparing the sandbox");
        let environment =
            Environment::prepare(self.sandbox, self.settings, &snapshot, &project, &self.crash, &*self.progress)
                .await??;
        let job = environment.job(self.sandbox, &snapshot, &project, placement.folder()).await?;
        let job = probe::install(self.sandbox, job).await?;
        Ok(Arc::new(Revision { snapshot, located, project, environment, job }))
    }
}

pub fn project_of(snapshot: &Snapshot, located: &Located) -> Result<Project, Refusal> {
    // A monorepo's shared library may crash, but the service that called it knows the packages.
    Project::containing(snapshot, &located.places[0].path)
        .map_err(|error| Refusal::new(RefusalCode::EnvironmentFailed, error.to_string(), error.hint()))
}
