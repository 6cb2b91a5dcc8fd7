//! The jobs after a verdict: the publication, and then a notice for each other outlet.

use anyhow::Context;

use super::setback::Setback;
use super::{Done, Worker};
use crate::http::{Service, ServiceError};
use crate::model::installation::{Installation, Secret, TrackerKind};
use crate::model::publication::Publication;
use crate::remote::forge::{github, local_branch};
use crate::remote::slack;
use crate::store::{Job, JobKind, Run};
use crate::support::validate::is_slug;

impl Worker {
    pub(super) async fn publish(
        &self,
        installation: &Installation,
        run: &Run,
    ) -> Result<Done, Setback> {
        let config = &installation.config;
        if config.dry_run {
            return Ok(Done::Published(Publication::default(), Vec::new()));
        }
        self.wait_out(installation, Service::GitHub).await?;
        let (proposal, earlier) = self.services.store.proposals(run.id).await?;
        self.progress.step("publishing");
        let published = async {
            match (
                self.services.github(installation, &run.repository).await?,
                config.local_folder_of(&run.repository),
            ) {
                (Some(client), _) => {
                    github::publish(&client, config, &run.repository, &proposal, &earlier).await
                }
                (None, Some(folder)) => local_branch::publish(folder, &proposal, &earlier).await,
                (None, None) => Ok(Publication::default()),
            }
        };
        let publication = published
            .await
            .map_err(|error| Setback::of_service("publish_failed", error))?;

        let is_open = publication.pull_request_url.is_some() && !publication.is_closed;
        let comments =
            config.sentry_comment && installation.can_read_tracker() && is_slug(&run.issue);
        let notices = [
            (JobKind::Triage, is_open && github::wants_triage(config)),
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
        let client = self
            .services
            .github(installation, &run.repository)
            .await?
            .ok_or_else(removed)?;
        let number = pull_request_url(run)?
            .rsplit('/')
            .next()
            .filter(|number| number.parse::<u64>().is_ok());
        let number = number.context("the pull request's address has no number")?;
        github::triage(&client, &run.repository, number, &installation.config).await
    }

    async fn comment(&self, installation: &Installation, run: &Run) -> Result<(), ServiceError> {
        let (tracker, url) = (
            self.services.tracker(installation).await?,
            pull_request_url(run)?,
        );
        tracker
            .comment(
                &run.issue,
                &format!("crashcase reproduced this crash as a failing test: {url}"),
            )
            .await?;
        match self
            .services
            .store
            .activity(installation.id)
            .await?
            .integration
        {
            Some(integration) if installation.config.tracker == TrackerKind::Sentry => {
                tracker
                    .link(integration, &run.issue, &run.repository, url)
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

fn pull_request_url(run: &Run) -> anyhow::Result<&str> {
    run.pull_request_url
        .as_deref()
        .context("the run has no pull request")
}

pub(super) fn removed() -> ServiceError {
    ServiceError::lasting(
        "the outlet's secret has been removed",
        "store it again, and retry the run",
    )
}
