//! Claims jobs, keeps their leases alive, and records how they end.

mod advise;
mod check_setup;
mod chores;
mod filing;
mod follow;
mod publish;
mod push;
mod reproduce;
mod setback;
mod watch;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use futures_util::future::join_all;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;
use setback::{LAST_ATTEMPT, Retry, Setback};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::advisor::Advisor;
use crate::app::services::Services;
use crate::evidence::Signer;
use crate::http::{Service, ServiceError};
use crate::model::finding::Progress;
use crate::model::installation::Installation;
use crate::model::publication::Publication;
use crate::model::setup_check::Check;
use crate::pipeline::{Outputs, Pipeline};
use crate::remote::compliance::vanta;
use crate::sandbox::Sandbox;
use crate::store::{Job, JobKind, LEASE, LeaseLost, Look, Reason, Summary};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// The pause after the database has failed.
const OUTAGE_INTERVAL: Duration = Duration::from_secs(3);
const RENEW_INTERVAL: Duration = Duration::from_secs(10);
/// How long a job may go on after shutdown begins. Then it is handed back for another worker.
const GRACE: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub struct Worker {
    services: Services,
    sandbox: Sandbox,
    pipeline: Arc<Pipeline>,
    progress: Arc<dyn Progress>,
    advisor: Option<Arc<Advisor>>,
    vanta_tokens: Arc<vanta::Tokens>,
    attempts: Family<[(&'static str, &'static str); 2], Counter>,
}

enum Done {
    Verdict(Box<Outputs>, Summary),
    Filtered(Reason),
    /// With the notices that are to follow.
    Published(Publication, Vec<JobKind>),
    Notified,
    Followed,
    Watched,
    Rechecked(Option<Look>),
    /// The store has ended the job or put it off already. With the metric's label.
    Settled(&'static str),
    /// With the commit.
    SetupChecked(String, Vec<Check>),
}

enum Ending {
    Done(Done),
    Failed(Setback),
    Interrupted,
}

/// Logs each step under the job's span.
pub struct LoggedProgress;

impl Progress for LoggedProgress {
    fn step(&self, name: &str) {
        tracing::info!("{name}");
    }
}

impl Worker {
    pub fn new(
        services: Services,
        sandbox: Sandbox,
        signer: Signer,
        progress: Arc<dyn Progress>,
    ) -> Self {
        let pipeline = Pipeline {
            settings: (*services.settings).clone(),
            signer,
            digest_key: None,
            sandbox: Some(sandbox.clone()),
        };
        Self {
            services,
            sandbox,
            pipeline: Arc::new(pipeline),
            progress,
            advisor: None,
            vanta_tokens: Arc::default(),
            attempts: Family::default(),
        }
    }

    pub fn register_metrics(&self, registry: &mut Registry) {
        registry.register(
            "crashcase_attempts",
            "Attempts at jobs by this process",
            self.attempts.clone(),
        );
    }

    /// Works on up to `count` jobs at once, until `shutdown`.
    pub async fn run(&self, count: usize, shutdown: &CancellationToken) {
        let chores = async {
            tokio::join!(
                join_all((0..chores::POLLERS).map(|_| self.keep_polling())),
                self.keep_clearing(),
                self.keep_within_budget(),
                self.keep_queueing()
            )
        };
        tokio::join!(
            join_all((0..count).map(|_| self.work(shutdown))),
            shutdown.run_until_cancelled(Box::pin(chores))
        );
    }

    async fn work(&self, shutdown: &CancellationToken) {
        while !shutdown.is_cancelled() {
            let pause = match in_time(self.services.store.claim()).await {
                Ok(Some(job)) => {
                    let run = job
                        .kind
                        .is_about_run()
                        .then(|| tracing::field::display(job.subject));
                    let span = tracing::info_span!(
                        "job",
                        run,
                        kind = job.kind.name(),
                        attempt = job.attempt
                    );
                    self.attempt(&job, shutdown).instrument(span).await;
                    continue;
                }
                Ok(None) => POLL_INTERVAL,
                Err(error) => {
                    tracing::error!(error = format!("{error:#}"), "could not claim a job");
                    OUTAGE_INTERVAL
                }
            };
            shutdown.run_until_cancelled(sleep(pause)).await;
        }
    }

    async fn attempt(&self, job: &Job, shutdown: &CancellationToken) {
        let ending = if job.attempt > LAST_ATTEMPT {
            let error = anyhow!("the worker died during the last of {LAST_ATTEMPT} attempts");
            Ending::Failed(Setback::new(
                "worker_failed",
                error,
                "check the worker's log and memory",
                Retry::Never,
            ))
        } else {
            self.perform_under_lease(job, shutdown).await
        };
        // A result is worth holding on to through a short outage.
        let began = Instant::now();
        let outcome = loop {
            match in_time(self.record(job, &ending)).await {
                Ok(outcome) => {
                    self.queue_advice(job, &ending).await;
                    break outcome;
                }
                Err(error)
                    if error.is::<LeaseLost>()
                        || began.elapsed() > LEASE
                        || shutdown.is_cancelled() =>
                {
                    tracing::warn!(error = format!("{error:#}"), "dropped the attempt's result");
                    break "dropped";
                }
                Err(_) => sleep(OUTAGE_INTERVAL).await,
            }
        };
        self.attempts
            .get_or_create(&[("kind", job.kind.name()), ("outcome", outcome)])
            .inc();
    }

    async fn perform_under_lease(&self, job: &Job, shutdown: &CancellationToken) -> Ending {
        // On a thread of its own, where neither heavy parsing nor a panic can hold up leases and webhooks.
        let stop = CancellationToken::new();
        let mut thread = tokio::task::spawn_blocking({
            let (worker, job, stop, span) = (
                self.on_behalf_of(job.installation_id),
                job.clone(),
                stop.clone(),
                tracing::Span::current(),
            );
            let runtime = tokio::runtime::Handle::current();
            move || {
                runtime.block_on(
                    stop.run_until_cancelled(Box::pin(worker.perform(&job)))
                        .instrument(span),
                )
            }
        });
        let out_of_grace = async {
            shutdown.cancelled().await;
            sleep(GRACE).await;
        };
        let finished = tokio::select! {
            finished = &mut thread => Some(finished),
            () = self.renew_until_lost(job) => None,
            () = out_of_grace => None,
        };
        stop.cancel();
        let finished = match finished {
            Some(finished) => finished,
            None => thread.await,
        };
        match finished {
            Ok(Some(Ok(done))) => Ending::Done(done),
            Ok(Some(Err(setback))) => Ending::Failed(setback),
            Ok(None) => Ending::Interrupted,
            // The panic's own text is not stored, since it may quote the event.
            Err(_) => {
                Ending::Failed(anyhow!("the job panicked, which is a bug in crashcase").into())
            }
        }
    }

    /// So that what it leaves in Docker goes when the installation does.
    fn on_behalf_of(&self, installation: uuid::Uuid) -> Self {
        let mut worker = self.clone();
        worker.sandbox = self.sandbox.on_behalf_of(installation);
        Arc::make_mut(&mut worker.pipeline).sandbox = Some(worker.sandbox.clone());
        worker
    }

    async fn perform(&self, job: &Job) -> Result<Done, Setback> {
        let store = &self.services.store;
        let installation = store
            .installation(job.installation_id)
            .await?
            .context("the installation was deleted")?;
        let run = async || store.run(job.subject).await?.context("the run was deleted");
        match job.kind {
            JobKind::Reproduce => self.reproduce(job, &installation, &run().await?).await,
            JobKind::Publish => self.publish(job, &installation, &run().await?).await,
            JobKind::Triage | JobKind::Sentry | JobKind::Slack => {
                self.notify(job, &installation, &run().await?).await
            }
            JobKind::Drata | JobKind::Vanta => self.push(job, &installation).await,
            JobKind::ModelTest | JobKind::ModelFix => {
                self.advise(job, &installation, &run().await?).await
            }
            JobKind::Follow => self.follow(job, &installation, &run().await?).await,
            JobKind::Recheck => self.recheck(job, &installation, &run().await?).await,
            JobKind::Watch => self.watch(job, &installation).await,
            JobKind::CheckSetup => self.check_setup(job, &installation).await,
            JobKind::Bisect => self.bisect(&installation, &run().await?).await,
        }
    }

    /// Puts the job off while the service's rate limit lasts.
    async fn wait_out(&self, installation: &Installation, service: Service) -> Result<(), Setback> {
        let is_gitlab = service == Service::GitHub && installation.config.gitlab_url.is_some();
        let service = if is_gitlab { Service::GitLab } else { service };
        let Some(wait) = self
            .services
            .store
            .pause_left(installation.id, service)
            .await?
        else {
            return Ok(());
        };
        let setback =
            Setback::of_service("rate_limited", ServiceError::RateLimited { service, wait });
        Err(Setback {
            retry: Retry::AfterPause(wait),
            ..setback
        })
    }

    /// An outage alone does not end the job: while it lasts, no one else can claim it either.
    async fn renew_until_lost(&self, job: &Job) {
        loop {
            sleep(RENEW_INTERVAL).await;
            match in_time(self.services.store.renew(job)).await {
                Ok(()) => {}
                Err(error) if error.is::<LeaseLost>() => return,
                Err(error) => {
                    tracing::warn!(error = format!("{error:#}"), "could not renew the lease")
                }
            }
        }
    }

    /// Returns the metric's label.
    async fn record(&self, job: &Job, ending: &Ending) -> anyhow::Result<&'static str> {
        let store = &self.services.store;
        let done = match ending {
            Ending::Done(done) => done,
            Ending::Failed(setback) if job.kind == JobKind::CheckSetup => {
                return self
                    .fail_setup_check(job, &setback.reason)
                    .await
                    .map(|()| "failed");
            }
            Ending::Failed(setback) => return self.record_setback(job, setback).await,
            Ending::Interrupted => {
                store.hand_back(job, Duration::ZERO, None).await?;
                tracing::info!("handed the job back");
                return Ok("handed_back");
            }
        };
        match done {
            Done::Verdict(outputs, summary) => {
                store.finish_verdict(job, outputs, summary).await?;
                let verdict = &outputs.verdict;
                tracing::info!(code = verdict.code(), "{} the crash", verdict.status);
                Ok(verdict.status)
            }
            Done::Published(publication, notices) => {
                store.finish_published(job, publication, notices).await?;
                let pull_request = publication.pull_request_url();
                tracing::info!(branch = publication.branch, pull_request, "finished");
                Ok("published")
            }
            Done::Settled(outcome) => {
                tracing::info!(outcome, "did not go on with the run");
                Ok(outcome)
            }
            Done::Filtered(reason) => store
                .finish_filtered(job, reason)
                .await
                .map(|()| "filtered"),
            Done::Notified => store.finish_notice(job, None).await.map(|()| "sent"),
            Done::Followed => store.finish_follow(job, None).await.map(|()| "followed"),
            Done::Watched => store.finish_watch(job, None).await.map(|()| "followed"),
            Done::Rechecked(look) => store
                .finish_recheck(job, look.as_ref())
                .await
                .map(|()| "checked"),
            Done::SetupChecked(commit, findings) => store
                .finish_setup_check(job, Some(commit), findings)
                .await
                .map(|()| "checked"),
        }
    }

    async fn record_setback(&self, job: &Job, setback: &Setback) -> anyhow::Result<&'static str> {
        let Setback { reason, retry } = setback;
        match *retry {
            Retry::AfterRateLimit(service, wait) => {
                self.services
                    .store
                    .pause(job.installation_id, service, wait)
                    .await?
            }
            Retry::AfterPause(wait) => {
                return self
                    .services
                    .store
                    .hand_back(job, wait, Some(reason))
                    .await
                    .map(|()| "handed_back");
            }
            Retry::Never | Retry::AfterBackoff => {}
        }
        // The next look at a default branch is never far off.
        if let Some(delay) = setback
            .delay_after(job.attempt)
            .filter(|_| job.kind != JobKind::Watch)
        {
            self.services.store.postpone(job, delay, reason).await?;
            tracing::warn!(
                code = reason.code,
                error = reason.message,
                delay_seconds = delay.as_secs(),
                "will try again"
            );
            return Ok("postponed");
        }
        let store = &self.services.store;
        let (ended, words) = match job.kind {
            JobKind::Follow => (
                store.finish_follow(job, Some(reason)).await,
                "could not follow the pull request",
            ),
            JobKind::Watch => (
                store.finish_watch(job, Some(reason)).await,
                "could not follow the default branch",
            ),
            JobKind::Recheck => {
                let look = Look::CouldNotRun {
                    why: reason.code.clone(),
                };
                (
                    store.finish_recheck(job, Some(&look)).await,
                    "could not run the test on the default branch",
                )
            }
            kind if kind.is_notice() => (
                store.finish_notice(job, Some(reason)).await,
                "the notice has failed",
            ),
            _ => (store.finish_failed(job, reason).await, "the run has failed"),
        };
        ended?;
        tracing::error!(code = reason.code, error = reason.message, "{words}");
        Ok("failed")
    }
}

/// A connection to a database that has vanished can stay silent for many minutes.
async fn in_time<T, E: Into<anyhow::Error>>(
    query: impl Future<Output = Result<T, E>>,
) -> anyhow::Result<T> {
    timeout(RENEW_INTERVAL, query)
        .await
        .map_err(|_| anyhow!("the database did not answer"))?
        .map_err(Into::into)
}
