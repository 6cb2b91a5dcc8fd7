//! Takes GitLab's webhooks. As with GitHub's, one only makes a worker look, and nothing else in it is believed.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use secrecy::ExposeSecret;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{App, Problem};
use crate::crash::json::parse_by_parts;
use crate::model::installation::Secret;
use crate::support::digest::sha256;

pub async fn receive(
    State(app): State<Arc<App>>,
    Path(id): Path<Uuid>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<(StatusCode, Json<Value>), Problem> {
    let store = &app.services.store;
    let installation = store
        .installation(id)
        .await?
        .ok_or(Problem::not_found("installation"))?;
    let secret = app
        .services
        .secret(&installation, Secret::GitlabWebhookSecret)
        .await?;
    // GitLab sends the secret itself. How long digests take to compare tells nothing of it.
    let given = headers
        .get("x-gitlab-token")
        .map(|token| sha256(token.as_bytes()));
    if secret.is_none_or(|secret| Some(sha256(secret.expose_secret())) != given) {
        let message = "X-Gitlab-Token is missing, or is not the installation's webhook secret";
        return Err(Problem::new(
            StatusCode::UNAUTHORIZED,
            "bad_signature",
            message,
        ));
    }
    // GitLab turns off a hook that keeps failing, so whatever else it sends is answered with 200.
    let event = parse_by_parts(&body).unwrap_or_default();
    let is_ours = match (
        event["object_kind"].as_str(),
        event["object_attributes"]["iid"].as_i64(),
    ) {
        (Some("merge_request"), Some(number)) => store.wake_pull_request(id, number).await?,
        (Some("push"), _) => store.refresh(Some(&[id])).await? > 0,
        _ => false,
    };
    let (status, code) = if is_ours {
        (StatusCode::ACCEPTED, "accepted")
    } else {
        (StatusCode::OK, "ignored")
    };
    Ok((status, Json(json!({"code": code}))))
}
