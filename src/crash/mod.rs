//! The crash, whatever reported it. All of its text is untrusted.

mod detect;
pub mod json;
mod log;
mod model;
mod outline;
pub mod recording;
mod sentry;

pub use detect::read_any;
pub use log::{Log, MOST_CRASHES};
pub use model::*;
pub use outline::as_traceback;

use crate::support::text::{self, DecodeError};

/// Far above Sentry's own limit of 1 MB an event, to leave room for indentation and UTF-16.
pub const MAX_EVENT_BYTES: usize = 20 * 1024 * 1024;

/// What Sentry leaves where it removed something.
pub const FILTERED: &str = "[Filtered]";

/// None of these quotes the input, so they are safe to log.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("it is larger than the limit of {} MB", MAX_EVENT_BYTES >> 20)]
    TooLarge,
    #[error("it is empty")]
    Empty,
    #[error(transparent)]
    Encoding(#[from] DecodeError),
    #[error("it is not JSON")]
    NotJson(#[source] serde_json::Error),
    /// Well-formed, but something else, such as an `issue.created` webhook.
    #[error("it is not a Sentry event but {found}")]
    NoEvent { found: &'static str },
    #[error("it holds neither a Sentry event nor a Python traceback")]
    NoCrash,
    /// It may be a person's report.
    #[error("it holds neither a Sentry event nor a Python traceback")]
    OnlyProse(secrecy::SecretString),
    #[error("the traceback that starts at line {line} ends before its exception")]
    Unfinished { line: usize },
    #[error(transparent)]
    Unreadable(#[from] std::io::Error),
}

impl ReadError {
    pub fn hint(&self) -> &'static str {
        match self {
            Self::Encoding(_) => "save the file as UTF-8",
            Self::NoCrash | Self::OnlyProse(_) | Self::Empty => {
                "give an event's JSON, or text with `Traceback (most recent call last):` in it"
            }
            Self::Unfinished { .. } => "include its last line, which names the exception",
            Self::Unreadable(_) => "give a file that you may read",
            _ => {
                "open the issue in Sentry, follow the JSON link of one of its events, and save that page as it is"
            }
        }
    }
}

/// Reads an `event_alert` or `error` webhook, or an event in Sentry's stored or API shape.
pub fn read(bytes: &[u8]) -> Result<Crash, ReadError> {
    if bytes.len() > MAX_EVENT_BYTES {
        return Err(ReadError::TooLarge);
    }
    let text = text::decode(bytes)?;
    let text = text.trim_matches(|character: char| {
        character.is_whitespace() || matches!(character, '\0' | '\x1a')
    });
    if text.is_empty() {
        return Err(ReadError::Empty);
    }
    sentry::read(&json::parse(text).map_err(ReadError::NotJson)?)
}
