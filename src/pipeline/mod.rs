//! Crash and repository in, verdict out. Knows neither HTTP nor Postgres.

pub mod bundle;
mod description;
mod diagnosis;
mod gaps;
pub mod patch;
mod proposal;
mod screening;
mod stopwatch;
#[cfg(test)]
pub mod tests;
mod verdict;

use std::collections::BTreeMap;
use std::sync::Arc;

use chrono::Utc;

use crate::config::settings::Settings;
use crate::crash::Crash;
use crate::evidence::{self, DigestKey, Record, Signer};
use crate::model::finding::{Finding, Progress};
use crate::model::fingerprint::Fingerprint;
use crate::privacy::{Censor, Public, Redacted};
use crate::python::{self, Case, GivenTest, rerun};
use crate::repository::{Repository, Revisions, Snapshot};
use crate::sandbox::Sandbox;
pub use diagnosis::Diagnosis;
pub use proposal::Proposal;
pub use screening::refuse as screen;
use stopwatch::{Stopwatch, Timing};
pub use verdict::Verdict;

#[derive(Debug, Clone)]
pub struct Pipeline {
    pub settings: Settings,
    pub signer: Signer,
    /// Absent: the evidence cannot be linked to its event.
    pub digest_key: Option<DigestKey>,
    /// Absent: Docker is reached only once a crash needs it.
    pub sandbox: Option<Sandbox>,
}

#[derive(Debug, Clone)]
pub struct Outputs {
    pub crash: Public<Crash>,
    pub finding: Public<Finding>,
    pub fingerprint: Option<Fingerprint>,
    pub verdict: Verdict,
    /// The text of `evidence.json`.
    pub evidence: String,
    /// Absent for a refusal.
    pub proposal: Option<Proposal>,
}

impl Pipeline {
    /// Tries the crash on `branch` (`HEAD`, a ref or a commit's id).
    ///
    /// A refusal is a result. An error means that the machine failed, or is a `RepositoryError`.
    pub async fn run(
        &self,
        crash: &Redacted,
        repository: &Repository,
        branch: &str,
        progress: Arc<dyn Progress>,
    ) -> anyhow::Result<Outputs> {
        self.attempt(crash, repository, branch, (&[], None), progress)
            .await
    }

    /// The same, for a test that someone else wrote.
    pub async fn judge(
        &self,
        crash: &Redacted,
        repository: &Repository,
        branch: &str,
        test: GivenTest,
        progress: Arc<dyn Progress>,
    ) -> anyhow::Result<Outputs> {
        self.attempt(crash, repository, branch, (&[], Some(test)), progress)
            .await
    }

    /// The same, for a test that gets none of the `taken` paths, which other tests of the same command have.
    pub async fn run_beside(
        &self,
        crash: &Redacted,
        repository: &Repository,
        branch: &str,
        taken: &[String],
        progress: Arc<dyn Progress>,
    ) -> anyhow::Result<Outputs> {
        self.attempt(crash, repository, branch, (taken, None), progress)
            .await
    }

    async fn attempt(
        &self,
        crash: &Redacted,
        repository: &Repository,
        branch: &str,
        (taken, given): (&[String], Option<GivenTest>),
        progress: Arc<dyn Progress>,
    ) -> anyhow::Result<Outputs> {
        let started_at = Utc::now();
        let stopwatch = Arc::new(Stopwatch::new(progress));
        stopwatch.step("reading the repository");
        let commit = repository.commit(branch).await?;
        let (mut borrowed, mut source) = (BTreeMap::new(), Arc::default());
        let finding = match screening::refuse(crash) {
            Some(finding) => finding,
            None => {
                let Revisions { head, release } = repository
                    .revisions(&commit, crash.release.as_deref())
                    .await?;
                let head = if taken.is_empty() {
                    head
                } else {
                    Arc::new(head.with_empty_files(taken))
                };
                let case = Case {
                    crash: Crash::clone(crash),
                    head: head.clone(),
                    release,
                    given,
                };
                let mut finding = python::reproduce(
                    case,
                    &self.sandbox().await?,
                    &self.settings,
                    stopwatch.clone(),
                )
                .await?;
                let crashing = finding.site.as_ref().and_then(|site| site.file.as_deref());
                match &mut finding.result {
                    Ok(test) => {
                        borrowed = rerun::borrowed::digests(
                            &head,
                            &test.test_path,
                            &test.test_source,
                            crashing,
                        )
                    }
                    Err(refusal) => gaps::explain(refusal, crash, &head)?,
                }
                source = head;
                finding
            }
        };
        let (neutral, finding) = disclose(crash, finding, &source);
        let narrative = self.settings.narrative.as_deref();
        let record = Record {
            crash: &neutral,
            finding: &finding,
            link: self.digest_key.as_ref().map(|key| key.link_to(crash)),
            fingerprint: python::fingerprint(crash, &source),
            commit: &commit,
            borrowed,
            narrative,
            started_at,
            finished_at: Utc::now(),
        };
        Outputs::new(&record, &self.signer, stopwatch.stop())
    }

    async fn sandbox(&self) -> anyhow::Result<Sandbox> {
        match &self.sandbox {
            Some(sandbox) => Ok(sandbox.clone()),
            None => Ok(Sandbox::connect(&self.settings).await?),
        }
    }
}

/// Where production's values end. All that follows is made of what this gives.
fn disclose(
    crash: &Crash,
    finding: Finding,
    source: &Snapshot,
) -> (Public<Crash>, Public<Finding>) {
    let censor = Censor::new(crash, source.contents());
    let finding = censor.disclose(finding);
    let raised = finding.site.as_ref().filter(|_| finding.result.is_ok());
    let neutral = censor.neutral_crash(raised.map(|site| (&*site.type_name, &*site.message)));
    (neutral, finding)
}

impl Outputs {
    /// The verdict is last, so that whoever sees it can count on the others.
    pub const FILE_NAMES: [&str; 4] = [
        "test.patch",
        "pull_request.md",
        "evidence.json",
        "verdict.json",
    ];

    fn new(record: &Record, signer: &Signer, timings: Vec<Timing>) -> anyhow::Result<Self> {
        let evidence = evidence::seal(record, signer);
        let test = record.finding.result.as_ref().ok();
        let proposal = test
            .map(|test| Proposal::new(record, test, &evidence, &signer.public_key()))
            .transpose()?;
        Ok(Self {
            crash: record.crash.clone(),
            finding: record.finding.clone(),
            fingerprint: record.fingerprint.clone(),
            verdict: Verdict::new(record, timings),
            evidence,
            proposal,
        })
    }

    pub fn expect_failure(&mut self) {
        if let (Some(proposal), Ok(test)) = (&mut self.proposal, &self.finding.result) {
            proposal.expect_failure(&test.command);
        }
    }

    /// The files that this run has, by name. A refusal has no patch and no description.
    pub fn files(&self) -> impl Iterator<Item = (&'static str, String)> {
        let contents = [
            self.proposal
                .as_ref()
                .map(|proposal| proposal.patch.clone()),
            self.proposal
                .as_ref()
                .map(|proposal| proposal.description.clone()),
            Some(self.evidence.clone()),
            Some(self.verdict.to_json()),
        ];
        Self::FILE_NAMES
            .into_iter()
            .zip(contents)
            .filter_map(|(name, content)| Some((name, content?)))
    }
}
