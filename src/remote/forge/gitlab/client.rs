//! Requests to GitLab, and what their failures mean.

use anyhow::{Context, anyhow};
use axum::http::Method;
use secrecy::{ExposeSecret, SecretString};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::crash::json::parse_by_parts;
use crate::http::{self, Answer, DEFAULT_WAIT, Guard, Service, ServiceError};
use crate::support::text::{printable, shorten};

pub const SCOPES: &str = "make a token with the scopes `api` and `read_repository`";
const MOST_PAGES: usize = 30;

pub struct Client {
    api: String,
    client: reqwest::Client,
    pub token: SecretString,
}

#[derive(Debug)]
pub enum ApiError {
    Refused {
        request: String,
        answer: Box<Answer>,
    },
    NoAnswer(anyhow::Error),
}

impl Client {
    pub async fn new(base: &str, token: SecretString, guard: &Guard) -> Result<Self, ServiceError> {
        Ok(Self {
            api: format!("{base}/api/v4"),
            client: http::client(base, guard).await?,
            token,
        })
    }

    pub async fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T, ApiError> {
        read(route, &self.send(Method::GET, route, None).await?)
    }

    pub async fn post<T: DeserializeOwned>(&self, route: &str, body: Value) -> Result<T, ApiError> {
        read(route, &self.send(Method::POST, route, Some(body)).await?)
    }

    pub async fn put(&self, route: &str, body: Value) -> Result<Value, ApiError> {
        read(route, &self.send(Method::PUT, route, Some(body)).await?)
    }

    pub async fn delete(&self, route: &str) -> Result<(), ApiError> {
        self.send(Method::DELETE, route, None).await.map(drop)
    }

    /// The items that can be read. GitLab hides some after it has cut the pages, so only a header tells the last.
    pub async fn list<T: DeserializeOwned>(
        &self,
        route_with_query: &str,
    ) -> Result<Vec<T>, ApiError> {
        let (mut items, mut page) = (Vec::new(), Some(1));
        for _ in 0..MOST_PAGES {
            let Some(number) = page else { break };
            let route = format!("{route_with_query}&per_page=100&page={number}");
            let answer = self.send(Method::GET, &route, None).await?;
            let listed = read::<Vec<Value>>(&route, &answer)?.into_iter();
            items.extend(listed.filter_map(|item| serde_json::from_value(item).ok()));
            page = answer
                .headers()
                .get("x-next-page")
                .and_then(|next| next.to_str().ok()?.parse::<u32>().ok());
        }
        Ok(items)
    }

    async fn send(
        &self,
        method: Method,
        route: &str,
        body: Option<Value>,
    ) -> Result<Answer, ApiError> {
        let request = format!("{method} {}", path_of(route));
        let mut call = self
            .client
            .request(method, format!("{}/{route}", self.api))
            .bearer_auth(self.token.expose_secret());
        if let Some(body) = body {
            call = call.json(&body);
        }
        let answer = http::send(call)
            .await
            .with_context(|| format!("GitLab gave no answer to {request}"));
        match answer.map_err(ApiError::NoAnswer)? {
            answer if answer.status().is_success() => Ok(answer),
            answer => Err(ApiError::Refused {
                request,
                answer: Box::new(answer),
            }),
        }
    }
}

impl ApiError {
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused { answer, .. } if answer.status() == 404)
    }

    /// Many failures share one status.
    pub fn says(&self, words: &str) -> bool {
        matches!(self, Self::Refused { answer, .. } if message(answer).to_lowercase().contains(words))
    }
}

impl From<ApiError> for ServiceError {
    fn from(error: ApiError) -> Self {
        let (request, answer) = match error {
            ApiError::Refused { request, answer } => (request, answer),
            ApiError::NoAnswer(error) => return error.into(),
        };
        let (status, said) = (answer.status().as_u16(), message(&answer));
        let next_step = match status {
            429 => {
                let wait = http::requested_wait(answer.headers(), Some("ratelimit-reset"));
                return Self::RateLimited {
                    service: Service::GitLab,
                    wait: wait.unwrap_or(DEFAULT_WAIT),
                };
            }
            300..400 => Some("set GitLab's address to the one that it redirects to"),
            401 => Some("renew the installation's GitLab token"),
            403 if said.contains("insufficient_scope") => Some(SCOPES),
            403 => Some(
                "give the token the Developer role, and let that role push to branches under `crashcase/`",
            ),
            404 => Some(
                "check GitLab's address, the project's whole path and the token's access; a proxy must pass `%2F` on",
            ),
            400 | 405 | 422 => Some("correct what GitLab names, such as a push rule"),
            _ => None,
        };
        let message = format!("GitLab answered {status} to {request}: {said}");
        match next_step {
            Some(next_step) => Self::lasting(message, next_step),
            None => anyhow!(message).into(),
        }
    }
}

fn read<T: DeserializeOwned>(route: &str, answer: &Answer) -> Result<T, ApiError> {
    let read = parse_by_parts(answer.body()).and_then(serde_json::from_value);
    read.map_err(|_| {
        ApiError::NoAnswer(anyhow!(
            "the answer about {} is not GitLab's",
            path_of(route)
        ))
    })
}

/// It may be a text, a list or a map, and the body may be no JSON at all.
fn message(answer: &Answer) -> String {
    let body = parse_by_parts(answer.body()).unwrap_or_default();
    let text = match body.get("message").or(body.get("error")) {
        Some(Value::String(text)) => text.clone(),
        Some(other) => other.to_string(),
        None => answer
            .status()
            .canonical_reason()
            .unwrap_or_default()
            .to_owned(),
    };
    shorten(&printable(&text), 300)
}

fn path_of(route: &str) -> &str {
    route.split('?').next().unwrap_or_default()
}
