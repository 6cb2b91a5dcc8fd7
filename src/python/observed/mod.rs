//! What a crash shows of the world around the code, read once and without running anything.

mod complaint;
mod statement;

pub use complaint::{Complaint, Fault, postgres_driver, shows_postgres, sqlite_raised, wording};
pub use statement::Statement;
