//! Changing an installation, and trying it.

mod changes;
mod checks;
mod reach;
mod review;
mod values;

pub use changes::{Author, Changes, Invalid};
pub use checks::check;
