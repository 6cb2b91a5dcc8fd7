//! The service, as its users meet it: the real binary on real Postgres and Docker, and a fake Sentry, GitHub and Slack.

mod access;
mod advisor;
mod api;
mod at_rest;
mod audit;
mod browser;
mod clones;
mod compliance;
mod demo;
mod django;
mod faults;
mod follow_up;
mod installations;
mod outlets;
mod postgres;
mod publishing;
mod queue;
mod rechecks;
mod repositories;
mod sign_in;
mod support;
mod terminal;
mod trackers;
mod upgrade;
mod upkeep;
mod webhooks;
