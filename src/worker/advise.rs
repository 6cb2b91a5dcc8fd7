//! The advisor's jobs. They come after the run has ended, and change neither its status nor its files.

use anyhow::{Context, anyhow};
use serde::Deserialize;

use super::setback::{Retry, Setback};
use super::{Done, Ending, Worker};
use crate::advisor::{self, Advice, Advisor, Exhausted, Refused};
use crate::app::source;
use crate::evidence::{self, Sealed};
use crate::followup::Rechecker;
use crate::http::{Service, ServiceError};
use crate::model::finding::Refusal;
use crate::model::installation::Installation;
use crate::privacy::Redacted;
use crate::remote::forge::Comment;
use crate::store::{Job, JobKind, Run, RunLedger};
use crate::support::digest::sha256;

impl Worker {
    pub fn advised_by(self, advisor: Option<Advisor>) -> Self {
        Self {
            advisor: advisor.map(Into::into),
            ..self
        }
    }

    /// Follows a job whose ending has been stored. Advice that is lost here costs the run nothing.
    pub(super) async fn queue_advice(&self, job: &Job, ending: &Ending) {
        let kind = match ending {
            Ending::Done(Done::Verdict(outputs, _))
                if outputs.verdict.reason.iter().any(advisor::can_draft) =>
            {
                JobKind::ModelTest
            }
            Ending::Done(Done::Published(publication, _)) if !publication.is_closed => {
                JobKind::ModelFix
            }
            _ => return,
        };
        if self.advisor.is_some()
            && let Err(error) = self.services.store.queue_advice(job, kind).await
        {
            tracing::warn!(%error, "could not ask for advice");
        }
    }

    pub(super) async fn advise(
        &self,
        job: &Job,
        installation: &Installation,
        run: &Run,
    ) -> Result<Done, Setback> {
        let store = &self.services.store;
        // A comment that failed is tried again without asking the model again.
        let advice = match store
            .advice(run.id)
            .await?
            .into_iter()
            .find(|(kind, _)| *kind == job.kind)
        {
            Some((_, advice)) => advice,
            None => {
                let advice = self.ask(job, installation, run).await?;
                store.add_advice(job, &advice).await?;
                advice
            }
        };
        if let Some(comment) = advice
            .comment()
            .filter(|_| job.kind == JobKind::ModelFix && !installation.config.dry_run)
        {
            self.wait_out(installation, Service::GitHub).await?;
            let offered = self.offer(installation, run, &comment).await;
            offered.map_err(|error| Setback::of_service("notice_failed", error))?;
        }
        Ok(Done::Notified)
    }

    async fn ask(
        &self,
        job: &Job,
        installation: &Installation,
        run: &Run,
    ) -> Result<Advice, Setback> {
        let give_up = |problem, next_step| {
            Setback::new(
                "advisor_failed",
                anyhow!("{problem}"),
                next_step,
                Retry::Never,
            )
        };
        let advisor = self.advisor.as_ref();
        let advisor = advisor.ok_or_else(|| {
            give_up(
                "this worker has no advisor".to_owned(),
                "give every worker its settings",
            )
        })?;
        let (store, sandbox, settings) = (
            &self.services.store,
            &self.sandbox,
            &*self.services.settings,
        );
        let files = store.files(run.id, run.verdicts).await?;
        let (_, evidence) = files
            .iter()
            .find(|(name, _)| name == "evidence.json")
            .context("the run has no evidence")?;
        let predicate = evidence::verify(evidence, None)
            .context("the stored evidence is not whole")?
            .predicate;

        let fetched = source::fetch(&self.services, installation, &run.repository).await;
        let repository = &fetched
            .map_err(|error| Setback::of_service("fetch_failed", error))?
            .repository;
        let commit = predicate["source"]["commit"].as_str().unwrap_or_default();
        let snapshot = &repository
            .snapshot(commit)
            .await
            .map_err(anyhow::Error::new)?;
        let ledger = RunLedger {
            store,
            installation: installation.id,
            run: run.id,
        };
        let advice = match (
            job.kind,
            Sealed::read(evidence, &[]),
            Refusal::deserialize(&predicate["reason"]),
        ) {
            (JobKind::ModelFix, Ok(sealed), _) => {
                let rechecker = Rechecker {
                    sealed: &sealed,
                    repository,
                    sandbox,
                    settings,
                    progress: self.progress.clone(),
                };
                advisor.propose_fix(&rechecker, snapshot, &ledger).await
            }
            (JobKind::ModelTest, _, Ok(refusal)) if advisor::can_draft(&refusal) => {
                let stored = match advisor.sees_values() {
                    true => store.event(run).await?,
                    false => None,
                };
                let sealed = predicate["event"]["text"].as_str().unwrap_or_default();
                let crash = &match stored.and_then(|event| crate::crash::read(&event).ok()) {
                    Some(event) => crate::privacy::redact(event),
                    None => Redacted::from_stored(sealed.as_bytes())
                        .context("the stored crash is damaged")?,
                };
                let refused = Refused {
                    crash,
                    refusal: &refusal,
                    snapshot,
                    sandbox,
                    settings,
                    progress: &*self.progress,
                };
                advisor.draft_test(refused, &ledger).await.map(Ok)
            }
            _ => Ok(Err("the run has had another verdict since".to_owned())),
        };
        match advice {
            Ok(Ok(advice)) => Ok(advice),
            Ok(Err(obstacle)) => Err(give_up(
                obstacle,
                "nothing: the verdict stands without advice",
            )),
            Err(error) if error.is::<Exhausted>() => Err(give_up(
                error.to_string(),
                "raise the cap, and retry the run",
            )),
            // The endpoint has had its retries, and more would spend the budget again.
            Err(error) if error.is::<advisor::Setback>() => Err(give_up(
                error.to_string(),
                "check the advisor's settings, and retry the run",
            )),
            Err(error) => Err(error.into()),
        }
    }

    async fn offer(
        &self,
        installation: &Installation,
        run: &Run,
        comment: &str,
    ) -> Result<(), ServiceError> {
        let forge = self.services.forge(installation, &run.repository).await?;
        let Some((number, forge)) = run.pull_request_number.zip(forge) else {
            return Ok(());
        };
        // No one can know it before the comment is there, so no one's comment can pass for ours.
        let marker = format!(
            "<!-- crashcase advice {} -->",
            sha256(format!("{}{comment}", run.id))
        );
        if forge.pull_request(number).await?.is_open {
            let comment = Comment {
                id: None,
                marker: &marker,
                text: &format!("{marker}\n{comment}"),
            };
            forge.put_comment(number, comment).await?;
        }
        Ok(())
    }
}
