//! A piece of evidence on its way to a compliance platform, and what the platforms' answers have in common.

use anyhow::{Context, anyhow};
use chrono::{DateTime, NaiveDate, Utc};
use reqwest::RequestBuilder;
use reqwest::multipart::{Form, Part};
use serde_json::Value;

use crate::evidence::{self, Kind};
use crate::http::{self, Answer, DEFAULT_WAIT, Service, ServiceError};
use crate::support::digest::sha256;

/// Only `content` holds event text.
pub struct Upload<'a> {
    /// Names the content, so that it can be looked up.
    pub name: String,
    pub description: String,
    pub sealed_on: NaiveDate,
    content: &'a [u8],
}

impl<'a> Upload<'a> {
    pub fn of(content: &'a [u8]) -> anyhow::Result<Self> {
        let verified =
            evidence::verify(content, None).context("the stored evidence is not whole")?;
        let (kind, subject) = match verified.kind {
            Kind::Reproduction => (
                "reproduction",
                "a crash that was reproduced as a failing test",
            ),
            Kind::Refusal => ("refusal", "a crash that was examined and not reproduced"),
            Kind::Fix => ("fix", "a commit on which a crash's sealed test passes"),
        };
        let controls = verified.predicate["controls"]
            .as_array()
            .into_iter()
            .flatten();
        let controls: Vec<&str> = controls
            .filter_map(|control| control["id"].as_str())
            .collect();
        let sealed_at = verified.predicate["times"]["finished_at"]
            .as_str()
            .unwrap_or_default();
        Ok(Self {
            name: format!("crashcase-{kind}-{}", sha256(content)),
            description: format!(
                "A signed record of {subject}. Supporting evidence for {}; the file says what it does not show. \
                 Check it with `crashcase verify`.",
                controls.join(", ")
            ),
            sealed_on: sealed_at
                .parse::<DateTime<Utc>>()
                .context("the evidence has no time")?
                .date_naive(),
            content,
        })
    }

    /// As `multipart/form-data`, with the evidence as `file`.
    pub fn attach(&self, request: RequestBuilder, fields: &[(&str, &str)]) -> RequestBuilder {
        let file = Part::bytes(self.content.to_vec())
            .file_name(format!("{}.json", self.name))
            .mime_str("application/json")
            .expect("a valid type");
        let form = fields.iter().fold(Form::new(), |form, (name, value)| {
            form.text(name.to_string(), value.to_string())
        });
        request.multipart(form.part("file", file))
    }
}

pub async fn ask(service: Service, request: RequestBuilder) -> Result<Answer, ServiceError> {
    Ok(http::send(request)
        .await
        .with_context(|| format!("could not reach {service}"))?)
}

/// The body of a success, or null. A failure's own text is left out, since it may repeat a secret.
pub fn meaning(
    service: Service,
    answer: &Answer,
    next_step: fn(u16) -> &'static str,
) -> Result<Value, ServiceError> {
    let status = answer.status().as_u16();
    let message = format!("{service} answered {status}");
    match status {
        200..300 => Ok(crate::crash::json::parse_by_parts(answer.body()).unwrap_or_default()),
        429 => {
            let wait = http::requested_wait(answer.headers(), None).unwrap_or(DEFAULT_WAIT);
            Err(ServiceError::RateLimited { service, wait })
        }
        408 | 500.. => Err(anyhow!(message).into()),
        _ => Err(ServiceError::lasting(message, next_step(status))),
    }
}
