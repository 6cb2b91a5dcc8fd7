//! Why an attempt failed, and whether and when there is another.

use std::time::Duration;

use crate::http::{Service, ServiceError};
use crate::repository::RepositoryError;
use crate::store::Reason;
use crate::support::text::shorten;

/// Seconds to wait after each failed attempt but the last: about 45 minutes in all.
const BACKOFF: [u64; 7] = [1, 3, 10, 30, 120, 600, 1800];
pub const LAST_ATTEMPT: i32 = BACKOFF.len() as i32 + 1;
const MESSAGE_LIMIT: usize = 1000;

#[derive(Debug)]
pub struct Setback {
    pub reason: Reason,
    pub retry: Retry,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Retry {
    Never,
    AfterBackoff,
    /// No sooner than the service asked.
    AfterRateLimit(Service, Duration),
    /// The service asked another job to wait. This one made no call, so its attempt does not count.
    AfterPause(Duration),
}

impl Setback {
    pub fn new(code: &str, error: impl Into<anyhow::Error>, next_step: &str, retry: Retry) -> Self {
        let message = shorten(&format!("{:#}", error.into()), MESSAGE_LIMIT);
        Self {
            reason: Reason::new(code, &message, next_step),
            retry,
        }
    }

    pub fn of_service(code: &str, error: ServiceError) -> Self {
        let retry = match error {
            ServiceError::Passing(_) => Retry::AfterBackoff,
            ServiceError::RateLimited { service, wait } => Retry::AfterRateLimit(service, wait),
            ServiceError::Lasting { .. } => Retry::Never,
        };
        let next_step = error.next_step();
        Self::new(code, error, next_step, retry)
    }

    /// Absent where the job has failed for good.
    pub fn delay_after(&self, attempt: i32) -> Option<Duration> {
        let backoff = Duration::from_secs(*BACKOFF.get(usize::try_from(attempt - 1).ok()?)?);
        // Up to a quarter more, so that jobs which failed together do not return together.
        let jitter =
            backoff.mul_f64(f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX) / 4.0);
        match self.retry {
            Retry::Never => None,
            Retry::AfterBackoff => Some(backoff + jitter),
            Retry::AfterRateLimit(_, wait) | Retry::AfterPause(wait) => {
                Some(wait.max(backoff) + jitter)
            }
        }
    }
}

impl From<anyhow::Error> for Setback {
    fn from(error: anyhow::Error) -> Self {
        Self::new(
            "worker_failed",
            error,
            "check the worker's log, and its Docker, disk and database",
            Retry::AfterBackoff,
        )
    }
}

impl From<RepositoryError> for Setback {
    fn from(error: RepositoryError) -> Self {
        if !error.is_bad_input() {
            return anyhow::Error::new(error).into();
        }
        let next_step = error.hint();
        Self::new("unreadable_repository", error, next_step, Retry::Never)
    }
}

impl From<sqlx::Error> for Setback {
    fn from(error: sqlx::Error) -> Self {
        anyhow::Error::new(error).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn setback(retry: Retry) -> Setback {
        Setback::new("test", anyhow::anyhow!("failed"), "", retry)
    }

    #[test]
    fn waits_grow_until_the_last_attempt() {
        let delays: Vec<_> = (1..LAST_ATTEMPT)
            .map(|attempt| setback(Retry::AfterBackoff).delay_after(attempt))
            .collect();
        assert!(delays[0].is_some() && delays.is_sorted());
        assert_eq!(setback(Retry::AfterBackoff).delay_after(LAST_ATTEMPT), None);
        assert_eq!(setback(Retry::Never).delay_after(1), None);
    }

    #[test]
    fn a_rate_limit_is_waited_out_but_not_for_ever() {
        let (wait, limited) = (
            Duration::from_secs(90),
            setback(Retry::AfterRateLimit(
                Service::GitHub,
                Duration::from_secs(90),
            )),
        );
        assert!(limited.delay_after(1) >= Some(wait));
        assert_eq!(limited.delay_after(LAST_ATTEMPT), None);
    }
}
