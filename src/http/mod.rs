//! Requests to the services that an installation names, under one timeout, one size limit and one address check.

mod error;
mod guard;

use std::time::Duration;

use anyhow::{Context, anyhow};
use axum::http::{self, HeaderMap};
use reqwest::redirect::Policy;
use url::Url;

pub use error::{Service, ServiceError};
pub use guard::Guard;

const TIMEOUT: Duration = Duration::from_secs(30);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const ANSWER_LIMIT: usize = 20 << 20;
const MAX_REDIRECTS: usize = 5;
/// GitHub renews its limit every hour, so a longer wait is a mistake.
const LONGEST_WAIT: Duration = Duration::from_secs(3660);
/// Where a service limits the rate and names no time.
pub const DEFAULT_WAIT: Duration = Duration::from_secs(60);

pub type Answer = http::Response<Vec<u8>>;

#[derive(Debug, thiserror::Error)]
#[error("{cause:#}")]
pub struct NoAnswer {
    cause: anyhow::Error,
    /// False only where no connection was made, so that the request cannot have had an effect.
    pub may_have_arrived: bool,
}

/// A client for one origin. It connects only to the addresses that the guard has seen, and follows no redirect that
/// leaves the origin, so a token goes nowhere else.
pub async fn client(base: &str, guard: &Guard) -> Result<reqwest::Client, ServiceError> {
    let url = Url::parse(base).context("the address is not a URL")?;
    let origin = url.origin();
    let redirects = Policy::custom(move |hop| {
        if hop.url().origin() == origin && hop.previous().len() <= MAX_REDIRECTS {
            hop.follow()
        } else {
            hop.stop()
        }
    });
    let mut client = builder().redirect(redirects);
    if let (Some(addresses), Some(name)) = (guard.admit(&url).await?, url.domain()) {
        client = client.resolve_to_addrs(name, &addresses);
    }
    Ok(client.build().context("could not make an HTTP client")?)
}

/// For addresses from the operator's settings, which need no guard.
pub fn builder() -> reqwest::ClientBuilder {
    reqwest::Client::builder()
        .user_agent(concat!("crashcase/", env!("CARGO_PKG_VERSION")))
        .timeout(TIMEOUT)
        .connect_timeout(CONNECT_TIMEOUT)
        .redirect(Policy::none())
}

/// The error never holds the URL, which for Slack is the secret.
pub async fn send(request: reqwest::RequestBuilder) -> Result<Answer, NoAnswer> {
    let failed = |error: reqwest::Error| NoAnswer {
        may_have_arrived: !error.is_connect(),
        cause: match error.is_timeout() {
            true => anyhow!("it timed out"),
            false => anyhow!("{}", anyhow!(error.without_url()).root_cause()),
        },
    };
    let mut response = request.send().await.map_err(failed)?;
    let mut answer = Answer::default();
    (*answer.status_mut(), *answer.headers_mut()) = (response.status(), response.headers().clone());
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        answer.body_mut().extend_from_slice(&chunk);
        if answer.body().len() > ANSWER_LIMIT {
            let cause = anyhow!("the answer is over {} MB", ANSWER_LIMIT >> 20);
            return Err(NoAnswer {
                cause,
                may_have_arrived: true,
            });
        }
    }
    Ok(answer)
}

/// The wait that `Retry-After` asks for, or else the time until the Unix time in the header `reset`.
pub fn requested_wait(headers: &HeaderMap, reset: Option<&str>) -> Option<Duration> {
    let number = |name: &str| headers.get(name)?.to_str().ok()?.trim().parse::<u64>().ok();
    let until_reset = || {
        Some(
            number(reset?)?
                .saturating_sub(chrono::Utc::now().timestamp().unsigned_abs())
                .saturating_add(1),
        )
    };
    number("retry-after")
        .or_else(until_reset)
        .map(|seconds| Duration::from_secs(seconds).min(LONGEST_WAIT))
}

/// Untrusted text as one segment of a path, or one value of a query.
pub fn encode(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes())
        .collect::<String>()
        .replace('+', "%20")
}
