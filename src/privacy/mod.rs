//! Keeps production's values from leaving.

mod redact;

pub use redact::{Redacted, redact, redact_source, redact_text};
