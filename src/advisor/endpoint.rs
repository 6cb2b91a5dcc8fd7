//! One request for a chat completion, and what its failure means.

use std::time::Duration;

use secrecy::ExposeSecret;
use serde::Serialize;
use serde_json::{Value, json};

use super::config::Config;
use crate::http::{self, Answer};
use crate::support::text::shorten;

/// Hidden reasoning counts against it too.
pub const ANSWER_TOKENS: u32 = 8192;
/// A model on the user's own processor is slow.
const TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Debug, Clone, Serialize)]
pub struct Message {
    pub role: &'static str,
    pub content: String,
}

pub struct Completion {
    /// Empty where the model declined.
    pub text: String,
    pub is_cut_off: bool,
    pub tokens: Option<(u32, u32)>,
}

#[derive(Debug, thiserror::Error)]
#[error("the advisor's endpoint {problem}")]
pub struct Setback {
    problem: String,
    pub may_pass: bool,
    pub may_be_charged: bool,
    pub wait: Option<Duration>,
}

pub async fn complete(
    client: &reqwest::Client,
    config: &Config,
    messages: &[Message],
) -> Result<Completion, Setback> {
    let body =
        json!({"model": config.model, "messages": messages, config.token_field: ANSWER_TOKENS});
    let mut request = client
        .post(format!("{}/chat/completions", config.url))
        .json(&body)
        .timeout(TIMEOUT);
    if let Some(key) = &config.key {
        request = request.bearer_auth(key.expose_secret());
    }
    let answer = http::send(request).await.map_err(|error| Setback {
        problem: format!("gave no answer: {error}"),
        may_pass: true,
        may_be_charged: error.may_have_arrived,
        wait: None,
    })?;
    read(
        &answer,
        config.key.as_ref().map(ExposeSecret::expose_secret),
    )
}

fn read(answer: &Answer, key: Option<&str>) -> Result<Completion, Setback> {
    let (status, body) = (
        answer.status().as_u16(),
        serde_json::from_slice::<Value>(answer.body()).unwrap_or_default(),
    );
    if !answer.status().is_success() {
        let said = body["error"]["message"]
            .as_str()
            .or(body["error"].as_str())
            .or(answer.status().canonical_reason());
        let said = key.map_or(said.unwrap_or_default().to_owned(), |key| {
            said.unwrap_or_default().replace(key, "…")
        });
        let milliseconds = answer
            .headers()
            .get("retry-after-ms")
            .and_then(|value| value.to_str().ok()?.parse().ok());
        return Err(Setback {
            problem: format!("answered {status}: {}", shorten(&said, 300)),
            may_pass: matches!(status, 408 | 409 | 429 | 500..)
                && body["error"]["code"] != "insufficient_quota",
            may_be_charged: false,
            wait: milliseconds
                .map(Duration::from_millis)
                .or_else(|| http::requested_wait(answer.headers(), None)),
        });
    }
    let choice = &body["choices"][0];
    if !choice["message"].is_object() {
        let problem = "answered with something other than a chat completion".into();
        return Err(Setback {
            problem,
            may_pass: false,
            may_be_charged: true,
            wait: None,
        });
    }
    let count = |name: &str| {
        body["usage"][name]
            .as_u64()
            .map(|count| u32::try_from(count).unwrap_or(u32::MAX))
    };
    Ok(Completion {
        text: choice["message"]["content"]
            .as_str()
            .unwrap_or_default()
            .to_owned(),
        is_cut_off: choice["finish_reason"] == "length",
        // Some servers send zeros in place of no count.
        tokens: count("prompt_tokens")
            .filter(|count| *count > 0)
            .zip(count("completion_tokens")),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(status: u16, body: Value) -> Result<Completion, Setback> {
        read(
            &axum::http::Response::builder()
                .status(status)
                .body(body.to_string().into())
                .unwrap(),
            Some("sk-1"),
        )
    }

    #[test]
    fn content_and_usage_may_be_absent() {
        let declined = answer(
            200,
            json!({"choices": [{"message": {"content": null, "refusal": "no"}}]}),
        )
        .unwrap();
        assert_eq!((&*declined.text, declined.tokens), ("", None));
    }

    #[test]
    fn only_what_may_pass_is_tried_again_and_the_key_is_never_shown() {
        let failure = |status, code: &str| {
            answer(
                status,
                json!({"error": {"message": "bad key sk-1", "code": code}}),
            )
            .err()
            .unwrap()
        };
        let passes = [(429, ""), (503, ""), (429, "insufficient_quota"), (401, "")]
            .map(|it| failure(it.0, it.1).may_pass);
        assert_eq!(passes, [true, true, false, false]);
        assert_eq!(
            failure(401, "").to_string(),
            "the advisor's endpoint answered 401: bad key …"
        );
    }
}
