//! Requests to the error tracker, and what their failures mean.
//!
//! Every URL is the configured address and a path of ours. Of a link to the next page, only the cursor is used.

use std::sync::LazyLock;

use anyhow::{Context, anyhow};
use axum::http::Method;
use regex::Regex;
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use url::Url;

use crate::http::{self, Answer, DEFAULT_WAIT, Guard, Service, ServiceError};
use crate::support::text::shorten;

static NEXT_PAGE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"rel="next";\s*results="true";\s*cursor="([^"]+)""#).expect("a fixed pattern")
});

#[derive(Clone)]
pub struct Api {
    tracker: &'static str,
    base: String,
    client: reqwest::Client,
    token: SecretString,
}

pub struct Reply {
    tracker: &'static str,
    request: String,
    answer: Answer,
}

impl Api {
    pub async fn new(
        tracker: &'static str,
        base: &str,
        token: SecretString,
        guard: &Guard,
    ) -> Result<Self, ServiceError> {
        Ok(Self {
            tracker,
            base: base.to_owned(),
            client: http::client(base, guard).await?,
            token,
        })
    }

    pub async fn get(&self, path: &str) -> Result<Reply, ServiceError> {
        self.send(Method::GET, path, None).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Result<Reply, ServiceError> {
        self.send(Method::POST, path, Some(body)).await
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<Reply, ServiceError> {
        let request = format!("{method} {}", path.split('?').next().unwrap_or_default());
        let mut call = self
            .client
            .request(method, format!("{}{path}", self.base))
            .bearer_auth(self.token.expose_secret());
        if let Some(body) = body {
            call = call.json(&body);
        }
        let tracker = self.tracker;
        let answer = http::send(call)
            .await
            .with_context(|| format!("{tracker} gave no answer to {request}"))?;
        Ok(Reply {
            tracker,
            request,
            answer,
        })
    }
}

impl Reply {
    pub fn is_not_found(&self) -> bool {
        self.answer.status() == 404
    }

    pub fn is_already_posted(&self) -> bool {
        self.answer.status() == 400 && self.detail().to_lowercase().contains("already posted")
    }

    pub fn next_cursor(&self) -> Option<String> {
        next_cursor(self.answer.headers().get("link")?.to_str().ok()?)
    }

    pub fn bytes(self) -> Result<Vec<u8>, ServiceError> {
        let status = self.answer.status();
        if status.is_success() {
            return Ok(self.answer.into_body());
        }
        let tracker = self.tracker;
        let message = format!(
            "{tracker} answered {} to {}: {}",
            status.as_u16(),
            self.request,
            self.detail().trim_end_matches('.')
        );
        let next_step = match status.as_u16() {
            429 => {
                let wait =
                    http::requested_wait(self.answer.headers(), Some("x-sentry-rate-limit-reset"));
                return Err(ServiceError::RateLimited {
                    service: Service::Sentry,
                    wait: wait.unwrap_or(DEFAULT_WAIT),
                });
            }
            300..400 => {
                "set the tracker's address to the one that it redirects to, such as your region's"
            }
            400 | 403 | 404 if self.request.contains(super::BUGSINK) => {
                "check the address, use Bugsink 2.6.2 or later, and give the token issues:read, events:read and issues:comment"
            }
            401 if tracker == "Sentry" => "renew the installation's Sentry token",
            401 => "renew the installation's token for it",
            403 if self.request.starts_with("POST") => {
                "give the token write access to issues and events"
            }
            403 => {
                "use an internal integration's token that may read issues and events, not an organization token"
            }
            404 => "check the tracker's address, its kind and the organization's slug",
            400 | 405 | 422 => "check the kind of tracker, and correct what it names",
            _ => return Err(anyhow!(message).into()),
        };
        Err(ServiceError::lasting(message, next_step))
    }

    pub fn json(self) -> Result<Value, ServiceError> {
        let (tracker, request) = (self.tracker, self.request.clone());
        crate::crash::json::parse_by_parts(&self.bytes()?).map_err(|_| {
            anyhow!("the answer to {request} is not JSON, so the address may not be {tracker}'s")
                .into()
        })
    }

    fn detail(&self) -> String {
        let body: Value = serde_json::from_slice(self.answer.body()).unwrap_or_default();
        let reason = self.answer.status().canonical_reason();
        shorten(
            body["detail"]
                .as_str()
                .or(body.as_str())
                .or(reason)
                .unwrap_or_default(),
            300,
        )
    }
}

fn next_cursor(link: &str) -> Option<String> {
    Some(NEXT_PAGE.captures(link)?[1].to_owned())
}

/// The region that sentry.io names for an organization, if it is one of sentry.io's own.
pub fn region(organization: &Value) -> Option<String> {
    let url = Url::parse(organization["links"]["regionUrl"].as_str()?).ok()?;
    let is_sentrys =
        url.scheme() == "https" && url.port().is_none() && url.domain()?.ends_with(".sentry.io");
    is_sentrys.then(|| url.origin().ascii_serialization())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_next_page_with_no_results_is_the_end() {
        let link = |results| {
            format!(
                r#"<a>; rel="previous"; results="true"; cursor="0:0:1", <b>; rel="next"; results="{results}"; cursor="0:100:0""#
            )
        };
        assert_eq!(next_cursor(&link(true)).unwrap(), "0:100:0");
        assert_eq!(next_cursor(&link(false)), None);
    }

    #[test]
    fn one_odd_title_costs_no_other_issue() {
        let body = r#"[{"title": "\ud83d"}, {"title": "whole"}]"#;
        let reply = Reply {
            tracker: "Sentry",
            request: "GET issues".into(),
            answer: axum::http::Response::new(body.into()),
        };
        assert_eq!(reply.json().unwrap()[1]["title"], "whole");
    }

    #[test]
    fn a_revoked_token_is_named_as_that_of_the_tracker_in_use() {
        let body = r#"{"detail": "Invalid token."}"#;
        let answer = axum::http::Response::builder().status(401);
        let reply = Reply {
            tracker: "Bugsink",
            request: "GET issues".into(),
            answer: answer.body(body.into()).unwrap(),
        };
        let error = reply.bytes().unwrap_err();
        assert_eq!(
            format!("{error}; {}", error.next_step()),
            "Bugsink answered 401 to GET issues: Invalid token; renew the installation's token for it"
        );
    }

    #[test]
    fn only_sentrys_own_regions_get_the_token() {
        let region_at = |url: &str| region(&json!({"links": {"regionUrl": url}}));
        assert_eq!(
            region_at("https://us2.sentry.io/").unwrap(),
            "https://us2.sentry.io"
        );
        let others = "http://de.sentry.io https://de.sentry.io.test https://de.sentry.io@a.test https://de.sentry.io:1 ";
        assert!(others.split(' ').all(|url| region_at(url).is_none()));
    }
}
