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

pub struct Health {
    store: Store,
    registry: Registry,
    webhooks: Family<Label, Counter>,
    jobs: Family<Label, Gauge>,
    database_up: Gauge,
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
        Arc::new(Self {
            store,
            registry,
            webhooks,
            jobs,
            database_up,
        })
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
