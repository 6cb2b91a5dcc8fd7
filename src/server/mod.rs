//! The HTTP routes: webhooks, the API, the dashboard, and health.

mod access;
mod api;
mod cases;
mod dashboard;
mod delivery;
mod github_webhook;
mod gitlab_webhook;
mod health;
mod intake;
mod problem;
mod values;
mod webhook;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use prometheus_client::registry::Registry;
use serde::Serialize;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tower_http::catch_panic::CatchPanicLayer;
use tower_http::timeout::TimeoutLayer;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::app::services::Services;
use crate::model::installation::{Config, Installation, Secret};
use crate::store::{Activity, Credential, RepositoryCheck, Store, User};
use health::Health;
use problem::Problem;

const API: &str = "/api/v1/";
const SESSION_COOKIE: &str = "crashcase_session";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// After this long, a database that has not answered counts as down.
const DATABASE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long open requests may take to finish at shutdown.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
/// Even if event text were to slip past the templates' escaping, it could neither run nor load anything.
const PROTECTIONS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

struct App {
    services: Services,
    health: Arc<Health>,
    intake: intake::Intake,
    gate: dashboard::Gate,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Installation)]
pub struct InstallationView {
    pub id: Uuid,
    pub webhook_url: String,
    pub github_webhook_url: String,
    pub gitlab_webhook_url: String,
    #[serde(flatten)]
    pub config: Config,
    /// Which are stored. Their values are never shown.
    pub secrets: Vec<Secret>,
    pub activity: Activity,
    /// Whether each repository's own tests run in the sandbox. Checking the installation asks a worker anew.
    pub repository_checks: Vec<RepositoryCheck>,
}

impl InstallationView {
    pub async fn of(services: &Services, installation: Installation) -> sqlx::Result<Self> {
        let webhook_url = services.settings.public_url() + &installation.webhook_path();
        let repository_checks = services.store.setup_checks(&installation).await?;
        let Installation {
            id,
            config,
            secrets,
            ..
        } = installation;
        let github_webhook_url = format!("{}/webhooks/github/{id}", services.settings.public_url());
        Ok(Self {
            id,
            webhook_url,
            github_webhook_url,
            gitlab_webhook_url: format!("{}/webhooks/gitlab/{id}", services.settings.public_url()),
            config,
            secrets,
            repository_checks,
            activity: services.store.activity(id).await?,
        })
    }
}

/// A link at which the user sets a password, once.
pub async fn invite(services: &Services, user: &User) -> anyhow::Result<String> {
    let secret = services
        .store
        .issue(user.id, Credential::Invitation, "")
        .await?;
    Ok(format!("{}/join/{secret}", services.settings.public_url()))
}

/// Answers requests until `shutdown`. `/metrics` shows `registry` beside the server's own figures.
pub async fn serve(
    listener: TcpListener,
    services: Services,
    registry: Registry,
    shutdown: CancellationToken,
) {
    let health = Health::new(services.store.clone(), registry);
    let intake = intake::Intake::start(services.store.clone());
    let app = App {
        services,
        health: Arc::clone(&health),
        intake,
        gate: dashboard::Gate::new(),
    };
    let routes = api::routes()
        .merge(dashboard::routes())
        .layer(map_response(protect))
        .route("/webhooks/sentry/{installation_id}", post(webhook::receive))
        .route(
            "/webhooks/github/{installation_id}",
            post(github_webhook::receive).layer(DefaultBodyLimit::max(webhook::BODY_LIMIT)),
        )
        .route(
            "/webhooks/gitlab/{installation_id}",
            post(gitlab_webhook::receive).layer(DefaultBodyLimit::max(webhook::BODY_LIMIT)),
        )
        .with_state(Arc::new(app));
    answer(listener, routes.merge(health::routes(health)), shutdown).await;
}

/// For a process that only works.
pub async fn serve_health(
    listener: TcpListener,
    store: Store,
    registry: Registry,
    shutdown: CancellationToken,
) {
    answer(
        listener,
        health::routes(Health::new(store, registry)),
        shutdown,
    )
    .await;
}

async fn answer(listener: TcpListener, routes: Router, shutdown: CancellationToken) {
    let routes = routes
        .fallback(async || Problem::not_found("route"))
        .layer(TimeoutLayer::with_status_code(
            StatusCode::REQUEST_TIMEOUT,
            REQUEST_TIMEOUT,
        ))
        .layer(CatchPanicLayer::new());
    let serving = axum::serve(
        listener,
        routes.into_make_service_with_connect_info::<SocketAddr>(),
    )
    .with_graceful_shutdown(shutdown.clone().cancelled_owned());
    let out_of_patience = async {
        shutdown.cancelled().await;
        tokio::time::sleep(DRAIN_TIMEOUT).await;
    };
    tokio::select! {
        _ = serving => {}
        () = out_of_patience => tracing::warn!("closed connections that were still open"),
    }
}

async fn protect(mut response: Response) -> Response {
    for (name, value) in PROTECTIONS {
        response
            .headers_mut()
            .entry(name)
            .or_insert(HeaderValue::from_static(value));
    }
    response
}

/// One of a run's files, as a download that no browser renders.
fn attachment(files: Vec<(String, Vec<u8>)>, wanted: &str) -> Result<Response, Problem> {
    let (name, content) = files
        .into_iter()
        .find(|(name, _)| name == wanted)
        .ok_or(Problem::not_found("file"))?;
    let kind = if name.ends_with(".json") {
        "application/json"
    } else {
        "text/plain; charset=utf-8"
    };
    let headers = [
        (CONTENT_TYPE, kind.to_owned()),
        (
            CONTENT_DISPOSITION,
            format!("attachment; filename=\"{name}\""),
        ),
    ];
    Ok((headers, content).into_response())
}
