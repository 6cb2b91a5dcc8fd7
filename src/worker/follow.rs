//! The jobs on an open pull request: checking what is pushed to it, and finding where its crash came from.

use anyhow::{Context, anyhow};
use uuid::Uuid;

use super::setback::Setback;
use super::watch::look_of;
use super::{Done, Worker};
use crate::app::source::{self, Source};
use crate::evidence::{self, Fix, Sealed, keyring};
use crate::followup::{self, Rechecker};
use crate::http::{Service, ServiceError};
use crate::model::check::Outcome;
use crate::model::installation::Installation;
use crate::model::publication::Followed;
use crate::remote::forge::{Comment, PullRequest, notes, report};
use crate::repository::Repository;
use crate::store::{Job, Run};
use crate::support::digest::sha256;

const BISECT_TRIALS: usize = 12;
const BISECT_COMMITS: usize = 1000;

impl Worker {
    pub(super) async fn follow(
        &self,
        job: &Job,
        installation: &Installation,
        run: &Run,
    ) -> Result<Done, Setback> {
        if !installation.config.dry_run {
            self.wait_out(installation, Service::GitHub).await?;
            self.look_at(job, installation, run)
                .await
                .map_err(|error| Setback::of_service("follow_up_failed", error))?;
        }
        Ok(Done::Followed)
    }

    pub(super) async fn bisect(
        &self,
        installation: &Installation,
        run: &Run,
    ) -> Result<Done, Setback> {
        self.wait_out(installation, Service::GitHub).await?;
        self.name_origin(installation, run)
            .await
            .map_err(|error| Setback::of_service("bisect_failed", error))?;
        Ok(Done::Notified)
    }

    async fn look_at(
        &self,
        job: &Job,
        installation: &Installation,
        run: &Run,
    ) -> Result<(), ServiceError> {
        let store = &self.services.store;
        let (forge, followed) = (
            self.forge(installation, run).await?,
            store.followed(run.id).await?,
        );
        let pull_request = forge.pull_request(followed.number).await?;
        store
            .note_state(job, pull_request.is_open, pull_request.merge())
            .await?;
        if pull_request.is_open
            && let Ok(case) = store.case(None, &run.id.to_string()).await
            && let Some(listed) = notes::with_issues(&pull_request.description, &case.names)
        {
            forge.describe(followed.number, &listed).await?;
        }
        let last = store.checks(run.id).await?.pop();
        let could_not_run =
            last.is_some_and(|it| matches!(it.check.outcome, Outcome::CannotRun { .. }));
        let is_due = |commit| could_not_run || followed.seen_commit.as_deref() != Some(commit);
        if pull_request.commit().is_some_and(is_due) {
            let source = source::fetch(&self.services, installation, &run.repository).await?;
            self.check_commit(job, installation, run, &pull_request, &followed, &source)
                .await?;
        }

        let (followed, checks) = (store.followed(run.id).await?, store.checks(run.id).await?);
        let Some(latest) = checks.last() else {
            return Ok(());
        };
        let sealed = take(self.reproductions(run.id).await?, followed.verdict)?;
        let body =
            report::comment(run.id, &sealed, &checks, &followed).context("there is no check")?;
        let digest = sha256(&body);
        if followed.reported_sha256.as_ref() != Some(&digest) {
            let comment = Comment {
                id: followed.comment_id,
                marker: &report::marker(run.id),
                text: &body,
            };
            let comment = forge.put_comment(followed.number, comment).await?;
            store.note_report(job, comment, None).await?;
            // A test that is merged before its fix must not turn the base branch red.
            if pull_request.is_open && latest.check.commit == pull_request.head_commit {
                forge
                    .set_status(&latest.check.commit, &report::status(&latest.check))
                    .await?;
            }
            store.note_report(job, comment, Some(&digest)).await?;
        }
        Ok(())
    }

    async fn check_commit(
        &self,
        job: &Job,
        installation: &Installation,
        run: &Run,
        pull_request: &PullRequest,
        followed: &Followed,
        Source {
            repository,
            commit: base,
        }: &Source,
    ) -> anyhow::Result<()> {
        let (store, commit) = (
            &self.services.store,
            pull_request.commit().context("it has no commit to check")?,
        );
        repository
            .find(commit)
            .await?
            .ok_or_else(|| anyhow!("the repository's branches lack the commit {commit}"))?;
        let (snapshot, baseline) = (
            repository.snapshot(commit).await?,
            repository.commit_before(commit, base).await?,
        );
        // A regression may have replaced the pull request's test with that of a later verdict.
        let reproductions = self.reproductions(run.id).await?;
        let held = reproductions
            .iter()
            .find(|(_, sealed)| followup::holds_test(sealed, &snapshot));
        let verdict = held.map_or(followed.verdict, |(verdict, _)| *verdict);
        let sealed = &take(reproductions, verdict)?;
        if let Some(baseline) = baseline.as_ref().filter(|_| pull_request.is_open)
            && followup::adds_only_test(sealed, &*repository.snapshot(baseline).await?, &snapshot)
            && (followed.seen_commit.is_none() || store.checks(run.id).await?.is_empty())
        {
            return Ok(store.note_checked(job, verdict, commit).await?);
        }

        let check = &self
            .rechecker(sealed, repository)
            .check(commit, baseline.as_deref(), true)
            .await?;
        let fix = Fix {
            sealed,
            check,
            pull_request_url: run.pull_request_url.as_deref(),
            merged_at: pull_request.merge().map(|(_, time)| time),
            narrative: installation.narrative(&self.services.settings),
        };
        tracing::info!(commit, result = check.standing.label(), "checked a commit");
        let attestation = evidence::seal_fix(&fix, &self.pipeline.signer);
        store
            .add_check(job, verdict, check, attestation.as_deref())
            .await?;
        if let Some(time) = fix.merged_at {
            store.note_look(job, &look_of(check, Some(time))).await?;
        }
        Ok(store.note_checked(job, verdict, commit).await?)
    }

    async fn name_origin(
        &self,
        installation: &Installation,
        run: &Run,
    ) -> Result<(), ServiceError> {
        if !self.services.store.is_followed(run.id).await? {
            return Ok(());
        }
        let (_, sealed) = self.latest_test(run.id).await?;
        let repository = source::fetch(&self.services, installation, &run.repository)
            .await?
            .repository;
        let history = repository
            .first_parents(&sealed.commit, BISECT_COMMITS)
            .await
            .map_err(anyhow::Error::new)?;
        let origin = self
            .rechecker(&sealed, &repository)
            .bisect(&history, BISECT_TRIALS)
            .await?;
        let Some(culprit) = origin.culprit().filter(|_| !installation.config.dry_run) else {
            return Ok(());
        };
        let forge = self.forge(installation, run).await?;
        let number = run
            .pull_request_number
            .context("the run has no pull request")?;
        let pull_request = forge.pull_request(number).await?;
        match notes::with_origin(&pull_request.description, culprit) {
            Some(noted) if pull_request.is_open => forge.describe(number, &noted).await,
            _ => Ok(()),
        }
    }

    /// By verdict, the latest first. Whoever can write to the database must not get a fix signed for a test of theirs.
    pub(super) async fn reproductions(&self, run: Uuid) -> anyhow::Result<Vec<(i32, Sealed)>> {
        let own_keys = keyring::all(&self.services.settings)?;
        let read = |(verdict, evidence): (i32, Vec<u8>)| {
            Ok((
                verdict,
                Sealed::read(&evidence, &own_keys)
                    .context("the stored evidence cannot be trusted")?,
            ))
        };
        self.services
            .store
            .reproductions(run)
            .await?
            .into_iter()
            .map(read)
            .collect()
    }

    pub(super) fn rechecker<'a>(
        &'a self,
        sealed: &'a Sealed,
        repository: &'a Repository,
    ) -> Rechecker<'a> {
        let (sandbox, settings) = (&self.sandbox, &*self.services.settings);
        Rechecker {
            sealed,
            repository,
            sandbox,
            settings,
            progress: self.progress.clone(),
        }
    }
}

fn take(reproductions: Vec<(i32, Sealed)>, wanted: i32) -> anyhow::Result<Sealed> {
    let found = reproductions
        .into_iter()
        .find(|(verdict, _)| *verdict == wanted);
    Ok(found.context("the pull request's evidence is gone")?.1)
}
