//! What Sentry's "Copy as Markdown" gives: tags, and each exception's frames with their variables, innermost first.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::Value;

use super::traceback::MOST_EXCEPTIONS;
use super::{Step, names, pattern};
use crate::crash::{Crash, Exception, Frame, json};

const SUSPECT: &str = "<-- SUSPECT LINE";

static FIELD: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"^(?:[-*] )?(?:\*\*)?(?<name>Issue ID|[\w.]+):(?:\*\*)?(?: (?<value>.*))?$")
});
static FRAME: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^(?<function>\S+|Unknown function) in (?<path>.+) \[Line:? (?<line>\w+)\] \((?<whose>In|Not in) app\)$",
    )
});

#[derive(Default, PartialEq)]
enum State {
    #[default]
    Fields,
    Message,
    Source,
    Variables,
}

#[derive(Default)]
pub struct Markdown {
    state: State,
    crash: Crash,
    variables: String,
    mechanism: Option<String>,
    handled: Option<bool>,
}

impl Markdown {
    /// Its lines may look like a log's records, and must then not be unwrapped.
    pub fn is_in_frames(&self) -> bool {
        matches!(self.state, State::Source | State::Variables)
    }

    pub fn finish(mut self) -> Crash {
        self.keep_variables();
        for exception in &mut self.crash.exceptions {
            exception.frames.reverse();
            exception
                .message
                .truncate(exception.message.trim_end().len());
        }
        if let Some(last) = self.crash.exceptions.last_mut() {
            (last.mechanism, last.handled) = (self.mechanism, self.handled);
        }
        self.crash.request.take_if(|request| request.url.is_empty());
        self.crash
    }

    pub fn feed(&mut self, line: &str) -> Step {
        let text = line.trim();
        if let Some(found) = FRAME.captures(text) {
            self.keep_variables();
            let mut frame =
                names::frame_of_sentry(&found["path"], &found["line"], &found["function"]);
            frame.in_app = Some(&found["whose"] == "In");
            if let Some(exception) = self.crash.exceptions.last_mut() {
                names::push_frame(&mut exception.frames, frame);
            }
            self.state = State::Source;
            return Step::Took;
        }
        let is_heading = text.starts_with("##") && !self.is_in_frames() || text == "Stacktrace";
        match self.state {
            _ if is_heading || matches!(line, "```" | "=======" | "------") => {
                self.keep_variables();
                self.state = State::Fields;
            }
            State::Fields => return self.field(text),
            State::Message => {
                let message = self.crash.exceptions.last_mut().map(|it| &mut it.message);
                if let Some(message) =
                    message.filter(|it| it.len() + line.len() < names::LONGEST_MESSAGE)
                {
                    *message += &format!("\n{line}");
                }
            }
            State::Source if text == "Variable values:" => self.state = State::Variables,
            State::Source if line == "---" => {}
            State::Source => self.source(line),
            State::Variables => self.variables += line,
        }
        Step::Took
    }

    fn field(&mut self, text: &str) -> Step {
        let Some(found) = FIELD.captures(text) else {
            return Step::Passed;
        };
        let (crash, value) = (
            &mut self.crash,
            found.name("value").map_or("", |it| it.as_str()),
        );
        let given = Some(value.to_owned());
        match &found["name"] {
            "Issue ID" if !crash.exceptions.is_empty() => return Step::Ended,
            "Issue ID" => crash.issue.id = given,
            "Type" if crash.exceptions.len() < MOST_EXCEPTIONS => {
                crash.exceptions.push(Exception {
                    type_name: value.into(),
                    ..Exception::default()
                });
            }
            "Value" if !crash.exceptions.is_empty() => {
                let last = crash.exceptions.len() - 1;
                crash.exceptions[last].message =
                    value[..value.floor_char_boundary(names::LONGEST_MESSAGE)].into();
                self.state = State::Message;
            }
            "environment" => crash.environment = given,
            "level" => crash.level = given,
            "release" => crash.release = given,
            "transaction" => crash.transaction = given,
            "runtime" => crash.runtime_version = value.strip_prefix("CPython ").map(Into::into),
            "url" => names::set_address(crash.request.get_or_insert_default(), value),
            "http.method" => crash.request.get_or_insert_default().method = value.to_uppercase(),
            "mechanism" => self.mechanism = given,
            "handled" => self.handled = Some(value == "yes"),
            _ => return Step::Passed,
        }
        Step::Took
    }

    fn frame(&mut self) -> Option<&mut Frame> {
        self.crash.exceptions.last_mut()?.frames.last_mut()
    }

    fn source(&mut self, line: &str) {
        let Some(frame) = self.frame() else { return };
        match line.strip_suffix(SUSPECT) {
            Some(own) => frame.line_text = Some(own.trim_end().into()),
            None if frame.line_text.is_some() => frame.lines_after.push(line.into()),
            None => frame.lines_before.push(line.into()),
        }
    }

    fn keep_variables(&mut self) {
        let parsed = json::parse(&std::mem::take(&mut self.variables));
        if let (Ok(Value::Object(locals)), Some(frame)) = (parsed, self.frame()) {
            frame.locals = locals;
        }
    }
}
