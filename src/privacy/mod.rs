//! Keeps production's values from leaving.
//!
//! [`redact`] removes the forms that it knows before anything runs. [`neutral`] then replaces all that a test can do
//! without, and the [`Censor`] withholds the rest from every other text. Only it makes a [`Public`] value.

mod censor;
mod message;
pub mod neutral;
mod outline;
mod public;
mod redact;
mod source;
mod words;

pub use censor::Censor;
pub use message::{WITHHELD, message_form};
pub use public::{Disclose, Public};
pub use redact::{Redacted, redact, redact_source, redact_text};

pub use words::words_of;
