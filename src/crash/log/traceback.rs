//! Python's own traceback, with its chains and groups, and what loguru and rich make of it.

use std::sync::LazyLock;

use regex::Regex;

use super::django::{self, Report};
use super::names::LONGEST_MESSAGE;
use super::rich::Panel;
use super::{Step, indentation, names, pattern};
use crate::crash::{Exception, Frame, Request};

pub const MOST_EXCEPTIONS: usize = 50;
/// How many lines that are no part of a traceback may stand among its frames.
const MOST_STRAYS: usize = 20;

static HEADER: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"Traceback \(most recent call last\)(?::$| [─-])"));
/// Loguru marks the frame that caught the exception with `>`.
pub static FRAME: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r#"^(?<indent>[\s>]*)File "(?<path>[^"]+)", line (?<line>\d+)(?:, in (?<function>.+))?$"#,
    )
});
/// Django before 3.0 puts the number before the line of source.
static OLD_FRAME: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"^File "(?<path>[^"]+)" in (?<function>\S+)$"#));
static OLD_SOURCE: LazyLock<Regex> = LazyLock::new(|| pattern(r"^(?<line>\d+)\.\s+(?<code>.*)$"));
static GUTTER: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^(?<indent>\s*)(?:\+(?<first>-\+)?-{4,}(?<member> \S+ )?-*$|\|(?: |$)|\+ (?<header>Exception Group))",
    )
});
static VALUE: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^(?<lead>[\s│|]*)(?:└|->) (?<repr>.+)$"));
static TIME: LazyLock<Regex> = LazyLock::new(|| pattern(r"\d\d:\d\d:\d\d"));
/// Nothing marks the end of a message, so it ends where a line looks like something else.
static SOMETHING_ELSE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(concat!(
        r#"^\s*(?:```|~~~|"""$|</\w+>|\{"|[$#%] |>>> |##\[|={5}|-{5}|\S+@\S+[:$ ].*[$%#]|PS \w:|\w:\\.*>|make(?:\[\d\])?: )"#,
        r#"|^\W{0,2}(?:\d{4}[-/]\d\d[-/]\d\d|\d\d:\d\d:\d\d|\d+\.\d+\.\d+\.\d+\b|\w{3} +\d+ \d\d:|\d\d/\w{3}/\d{4}|time=|level=)"#,
        r#"|^.{0,60}\b(?:DEBUG|INFO|WARN|WARNING|ERROR|CRITICAL)\b|"[A-Z]+ /\S* HTTP/"#,
        r"|^(?:Error: )?Process (?:finished|completed) with exit code|exited with code \d+$|^Sentry is attempting",
    ))
});

pub fn is_chain_link(text: &str) -> bool {
    text.starts_with("During handling of the above exception")
        || text.starts_with("The above exception was the direct")
}

#[derive(Default, PartialEq)]
enum State {
    #[default]
    Frames,
    Message,
    /// After the message, where only a chain or a group goes on.
    After,
    /// After a chain's link or a group's rule.
    Between,
}

/// A group whose members are being listed.
struct Group {
    members_indent: usize,
    /// Where its latest member starts among the exceptions.
    start: usize,
    behind: usize,
}

#[derive(Default)]
pub struct Traceback {
    state: State,
    /// In an event's order: causes first, and a group after its members, which are reversed.
    exceptions: Vec<Exception>,
    /// How many of those belong after the one being read.
    behind: usize,
    groups: Vec<Group>,
    is_grouped: bool,
    has_header: bool,
    frames: Vec<Frame>,
    frame_indent: usize,
    /// The latest frame's first line of source, as it was indented.
    source: Option<String>,
    /// Where a syntax error points, which is no frame.
    bad_syntax_at: Option<String>,
    panel: Option<Panel>,
    strays: usize,
    message_indent: usize,
    message_time: Option<String>,
    /// What follows a blank line is the message's only if a chain's link or a gutter shows that it is.
    held: String,
    report: Option<Report>,
}

impl Traceback {
    /// It has a header and nothing else.
    pub fn is_waiting(&self) -> bool {
        self.exceptions.is_empty() && self.frames.is_empty() && self.panel.is_none()
    }

    pub fn is_grouped(&self) -> bool {
        self.is_grouped
    }

    /// The last exception's line is missing, and an earlier one must not pass for the crash.
    pub fn is_cut_off(&self) -> bool {
        self.has_header
            && self.report.is_none()
            && (!self.frames.is_empty() || self.panel.is_some())
    }

    /// Only Django's report tells of one; `above` is what the lines before it said.
    pub fn request(&self, above: Option<Request>) -> Option<Request> {
        self.report.as_ref()?.request(above)
    }

    pub fn finish(mut self) -> Vec<Exception> {
        if let Some(report) = self.report {
            self.exceptions.push(Exception {
                frames: self.frames,
                ..report.exception
            });
        }
        self.exceptions.iter_mut().for_each(|exception| {
            exception
                .message
                .truncate(exception.message.trim_end().len())
        });
        self.exceptions
    }

    pub fn feed(&mut self, prefix: &str, line: &str) -> Step {
        if let Some(report) = &mut self.report {
            return report.feed(line.trim());
        }
        if let Some(panel) = &mut self.panel {
            if !panel.feed(line) {
                self.frames = self.panel.take().map(Panel::finish).unwrap_or_default();
                self.frame_indent = indentation(line) + 1;
            }
            return Step::Took;
        }
        self.is_grouped |=
            line.contains("+ Exception Group Traceback") && self.state != State::Message;
        let (line, has_gutter) = match GUTTER.captures(line).filter(|_| self.is_grouped) {
            Some(gutter) if gutter.name("header").is_some() => (line, false),
            Some(gutter) if line.trim_start().starts_with('+') => return self.rule(&gutter),
            Some(gutter) => {
                self.leave_groups(gutter["indent"].len());
                (&line[gutter.get_match().end()..], true)
            }
            None => (line, false),
        };
        let text = line.trim();
        if !has_gutter && !text.is_empty() && self.state != State::Frames {
            self.leave_groups(0);
        }
        if HEADER.is_match(text) {
            return self.header(text);
        }
        match self.state {
            State::Frames => self.among_frames(prefix, line),
            _ if is_chain_link(text) => {
                self.keep_held();
                self.state = State::Between;
                Step::Took
            }
            State::Message => self.continue_message(prefix, line, has_gutter),
            _ if text.is_empty() || text == "\"\"\"" => Step::Took,
            State::Between if FRAME.is_match(line) => self.among_frames(prefix, line),
            // A cause or a member that was never raised has no frames.
            State::Between => match names::exception(text) {
                Some(exception) => self.raise(exception, prefix, line),
                None => Step::Ended,
            },
            State::After => Step::Ended,
        }
    }

    fn header(&mut self, text: &str) -> Step {
        if self.state != State::Between && (self.has_header || !self.is_waiting()) {
            return Step::Ended;
        }
        (self.state, self.has_header) = (State::Frames, true);
        self.panel = (!text.ends_with(':')).then(Panel::default);
        Step::Took
    }

    /// A line of dashes, which starts a group's member or ends its last.
    fn rule(&mut self, gutter: &regex::Captures) -> Step {
        let (indent, count) = (gutter["indent"].len(), self.exceptions.len());
        self.keep_held();
        if gutter.name("first").is_some() && count > self.behind {
            let start = count - self.behind - 1;
            self.exceptions[start].is_group = true;
            self.groups.push(Group {
                members_indent: indent + 2,
                start,
                behind: self.behind,
            });
        } else {
            self.leave_groups(indent);
        }
        self.state = State::After;
        if let Some(group) = self
            .groups
            .last()
            .filter(|_| gutter.name("member").is_some())
        {
            (self.behind, self.state) = (count - group.start, State::Between);
        }
        Step::Took
    }

    fn leave_groups(&mut self, indent: usize) {
        while let Some(group) = self.groups.pop_if(|group| group.members_indent > indent) {
            self.behind = group.behind;
            if self.state == State::Message {
                self.state = State::After;
            }
        }
    }

    fn among_frames(&mut self, prefix: &str, line: &str) -> Step {
        let (text, indent) = (line.trim(), indentation(line));
        if let Some(found) = FRAME.captures(line) {
            (self.state, self.frame_indent, self.source) =
                (State::Frames, found["indent"].len(), None);
            match found.name("function") {
                Some(name) => names::push_frame(
                    &mut self.frames,
                    names::frame(&found["path"], &found["line"], name.as_str()),
                ),
                None => {
                    let file = found["path"].rsplit(['/', '\\']).next().unwrap_or_default();
                    self.bad_syntax_at = Some(format!(" ({file}, line {})", &found["line"]));
                }
            }
            return Step::Took;
        }
        if self.takes_of_django(text) {
            return Step::Took;
        }
        if text.is_empty() || text.starts_with("[Previous line repeated") {
            return Step::Took;
        }
        if self.frames.is_empty() && self.bad_syntax_at.is_none() {
            return self.stray();
        }
        // Some logs and web pages drop all indentation.
        let is_believable =
            |exception: &Exception| match (self.has_header, indent < self.frame_indent) {
                (true, true) => names::is_class(&exception.type_name) || exception.module.is_some(),
                (true, false) => {
                    indent == self.frame_indent && names::is_class(&exception.type_name)
                }
                (false, _) => indent <= self.frame_indent && names::is_surely_exception(exception),
            };
        if let Some(exception) = names::exception(text).filter(is_believable) {
            return self.raise(exception, prefix, line);
        }
        if indent < self.frame_indent {
            return self.stray();
        }
        self.read_source(line);
        Step::Took
    }

    fn takes_of_django(&mut self, text: &str) -> bool {
        if let Some(found) = OLD_FRAME.captures(text) {
            names::push_frame(
                &mut self.frames,
                names::frame(&found["path"], "", &found["function"]),
            );
            self.has_header = true;
            return true;
        }
        let Some(frame) = self.frames.last_mut() else {
            return false;
        };
        if let Some(found) = OLD_SOURCE.captures(text).filter(|_| frame.line == 0) {
            (frame.line, frame.line_text) = (
                found["line"].parse().unwrap_or(0),
                Some(found["code"].into()),
            );
        } else if let Some(cause) =
            django::cause(text).filter(|_| self.exceptions.len() < MOST_EXCEPTIONS)
        {
            self.exceptions.push(Exception {
                frames: std::mem::take(&mut self.frames),
                ..cause
            });
        } else {
            self.report = Report::starting_with(text);
            return self.report.is_some();
        }
        true
    }

    fn stray(&mut self) -> Step {
        self.strays += 1;
        if self.strays > MOST_STRAYS || !self.has_header {
            Step::Ended
        } else {
            Step::Passed
        }
    }

    /// The frame's line comes first. Loguru then hangs each value under the start of its name.
    fn read_source(&mut self, line: &str) {
        let Some(frame) = self
            .frames
            .last_mut()
            .filter(|_| self.bad_syntax_at.is_none())
        else {
            return;
        };
        let Some(source) = &self.source else {
            frame.line_text = Some(line.trim().to_owned());
            self.source = Some(line.to_owned());
            return;
        };
        frame.marked = frame.marked.or_else(|| marked(source, line));
        let Some(value) = VALUE.captures(line) else {
            return;
        };
        let column = value["lead"].chars().count();
        let name: String = source
            .chars()
            .skip(column)
            .take_while(|c| c.is_alphanumeric() || *c == '_')
            .collect();
        let is_attribute = column > 0 && source.chars().nth(column - 1) == Some('.');
        if !name.is_empty() && !is_attribute {
            names::set_local(frame, &name, &value["repr"]);
        }
    }

    fn raise(&mut self, mut exception: Exception, prefix: &str, line: &str) -> Step {
        exception.frames = std::mem::take(&mut self.frames);
        exception
            .message
            .truncate(exception.message.floor_char_boundary(LONGEST_MESSAGE));
        exception.message.extend(self.bad_syntax_at.take());
        if self.exceptions.len() == MOST_EXCEPTIONS {
            if self.behind > 0 {
                self.state = State::After;
                return Step::Ended;
            }
            self.exceptions.remove(0);
        }
        self.exceptions
            .insert(self.exceptions.len() - self.behind, exception);
        self.state = State::Message;
        self.message_indent = indentation(line);
        self.message_time = TIME.find(prefix).map(|time| time.as_str().to_owned());
        self.held.clear();
        Step::Took
    }

    fn continue_message(&mut self, prefix: &str, line: &str, has_gutter: bool) -> Step {
        let is_later = TIME.find(prefix).map(|time| time.as_str()) != self.message_time.as_deref();
        if line.trim() == "\"\"\"" || (is_later && line.is_empty()) {
            self.state = State::After;
            return Step::Took;
        }
        let is_elsewhere =
            is_later || SOMETHING_ELSE.is_match(line) || super::OPENING.is_match(line);
        if (!has_gutter && is_elsewhere) || self.held.len() > LONGEST_MESSAGE {
            return Step::Ended;
        }
        let is_attached = self.held.is_empty() && !line.trim().is_empty();
        self.held.push('\n');
        self.held
            .push_str(&line[indentation(line).min(self.message_indent)..]);
        // SQLAlchemy sets the statement off with a blank line.
        if is_attached || has_gutter || line.trim_start().starts_with("[SQL:") {
            self.keep_held();
        }
        Step::Took
    }

    fn keep_held(&mut self) {
        let held = std::mem::take(&mut self.held);
        let current = self
            .exceptions
            .len()
            .checked_sub(self.behind + 1)
            .filter(|_| self.state == State::Message);
        if let Some(message) = current.map(|index| &mut self.exceptions[index].message) {
            message.push_str(
                &held[..held.floor_char_boundary(LONGEST_MESSAGE.saturating_sub(message.len()))],
            );
        }
    }
}

/// Carets that a paste has moved are passed over: they mark no whole words, or the line has lost its indentation.
fn marked(source: &str, line: &str) -> Option<(usize, usize)> {
    let (marks, code) = (line.trim(), Vec::from_iter(source.trim().chars()));
    let margin = Some(indentation(source)).filter(|it| *it > 0)?;
    let start = indentation(line).checked_sub(margin)?;
    let end = start + marks.len();
    let is_word = |at: usize| {
        code.get(at)
            .is_some_and(|c| c.is_alphanumeric() || *c == '_')
    };
    let is_edge = |at: usize| at == 0 || !(is_word(at - 1) && is_word(at));
    let is_marks = marks.contains('^') && marks.chars().all(|c| c == '^' || c == '~');
    (is_marks && end <= code.len() && is_edge(start) && is_edge(end)).then_some((start, end))
}
