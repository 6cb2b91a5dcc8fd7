//! From a queued run to its verdict: get the event and the code, and run the pipeline.

use std::sync::Arc;

use anyhow::{Context, anyhow};

use super::filing::Reading;
use super::setback::{Retry, Setback};
use super::{Done, Worker};
use crate::app::demo::Shop;
use crate::app::publish;
use crate::app::source::{self, Source};
use crate::cases::Glance;
use crate::config::settings::Settings;
use crate::crash::{self, Crash};
use crate::evidence::DigestKey;
use crate::http::{Service, ServiceError};
use crate::model::finding::RefusalCode;
use crate::model::installation::Installation;
use crate::model::sighting::Origin;
use crate::pipeline::{Diagnosis, Outputs, Pipeline};
use crate::privacy::Redacted;
use crate::python;
use crate::remote::tracker::{self, Event, Tracker};
use crate::repository::{Repository, RepositoryError};
use crate::store::{Job, Reason, Run, Summary};
use crate::support::text::{printable, shorten};
use crate::support::validate::is_slug;

/// How many more of an issue's events are tried when one lacks values.
const OTHER_EVENTS: usize = 3;

impl Worker {
    pub(super) async fn reproduce(
        &self,
        job: &Job,
        installation: &Installation,
        run: &Run,
    ) -> Result<Done, Setback> {
        if run.origin == Origin::Test {
            return self.reproduce_test_crash(installation, run).await;
        }
        let mut run = run.clone();
        // A retry must see the repository's name as it has been corrected since.
        let repository = installation.config.repository_of(&run.project);
        if let Some(repository) =
            repository.filter(|name| *name != run.repository && run.branch.is_none())
        {
            self.services.store.move_run(run.id, repository).await?;
            run.repository = repository.to_owned();
        }
        let event = self.best_event(installation, &run).await?;
        if run.short_id.is_none()
            && let Some(tracker) = self.spare_tracker(installation, &run).await
            && let found = tracker.find_issue(&run.issue, false).await
            && let Some(issue) = self.unless_failed(installation, found).await.flatten()
        {
            self.services
                .store
                .note_sighting(installation.id, run.id, &issue)
                .await?;
            run.short_id = issue.short_id;
        }
        let crash = read(&event, installation, &run, &self.pipeline.settings)?;
        if !installation
            .config
            .admits(crash.environment.as_deref(), crash.level.as_deref())
        {
            let message =
                "the issue's latest event has an environment or a level that the filters leave out";
            return Ok(Done::Filtered(Reason::new(
                "filtered",
                message,
                "nothing, or widen the installation's filters",
            )));
        }

        let source = self.fetch_source(installation, &run.repository).await?;
        let snapshot = &source.repository.snapshot(&source.commit).await?;
        let reading = Reading {
            crash: &crash,
            glance: Glance::at(&event),
            source: &source,
            snapshot,
        };
        if let Some(label) = self.file(job, &run, reading).await? {
            return Ok(Done::Settled(label));
        }
        let outputs = self.try_crash(installation, &crash, &source).await?;
        let lacks_values = outputs
            .verdict
            .reason
            .as_ref()
            .is_some_and(|it| it.code == RefusalCode::ValuesMissing);
        if lacks_values
            && let Some(better) = self
                .try_other_events(installation, &run, &crash, &source)
                .await?
        {
            return Ok(better);
        }
        let mut diagnosis = Vec::new();
        if outputs.proposal.is_none() {
            let preview = python::preview(&crash, snapshot)?.ok();
            let found = Diagnosis::of(&outputs, preview.as_ref());
            diagnosis.extend(found.iter().flat_map(Diagnosis::files));
        }
        Ok(self.verdict(installation, &run, &crash, outputs, diagnosis))
    }

    /// The stored one, unless it has been tried and the tracker has a better one.
    async fn best_event(&self, installation: &Installation, run: &Run) -> Result<Event, Setback> {
        let Some(stored) = self.services.store.event(run).await? else {
            return self.fetch_latest_event(installation, run).await;
        };
        if run.verdicts > 0
            && let Some(tracker) = self.spare_tracker(installation, run).await
            && let found = tracker.latest_event(&run.issue).await
            && let Some(latest) = self.unless_failed(installation, found).await
            && Glance::at(&latest).detail > Glance::at(&stored).detail
        {
            return Ok(latest);
        }
        Ok(stored)
    }

    pub(super) async fn fetch_source(
        &self,
        installation: &Installation,
        name: &str,
    ) -> Result<Source, Setback> {
        self.progress.step("fetching the repository");
        source::fetch(&self.services, installation, name)
            .await
            .map_err(|error| match error {
                ServiceError::Passing(error) if error.is::<source::OwnFault>() => {
                    let next_step =
                        "free space in the worker's data folder, or let the worker write to it";
                    Setback::new("worker_failed", error, next_step, Retry::AfterBackoff)
                }
                ServiceError::Passing(error) => {
                    let error = error.context(format!(
                        "could not fetch `{}`",
                        installation.config.source_of(name)
                    ));
                    Setback::new(
                        "fetch_failed",
                        error,
                        source::UNREACHABLE,
                        Retry::AfterBackoff,
                    )
                }
                other => Setback::of_service("fetch_failed", other),
            })
    }

    async fn fetch_latest_event(
        &self,
        installation: &Installation,
        run: &Run,
    ) -> Result<Event, Setback> {
        self.wait_out(installation, Service::Sentry).await?;
        self.progress.step("fetching the event");
        let fetched = async {
            self.services
                .tracker(installation)
                .await?
                .latest_event(&run.issue)
                .await
        };
        fetched
            .await
            .map_err(|error| Setback::of_service("sentry_failed", error))
    }

    async fn try_other_events(
        &self,
        installation: &Installation,
        run: &Run,
        tried: &Crash,
        source: &Source,
    ) -> Result<Option<Done>, Setback> {
        let Some(tracker) = self.spare_tracker(installation, run).await else {
            return Ok(None);
        };
        let ids = self
            .unless_failed(installation, tracker.event_ids(&run.issue).await)
            .await
            .unwrap_or_default();
        for id in ids
            .iter()
            .filter(|id| tried.event_id.as_ref() != Some(id))
            .take(OTHER_EVENTS)
        {
            let Some(event) = self
                .unless_failed(installation, tracker.event(&run.issue, id).await)
                .await
            else {
                break;
            };
            let Some(crash) = event
                .and_then(|event| read(&event, installation, run, &self.pipeline.settings).ok())
            else {
                continue;
            };
            if installation
                .config
                .admits(crash.environment.as_deref(), crash.level.as_deref())
            {
                self.progress.step("trying another event");
                let outputs = self.try_crash(installation, &crash, source).await?;
                if outputs.proposal.is_some() {
                    return Ok(Some(self.verdict(
                        installation,
                        run,
                        &crash,
                        outputs,
                        Vec::new(),
                    )));
                }
            }
        }
        Ok(None)
    }

    /// The tracker, for a call that the run can do without.
    async fn spare_tracker(&self, installation: &Installation, run: &Run) -> Option<Tracker> {
        if !installation.can_read_tracker() || !is_slug(&run.issue) {
            return None;
        }
        self.wait_out(installation, Service::Sentry).await.ok()?;
        self.unless_failed(installation, self.services.tracker(installation).await)
            .await
    }

    async fn unless_failed<T>(
        &self,
        installation: &Installation,
        result: Result<T, ServiceError>,
    ) -> Option<T> {
        if let Err(ServiceError::RateLimited { service, wait }) = &result {
            self.services
                .store
                .pause(installation.id, *service, *wait)
                .await
                .ok()?;
        }
        result
            .inspect_err(|error| {
                tracing::warn!(error = format!("{error:#}"), "going on without Sentry")
            })
            .ok()
    }

    /// The bundled service crashes under the real SDK, which tries the worker, Docker and the package index.
    async fn reproduce_test_crash(
        &self,
        installation: &Installation,
        run: &Run,
    ) -> Result<Done, Setback> {
        let settings = &self.pipeline.settings;
        let folder = tempfile::tempdir().context("could not make a temporary folder")?;
        let shop = Shop::create(folder.path(), &self.sandbox, settings).await?;
        let crash = read(
            shop.crash(None, &*self.progress)
                .await?
                .to_string()
                .as_bytes(),
            installation,
            run,
            settings,
        )?;
        let source = Source {
            repository: Repository::open(folder.path()).map_err(anyhow::Error::new)?,
            commit: "HEAD".into(),
        };
        let outputs = self.try_crash(installation, &crash, &source).await?;
        Ok(self.verdict(installation, run, &crash, outputs, Vec::new()))
    }

    async fn try_crash(
        &self,
        installation: &Installation,
        crash: &Redacted,
        source: &Source,
    ) -> Result<Outputs, Setback> {
        let mut pipeline = Pipeline::clone(&self.pipeline);
        let digest_key = self.services.store.data_key(DigestKey::PURPOSE).await?;
        pipeline.digest_key = Some(DigestKey::new(digest_key));
        pipeline.settings.narrative = installation
            .narrative(&self.services.settings)
            .map(str::to_owned);
        let outputs = pipeline
            .run(
                crash,
                &source.repository,
                &source.commit,
                Arc::clone(&self.progress),
            )
            .await;
        outputs.map_err(|error| match error.downcast::<RepositoryError>() {
            Ok(cause) => cause.into(),
            Err(error) => error.into(),
        })
    }

    fn verdict(
        &self,
        installation: &Installation,
        run: &Run,
        crash: &Crash,
        mut outputs: Outputs,
        diagnosis: Vec<(&'static str, String)>,
    ) -> Done {
        if installation.config.xfail {
            outputs.expect_failure();
        }
        if let Some(proposal) = &mut outputs.proposal {
            proposal.enter_round(run.round);
            publish::sign(
                &mut proposal.description,
                run.id,
                &self.services.settings.public_url(),
            );
        }
        let line = |text: &str| shorten(&printable(text), 200);
        let site = outputs.finding.site.as_ref();
        let summary = Summary {
            title: site.map(|site| match &site.function {
                Some(function) => line(&format!("{} in {function}", site.type_name)),
                None => line(&site.type_name),
            }),
            file: site.and_then(|site| site.file.as_deref()).map(line),
            short_id: crash.issue.short_id.clone().filter(|id| is_slug(id)),
            kind: match (&crash.request, &crash.task) {
                (Some(_), _) => "request",
                (_, Some(_)) => "task",
                _ => "other",
            },
            has_recording: crash.recording().is_some(),
            diagnosis,
        };
        Done::Verdict(Box::new(outputs), summary)
    }
}

/// What the run knows of the issue outranks the event, which from Bugsink is whatever its sender wrote.
fn read(
    event: &[u8],
    installation: &Installation,
    run: &Run,
    settings: &Settings,
) -> Result<Redacted, Setback> {
    let mut crash = crash::read(event).map_err(|error| {
        let error = anyhow!(error).context("could not read the event");
        Setback::new(
            "unreadable_event",
            error,
            "check that it came from Sentry",
            Retry::Never,
        )
    })?;
    if run.origin != Origin::Test && is_slug(&run.issue) {
        let issue = &mut crash.issue;
        issue.id = Some(run.issue.clone());
        issue.short_id = run.short_id.clone().or(issue.short_id.take());
        issue.web_url =
            tracker::issue_page(&installation.config, &run.issue).or(issue.web_url.take());
    }
    Ok(crate::privacy::redact(crash.opened(settings)))
}
