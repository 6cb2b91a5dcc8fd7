//! How a command ends: an exit code and, where it failed, what failed, why, and what to do.

use std::process::ExitCode;

use crate::config::settings::SettingError;
use crate::http::ServiceError;
use crate::support::text::printable;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Refused = 1,
    BadInput = 2,
    MachineFailed = 3,
    /// As a shell reports SIGINT and SIGTERM.
    Interrupted = 130,
    Terminated = 143,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

/// `?` on an `anyhow` error blames the machine; blame the input with [`Failure::input`].
#[derive(Debug)]
pub struct Failure {
    exit: Exit,
    error: anyhow::Error,
    hint: Option<String>,
}

impl Failure {
    pub fn input(error: impl Into<anyhow::Error>) -> Self {
        Self {
            exit: Exit::BadInput,
            error: error.into(),
            hint: None,
        }
    }

    pub fn machine(error: impl Into<anyhow::Error>) -> Self {
        Self {
            exit: Exit::MachineFailed,
            error: error.into(),
            hint: None,
        }
    }

    /// What was checked does not hold.
    pub fn refused(error: impl Into<anyhow::Error>) -> Self {
        Self {
            exit: Exit::Refused,
            error: error.into(),
            hint: None,
        }
    }

    pub fn stopped(exit: Exit) -> Self {
        Self {
            exit,
            error: anyhow::anyhow!("stopped by a signal"),
            hint: None,
        }
    }

    pub fn is_from_signal(&self) -> bool {
        matches!(self.exit, Exit::Interrupted | Exit::Terminated)
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self {
            hint: Some(hint.into()),
            ..self
        }
    }

    pub fn into_error(self) -> anyhow::Error {
        self.error
    }

    pub(super) fn report(self) -> Exit {
        for (depth, cause) in self.error.chain().enumerate() {
            let label = if depth == 0 { "error" } else { "  caused by" };
            eprintln!("{label}: {}", printable(&cause.to_string()));
        }
        if let Some(hint) = &self.hint {
            eprintln!("hint: {hint}");
        }
        self.exit
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        error
            .downcast::<SettingError>()
            .map_or_else(Self::machine, Self::from)
    }
}

impl From<sqlx::Error> for Failure {
    fn from(error: sqlx::Error) -> Self {
        Self::machine(anyhow::anyhow!("the database failed: {error}"))
    }
}

impl From<ServiceError> for Failure {
    fn from(error: ServiceError) -> Self {
        let hint = error.next_step();
        Self::machine(error).hint(hint)
    }
}

impl From<SettingError> for Failure {
    fn from(error: SettingError) -> Self {
        let hint = error.hint.clone();
        Self::input(error).hint(hint)
    }
}
