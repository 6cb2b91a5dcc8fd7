//! One failure in pytest's report, in its long or its short form, with or without `--showlocals`.

use std::sync::LazyLock;

use regex::Regex;

use super::traceback::is_chain_link;
use super::{Step, indentation, names, pattern};
use crate::crash::{Exception, Frame};

/// Pytest cuts the middle out of a repr to make it this long.
const CUT_LENGTH: usize = 240;
/// A local's name is padded to this width, which tells it from source.
const NAME_WIDTH: usize = 10;

static END: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^(?:={3,}|-{3,} |_{3,} |```|Traceback \(most|\d+ failed)"));
static PLACE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"^(?<path>\S.*?\.pyx?|<[^>]+>):(?<line>\d+):(?: in (?<function>\S+)| (?<type>\w+))?$")
});
static DEFINITION: LazyLock<Regex> = LazyLock::new(|| pattern(r"^[ >]   (?:async )?def (\w+)"));
static NAMED: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^(?<name>[^\W\d]\w*)(?<padding> +)= (?<repr>.+)$"));
static NEXT_ARGUMENT: LazyLock<Regex> = LazyLock::new(|| pattern(r", [^\W\d]\w* = "));

#[derive(Default)]
pub struct Failure {
    /// The column of its first line.
    margin: usize,
    exceptions: Vec<Exception>,
    frames: Vec<Frame>,
    /// The long form names a frame's file last, and the short form first.
    unplaced: Frame,
    is_short: bool,
    has_source: bool,
    /// The lines that are marked `E`.
    error: Vec<String>,
    type_name: Option<String>,
}

impl Failure {
    /// For a report that starts with this line.
    pub fn at(line: &str) -> Self {
        Self {
            margin: indentation(line),
            ..Self::default()
        }
    }

    pub fn feed(&mut self, line: &str) -> Step {
        let line = &line[indentation(line).min(self.margin)..];
        if END.is_match(line) {
            return Step::Ended;
        }
        if is_chain_link(line) {
            self.raise();
        } else if let Some(error) = line
            .strip_prefix('E')
            .filter(|rest| rest.is_empty() || rest.starts_with("  "))
        {
            self.error.push(error.to_owned());
        } else if let Some(found) = PLACE.captures(line) {
            self.place(&found);
        } else if line.starts_with("_ _ ") {
            (self.is_short, self.has_source) = (false, false);
        } else if self.is_short && (line.is_empty() || line.starts_with(' ')) {
            self.read_short(line);
        } else {
            self.is_short = false;
            self.read_long(line);
        }
        Step::Took
    }

    pub fn finish(mut self) -> Vec<Exception> {
        self.raise();
        self.exceptions
    }

    fn place(&mut self, found: &regex::Captures) {
        let Frame {
            function,
            line_text,
            locals,
            ..
        } = std::mem::take(&mut self.unplaced);
        let frame = match found.name("function") {
            Some(function) => names::frame(&found["path"], &found["line"], function.as_str()),
            None => {
                let function = if function.is_empty() {
                    "<module>"
                } else {
                    &function
                };
                Frame {
                    line_text,
                    locals,
                    ..names::frame(&found["path"], &found["line"], function)
                }
            }
        };
        names::push_frame(&mut self.frames, frame);
        (self.is_short, self.has_source) = (found.name("function").is_some(), false);
        self.type_name = found.name("type").map(|name| name.as_str().to_owned());
    }

    fn read_short(&mut self, line: &str) {
        let Some(frame) = self.frames.last_mut().filter(|_| !line.is_empty()) else {
            return;
        };
        if !self.has_source {
            frame.line_text = Some(line.trim().to_owned()).filter(|text| text != "???");
            self.has_source = true;
        } else if let Some(found) = line.get(8..).and_then(|rest| NAMED.captures(rest))
            && found["name"].chars().count().max(NAME_WIDTH) + 1
                == found["name"].chars().count() + found["padding"].len()
        {
            set_local(frame, &found["name"], &found["repr"]);
        }
    }

    fn read_long(&mut self, line: &str) {
        let frame = &mut self.unplaced;
        if let Some(found) = DEFINITION
            .captures(line)
            .filter(|_| frame.function.is_empty())
        {
            frame.function = found[1].to_owned();
        }
        if let Some(source) = line.strip_prefix("> ") {
            frame.line_text = Some(source.trim().to_owned()).filter(|text| text != "???");
        }
        if line.starts_with([' ', '>']) {
            self.has_source = true;
            return;
        }
        // Above the source, several arguments share a line.
        let breaks = NEXT_ARGUMENT
            .find_iter(line)
            .map(|next| next.start())
            .filter(|_| !self.has_source);
        let mut start = 0;
        for end in breaks.chain([line.len()]) {
            if let Some(found) = NAMED.captures(&line[start..end]) {
                set_local(frame, &found["name"], &found["repr"]);
            }
            start = end + 2;
        }
    }

    fn raise(&mut self) {
        let (error, mut frames) = (
            std::mem::take(&mut self.error),
            std::mem::take(&mut self.frames),
        );
        (self.is_short, self.has_source) = (false, false);
        let Some(first) = error.first() else { return };
        let unnamed = || {
            let type_name = self
                .type_name
                .take()
                .or_else(|| first.contains("assert ").then(|| "AssertionError".into()))?;
            Some(Exception {
                type_name,
                message: first.trim().to_owned(),
                ..Exception::default()
            })
        };
        let Some(mut exception) = names::exception(first.trim()).or_else(unnamed) else {
            return;
        };
        for line in &error[1..] {
            exception
                .message
                .extend(["\n", &line[indentation(line).min(indentation(first))..]]);
        }
        // The new test must call the code, not the test that failed.
        let is_test =
            |frame: &Frame| frame.function.starts_with("test") && frame.path.contains("test");
        if let Some(test) = frames
            .iter()
            .position(is_test)
            .filter(|test| test + 1 < frames.len())
        {
            frames.drain(..=test);
        }
        self.exceptions.push(Exception {
            frames,
            ..exception
        });
    }
}

fn set_local(frame: &mut Frame, name: &str, repr: &str) {
    let gap = repr
        .find("...")
        .filter(|_| repr.chars().count() == CUT_LENGTH);
    names::set_local(frame, name, gap.map_or(repr, |gap| &repr[..gap + 3]));
}
