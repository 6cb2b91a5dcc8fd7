//! Small helpers that know nothing of crashes.

pub mod digest;
pub mod lock;
pub mod markdown;
#[cfg(test)]
pub mod seeded;
pub mod text;
pub mod validate;
