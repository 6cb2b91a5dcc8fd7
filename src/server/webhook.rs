//! Takes Sentry's webhooks: check the signature, commit the job, and only then answer.
//!
//! Sentry waits one second and never resends, so nothing else happens here. The body is never logged.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, TryFutureExt};
use hmac::{Hmac, KeyInit, Mac};
use secrecy::{ExposeSecret, SecretString};
use serde_json::json;
use sha2::Sha256;
use uuid::Uuid;

use super::delivery::{self, Delivery};
use super::intake::Recipient;
use super::{App, DATABASE_TIMEOUT, Problem};
use crate::model::installation::Secret;
use crate::model::sighting::Origin;
use crate::store::{Arrival, Proof};

pub const BODY_LIMIT: usize = 5 * 1024 * 1024;
/// A client that is cut off while it sends sees a reset and not our 413, so this much is read and thrown away.
const DISCARD_LIMIT: usize = 64 * 1024 * 1024;

enum Outcome {
    Accepted(Uuid),
    Duplicate(Uuid),
    Ignored,
    Filtered,
    NotJson,
    BadSignature,
    UnknownInstallation,
    TooLarge,
    Incomplete,
    Unavailable,
}

pub async fn receive(
    State(app): State<Arc<App>>,
    Path(installation): Path<String>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let body = read(body).await;
    // In a task of its own, so that the job is stored even if Sentry has stopped waiting and hung up.
    let handling = tokio::spawn(async move {
        let outcome = match (installation.parse(), body) {
            (Err(_), _) => Outcome::UnknownInstallation,
            (_, Err(outcome)) => outcome,
            (Ok(installation), Ok(body)) => {
                handle_in_time(&app, installation, &headers, &body).await
            }
        };
        app.health.count_webhook(outcome.name());
        outcome
    });
    handling
        .await
        .unwrap_or(Outcome::Unavailable)
        .into_response()
}

async fn read(body: Body) -> Result<Vec<u8>, Outcome> {
    let (mut chunks, mut kept, mut length) = (body.into_data_stream(), Vec::new(), 0);
    while length <= DISCARD_LIMIT
        && let Some(chunk) = chunks.next().await
    {
        let chunk = chunk.map_err(|_| Outcome::Incomplete)?;
        length += chunk.len();
        if length <= BODY_LIMIT {
            kept.extend_from_slice(&chunk);
        }
    }
    if length > BODY_LIMIT {
        Err(Outcome::TooLarge)
    } else {
        Ok(kept)
    }
}

async fn handle_in_time(
    app: &App,
    installation: Uuid,
    headers: &HeaderMap,
    body: &[u8],
) -> Outcome {
    // Sentry will not try again, and the first try fails if the installation is edited in the middle of it.
    let once = || handle(app, installation, headers, body);
    let handled = tokio::time::timeout(DATABASE_TIMEOUT, once().or_else(|_| once())).await;
    let outcome = handled.unwrap_or_else(|elapsed| Err(elapsed.into())).unwrap_or_else(|error| {
        tracing::error!(%installation, error = format!("{error:#}"), "could not store a webhook");
        Outcome::Unavailable
    });
    match outcome {
        Outcome::Accepted(run) => tracing::info!(%installation, %run, "queued a run"),
        Outcome::BadSignature => {
            tracing::warn!(%installation, "refused a webhook whose signature does not match")
        }
        _ => {}
    }
    outcome
}

async fn handle(app: &App, id: Uuid, headers: &HeaderMap, body: &[u8]) -> anyhow::Result<Outcome> {
    let store = &app.services.store;
    // A new crash takes the short way, on settings from memory. They may be stale, but the database stores nothing
    // that was routed under stale ones, and every other answer is worked out anew below.
    if let Some(recipient) = app.intake.remembered(id)
        && let Ok(delivery) = recipient.open(headers, body)
        && let Ok(arrival) = recipient.route(&delivery)
    {
        let arrival = arrival.with_event(store, delivery.holds_event.then_some(body))?;
        let run = arrival.id;
        if app.intake.add(arrival, delivery.integration).await? {
            return Ok(Outcome::Accepted(run));
        }
    }

    let Some(installation) = store.installation(id).await? else {
        app.intake.forget(id);
        return Ok(Outcome::UnknownInstallation);
    };
    let secret = app
        .services
        .secret(&installation, Secret::SentryClientSecret)
        .await?;
    let recipient = app.intake.remember(Recipient {
        installation,
        secret,
    });
    let delivery = match recipient.open(headers, body) {
        Ok(delivery) => delivery,
        Err(outcome) => return Ok(outcome),
    };
    let proof = if delivery.holds_event {
        Proof::Event(body)
    } else {
        Proof::Nothing
    };
    let outcome = match recipient.route(&delivery) {
        Ok(arrival) => match store.accept(arrival, proof).await? {
            (run, true) => Outcome::Accepted(run),
            (run, false) => Outcome::Duplicate(run),
        },
        Err(outcome) => outcome,
    };
    store
        .note_delivery(id, outcome.name(), delivery.integration)
        .await?;
    Ok(outcome)
}

impl Recipient {
    fn open(&self, headers: &HeaderMap, body: &[u8]) -> Result<Delivery, Outcome> {
        let header = |name| {
            headers
                .get(name)
                .map(|value| value.to_str().unwrap_or_default())
        };
        match (header("sentry-hook-signature"), &self.secret) {
            (Some(signature), Some(secret)) if is_signed(body, signature, secret) => {
                delivery::read(body, header("sentry-hook-resource")).map_err(|_| Outcome::NotJson)
            }
            _ => Err(Outcome::BadSignature),
        }
    }

    fn route(&self, delivery: &Delivery) -> Result<Arrival, Outcome> {
        let can_get_event = delivery.holds_event || self.installation.can_read_tracker();
        let sighting = delivery
            .sighting
            .clone()
            .filter(|_| can_get_event)
            .ok_or(Outcome::Ignored)?;
        Arrival::routed(&self.installation, Origin::Webhook, sighting).ok_or(Outcome::Filtered)
    }
}

/// Compares in constant time.
pub fn is_signed(body: &[u8], signature: &str, secret: &SecretString) -> bool {
    let mac = Hmac::<Sha256>::new_from_slice(secret.expose_secret().as_bytes())
        .expect("HMAC takes any key");
    hex::decode(signature)
        .is_ok_and(|signature| mac.chain_update(body).verify_slice(&signature).is_ok())
}

impl Outcome {
    /// The answer's `code`, and the metric's label.
    fn name(&self) -> &'static str {
        match self {
            Self::Accepted(_) => "accepted",
            Self::Duplicate(_) => "duplicate",
            Self::Ignored => "ignored",
            Self::Filtered => "filtered",
            Self::NotJson => "not_json",
            Self::BadSignature => "bad_signature",
            Self::UnknownInstallation => "unknown_installation",
            Self::TooLarge => "too_large",
            Self::Incomplete => "incomplete",
            Self::Unavailable => "unavailable",
        }
    }
}

impl IntoResponse for Outcome {
    fn into_response(self) -> Response {
        let (status, message) = match self {
            Self::Accepted(run) | Self::Duplicate(run) => {
                return (
                    StatusCode::ACCEPTED,
                    Json(json!({"code": self.name(), "run_id": run})),
                )
                    .into_response();
            }
            Self::Ignored => (
                StatusCode::OK,
                "this reports no crash, or an issue that only a Sentry token could fetch",
            ),
            Self::Filtered => (
                StatusCode::OK,
                "the installation leaves out this project, environment, level or platform",
            ),
            Self::NotJson => (StatusCode::BAD_REQUEST, "the body is not JSON"),
            Self::BadSignature => (
                StatusCode::UNAUTHORIZED,
                "Sentry-Hook-Signature is missing or does not match the body",
            ),
            Self::UnknownInstallation => (StatusCode::NOT_FOUND, "there is no such installation"),
            Self::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "the body is over 5 MB"),
            Self::Incomplete => (StatusCode::BAD_REQUEST, "the body was cut short"),
            Self::Unavailable => (
                StatusCode::SERVICE_UNAVAILABLE,
                "the webhook could not be stored",
            ),
        };
        Problem::new(status, self.name(), message).into_response()
    }
}
