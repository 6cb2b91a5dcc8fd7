//! Tracebacks whose exception stands above its frames: Sentry's raw text, the issues that it opens, and Lambda's log.

use std::collections::VecDeque;
use std::sync::LazyLock;

use regex::Regex;

use super::prefix::Prefix;
use super::traceback::{FRAME, MOST_EXCEPTIONS, Traceback};
use super::{Step, indentation, names, pattern};
use crate::crash::Exception;

/// How many lines a message above its frames may have.
const LONGEST_HEADING: usize = 12;

static LAMBDA: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"\[ERROR\] (?<raised>[\w.]+(?:: .*|:)?)$"));
static OMISSION: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^(?:\(\d+ additional frame\(s\) were not displayed\)|\.\.\.|)$"));

/// The latest lines that belong to no traceback.
#[derive(Default)]
pub struct Recent(VecDeque<String>);

impl Recent {
    pub fn see(&mut self, line: &str) {
        let mut kept = if self.0.len() == LONGEST_HEADING {
            self.0.pop_front().unwrap_or_default()
        } else {
            String::new()
        };
        kept.clear();
        kept.push_str(&line[..line.floor_char_boundary(names::LONGEST_MESSAGE)]);
        self.0.push_back(kept);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// The exception that these lines end with. Above a header only Lambda writes one.
    pub fn heading(&self, prefix: &Prefix, has_header: bool) -> Option<Exception> {
        let mut message = Vec::new();
        for line in self.0.iter().rev() {
            let text = prefix.split(line).map_or(line.as_str(), |(_, text)| text);
            let found = match LAMBDA.captures(line) {
                Some(found) => {
                    names::exception(&found["raised"]).filter(|it| names::is_class(&it.type_name))
                }
                None => raised(text.trim()).filter(|_| !has_header),
            };
            if let Some(mut exception) = found {
                message
                    .into_iter()
                    .rev()
                    .for_each(|line| extend(&mut exception, line));
                return Some(exception);
            }
            if text.trim_start().starts_with("```") {
                break;
            }
            message.push(text);
        }
        None
    }
}

pub struct Headfirst {
    exceptions: Vec<Exception>,
    frame_indent: usize,
    message_lines: usize,
    has_ended: bool,
    /// The line above may only repeat the exception of an ordinary traceback, which shows at its end.
    ordinary: Traceback,
    ordinary_has_ended: bool,
}

impl Headfirst {
    pub fn below(heading: Exception) -> Self {
        Self {
            exceptions: vec![heading],
            frame_indent: 0,
            message_lines: 0,
            has_ended: false,
            ordinary: Traceback::default(),
            ordinary_has_ended: false,
        }
    }

    pub fn is_waiting(&self) -> bool {
        self.ordinary.is_waiting()
    }

    pub fn feed(&mut self, prefix: &str, line: &str) -> Step {
        self.has_ended = self.has_ended || !self.takes(line);
        let step = if self.ordinary_has_ended {
            Step::Ended
        } else {
            self.ordinary.feed(prefix, line)
        };
        self.ordinary_has_ended = step == Step::Ended;
        if self.has_ended { step } else { Step::Took }
    }

    pub fn finish(mut self) -> Vec<Exception> {
        let is_whole = |exception: &Exception| !exception.frames.is_empty();
        let is_chain = self.exceptions.iter().filter(|it| is_whole(it)).count() > 1;
        let ends_with_frames = self.exceptions.last().is_some_and(is_whole);
        let is_head_first = self.ordinary.is_cut_off() || (is_chain && ends_with_frames);
        if !is_head_first {
            let ordinary = self.ordinary.finish();
            if !ordinary.is_empty() {
                return ordinary;
            }
        }
        self.exceptions.retain(is_whole);
        for exception in &mut self.exceptions {
            exception
                .message
                .truncate(exception.message.trim_end().len());
        }
        self.exceptions
    }

    fn takes(&mut self, line: &str) -> bool {
        let (text, count) = (line.trim(), self.exceptions.len());
        let exception = &mut self.exceptions[count - 1];
        if let Some(found) = FRAME.captures(line) {
            let function = found.name("function").map_or("", |name| name.as_str());
            names::push_frame(
                &mut exception.frames,
                names::frame_of_sentry(&found["path"], &found["line"], function),
            );
            self.frame_indent = found["indent"].len();
            return true;
        }
        if text.starts_with("Traceback (") || text.starts_with("```") {
            return count == 1 && exception.frames.is_empty();
        }
        let Some(frame) = exception.frames.last_mut() else {
            extend(exception, line);
            self.message_lines += 1;
            return self.message_lines < LONGEST_HEADING;
        };
        let is_indented = indentation(line) > self.frame_indent;
        if let Some(next) = raised(text).filter(|_| !is_indented && count < MOST_EXCEPTIONS) {
            self.exceptions.push(next);
            self.message_lines = 0;
        } else if frame.line_text.is_none()
            && !OMISSION.is_match(text)
            && (is_indented || self.frame_indent == 0)
        {
            frame.line_text = Some(text.to_owned());
        } else {
            return is_indented || OMISSION.is_match(text);
        }
        true
    }
}

/// With no header to lean on, the name must tell that it is an exception's: `KeyError` or `InvalidOperation`.
fn raised(text: &str) -> Option<Exception> {
    names::exception(text).filter(|exception| {
        let name = &exception.type_name;
        let has_humps =
            name.contains(char::is_lowercase) && name.matches(char::is_uppercase).count() > 1;
        names::is_class(name) && (has_humps || names::is_surely_exception(exception))
    })
}

fn extend(exception: &mut Exception, line: &str) {
    if !OMISSION.is_match(line.trim())
        && exception.message.len() + line.len() < names::LONGEST_MESSAGE
    {
        exception.message.push('\n');
        exception.message.push_str(line);
    }
}
