//! What a crash shows of the world around the code, read once and without running anything.

pub mod clues;
mod complaint;
pub mod fingerprint;
pub mod locate;
pub mod repr;
mod statement;
pub mod trace;

pub use complaint::{Complaint, Fault, postgres_driver, shows_postgres, sqlite_raised, wording};
pub use statement::Statement;
