//! The traceback of IPython and Jupyter, before version 8 and since, also with `%xmode Verbose`.

use std::sync::LazyLock;

use regex::Regex;

use super::traceback::{MOST_EXCEPTIONS, is_chain_link};
use super::{Step, names, pattern};
use crate::crash::{Exception, Frame};

static HEADER: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^(?<type>[\w.]+?) *Traceback \(most recent call last\)$"));
static PLACE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(concat!(
        r"^(?:File (?<path>.+?):(?<line>\d+)|(?<cell>Cell In ?\[\d*\], line \d+|Input In \[\d*\]))",
        r"(?:, in (?<function><[^>]*>|[^(\s]+).*)?$",
    ))
});
static OLD_PLACE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"^(?<path>\S.*\.pyx?c?|<[^>]+>) in (?<function><[^>]*>|[\w.]+)(?:\(.*)?$")
});
static CODE: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^\s*(?<arrow>-*> *)?(?<line>\d+)(?: (?<code>.*))?$"));
static LOCAL: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^\s+(?<name>[^\W\d]\w*) ?= (?<repr>.+)$"));

#[derive(Default, PartialEq)]
enum State {
    /// Before a header.
    #[default]
    Between,
    Frames,
    Message,
    After,
}

#[derive(Default)]
pub struct Session {
    state: State,
    exceptions: Vec<Exception>,
    frames: Vec<Frame>,
    /// As the header names it, without its module.
    type_name: String,
}

impl Session {
    pub fn is_cut_off(&self) -> bool {
        self.state == State::Frames
    }

    pub fn finish(self) -> Vec<Exception> {
        self.exceptions
    }

    pub fn feed(&mut self, line: &str) -> Step {
        let text = line.trim();
        if let Some(found) = HEADER.captures(text) {
            if self.state != State::Between || self.exceptions.len() == MOST_EXCEPTIONS {
                return Step::Ended;
            }
            (self.state, self.type_name) = (State::Frames, found["type"].to_owned());
            return Step::Took;
        }
        match self.state {
            State::Frames if super::OPENING.is_match(text) || text.starts_with("```") => {
                return Step::Ended;
            }
            State::Frames => self.among_frames(line, text),
            _ if is_chain_link(text) => self.state = State::Between,
            State::Message if text.is_empty() => self.state = State::After,
            _ if text.is_empty() => {}
            State::Between if text.starts_with("---") => {}
            State::Message
                if !["In [", "```", "---"].iter().any(|it| text.starts_with(it))
                    && !super::OPENING.is_match(text) =>
            {
                let message = self
                    .exceptions
                    .last_mut()
                    .map(|exception| &mut exception.message);
                if let Some(message) =
                    message.filter(|it| it.len() + line.len() < names::LONGEST_MESSAGE)
                {
                    *message += &format!("\n{line}");
                }
            }
            _ => return Step::Ended,
        }
        Step::Took
    }

    fn among_frames(&mut self, line: &str, text: &str) {
        let raised = names::exception(text).filter(|it| {
            it.type_name.ends_with(&self.type_name) || self.type_name.ends_with(&it.type_name)
        });
        if let Some(mut exception) = raised {
            exception.frames = std::mem::take(&mut self.frames);
            self.exceptions.push(exception);
            self.state = State::Message;
        } else if let Some(found) = CODE.captures(line).zip(self.frames.last_mut()) {
            add_code(found.1, &found.0);
        } else if let Some(found) = PLACE.captures(text).or_else(|| OLD_PLACE.captures(text)) {
            let part = |name: &str, otherwise| found.name(name).map_or(otherwise, |it| it.as_str());
            // Since version 8 a method's name has its class before it.
            let function =
                Some(part("function", "<module>")).filter(|name| !name.starts_with("<cell"));
            let function = function
                .and_then(|name| name.rsplit('.').next())
                .unwrap_or("<module>");
            names::push_frame(
                &mut self.frames,
                names::frame(part("path", "<cell>"), part("line", ""), function),
            );
        } else if let Some((found, frame)) = LOCAL.captures(line).zip(self.frames.last_mut()) {
            names::set_local(frame, &found["name"], &found["repr"]);
        }
    }
}

fn add_code(frame: &mut Frame, found: &regex::Captures) {
    let code = found
        .name("code")
        .map_or("", |code| code.as_str())
        .to_owned();
    let number: u32 = found["line"].parse().unwrap_or(0);
    if found.name("arrow").is_some() {
        (frame.line, frame.line_text) = (number, Some(code));
    } else if frame.line_text.is_some()
        && number as usize == frame.line as usize + frame.lines_after.len() + 1
    {
        // The lines above may have a gap, so only those below are kept.
        frame.lines_after.push(code);
    }
}
