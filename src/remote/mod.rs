//! The outside services: trackers, forges, chat and compliance.

pub mod compliance;
pub mod forge;
pub mod slack;
pub mod tracker;
