//! What the commands, the server and the workers share.

pub mod demo;
pub mod disk;
pub mod export;
pub mod installation;
pub mod publish;
pub mod services;
pub mod source;
pub mod sweep;
pub mod trials;
