//! Writes a sealed test anew, from its event or else from its plan, and runs it.

use std::sync::Arc;

use super::{Rechecker, cannot_run};
use crate::crash::Crash;
use crate::model::check::Trial;
use crate::privacy::Censor;
use crate::python::{self, Case, sealed_plan};
use crate::repository::{Revisions, Snapshot};
use crate::support::digest::sha256;

pub struct Replay {
    pub is_from_event: bool,
    /// The SHA-256 of the test that this release writes, or why it writes none.
    pub written: Result<String, String>,
    /// Of the sealed test, which is the written one wherever the two agree.
    pub trial: Trial,
}

impl Rechecker<'_> {
    /// `event` is the user's own copy, redacted.
    pub async fn replay(&self, commit: &str, event: Option<&Crash>) -> anyhow::Result<Replay> {
        let sealed = self.sealed;
        self.progress.step("preparing the sealed environment");
        let Revisions { head, release } = self
            .repository
            .revisions(commit, sealed.crash.release.as_deref())
            .await?;
        let bench = self.bench(head.clone(), None).await?;
        let versions = bench.as_ref().map_or(&*sealed.crash, |bench| &bench.crash);
        let event = event.or(sealed.holds_event.then_some(&*sealed.crash));
        let written = match event {
            Some(event) => {
                self.search_again(event, versions, head.clone(), release)
                    .await?
            }
            None => (sealed.test.plan.as_ref().and_then(sealed_plan::write))
                .ok_or("the evidence holds no plan that it can read".to_owned()),
        };
        self.progress.step("running the sealed test");
        let trial = match bench {
            Ok(bench) => bench.run(&sealed.test.text, Some(&head)).await?,
            Err(reason) => cannot_run(reason),
        };
        Ok(Replay {
            is_from_event: event.is_some(),
            written: written.map(sha256),
            trial,
        })
    }

    async fn search_again(
        &self,
        event: &Crash,
        versions: &Crash,
        head: Arc<Snapshot>,
        release: Option<Arc<Snapshot>>,
    ) -> anyhow::Result<Result<String, String>> {
        let crash = Crash {
            // A service knows more of the issue than the event says, and the test is named after it.
            issue: versions.issue.clone(),
            packages: versions.packages.clone(),
            runtime_version: versions.runtime_version.clone(),
            ..event.clone()
        };
        let case = Case {
            given: None,
            crash,
            head: head.clone(),
            release,
        };
        let finding =
            python::reproduce(case, self.sandbox, self.settings, self.progress.clone()).await?;
        let censor = Censor::new(event, head.contents());
        let result = finding.result.map(|test| test.test_source);
        Ok(result.map_err(|refusal| censor.disclose(refusal).message.clone()))
    }
}
