//! Does what Sentry does with an event: files it under an issue, and sends the signed alert.

use anyhow::{Context, ensure};
use axum::body::Body;
use axum::http::{Request, StatusCode};
use hmac::{Hmac, KeyInit, Mac};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use serde_json::{Value, json};
use sha2::Sha256;

pub async fn send_alert(
    webhook_url: &str,
    client_secret: &str,
    mut event: Value,
) -> anyhow::Result<StatusCode> {
    event["issue_id"] = "1".into();
    let body =
        json!({"action": "triggered", "data": {"event": event, "triggered_rule": "New crash"}})
            .to_string();
    let signature = Hmac::<Sha256>::new_from_slice(client_secret.as_bytes())?
        .chain_update(&body)
        .finalize();
    let request = Request::post(webhook_url)
        .header("Content-Type", "application/json")
        .header("Sentry-Hook-Resource", "event_alert")
        .header("Sentry-Hook-Signature", hex::encode(signature.into_bytes()))
        .body(Body::from(body))?;
    let client = Client::builder(TokioExecutor::new()).build_http();
    let status = client
        .request(request)
        .await
        .context("could not deliver the webhook")?
        .status();
    ensure!(
        status == StatusCode::ACCEPTED,
        "the server answered the webhook with {status}"
    );
    Ok(status)
}
