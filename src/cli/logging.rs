//! The log, which holds none of production's values.
//!
//! The engine's lines below `info` quote them, and so may other crates' and a panic's. Those appear only where a
//! command for one crash is asked for the engine's by name.

use std::io::IsTerminal;

use tracing::{Level, Metadata};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;

use crate::config::settings::variable;

const ENGINE: &str = "crashcase::python";

pub fn start(default: &str, is_service: bool) {
    let filter =
        EnvFilter::try_from_env("CRASHCASE_LOG").unwrap_or_else(|_| EnvFilter::new(default));
    let shows_values =
        !is_service && variable("CRASHCASE_LOG").is_some_and(|it| it.contains(ENGINE));
    // It would report a failed write with a panic.
    let output = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let is_json =
        variable("CRASHCASE_LOG_FORMAT").is_some_and(|it| it.eq_ignore_ascii_case("json"));
    let output = if is_json {
        output.json().boxed()
    } else {
        let is_coloured = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        output.with_ansi(is_coloured).boxed()
    };
    let guard = filter_fn(move |line| shows_values || is_free_of_values(line));
    tracing_subscriber::registry()
        .with(output)
        .with(filter)
        .with(guard)
        .init();
    if !shows_values {
        std::panic::set_hook(Box::new(|panic| {
            let place = panic
                .location()
                .map(ToString::to_string)
                .unwrap_or_default();
            eprintln!(
                "crashcase panicked at {place}, which is a bug. The message is left out, since it may quote the event."
            );
        }));
    }
}

fn is_free_of_values(line: &Metadata) -> bool {
    *line.level() <= Level::INFO
        || line.target().starts_with("crashcase") && !line.target().starts_with(ENGINE)
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;

    #[test]
    fn the_engines_and_other_crates_details_are_left_out() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let output =
            tracing_subscriber::fmt::layer().with_writer(Mutex::new(file.reopen().unwrap()));
        let logger = tracing_subscriber::registry()
            .with(output)
            .with(filter_fn(is_free_of_values));

        tracing::subscriber::with_default(logger, || {
            tracing::debug!(target: "crashcase::python::search", "a value");
            tracing::trace!(target: "bollard::read", "a value");
            tracing::debug!(target: "crashcase::worker", "a step");
        });

        let log = std::fs::read_to_string(file.path()).unwrap();
        assert!(log.contains("a step") && !log.contains("a value"), "{log}");
    }
}
