//! Runs the sealed tests of open cases on the base branch, where a change there can matter to them.

use anyhow::Context;
use chrono::Utc;

use super::Sweep;
use super::ledger::{Ledger, Record};
use crate::cases::{Happening, Step, changed_files, is_touched};
use crate::evidence::{self, Fix, Sealed};
use crate::followup::Rechecker;
use crate::http::ServiceError;
use crate::model::check::Outcome;

impl Sweep<'_> {
    pub(super) async fn follow(
        &self,
        ledger: &mut Ledger,
        failures: &mut Vec<(String, ServiceError)>,
    ) {
        let is_behind = |it: &&mut Record| {
            it.case.state.is_followed() && it.checked_commit.as_ref() != Some(&self.head.commit)
        };
        let mut runs = 0;
        for record in ledger.cases.iter_mut().filter(is_behind) {
            if runs == self.cap {
                break;
            }
            match self.follow_one(record).await {
                Ok(has_run) => runs += usize::from(has_run),
                Err(error) => failures.push((record.name().to_owned(), error.into())),
            }
        }
    }

    /// False if its test need not run.
    async fn follow_one(&self, record: &mut Record) -> anyhow::Result<bool> {
        let (sealed, commit) = (&self.sealed(record).await?, &self.head.commit);
        if !self.may_matter(record, sealed).await? {
            return Ok(false);
        }
        let rechecker = Rechecker {
            sealed,
            repository: self.repository,
            sandbox: self
                .pipeline
                .sandbox
                .as_ref()
                .context("a sweep needs Docker")?,
            settings: &self.pipeline.settings,
            progress: self.progress.clone(),
        };
        // Most changes leave the crash as it is, and then the tests near them are not worth running.
        if let Outcome::SameCrash { .. } = rechecker.trial(commit, None).await?.outcome {
            record.tell(Happening::TestFailed, None);
            record.checked_commit = Some(commit.clone());
            return Ok(true);
        }
        let baseline = self.repository.find(&sealed.commit).await?;
        let check = &rechecker.check(commit, baseline.as_deref(), false).await?;
        let steps = if check.ends_case() {
            record.tell(Happening::TestPassed, None)
        } else {
            Vec::new()
        };
        record.checked_commit = Some(commit.clone());
        if steps.contains(&Step::TellFixed) {
            record.fix = Some((commit.clone(), Utc::now()));
            let fix = Fix {
                sealed,
                check,
                pull_request_url: record.pull_request_url.as_deref(),
                merged_at: None,
                narrative: self.pipeline.settings.narrative.as_deref(),
            };
            if let Some((attestation, branch)) =
                evidence::seal_fix(&fix, &self.pipeline.signer).zip(record.branch.as_ref())
            {
                self.state
                    .write(&format!("{branch}/fix.json"), &attestation)
                    .await?;
            }
        }
        self.announce(record, &steps).await;
        Ok(true)
    }

    /// With no commit to compare with, as after a force-push, any change may.
    async fn may_matter(&self, record: &Record, sealed: &Sealed) -> anyhow::Result<bool> {
        let Some(checked) = &record.checked_commit else {
            return Ok(true);
        };
        let Some(checked) = self.repository.find(checked).await? else {
            return Ok(true);
        };
        let changed = changed_files(&*self.repository.snapshot(&checked).await?, &self.head);
        Ok(is_touched(&sealed.reached_files(), &changed, &self.head))
    }
}
