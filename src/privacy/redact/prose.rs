//! Redacts text that is no part of a crash, before it leaves the machine.

use std::sync::LazyLock;

use regex::Regex;

use super::{pattern, redact};
use crate::crash::{Crash, Exception, Frame};

/// A name and the string that it is given: `a = "…"`, `a: str = "…"`, `"a": "…"` or `get("a", "…")`.
static ASSIGNED: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r#"(?<name>\w+)(?:['"]\]?\s*[:,=]|(?:: *\w+)?\s*==?)\s*(?:\w+\()?[bru]?(?<text>"[^"\n]+"|'[^'\n]+')"#,
    )
});

pub fn redact_text(text: &str) -> String {
    redacted(Exception {
        message: text.to_owned(),
        ..Exception::default()
    })
    .message
}

/// Stricter than for a frame's own lines: any string under a telling name goes, whatever it looks like.
pub fn redact_source(source: &str) -> String {
    let assigned = assignments(source);
    let as_local = |found: &regex::Captures| Frame {
        locals: [(found["name"].to_owned(), found["text"].into())]
            .into_iter()
            .collect(),
        ..Frame::default()
    };
    let frames = redacted(Exception {
        frames: assigned.iter().map(as_local).collect(),
        ..Exception::default()
    })
    .frames;
    let mut text = source.to_owned();
    for (found, frame) in assigned.iter().zip(&frames).rev() {
        if let (Some(original), Some(stand_in)) =
            (found.name("text"), frame.locals[&found["name"]].as_str())
        {
            text.replace_range(original.range(), stand_in);
        }
    }
    let whole = Frame {
        line_text: Some(text),
        ..Frame::default()
    };
    let frames = redacted(Exception {
        frames: vec![whole],
        ..Exception::default()
    })
    .frames;
    frames
        .into_iter()
        .filter_map(|frame| frame.line_text)
        .collect()
}

/// One string can be a value and the next one's name, as in `a = get("b", "…")`.
fn assignments(source: &str) -> Vec<regex::Captures<'_>> {
    let (mut assigned, mut next, mut taken) = (Vec::new(), 0, 0);
    while let Some(found) = ASSIGNED.captures_at(source, next) {
        let Some(text) = found.name("text") else {
            break;
        };
        if text.start() < taken {
            next = taken;
            continue;
        }
        (next, taken) = (text.start(), text.end());
        assigned.push(found);
    }
    assigned
}

fn redacted(exception: Exception) -> Exception {
    redact(Crash {
        exceptions: vec![exception],
        ..Crash::default()
    })
    .crash
    .exceptions
    .remove(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_leave_the_source_and_its_code_stays() {
        let code =
            "def sign_in(password, mode='fast'):\n    token = make(password, row['width'])\n";
        let secrets = "PASSWORD = 'walnut'\nKEY = get(\"API_SECRET\", \"larch-42\")  # ask jo.berg@sawmill.test\n";

        let redacted = redact_source(&format!("{secrets}{code}"));

        assert!(redacted.ends_with(code), "{redacted}");
        assert!(
            ["walnut", "larch", "jo.berg"]
                .iter()
                .all(|secret| !redacted.contains(secret)),
            "{redacted}"
        );
    }
}
