//! What the engine knows of libraries, by their role.

pub mod web;
