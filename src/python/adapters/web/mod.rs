//! Sends the event's request to a web application, whichever framework made it.

mod app;
pub mod asgi;
mod client;
pub mod django;
pub mod flask;
pub mod path;
mod protocol;
pub mod request;
mod secret;
mod session;
pub mod signature;
pub mod token;
pub mod upload;
mod wire;

pub use app::App;
pub use client::request;
pub use protocol::Protocols;
pub use session::Sessions;
