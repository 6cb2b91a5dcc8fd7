//! Takes GitHub's webhooks. One only makes a worker look at the pull request or the default branch, and
//! nothing else in it is believed.
//! So a delivery that is late, repeated or replayed does no harm.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::webhook::is_signed;
use super::{App, Problem};
use crate::model::installation::Secret;

#[derive(Deserialize)]
struct Delivery {
    pull_request: Option<PullRequest>,
    /// Only a push has one.
    pusher: Option<serde::de::IgnoredAny>,
}

#[derive(Deserialize)]
struct PullRequest {
    number: i64,
}

pub async fn receive(
    State(app): State<Arc<App>>,
    Path(id): Path<Uuid>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<(StatusCode, Json<Value>), Problem> {
    let installation = app
        .services
        .store
        .installation(id)
        .await?
        .ok_or(Problem::not_found("installation"))?;
    let secret = app
        .services
        .secret(&installation, Secret::GithubWebhookSecret)
        .await?;
    let signature = headers
        .get("x-hub-signature-256")
        .and_then(|value| value.to_str().ok()?.strip_prefix("sha256="));
    if !secret
        .zip(signature)
        .is_some_and(|(secret, signature)| is_signed(&body, signature, &secret))
    {
        let message =
            "X-Hub-Signature-256 is missing, or does not match the installation's webhook secret";
        return Err(Problem::new(
            StatusCode::UNAUTHORIZED,
            "bad_signature",
            message,
        ));
    }
    let unreadable = || {
        Problem::new(
            StatusCode::BAD_REQUEST,
            "not_json",
            "the body is not one of GitHub's events",
        )
    };
    let delivery = read(&body).ok_or_else(unreadable)?;
    let is_ours = match delivery.pull_request {
        Some(PullRequest { number }) => app.services.store.wake_pull_request(id, number).await?,
        None => delivery.pusher.is_some() && app.services.store.refresh(Some(&[id])).await? > 0,
    };
    let (status, code) = if is_ours {
        (StatusCode::ACCEPTED, "accepted")
    } else {
        (StatusCode::OK, "ignored")
    };
    Ok((status, Json(json!({"code": code}))))
}

/// JSON, or a form whose `payload` holds that.
fn read(body: &[u8]) -> Option<Delivery> {
    serde_json::from_slice(body).ok().or_else(|| {
        serde_json::from_str(
            &url::form_urlencoded::parse(body)
                .find(|(name, _)| name == "payload")?
                .1,
        )
        .ok()
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::seeded;

    #[test]
    fn the_signature_agrees_with_githubs_example() {
        let signature = "757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17";
        assert!(is_signed(
            b"Hello, World!",
            signature,
            &"It's a Secret to Everybody".into()
        ));
    }

    proptest! {
        #![proptest_config(seeded::config(100))]

        #[test]
        fn json_and_a_form_name_the_same_pull_request(
            number: i64,
            title in seeded::text_from(&["&payload=", "{", "\"", "+", "%", "\"number\": 1"]),
        ) {
            let body = json!({"number": 0, "pull_request": {"title": title, "number": number}}).to_string();
            let form = url::form_urlencoded::Serializer::new(String::new()).append_pair("payload", &body).finish();
            for body in [body, form] {
                prop_assert_eq!(read(body.as_bytes()).unwrap().pull_request.unwrap().number, number);
            }
        }
    }
}
