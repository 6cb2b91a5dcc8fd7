//! Writes a sealed test anew from its event and its commit, to show that nothing else went into it.

use super::{Rechecker, cannot_run};
use crate::model::check::Trial;
use crate::model::finding::Refusal;
use crate::python::rerun::Bench;
use crate::python::{self, Case};
use crate::repository::Revisions;
use crate::support::digest::sha256;

pub struct Replay {
    /// The SHA-256 of the test that this release writes.
    pub written: Result<String, Refusal>,
    /// Of the sealed test, which is the written one wherever the two agree.
    pub trial: Trial,
}

impl Rechecker<'_> {
    pub async fn replay(&self, commit: &str) -> anyhow::Result<Replay> {
        self.progress.step("preparing the sealed environment");
        let Revisions { head, release } = self
            .repository
            .revisions(commit, self.sealed.crash.release.as_deref())
            .await?;
        let bench = Bench::prepare(self, head.clone(), None).await?;
        let crash = bench
            .as_ref()
            .map_or(&*self.sealed.crash, |bench| &bench.crash)
            .clone();
        let case = Case {
            crash,
            head: head.clone(),
            release,
        };
        let finding =
            python::reproduce(case, self.sandbox, self.settings, self.progress.clone()).await?;
        self.progress.step("running the sealed test");
        let trial = match bench {
            Ok(bench) => bench.run(&self.sealed.test.text, Some(&head)).await?,
            Err(reason) => cannot_run(reason),
        };
        Ok(Replay {
            written: finding.result.map(|test| sha256(test.test_source)),
            trial,
        })
    }
}
