//! Requests to GitHub, and what their failures mean.
//!
//! Answers are read into our own few fields: octocrab's models want dozens that we would only have to trust.

use std::time::Duration;

use anyhow::anyhow;
use axum::http::header::ACCEPT;
use axum::http::{HeaderMap, Request, Response, StatusCode};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use octocrab::{AuthState, OctoBody, Octocrab, OctocrabBuilder};
use secrecy::SecretString;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tower::BoxError;

use crate::crash::json::parse_by_parts;
use crate::http::{self, DEFAULT_WAIT, Guard, Service, ServiceError};

const API_VERSION: &str = "2022-11-28";
const MESSAGE_LIMIT: usize = 300;

pub struct Client {
    octocrab: Octocrab,
    /// Git needs it too.
    pub token: SecretString,
}

#[derive(Debug)]
pub enum ApiError {
    Refused {
        request: String,
        status: StatusCode,
        message: String,
        headers: Box<HeaderMap>,
    },
    NoAnswer(anyhow::Error),
}

impl Client {
    /// octocrab's own transport would resend writes at once and connect anywhere, so it gets ours.
    pub async fn new(api: &str, guard: &Guard, token: SecretString) -> Result<Self, ServiceError> {
        let (api, client) = (api.to_owned(), http::client(api, guard).await?);
        let transport =
            tower::service_fn(move |request| forward(client.clone(), api.clone(), request));
        let auth = AuthState::AccessToken {
            token: token.clone(),
        };
        let Ok(octocrab) = OctocrabBuilder::new_empty()
            .with_service(transport)
            .with_auth(auth)
            .build();
        Ok(Self { octocrab, token })
    }

    pub async fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T, ApiError> {
        answer(
            format!("GET {route}"),
            self.octocrab.get(route, None::<&()>),
        )
        .await
    }

    pub async fn post<T: DeserializeOwned>(&self, route: &str, body: Value) -> Result<T, ApiError> {
        answer(
            format!("POST {route}"),
            self.octocrab.post(route, Some(&body)),
        )
        .await
    }

    pub async fn patch<T: DeserializeOwned>(
        &self,
        route: &str,
        body: Value,
    ) -> Result<T, ApiError> {
        answer(
            format!("PATCH {route}"),
            self.octocrab.patch(route, Some(&body)),
        )
        .await
    }
}

async fn forward(
    client: reqwest::Client,
    api: String,
    request: Request<OctoBody>,
) -> Result<Response<Full<Bytes>>, BoxError> {
    let (parts, body) = request.into_parts();
    let route = parts
        .uri
        .path_and_query()
        .map_or("/", |route| route.as_str());
    let request = client
        .request(parts.method, format!("{api}{route}"))
        .headers(parts.headers)
        .header(ACCEPT, "application/vnd.github+json")
        .header("X-GitHub-Api-Version", API_VERSION)
        .body(body.collect().await?.to_bytes());
    // One odd character in someone's comment must not cost the whole list.
    let mended = |body: Vec<u8>| parse_by_parts(&body).map_or(body, |read| read.to_string().into());
    Ok(http::send(request).await?.map(mended).map(Full::from))
}

async fn answer<T>(
    request: String,
    call: impl Future<Output = octocrab::Result<T>>,
) -> Result<T, ApiError> {
    let failure = match call.await {
        Ok(value) => return Ok(value),
        Err(octocrab::Error::GitHub { source, .. }) => {
            let details = source
                .errors
                .iter()
                .flatten()
                .map(|detail| match &detail["message"] {
                    Value::String(message) => format!("; {message}"),
                    _ => format!("; {detail}"),
                });
            let message = source.message.clone() + &details.collect::<String>();
            let headers = Box::new(source.headers.unwrap_or_default());
            return Err(ApiError::Refused {
                request,
                status: source.status_code,
                message,
                headers,
            });
        }
        Err(error) => cause(error),
    };
    Err(ApiError::NoAnswer(failure.context(format!(
        "GitHub gave no usable answer to {request}"
    ))))
}

/// octocrab's own message ends in a backtrace.
fn cause(error: octocrab::Error) -> anyhow::Error {
    let error = anyhow::Error::new(error);
    anyhow!(
        "{}",
        error
            .root_cause()
            .to_string()
            .lines()
            .next()
            .unwrap_or_default()
    )
}

impl ApiError {
    pub fn status(&self) -> Option<u16> {
        if let Self::Refused { status, .. } = self {
            Some(status.as_u16())
        } else {
            None
        }
    }

    pub fn is_not_found(&self) -> bool {
        self.status() == Some(404)
    }

    /// GitHub's wording is no contract, so this takes a lowercase fragment.
    pub fn says(&self, fragment: &str) -> bool {
        matches!(self, Self::Refused { message, .. } if message.to_lowercase().contains(fragment))
    }

    fn wait(&self) -> Option<Duration> {
        let Self::Refused {
            status, headers, ..
        } = self
        else {
            return None;
        };
        let is_spent = headers
            .get("x-ratelimit-remaining")
            .is_some_and(|remaining| remaining == "0");
        let named = http::requested_wait(headers, is_spent.then_some("x-ratelimit-reset"));
        match status.as_u16() {
            403 | 429 if named.is_some() => named,
            403 if self.says("rate limit") || self.says("abuse detection") => Some(DEFAULT_WAIT),
            422 if self.says("too quickly") => Some(5 * DEFAULT_WAIT),
            429 => Some(DEFAULT_WAIT),
            _ => None,
        }
    }

    /// Absent where the trouble may pass by itself.
    fn next_step(&self) -> Option<&'static str> {
        let Self::Refused { status, .. } = self else {
            return None;
        };
        Some(match status.as_u16() {
            401 => "renew the installation's GitHub token",
            403 if self.says("archived") => "unarchive the repository",
            403 => "give the token write access to the repository's contents and pull requests",
            404 => {
                "check the repository's name, and that the token can see it; a fine-grained one must belong to a member of the organization"
            }
            422 if self.says("draft pull requests") => "switch the installation's `draft` off",
            422 if self.says("verified signature") || self.says("signed") => {
                "use a GitHub App: the repository requires signed commits, and GitHub does not sign a token's"
            }
            422 if self.says("update failed") || self.says("rule violations") => {
                "let the token create branches under `crashcase/`, and rename any branch called just `crashcase`"
            }
            400 | 410 | 422 => "correct what GitHub names",
            _ => return None,
        })
    }
}

impl From<ApiError> for ServiceError {
    fn from(error: ApiError) -> Self {
        let (wait, next_step) = (error.wait(), error.next_step());
        let message = match error {
            ApiError::NoAnswer(cause) => return Self::Passing(cause),
            ApiError::Refused {
                request,
                status,
                message,
                ..
            } => {
                let message: String = message.chars().take(MESSAGE_LIMIT).collect();
                format!(
                    "GitHub answered {} to {request}: {message}",
                    status.as_u16()
                )
            }
        };
        match (wait, next_step) {
            (Some(wait), _) => Self::RateLimited {
                service: Service::GitHub,
                wait,
            },
            (None, Some(next_step)) => Self::Lasting { message, next_step },
            (None, None) => Self::Passing(anyhow!(message)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn meaning(status: u16, message: &str, headers: &[(&'static str, &str)]) -> ServiceError {
        let headers = headers
            .iter()
            .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
            .collect();
        let (request, status) = ("GET /".to_owned(), StatusCode::from_u16(status).unwrap());
        ApiError::Refused {
            request,
            status,
            message: message.to_owned(),
            headers: Box::new(headers),
        }
        .into()
    }

    fn wait_seconds(error: ServiceError) -> u64 {
        let ServiceError::RateLimited { wait, .. } = error else {
            panic!("not a rate limit: {error}")
        };
        wait.as_secs()
    }

    #[test]
    fn a_rate_limit_waits_as_long_as_github_asks() {
        assert_eq!(wait_seconds(meaning(429, "", &[("retry-after", "7")])), 7);
        assert_eq!(
            wait_seconds(meaning(
                403,
                "You have exceeded a secondary rate limit",
                &[]
            )),
            60
        );
        assert_eq!(
            wait_seconds(meaning(
                422,
                "Validation Failed; was submitted too quickly",
                &[]
            )),
            300
        );
        let spent = |reset| {
            meaning(
                403,
                "",
                &[("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", reset)],
            )
        };
        assert_eq!(wait_seconds(spent("1")), 1);
        assert_eq!(wait_seconds(spent("99999999999")), 3660);
    }

    #[test]
    fn a_missing_permission_is_not_taken_for_a_rate_limit() {
        let headers = [
            ("x-ratelimit-remaining", "4999"),
            ("x-ratelimit-reset", "99999999999"),
        ];
        let error = meaning(
            403,
            "Resource not accessible by personal access token",
            &headers,
        );
        assert!(matches!(error, ServiceError::Lasting { .. }));
    }

    #[test]
    fn a_rule_that_wants_signed_commits_is_met_by_an_app() {
        let message = "Repository rule violations found\n\nCommits must have verified signatures.";
        assert!(
            meaning(422, message, &[])
                .next_step()
                .contains("GitHub App")
        );
    }

    #[test]
    fn an_outage_or_a_repository_still_being_made_is_tried_again() {
        for status in [409, 500, 502, 503] {
            assert!(matches!(meaning(status, "", &[]), ServiceError::Passing(_)));
        }
    }
}
