//! Keeps production's values from leaving.

mod message;
mod redact;
mod words;

pub use message::message_form;
pub use redact::{Redacted, redact, redact_source, redact_text};
