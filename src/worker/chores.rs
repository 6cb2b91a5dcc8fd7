//! What a worker's process does beside its jobs: polling, signing the audit trails, and clearing out what has expired.

use std::time::Duration;

use anyhow::Context;
use chrono::{DateTime, TimeDelta, Utc};
use tokio::time::sleep;
use uuid::Uuid;

use super::{OUTAGE_INTERVAL, Worker, in_time};
use crate::app::{disk, source};
use crate::cases::Glance;
use crate::crash::{self, Crash};
use crate::http::ServiceError;
use crate::model::installation::Installation;
use crate::model::sighting::{Origin, Sighting};
use crate::python::environment;
use crate::remote::tracker::Tracker;
use crate::store::{Arrival, Proof};
use crate::support::text::{printable, shorten};

/// More than one, so that a slow Sentry does not hold up the others.
pub const POLLERS: usize = 4;
const IDLE_INTERVAL: Duration = Duration::from_secs(2);
/// For events that Sentry lists late, and for clocks that differ.
const OVERLAP: TimeDelta = TimeDelta::minutes(10);
const MAX_PAGES: usize = 100;
const QUEUEING_INTERVAL: Duration = Duration::from_secs(1);
const BUDGET_INTERVAL: Duration = Duration::from_secs(600);
const CLEARING_INTERVAL: Duration = Duration::from_secs(3600);

impl Worker {
    pub(super) async fn keep_polling(&self) {
        loop {
            match self.poll_one().await {
                Ok(true) => {}
                Ok(false) => sleep(IDLE_INTERVAL).await,
                Err(error) => {
                    tracing::debug!(
                        error = format!("{error:#}"),
                        "could not keep track of polls"
                    );
                    sleep(OUTAGE_INTERVAL).await;
                }
            }
        }
    }

    /// False if none was due.
    async fn poll_one(&self) -> anyhow::Result<bool> {
        let store = &self.services.store;
        let Some(poll) = in_time(store.claim_poll()).await? else {
            return Ok(false);
        };
        let installation = poll.installation_id;
        let failure = self
            .queue_issues(installation, poll.polled_until - OVERLAP)
            .await
            .err();
        if let Some(ServiceError::RateLimited { service, wait }) = failure {
            in_time(store.pause(installation, service, wait)).await?;
        }
        let problem = failure.map(|error| {
            shorten(
                &printable(&format!("{error:#}; {}", error.next_step())),
                1000,
            )
        });
        if let Some(error) = &problem {
            tracing::warn!(%installation, error, "could not poll Sentry");
        }
        in_time(store.finish_poll(&poll, problem.as_deref())).await?;
        Ok(true)
    }

    async fn queue_issues(
        &self,
        installation: Uuid,
        since: DateTime<Utc>,
    ) -> Result<(), ServiceError> {
        let store = &self.services.store;
        let installation = store
            .installation(installation)
            .await?
            .context("the installation was deleted")?;
        let tracker = self.services.tracker(&installation).await?;
        let mut cursor = None;
        for _ in 0..MAX_PAGES {
            let page = tracker.unresolved(cursor.as_deref()).await?;
            let (fresh, old): (Vec<_>, Vec<_>) = page
                .issues
                .into_iter()
                .partition(|issue| issue.last_seen.is_none_or(|seen| seen >= since));
            for issue in fresh {
                self.take_in(&installation, &tracker, issue).await?;
            }
            cursor = page.next.filter(|_| old.is_empty());
            if cursor.is_none() {
                return Ok(());
            }
        }
        tracing::warn!(installation = %installation.id, "a poll stopped after {MAX_PAGES} pages of issues");
        Ok(())
    }

    /// An issue's listing does not say whether its latest event is better, or from another release.
    async fn take_in(
        &self,
        installation: &Installation,
        tracker: &Tracker,
        issue: Sighting,
    ) -> Result<(), ServiceError> {
        let (store, id) = (&self.services.store, issue.issue.clone());
        let Some(arrival) = Arrival::routed(installation, Origin::Poll, issue) else {
            return Ok(());
        };
        let mut crash = None;
        if store.wants_glance(&arrival).await? {
            match tracker.latest_event(&id).await {
                Ok(event) => crash = crash::read(&event).ok(),
                Err(error @ ServiceError::RateLimited { .. }) => return Err(error),
                Err(error) => tracing::warn!(
                    error = format!("{error:#}"),
                    "could not fetch an issue's latest event"
                ),
            }
        }
        let is_admitted = |crash: &Crash| {
            installation
                .config
                .admits(crash.environment.as_deref(), crash.level.as_deref())
        };
        let glance = crash.filter(is_admitted).as_ref().map(Glance::of);
        let proof = glance.as_ref().map_or(Proof::Nothing, Proof::Glance);
        if let (run, true) = store.accept(arrival, proof).await? {
            tracing::info!(installation = %installation.id, %run, "queued a run");
        }
        Ok(())
    }

    pub(super) async fn keep_queueing(&self) {
        let store = &self.services.store;
        loop {
            let queueing = async {
                store.queue_follow_ups().await?;
                store.queue_watches().await?;
                store.queue_pushes().await?;
                store.end_backoffs().await
            };
            if let Err(error) = in_time(queueing).await {
                tracing::debug!(error = format!("{error:#}"), "could not queue what is due");
            }
            sleep(QUEUEING_INTERVAL).await;
        }
    }

    pub(super) async fn keep_clearing(&self) {
        loop {
            if let Err(error) = self
                .services
                .store
                .sign_checkpoints(&self.pipeline.signer)
                .await
            {
                tracing::warn!(
                    error = format!("{error:#}"),
                    "could not sign the audit trails"
                );
            }
            match self.clear_out().await {
                Ok(()) => tracing::debug!("cleared out what has expired"),
                Err(error) => tracing::warn!(
                    error = format!("{error:#}"),
                    "could not clear out what has expired"
                ),
            }
            sleep(CLEARING_INTERVAL).await;
        }
    }

    pub(super) async fn keep_within_budget(&self) {
        loop {
            sleep(BUDGET_INTERVAL).await;
            let settings = &self.services.settings;
            match disk::keep_within_budget(&self.sandbox, settings).await {
                Ok(bytes) if bytes >> 20 > settings.disk_budget_mb => {
                    tracing::warn!(
                        used_mb = bytes >> 20,
                        "what is in use does not fit CRASHCASE_DISK_BUDGET_MB"
                    )
                }
                Ok(_) => {}
                Err(error) => tracing::warn!(
                    error = format!("{error:#}"),
                    "could not keep the caches within their budget"
                ),
            }
        }
    }

    async fn clear_out(&self) -> anyhow::Result<()> {
        let (store, settings) = (&self.services.store, self.services.settings.clone());
        store.expire(settings.retention).await?;
        store.encrypt_clear_records().await?;
        let kept: Vec<_> = store
            .installations(None)
            .await?
            .iter()
            .map(|installation| installation.id)
            .collect();
        disk::remove_orphans(&self.sandbox, &kept).await;
        let (data_dir, age) = (settings.data_dir.clone(), settings.retention);
        tokio::task::spawn_blocking(move || source::prune(&data_dir, age, &kept)).await??;
        environment::prune(&self.sandbox, &settings, age).await
    }
}
