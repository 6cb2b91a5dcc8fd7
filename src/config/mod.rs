//! What the operator sets, and the programs that this machine offers.

pub mod dotenv;
pub mod settings;
pub mod tools;
