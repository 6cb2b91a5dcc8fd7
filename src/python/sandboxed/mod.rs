//! The whole engine, on crashes that the real sentry-sdk records in the real sandbox.

mod borrowing;
mod branches;
mod clients;
mod commands;
mod commits;
mod django;
mod edges;
mod functions;
mod lost;
mod models;
mod objects;
mod operands;
mod postgres;
mod protocols;
mod recorded;
mod refusals;
mod requests;
mod rows;
mod setup;
mod sqlalchemy;
mod story;
mod tracebacks;
mod trust;
