//! Does for an installation's repository what `scan --check` does.

use super::setback::Setback;
use super::{Done, Worker};
use crate::model::installation::Installation;
use crate::model::setup_check::Check;
use crate::python;
use crate::store::{Job, Reason};

impl Worker {
    pub(super) async fn check_setup(
        &self,
        job: &Job,
        installation: &Installation,
    ) -> Result<Done, Setback> {
        let repository = self.services.store.repository_to_check(job).await?;
        let source = self.fetch_source(installation, &repository).await?;
        let snapshot = source
            .repository
            .snapshot(&source.commit)
            .await
            .map_err(anyhow::Error::new)?;
        let checking = python::check_setup(
            &snapshot,
            &self.sandbox,
            &self.services.settings,
            &*self.progress,
        );
        let findings = Box::pin(checking)
            .await?
            .projects
            .into_iter()
            .map(|project| {
                let place = if project.root == "." {
                    repository.clone()
                } else {
                    format!("{repository}/{}", project.root)
                };
                let gaps = snapshot.gaps().filter(|_| !project.passed).take(3);
                let gaps: String = gaps
                    .map(|(path, gap)| format!("; `{path}` {}", gap.cause))
                    .collect();
                Check::new(
                    name(&place),
                    project.passed,
                    &(project.message + &gaps),
                    project.next_step.as_deref(),
                )
            });
        Ok(Done::SetupChecked(
            source.commit.clone(),
            findings.collect(),
        ))
    }

    /// A person is waiting and can ask again, so a failure is shown at once and not retried.
    pub(super) async fn fail_setup_check(&self, job: &Job, reason: &Reason) -> anyhow::Result<()> {
        let store = &self.services.store;
        let name = name(&store.repository_to_check(job).await?);
        store
            .finish_setup_check(
                job,
                None,
                &[Check::new(
                    name,
                    false,
                    &reason.message,
                    Some(&reason.next_step),
                )],
            )
            .await
    }
}

fn name(place: &str) -> String {
    format!("Test {place}")
}
