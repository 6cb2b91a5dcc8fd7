//! A crash's fingerprint, from the event and the source alone. Lines may move and values differ without changing it.

use serde_json::json;

use super::locate::{Place, locate};
use crate::crash::{Crash, Frame};
use crate::model::fingerprint::Fingerprint;
use crate::privacy::message_form;
use crate::python::syntax::decode;
use crate::repository::Snapshot;
use crate::support::digest::sha256;

const LONGEST_STATEMENT: usize = 12;

/// Absent where no frame is the repository's.
pub fn fingerprint(crash: &Crash, snapshot: &Snapshot) -> Option<Fingerprint> {
    let located = locate(crash, snapshot)
        .ok()
        .filter(|it| !it.is_in_libraries)?;
    let exception = &crash.exceptions[located.exception];
    let call = |place: &Place| {
        (
            place.path.clone(),
            exception.frames[place.index].function.clone(),
        )
    };
    // Comprehensions have frames only before Python 3.12, and recursion has as many as its input asks for.
    let mut calls = Vec::new();
    for call in located.places.iter().map(call) {
        if !call.1.ends_with("comp>") && !calls.contains(&call) {
            calls.push(call);
        }
    }
    let site = located.innermost();
    let statement = statement(site, &exception.frames[site.index], snapshot);
    let failure = json!([
        exception.type_name.rsplit('.').next(),
        site.path,
        calls.last(),
        statement,
        message_form(&exception.message, &statement),
    ]);
    Some(Fingerprint {
        failure: sha256(failure.to_string()),
        whole: sha256(json!([failure, calls]).to_string()),
    })
}

/// From the failing line to where its brackets close. A fix takes the line away, and then the event's own copy counts.
fn statement(site: &Place, frame: &Frame, snapshot: &Snapshot) -> String {
    let source = decode(snapshot.read(&site.path).unwrap_or_default());
    let lines: Vec<&str> = match site.line {
        Some(line) => source
            .lines()
            .skip(line as usize - 1)
            .take(LONGEST_STATEMENT)
            .collect(),
        None => frame
            .line_text
            .iter()
            .chain(&frame.lines_after)
            .map(String::as_str)
            .collect(),
    };
    let (mut words, mut open) = (Vec::new(), 0);
    for line in lines {
        let code = line.split("  # ").next().unwrap_or_default();
        words.extend(code.split_whitespace());
        open += code.matches(['(', '[', '{']).count() as isize
            - code.matches([')', ']', '}']).count() as isize;
        if open <= 0 {
            break;
        }
    }
    words.join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::environment::testing::snapshot;

    const FAILING: &str = "    return RATES[code] * order['net']";

    fn of(source: &str, caller: &str, message: &str) -> Fingerprint {
        let frames = json!([
            {"path": "/srv/mill.py", "function": caller, "line": 2, "line_text": "    tax(order)"},
            {"path": "/srv/mill.py", "function": "tax", "line": 4, "line_text": FAILING},
        ]);
        let crash = json!({"exceptions": [{"type_name": "KeyError", "message": message, "frames": frames}]});
        fingerprint(
            &serde_json::from_value(crash).unwrap(),
            &snapshot(&[("mill.py", source)]),
        )
        .unwrap()
    }

    #[test]
    fn one_bug_has_one_fingerprint_whatever_its_values_and_lines() {
        let source = format!("def bill(order):\n    tax(order)\ndef tax(order):\n{FAILING}\n");
        let first = of(&source, "bill", "'CHF'");

        assert_eq!(
            of(&format!("import os\n\n{source}"), "bill", "'SEK'"),
            first
        );
        assert_eq!(
            of(&source.replace("[code]", ".get(code)"), "bill", "'SEK'"),
            first
        );
        assert_ne!(of(&source, "bill", "'net'").failure, first.failure);
        let other_caller = of(&source, "quote", "'CHF'");
        assert_eq!(other_caller.failure, first.failure);
        assert_ne!(other_caller.whole, first.whole);
    }
}
