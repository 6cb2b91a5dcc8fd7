//! The refusals that the event alone decides, before any code is read or Docker is needed.

use crate::crash::Crash;
use crate::model::finding::{Finding, Refusal, RefusalCode, Site};
use crate::model::sighting::is_supported;
use crate::support::text::shorten;

pub fn refuse(crash: &Crash) -> Option<Finding> {
    let refusal = unsupported_platform(crash).or_else(|| no_stack_trace(crash))?;
    let site = crash.exceptions.last().map(|exception| Site {
        type_name: exception.type_name.clone(),
        message: exception.message.clone(),
        file: None,
        line: None,
        function: None,
    });
    Some(Finding {
        site,
        release_commit: None,
        setting: None,
        result: Err(refusal),
    })
}

fn unsupported_platform(crash: &Crash) -> Option<Refusal> {
    let platform = crash.platform.as_deref()?.to_lowercase();
    if is_supported(&platform) {
        return None;
    }
    let whose = if crash.is_from_log {
        "stack trace's"
    } else {
        "event's"
    };
    Some(Refusal::new(
        RefusalCode::UnsupportedPlatform,
        format!(
            "the {whose} platform is `{}`, and only Python crashes can be reproduced",
            shorten(&platform, 40)
        ),
        if crash.is_from_log {
            "give it a Python traceback"
        } else {
            "name the Python projects with the installation's `--projects`"
        },
    ))
}

fn no_stack_trace(crash: &Crash) -> Option<Refusal> {
    let (message, next_step) = match &crash.exceptions[..] {
        exceptions
            if exceptions
                .iter()
                .any(|exception| !exception.frames.is_empty()) =>
        {
            return None;
        }
        [] if crash.prose().is_some() => (
            "the report has no traceback, so the exception, its line and the values that caused it are missing",
            "ask for the traceback or the tracker's link, or start from the likely functions in the diagnosis",
        ),
        [] if crash.log.is_some() => (
            "the event is a logged message, with no exception",
            "log it with `logger.exception(...)` inside the `except` block, so that Sentry records the exception",
        ),
        [] => (
            "the event holds no exception",
            "use an error event; from Sentry's API, fetch a single event, since lists leave stack traces out",
        ),
        _ => (
            "the event's exception has no stack trace",
            "capture the exception in the `except` block that catches it: one that was never raised has no frames",
        ),
    };
    Some(Refusal::new(RefusalCode::NoStackTrace, message, next_step))
}
