//! Turns a crash report into a failing test and sealed evidence of it.
//!
//! The product's interface is its command line and its HTTP routes. The library exposes only
//! the entry point, so that everything else stays free to change.

mod advisor;
mod app;
mod cases;
mod cli;
mod config;
mod crash;
mod evidence;
mod followup;
mod http;
mod model;
mod pipeline;
mod privacy;
mod python;
mod remote;
mod repository;
mod sandbox;
mod server;
mod store;
mod support;
mod worker;

pub use crate::cli::main;
