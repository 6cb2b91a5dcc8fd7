//! How a call to a service can fail, by what should happen next.

use std::fmt;
use std::time::Duration;

#[derive(Debug, Clone, Copy, PartialEq, Eq, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum Service {
    GitHub,
    GitLab,
    Sentry,
    Slack,
    Drata,
    Vanta,
}

impl fmt::Display for Service {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ServiceError {
    /// Another try may succeed.
    #[error(transparent)]
    Passing(#[from] anyhow::Error),
    #[error("{service}'s rate limit asks for a wait of {} s", wait.as_secs())]
    RateLimited { service: Service, wait: Duration },
    /// Another try is no use until a person has taken the next step.
    #[error("{message}")]
    Lasting {
        message: String,
        next_step: &'static str,
    },
}

impl ServiceError {
    pub fn lasting(message: impl Into<String>, next_step: &'static str) -> Self {
        Self::Lasting {
            message: message.into(),
            next_step,
        }
    }

    pub fn next_step(&self) -> &'static str {
        match self {
            Self::Passing(_) => "check the address, and that this machine can reach it",
            Self::RateLimited { .. } => "wait, or use the token for less",
            Self::Lasting { next_step, .. } => next_step,
        }
    }
}

impl From<sqlx::Error> for ServiceError {
    fn from(error: sqlx::Error) -> Self {
        Self::Passing(error.into())
    }
}
