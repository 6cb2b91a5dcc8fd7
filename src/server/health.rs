//! What an orchestrator and Prometheus ask.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tokio::time::timeout;

use super::{DATABASE_TIMEOUT, Problem};
use crate::store::Store;

type Label = [(&'static str, &'static str); 1];
type ByInstallation = Family<[(&'static str, String); 1], Gauge>;

pub struct Health {
    store: Store,
    registry: Registry,
    webhooks: Family<Label, Counter>,
    jobs: Family<Label, Gauge>,
    database_up: Gauge,
    last_good_poll: ByInstallation,
    poll_interval: ByInstallation,
    last_delivery: ByInstallation,
}

impl Health {
    pub fn new(store: Store, mut registry: Registry) -> Arc<Self> {
        let (webhooks, jobs, database_up) =
            (Family::default(), Family::default(), Gauge::default());
        registry.register(
            "crashcase_webhooks",
            "Webhooks answered by this process",
            webhooks.clone(),
        );
        registry.register(
            "crashcase_jobs",
            "Unfinished jobs in the database",
            jobs.clone(),
        );
        registry.register(
            "crashcase_database_up",
            "Whether Postgres answered this scrape",
            database_up.clone(),
        );
        let [last_good_poll, poll_interval, last_delivery] = [
            (
                "crashcase_last_good_poll_timestamp_seconds",
                "When a poll last succeeded, or else when the installation was set up",
            ),
            (
                "crashcase_poll_interval_seconds",
                "How often the installation polls",
            ),
            (
                "crashcase_last_delivery_timestamp_seconds",
                "When a signed webhook last arrived",
            ),
        ]
        .map(|(name, help)| {
            let gauges = ByInstallation::default();
            registry.register(name, help, gauges.clone());
            gauges
        });
        Arc::new(Self {
            last_good_poll,
            poll_interval,
            last_delivery,
            store,
            registry,
            webhooks,
            jobs,
            database_up,
        })
    }

    /// While the database is down, the last figures stand, and grow old.
    async fn take_pulses(&self) {
        let Ok(Ok(pulses)) = timeout(DATABASE_TIMEOUT, self.store.pulses()).await else {
            return;
        };
        let all = [
            &self.last_good_poll,
            &self.poll_interval,
            &self.last_delivery,
        ];
        all.iter().for_each(|gauges| gauges.clear());
        for pulse in pulses {
            let label = [("installation", pulse.installation_id.to_string())];
            let polled = pulse.poll_seconds.and(Some(pulse.last_good_poll));
            for (gauges, value) in all
                .iter()
                .zip([polled, pulse.poll_seconds, pulse.last_delivery])
            {
                if let Some(value) = value {
                    gauges.get_or_create(&label).set(value);
                }
            }
        }
    }

    pub fn count_webhook(&self, outcome: &'static str) {
        self.webhooks.get_or_create(&[("outcome", outcome)]).inc();
    }
}

pub fn routes(health: Arc<Health>) -> Router {
    let alive = get(async || "ok\n");
    Router::new()
        .route("/healthz", alive)
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(health)
}

async fn ready(State(health): State<Arc<Health>>) -> Response {
    match timeout(DATABASE_TIMEOUT, health.store.ping()).await {
        Ok(Ok(())) => "ok\n".into_response(),
        _ => Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "unavailable",
            "the database does not answer",
        )
        .into_response(),
    }
}

async fn metrics(State(health): State<Arc<Health>>) -> Response {
    if let Ok(Ok(backlog)) = timeout(DATABASE_TIMEOUT, health.store.backlog()).await {
        health.database_up.set(1);
        health.take_pulses().await;
        for (state, count) in [
            ("due", backlog.due),
            ("leased", backlog.leased),
            ("postponed", backlog.postponed),
            ("capped", backlog.capped),
        ] {
            health.jobs.get_or_create(&[("state", state)]).set(count);
        }
    } else {
        health.database_up.set(0);
        health.jobs.clear();
    }
    let mut text = String::new();
    match prometheus_client::encoding::text::encode(&mut text, &health.registry) {
        Ok(()) => (
            [(
                CONTENT_TYPE,
                "application/openmetrics-text; version=1.0.0; charset=utf-8",
            )],
            text,
        )
            .into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}
