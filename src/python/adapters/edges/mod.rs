//! Stands in for what lies beyond the process: services, caches, brokers and files.

pub mod clients;
pub mod django_cache;
pub mod files;
pub mod http;
pub mod redis;
pub mod stripe;
