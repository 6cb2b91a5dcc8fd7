//! Knows other languages' stack traces just well enough to name them.

use std::sync::LazyLock;

use regex::{Regex, RegexSet};

use super::{Logged, pattern};
use crate::crash::{Crash, Exception};

/// With Sentry's name for each platform.
const FRAMES: [(&str, &str); 6] = [
    (
        "javascript",
        r"\bat .*(?:\.[cm]?[jt]sx?|node:[\w/]+|<anonymous>):\d+:\d+\)?$",
    ),
    (
        "java",
        r"\bat [\w$./<>]+\([\w$]+\.(?:java|kt|scala|groovy):\d+\)",
    ),
    ("csharp", r"\bat .* in .*\.cs:line \d+$"),
    ("go", r"\bgoroutine \d+ \[running\]:$"),
    ("ruby", r"\.rb:\d+:in [`']"),
    ("php", r"#\d+ .*\.php\(\d+\): "),
];

static FRAME: LazyLock<RegexSet> = LazyLock::new(|| {
    RegexSet::new(FRAMES.map(|(_, frame)| frame)).expect("the patterns are fixed")
});
static THROWN: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"([\w.$]*(?:Error|Exception))(?:: (.{0,500})|$)"));

#[derive(Default)]
pub struct Watch {
    pub found: Option<Logged>,
    previous: String,
}

impl Watch {
    pub fn see(&mut self, line: &str, number: usize) {
        if self.found.is_some() {
            return;
        }
        if !FRAME.is_match(line) {
            line.clone_into(&mut self.previous);
            return;
        }
        let thrown = THROWN.captures(&self.previous).map(|found| Exception {
            type_name: found[1].to_owned(),
            message: found
                .get(2)
                .map_or("", |message| message.as_str())
                .to_owned(),
            ..Exception::default()
        });
        let platform = FRAME
            .matches(line)
            .iter()
            .next()
            .map(|index| FRAMES[index].0.to_owned());
        let crash = Crash {
            platform,
            exceptions: Vec::from_iter(thrown),
            is_from_log: true,
            ..Crash::default()
        };
        self.found = Some(Logged {
            crash,
            line: number,
            count: 1,
            damage: None,
        });
    }
}
