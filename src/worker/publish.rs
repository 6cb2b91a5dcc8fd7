//! The jobs after a verdict: the publication, and then a notice for each other outlet.

use anyhow::Context;

use super::setback::Setback;
use super::{Done, Worker};
use crate::app::publish::{self, Author};
use crate::app::source;
use crate::http::{Service, ServiceError};
use crate::model::installation::{Installation, Secret, TrackerKind};
use crate::model::publication::{Publication, PullRequestLink};
use crate::remote::forge::{Forge, Tests};
use crate::remote::slack;
use crate::store::{Job, JobKind, Run};
use crate::support::validate::is_slug;

impl Worker {
    pub(super) async fn publish(
        &self,
        job: &Job,
        installation: &Installation,
        run: &Run,
    ) -> Result<Done, Setback> {
        let config = &installation.config;
        if config.dry_run {
            return Ok(Done::Published(Publication::default(), Vec::new()));
        }
        if self.services.store.hold_for_place(job).await? {
            return Ok(Done::Settled("capped"));
        }
        self.wait_out(installation, Service::GitHub).await?;
        self.progress.step("publishing");
        let publication = self
            .hand_over(installation, run)
            .await
            .map_err(|error| Setback::of_service("publish_failed", error))?;

        let is_open = publication.pull_request.is_some() && !publication.is_closed;
        let comments =
            config.sentry_comment && installation.can_read_tracker() && is_slug(&run.issue);
        let notices = [
            (JobKind::Triage, is_open && config.wants_triage()),
            (JobKind::Sentry, is_open && comments),
            (
                JobKind::Slack,
                !publication.is_closed && installation.has(Secret::SlackWebhookUrl),
            ),
        ];
        Ok(Done::Published(
            publication,
            notices
                .into_iter()
                .filter_map(|(kind, due)| due.then_some(kind))
                .collect(),
        ))
    }

    async fn hand_over(
        &self,
        installation: &Installation,
        run: &Run,
    ) -> Result<Publication, ServiceError> {
        let (latest, earlier) = &self.services.store.proposals(run.id).await?;
        let tests = Tests { latest, earlier };
        let author = Author::Run {
            id: run.id,
            branch: run.branch.as_deref(),
            pull_request_url: run.pull_request_url.as_deref(),
        };
        if let Some(forge) = self.services.forge(installation, &run.repository).await? {
            // A case has one open pull request. The test of one that came back waits until that has ended.
            if let Some(number) = self.services.store.pull_request_beside(run.id).await?
                && forge.pull_request(number).await?.is_open
            {
                return Ok(Publication::default());
            }
            return publish::to_forge(&*forge, tests, author).await;
        }
        let Some(folder) = installation.config.local_folder_of(&run.repository) else {
            return Ok(Publication::default());
        };
        let source = source::fetch(&self.services, installation, &run.repository).await?;
        publish::to_folder(folder, &source.commit, tests, author).await
    }

    /// For a run that has published there.
    pub(super) async fn forge(
        &self,
        installation: &Installation,
        run: &Run,
    ) -> Result<Box<dyn Forge>, ServiceError> {
        let forge = self.services.forge(installation, &run.repository).await?;
        forge.ok_or_else(removed)
    }

    pub(super) async fn notify(
        &self,
        job: &Job,
        installation: &Installation,
        run: &Run,
    ) -> Result<Done, Setback> {
        let service = match job.kind {
            JobKind::Sentry => Service::Sentry,
            JobKind::Slack => Service::Slack,
            _ => Service::GitHub,
        };
        self.wait_out(installation, service).await?;
        let sent = match service {
            Service::Sentry => self.comment(installation, run).await,
            Service::Slack => self.tell_slack(job, installation, run).await,
            _ => self.triage(installation, run).await,
        };
        sent.map(|()| Done::Notified)
            .map_err(|error| Setback::of_service("notice_failed", error))
    }

    async fn triage(&self, installation: &Installation, run: &Run) -> Result<(), ServiceError> {
        let forge = self.forge(installation, run).await?;
        forge.triage(pull_request_of(run)?.number).await
    }

    async fn comment(&self, installation: &Installation, run: &Run) -> Result<(), ServiceError> {
        let (tracker, link) = (
            self.services.tracker(installation).await?,
            pull_request_of(run)?,
        );
        let first = match run.joined_run {
            Some(joined) => self.services.store.run(joined).await?,
            None => None,
        };
        let alike = first.map(|first| {
            let name = first.short_id.unwrap_or(first.issue);
            format!(" (it is the same bug as issue {name})")
        });
        let text = format!(
            "crashcase reproduced this crash as a failing test{}: {}",
            alike.unwrap_or_default(),
            link.url
        );
        tracker.comment(&run.issue, &text).await?;
        match self
            .services
            .store
            .activity(installation.id)
            .await?
            .integration
        {
            Some(integration) if installation.config.tracker == TrackerKind::Sentry => {
                tracker
                    .link(integration, &run.issue, &run.repository, &link)
                    .await
            }
            _ => Ok(()),
        }
    }

    async fn tell_slack(
        &self,
        job: &Job,
        installation: &Installation,
        run: &Run,
    ) -> Result<(), ServiceError> {
        let store = &self.services.store;
        let url = self
            .services
            .secret(installation, Secret::SlackWebhookUrl)
            .await?
            .ok_or_else(removed)?;
        let (proposal, _) = store.proposals(run.id).await?;
        let detail = format!("{} in {}", proposal.test_path, run.repository);
        let message = slack::message(&proposal.title, &detail, run.pull_request_url.as_deref());
        // Still marked from an earlier attempt, whose worker died before it knew the answer.
        if !store.mark_sending(job, true).await? {
            return Err(slack::unconfirmed());
        }
        let posted =
            slack::post(&url, &installation.guard(&self.services.settings), &message).await;
        if matches!(
            posted,
            Err(ServiceError::Passing(_) | ServiceError::RateLimited { .. })
        ) {
            store.mark_sending(job, false).await?;
        }
        posted
    }
}

fn pull_request_of(run: &Run) -> anyhow::Result<PullRequestLink> {
    let known = run.pull_request_number.zip(run.pull_request_url.clone());
    let (number, url) = known.context("the run has no pull request")?;
    Ok(PullRequestLink { number, url })
}

pub(super) fn removed() -> ServiceError {
    ServiceError::lasting(
        "the outlet's secret has been removed",
        "store it again, and retry the run",
    )
}
