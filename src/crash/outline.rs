//! A crash as text, in the form that a Python programmer knows.

use super::{Crash, Exception};
use crate::support::text::shorten;

const MOST_FRAMES: usize = 40;
const LONGEST_VALUE: usize = 300;

/// Oldest cause first, with each frame's locals under its line.
pub fn as_traceback(crash: &Crash) -> String {
    crash
        .exceptions
        .iter()
        .map(exception)
        .collect::<Vec<_>>()
        .join("\n\n")
}

fn exception(exception: &Exception) -> String {
    let mut lines = Vec::new();
    let skipped = exception.frames.len().saturating_sub(MOST_FRAMES);
    if skipped > 0 {
        lines.push(format!("  [{skipped} earlier frames]"));
    }
    for frame in &exception.frames[skipped..] {
        lines.push(format!(
            "  File \"{}\", line {}, in {}",
            frame.path, frame.line, frame.function
        ));
        lines.extend(
            frame
                .line_text
                .iter()
                .map(|text| format!("    {}", text.trim())),
        );
        for (name, value) in frame.locals.iter().filter(|_| frame.in_app != Some(false)) {
            lines.push(format!(
                "      {name} = {}",
                shorten(&repr(value), LONGEST_VALUE)
            ));
        }
    }
    let separator = if exception.message.is_empty() {
        ""
    } else {
        ": "
    };
    lines.push(format!(
        "{}{separator}{}",
        exception.type_name,
        shorten(&exception.message, 2000)
    ));
    lines.join("\n")
}

fn repr(value: &serde_json::Value) -> String {
    use serde_json::Value::{Array, Null, Object, String};
    match value {
        String(text) => text.clone(),
        Null => super::FILTERED.into(),
        Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(repr)).join(", ")),
        Object(entries) => {
            format!(
                "{{{}}}",
                Vec::from_iter(
                    entries
                        .iter()
                        .map(|(key, item)| format!("{key:?}: {}", repr(item)))
                )
                .join(", ")
            )
        }
        other => other.to_string(),
    }
}
