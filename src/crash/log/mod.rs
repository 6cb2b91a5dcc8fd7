//! Finds the crashes in a log, a terminal's output or a message, in one pass and in bounded memory.
//!
//! Several processes may write to one log, so several tracebacks can be open at once, each known by its prefix.

mod foreign;
mod lines;
mod names;
mod prefix;
mod pytest;
mod rich;
#[cfg(test)]
mod tests;
mod traceback;
mod wrapping;

use std::io::{self, Read};
use std::sync::LazyLock;

use regex::Regex;

use super::{Crash, Exception};
use crate::support::text::DecodeError;
use prefix::Prefix;
use pytest::Failure;
use traceback::Traceback;

pub const MOST_CRASHES: usize = 200;
const MOST_KEPT_BYTES: usize = 8 << 20;
const LONGEST_TRACEBACK_BYTES: usize = 1 << 20;
const MOST_OPEN: usize = 8;
/// How many lines of other processes may stand between two of a traceback's.
const LONGEST_GAP: usize = 200;

static OPENING: LazyLock<Regex> = LazyLock::new(|| {
    pattern(concat!(
        r"(?<header>(?:[+|] Exception Group )?Traceback \(most recent call last\):\s*$)",
        r"|(?<rich>[╭┌+][─-]+ Traceback \(most recent call last\) [─-])",
        r#"|(?<frame>File "[^"]+", line \d+, in )"#,
        r"|(?<pytest>_{3,} \S.* _{3,}\s*$|[^\s:]+\.py:\d+: in \S+\s*$)",
    ))
});

/// The different crashes of a log, in the order of their first appearance.
#[derive(Debug, Default)]
pub struct Log {
    pub crashes: Vec<Logged>,
    /// How many tracebacks came after the limit was reached, and match none of those kept.
    pub left_out: usize,
    /// Where the last traceback starts that has no exception's line.
    pub unfinished: Option<usize>,
}

impl Log {
    pub fn of(crash: Crash) -> Self {
        Self {
            crashes: vec![Logged {
                crash,
                line: 1,
                count: 1,
                damage: None,
            }],
            ..Self::default()
        }
    }
}

#[derive(Debug)]
pub struct Logged {
    pub crash: Crash,
    /// Where it starts, from 1.
    pub line: usize,
    pub count: usize,
    /// Bytes elsewhere in a log may be anything, but these would have to be guessed at.
    pub damage: Option<DecodeError>,
}

pub fn read(source: impl Read) -> io::Result<Log> {
    let mut scanner = Scanner::default();
    lines::each(source, &mut |line| {
        (scanner.number, scanner.damaged) = (line.number, line.damaged);
        scanner.unwrap(line.text, 0);
    })?;
    scanner.close_all();
    let Scanner {
        mut log, foreign, ..
    } = scanner;
    log.crashes.sort_by_key(|logged| logged.line);
    if log.crashes.is_empty() && log.unfinished.is_none() {
        log.crashes.extend(foreign.found);
    }
    Ok(log)
}

/// What a reader made of a line.
#[derive(PartialEq)]
enum Step {
    Took,
    /// The line is not its own, and its traceback may go on.
    Passed,
    Ended,
}

enum Reader {
    Traceback(Box<Traceback>),
    Pytest(Box<Failure>),
}

struct Open {
    prefix: Prefix,
    reader: Reader,
    line: usize,
    last_line: usize,
    bytes: usize,
    damage: Option<DecodeError>,
}

#[derive(Default)]
struct Scanner {
    log: Log,
    open: Vec<Open>,
    kept_bytes: usize,
    foreign: foreign::Watch,
    number: usize,
    damaged: Option<&'static str>,
}

impl Scanner {
    fn unwrap(&mut self, line: &str, depth: usize) {
        let line = wrapping::without_colour(line);
        match wrapping::inner_text(&line, !self.open.is_empty())
            .filter(|_| depth < wrapping::DEEPEST)
        {
            None => self.offer(&line),
            Some(text) => {
                let is_whole = text.trim_end().contains('\n');
                let earlier = if is_whole {
                    std::mem::take(&mut self.open)
                } else {
                    Vec::new()
                };
                text.trim_end_matches(['\r', '\n'])
                    .split('\n')
                    .for_each(|line| self.unwrap(line.trim_end(), depth + 1));
                if is_whole {
                    self.close_all();
                    self.open = earlier;
                }
            }
        }
    }

    fn offer(&mut self, line: &str) {
        // From the longest prefix to the shortest, since a short one fits other processes' lines too.
        for index in (0..self.open.len()).rev() {
            let open = &mut self.open[index];
            let step = match (open.prefix.split(line), &mut open.reader) {
                (None, _) => Step::Passed,
                // Broken text can make a prefix of a header.
                (Some((_, "")), _) if OPENING.is_match(line) => Step::Passed,
                (Some((prefix, body)), Reader::Traceback(reader)) => reader.feed(prefix, body),
                (Some((_, body)), Reader::Pytest(reader)) => reader.feed(body),
            };
            if step == Step::Took {
                open.last_line = self.number;
                open.bytes += line.len() + 1;
                let damage = self.damaged.map(|encoding| DecodeError {
                    line: self.number,
                    encoding,
                });
                open.damage = open.damage.take().or(damage);
            }
            if step == Step::Ended
                || self.number - open.last_line > LONGEST_GAP
                || open.bytes > LONGEST_TRACEBACK_BYTES
            {
                self.close(index);
            }
            if step == Step::Took {
                return;
            }
        }
        if OPENING.is_match(line) {
            self.start(line);
        } else if self.log.crashes.is_empty() {
            self.foreign.see(line, self.number);
        }
    }

    fn start(&mut self, line: &str) {
        let Some(found) = OPENING.captures(line) else {
            return;
        };
        let before = line[..found.get_match().start()].trim_end();
        let body = &line[before.len()..];
        let mut first_line = self.number;
        let (prefix, reader) = if found.name("pytest").is_some() {
            (
                before,
                Reader::Pytest(Box::new(Failure::starting_with(body))),
            )
        } else {
            // Where only the header had a prefix, the first frame shows what the other lines have.
            let is_waiting = |open: &Open| matches!(&open.reader, Reader::Traceback(reader) if reader.is_waiting());
            let waiting = self
                .open
                .iter()
                .position(is_waiting)
                .filter(|_| found.name("frame").is_some());
            let mut reader = match waiting.map(|index| self.open.remove(index)) {
                Some(Open {
                    reader: Reader::Traceback(reader),
                    line,
                    ..
                }) => {
                    first_line = line;
                    reader
                }
                _ => Box::default(),
            };
            let before = before
                .strip_suffix('|')
                .filter(|_| reader.is_grouped())
                .map_or(before, str::trim_end);
            reader.feed(before, &line[before.len()..]);
            (before, Reader::Traceback(reader))
        };
        if self.open.len() == MOST_OPEN {
            self.close(0);
        }
        let prefix = Prefix::new(prefix);
        let place = self
            .open
            .partition_point(|open| open.prefix.length() <= prefix.length());
        let open = Open {
            prefix,
            reader,
            line: first_line,
            last_line: self.number,
            bytes: line.len(),
            damage: None,
        };
        self.open.insert(place, open);
    }

    fn close_all(&mut self) {
        while !self.open.is_empty() {
            self.close(0);
        }
    }

    fn close(&mut self, index: usize) {
        let Open {
            reader,
            line,
            bytes,
            damage,
            ..
        } = self.open.remove(index);
        let exceptions = match reader {
            Reader::Traceback(reader) if reader.is_cut_off() => {
                self.log.unfinished = Some(line);
                return;
            }
            Reader::Traceback(reader) => reader.finish(),
            Reader::Pytest(reader) => reader.finish(),
        };
        if exceptions
            .iter()
            .all(|exception| exception.frames.is_empty())
        {
            return;
        }
        let crashes = &mut self.log.crashes;
        if let Some(known) = crashes
            .iter_mut()
            .find(|known| is_same_crash(&known.crash.exceptions, &exceptions))
        {
            known.count += 1;
            if known.damage.is_some() && damage.is_none() {
                (known.crash, known.damage) = (crash_of(exceptions), None);
            }
        } else if crashes.len() < MOST_CRASHES && self.kept_bytes + bytes <= MOST_KEPT_BYTES {
            self.kept_bytes += bytes;
            crashes.push(Logged {
                crash: crash_of(exceptions),
                line,
                count: 1,
                damage,
            });
        } else {
            self.log.left_out += 1;
        }
    }
}

/// Messages hold ids and values, so only the types and the lines count.
fn is_same_crash(one: &[Exception], other: &[Exception]) -> bool {
    let is_same = |(one, other): (&Exception, &Exception)| {
        one.type_name == other.type_name
            && one.frames.len() == other.frames.len()
            && one
                .frames
                .iter()
                .zip(&other.frames)
                .rev()
                .all(|(a, b)| a.line == b.line && a.path == b.path)
    };
    one.len() == other.len() && one.iter().zip(other).all(is_same)
}

fn crash_of(exceptions: Vec<Exception>) -> Crash {
    let mut paths = exceptions
        .iter()
        .flat_map(|exception| &exception.frames)
        .map(|frame| &frame.path);
    let runtime_version = paths.find_map(|path| names::python_version(path));
    Crash {
        platform: Some("python".into()),
        runtime_version,
        exceptions,
        is_from_log: true,
        ..Crash::default()
    }
}

fn pattern(source: &str) -> Regex {
    Regex::new(source).expect("the pattern is fixed")
}

fn indentation(line: &str) -> usize {
    line.len() - line.trim_start_matches([' ', '\t']).len()
}
