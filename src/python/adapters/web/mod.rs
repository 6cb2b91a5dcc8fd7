//! Sends the event's request to a web application, whichever framework made it.

mod client;
mod protocol;
mod session;
mod wire;

pub use client::request;
pub use protocol::Protocols;
pub use session::Sessions;
