//! Sends evidence to Drata and Vanta.

pub mod drata;
pub mod upload;
pub mod vanta;
