//! One commit, made ready to run tests.

use std::sync::Arc;

use super::Engine;
use crate::model::finding::{Refusal, RefusalCode};
use crate::python::environment::{Environment, content_name};
use crate::python::observed::locate::Located;
use crate::python::project::{Project, Share};
use crate::python::proof::Prover;
use crate::python::proof::revision::Revision;
use crate::python::stop::Stop;
use crate::repository::Snapshot;

impl Engine<'_> {
    pub async fn revision(
        &self,
        snapshot: Arc<Snapshot>,
        located: Located,
        mut project: Project,
    ) -> Result<Arc<Revision>, Stop> {
        self.progress.step("preparing the sandbox");
        let environment = Environment::prepare(
            self.sandbox,
            self.settings,
            &snapshot,
            &project,
            &self.crash,
            &*self.progress,
        )
        .await??;
        let job = self
            .prover(&snapshot, &environment)
            .settle(&mut project, &files_of(&located))
            .await?;
        Ok(Arc::new(Revision {
            snapshot,
            located,
            project,
            environment,
            job,
        }))
    }

    /// The release's code under the tests' set-up of `head`, unless none of those tests passes on that code.
    pub async fn release_revision(
        &self,
        release: Arc<Snapshot>,
        located: Located,
        head: &Revision,
    ) -> Result<Arc<Revision>, Stop> {
        let crashed = files_of(&located);
        let sharing = |share| {
            head.project
                .on_release(&head.snapshot, &release, &crashed, share)
        };
        let (own, own_project) = match sharing(Share::OnlyOverrides) {
            Some(found) => found,
            None => (Snapshot::clone(&release), project_of(&release, &located)?),
        };
        let own = Arc::new(own);
        let shared =
            sharing(Share::Tests).filter(|(shared, _)| content_name(shared) != content_name(&own));
        let Some((shared, project)) = shared else {
            return self.revision(own, located, own_project).await;
        };
        let shared = match self
            .revision(Arc::new(shared), located.clone(), project)
            .await
        {
            Err(Stop::Refused(_)) => return self.revision(own, located, own_project).await,
            other => other?,
        };
        let passes = async |Revision {
                                snapshot,
                                environment,
                                project,
                                ..
                            }: &Revision| {
            self.prover(snapshot, environment)
                .passes(project, &crashed)
                .await
        };
        if passes(&shared).await? {
            return Ok(shared);
        }
        match self.revision(own, located.clone(), own_project).await {
            Ok(own) if passes(&own).await? => Ok(own),
            Ok(_) | Err(Stop::Refused(_)) => Ok(shared),
            Err(failure) => Err(failure),
        }
    }

    /// The refusal again. If the tests lack variables, it now names them all, with values that were seen to work.
    pub async fn with_whole_remedy(
        &self,
        refusal: Refusal,
        revision: &Revision,
    ) -> Result<Refusal, Stop> {
        let Revision {
            snapshot,
            located,
            project,
            environment,
            ..
        } = revision;
        Ok(self
            .prover(snapshot, environment)
            .complete(project, &files_of(located), refusal)
            .await?)
    }

    fn prover<'a>(
        &'a self,
        snapshot: &'a Arc<Snapshot>,
        environment: &'a Environment,
    ) -> Prover<'a> {
        Prover {
            sandbox: self.sandbox,
            settings: self.settings,
            progress: &*self.progress,
            snapshot,
            environment,
        }
    }
}

/// The innermost first.
fn files_of(located: &Located) -> Vec<&str> {
    let mut files: Vec<&str> = located
        .places
        .iter()
        .rev()
        .map(|place| place.path.as_str())
        .collect();
    files.dedup();
    files
}

pub fn project_of(snapshot: &Snapshot, located: &Located) -> Result<Project, Refusal> {
    // A monorepo's shared library may crash, but the service that called it knows the packages.
    Project::containing(snapshot, &located.places[0].path).map_err(|error| {
        Refusal::new(
            RefusalCode::EnvironmentFailed,
            error.to_string(),
            error.hint(),
        )
    })
}
