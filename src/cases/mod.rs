//! A case is one bug: the issues that crash alike, the runs on them, and at most one open pull request.
//!
//! Nothing here knows Postgres, a forge or a clock. Whoever keeps cases reports a [`Happening`] to [`Case::after`],
//! stores the answer, and takes its steps.

mod glance;
mod reach;
mod rules;
#[cfg(test)]
mod tests;

pub use glance::Glance;
pub use reach::{changed_files, is_touched};
pub use rules::{Case, Happening, News, State, Step, Urgency};
