//! The jobs on the default branch: seeing which cases a change matters to, and running their sealed tests there.

use std::collections::BTreeSet;

use anyhow::Context;

use super::setback::Setback;
use super::{Done, Worker};
use crate::app::source::Source;
use crate::cases::{Happening, changed_files, is_touched};
use crate::evidence::{self, Fix, Sealed};
use crate::followup::short;
use crate::model::check::{Check, Outcome};
use crate::model::installation::Installation;
use crate::python;
use crate::repository::Snapshot;
use crate::store::{Job, Look, Run};

impl Worker {
    pub(super) async fn watch(
        &self,
        job: &Job,
        installation: &Installation,
    ) -> Result<Done, Setback> {
        let store = &self.services.store;
        let Some(name) = store.watched_repository(job).await? else {
            return Ok(Done::Watched);
        };
        let source = self.fetch_source(installation, &name).await?;
        let now = source.repository.snapshot(&source.commit).await?;
        let setup = python::setup_digest(&now);
        store
            .tell_of_setup(job, &setup, installation.can_read_tracker())
            .await?;

        let behind = store.cases_behind(job, &source.commit).await?;
        for cases in behind.chunk_by(|one, other| one.checked_commit == other.checked_commit) {
            let changed = changes_since(cases[0].checked_commit.as_deref(), &source, &now).await?;
            for case in cases {
                // Evidence that does not open is for the case's own job to report.
                let sealed = self.latest_test(case.test_run).await.ok();
                let is_unaffected =
                    sealed
                        .zip(changed.as_ref())
                        .is_some_and(|((_, sealed), changed)| {
                            !is_touched(&sealed.reached_files(), changed, &now)
                        });
                if is_unaffected {
                    store.pass_case_over(case, &source.commit).await?;
                } else {
                    store
                        .tell_case(installation.id, case.test_run, Happening::CodeChanged)
                        .await?;
                }
            }
        }
        Ok(Done::Watched)
    }

    pub(super) async fn recheck(
        &self,
        job: &Job,
        installation: &Installation,
        run: &Run,
    ) -> Result<Done, Setback> {
        let store = &self.services.store;
        if !store.is_followed(run.id).await? {
            return Ok(Done::Rechecked(None));
        }
        let Source { repository, commit } =
            self.fetch_source(installation, &run.repository).await?;
        let (verdict, sealed) = &self.latest_test(run.id).await?;
        // Only the first release's evidence lacks one, and that holds the event to take it from.
        if sealed.fingerprint.is_none()
            && let Some(found) =
                python::fingerprint(&sealed.crash, &*repository.snapshot(&commit).await?)
        {
            store.add_fingerprint(run.id, &found).await?;
        }

        // Most changes leave the crash as it is, and then the tests near them are not worth running.
        let rechecker = self.rechecker(sealed, &repository);
        if let Outcome::SameCrash { .. } = rechecker.trial(&commit, None).await?.outcome {
            return Ok(Done::Rechecked(Some(Look::Crashes { commit })));
        }
        // Against the sealed commit, so that a hollow change does not pass once another commit has followed it.
        let baseline = repository.find(&sealed.commit).await?;
        let check = &rechecker.check(&commit, baseline.as_deref(), false).await?;
        let look = look_of(check, None);
        tracing::info!(
            commit,
            result = check.standing.label(),
            "checked the default branch"
        );
        if let Look::Fixed { .. } = look {
            let fix = Fix {
                sealed,
                check,
                pull_request_url: run.pull_request_url.as_deref(),
                merged_at: None,
                narrative: installation.narrative(&self.services.settings),
            };
            let attestation = evidence::seal_fix(&fix, &self.pipeline.signer);
            store
                .add_check(job, *verdict, check, attestation.as_deref())
                .await?;
        }
        Ok(Done::Rechecked(Some(look)))
    }

    /// With its verdict's number.
    pub(super) async fn latest_test(&self, run: uuid::Uuid) -> anyhow::Result<(i32, Sealed)> {
        let latest = self.reproductions(run).await?.into_iter().next();
        latest.context("the run has no test")
    }
}

/// Absent where there is no commit to compare with, as after a force-push.
async fn changes_since(
    commit: Option<&str>,
    source: &Source,
    now: &Snapshot,
) -> Result<Option<BTreeSet<String>>, Setback> {
    let Some(commit) = commit else {
        return Ok(None);
    };
    Ok(match source.repository.find(commit).await? {
        Some(commit) => Some(changed_files(
            &*source.repository.snapshot(&commit).await?,
            now,
        )),
        None => None,
    })
}

pub(super) fn look_of(check: &Check, at: Option<chrono::DateTime<chrono::Utc>>) -> Look {
    let commit = check.commit.clone();
    match &check.outcome {
        Outcome::SameCrash { .. } => Look::Crashes { commit },
        Outcome::CannotRun { .. } => Look::CouldNotRun {
            why: short(&commit).to_owned(),
        },
        _ if check.ends_case() => Look::Fixed { commit, at },
        outcome => Look::NotAFix {
            commit,
            why: outcome.label(),
        },
    }
}
