//! Plain data that several layers share.

pub mod check;
pub mod finding;
pub mod fingerprint;
pub mod installation;
pub mod publication;
pub mod role;
pub mod setup_check;
pub mod sighting;
