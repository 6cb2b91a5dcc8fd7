//! What surrounds the code as it runs: settings, the clock, logging, fixtures and commands.

pub mod celery;
pub mod click;
pub mod clock;
pub mod django_commands;
pub mod django_settings;
pub mod fixtures;
pub mod logged;
pub mod place;
pub mod recorded_settings;
pub mod settings;
pub mod zone;
