//! Finds the crashes in a log, a terminal's output or a message, in one pass and in bounded memory.
//!
//! Several processes may write to one log, so several tracebacks can be open at once, each known by its prefix.

mod cells;
mod collected;
mod django;
mod foreign;
mod headfirst;
mod ipython;
mod lines;
mod markdown;
mod names;
mod prefix;
mod pytest;
mod reader;
mod records;
#[cfg(test)]
mod report_tests;
mod rich;
mod surroundings;
#[cfg(test)]
mod tests;
mod traceback;
mod wrapping;

use std::io::{self, Read};
use std::sync::LazyLock;

use regex::Regex;

use super::Crash;
use crate::support::text::DecodeError;
pub use collected::{Log, Logged, MOST_CRASHES};
use headfirst::Headfirst;
use prefix::Prefix;
use pytest::Failure;
use reader::Reader;
use traceback::Traceback;

const LONGEST_TRACEBACK_BYTES: usize = 1 << 20;
const MOST_OPEN: usize = 8;
/// How many lines of other processes may stand between two of a traceback's.
const LONGEST_GAP: usize = 200;

static OPENING: LazyLock<Regex> = LazyLock::new(|| {
    pattern(concat!(
        r"(?<header>(?:[+|] Exception Group )?Traceback \(most recent call last\):\s*$)",
        r"|(?<rich>[╭┌+][─-]+ Traceback \(most recent call last\) [─-])",
        r#"|(?<frame>File "[^"]+"(?:, line \d+, in | in \S+$))"#,
        r"|(?<ipython>[\w.]+ *Traceback \(most recent call last\)\s*$)",
        r"|(?<markdown>\*\*(?:Issue ID|Type):\*\* |^Issue ID: \d+$)",
        r"|(?<pytest>_{3,} \S.* _{3,}\s*$|[^\s:]+\.py:\d+: in \S+\s*$)",
    ))
});

pub fn read(source: impl Read) -> io::Result<Log> {
    let (mut scanner, mut cells) = (Scanner::default(), cells::Cells::default());
    lines::each(source, &mut |line| {
        (scanner.number, scanner.damaged) = (line.number, line.damaged);
        let (text, ends_cell) = cells.unquote(line.text);
        for crash in scanner.records.see(&text) {
            let bytes = serde_json::to_vec(&crash).map_or(0, |json| json.len());
            scanner.log.add(crash, line.number, bytes, scanner.damage());
        }
        scanner.unwrap(&text, 0);
        if ends_cell {
            scanner.close_all();
        }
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

struct Open {
    prefix: Prefix,
    reader: Reader,
    /// What the lines above it told.
    known: Crash,
    line: usize,
    last_line: usize,
    bytes: usize,
    damage: Option<DecodeError>,
}

#[derive(Default)]
struct Scanner {
    log: Log,
    open: Vec<Open>,
    records: records::Records,
    recent: headfirst::Recent,
    surroundings: surroundings::Surroundings,
    foreign: foreign::Watch,
    number: usize,
    damaged: Option<&'static str>,
}

impl Scanner {
    fn damage(&self) -> Option<DecodeError> {
        self.damaged.map(|encoding| DecodeError {
            line: self.number,
            encoding,
        })
    }

    fn unwrap(&mut self, line: &str, depth: usize) {
        let line = wrapping::without_colour(line);
        let is_verbatim =
            |open: &Open| matches!(&open.reader, Reader::Markdown(it) if it.is_in_frames());
        let may_unwrap = depth < wrapping::DEEPEST && !self.open.iter().any(is_verbatim);
        match wrapping::inner_text(&line, !self.open.is_empty()).filter(|_| may_unwrap) {
            None => self.offer(&line),
            Some(text) => {
                let text = text.replace("\r\n", "\n").replace('\r', "\n");
                let is_whole = text.trim_end().contains('\n');
                let earlier = if is_whole {
                    std::mem::take(&mut self.open)
                } else {
                    Vec::new()
                };
                text.trim_end_matches('\n')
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
            let (damage, open) = (self.damage(), &mut self.open[index]);
            let step = match open.prefix.split(line) {
                None => Step::Passed,
                // Broken text can make a prefix of a header.
                Some((_, "")) if OPENING.is_match(line) => Step::Passed,
                Some((prefix, body)) => open.reader.feed(prefix, body),
            };
            if step == Step::Took {
                open.last_line = self.number;
                open.bytes += line.len() + 1;
                open.damage = open.damage.take().or(damage);
            }
            if step == Step::Ended
                || self.number - open.last_line > LONGEST_GAP
                || open.bytes > LONGEST_TRACEBACK_BYTES
            {
                self.close(index);
            }
            if step == Step::Took {
                return self.recent.clear();
            }
        }
        if OPENING.is_match(line) {
            self.start(line);
            return self.recent.clear();
        }
        self.recent.see(line);
        self.surroundings.see(line, self.number);
        if self.log.crashes.is_empty() {
            self.foreign.see(line, self.number);
        }
    }

    fn start(&mut self, line: &str) {
        let Some(found) = OPENING.captures(line) else {
            return;
        };
        let is = |shape: &str| found.name(shape).is_some();
        let mut before = line[..found.get_match().start()].trim_end();
        // Where only the header had a prefix, the first frame shows what the other lines have.
        let waiting = self
            .open
            .iter()
            .position(|open| is("frame") && open.reader.is_waiting());
        let (mut reader, known, first_line) = match waiting.map(|index| self.open.remove(index)) {
            Some(open) => (open.reader, open.known, open.line),
            None => {
                let heading = self.recent.heading(&Prefix::new(before), !is("frame"));
                let reader = match heading.filter(|_| is("frame") || is("header")) {
                    Some(heading) => Reader::Headfirst(Box::new(Headfirst::below(heading))),
                    None if is("pytest") => {
                        Reader::Pytest(Box::new(Failure::at(&line[before.len()..])))
                    }
                    None if is("ipython") => Reader::Ipython(Box::default()),
                    None if is("markdown") => Reader::Markdown(Box::default()),
                    None => Reader::Traceback(Box::<Traceback>::default()),
                };
                (reader, self.surroundings.take(self.number), self.number)
            }
        };
        if matches!(&reader, Reader::Traceback(reader) if reader.is_grouped()) {
            before = before.strip_suffix('|').map_or(before, str::trim_end);
        }
        reader.feed(before, &line[before.len()..]);
        if self.open.len() == MOST_OPEN {
            self.close(0);
        }
        let prefix = Prefix::new(before);
        let place = self
            .open
            .partition_point(|open| open.prefix.length() <= prefix.length());
        let open = Open {
            prefix,
            reader,
            known,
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
        let open = self.open.remove(index);
        match open.reader.finish(open.known) {
            Some(crash) => self.log.add(crash, open.line, open.bytes, open.damage),
            None => self.log.unfinished = Some(open.line),
        }
    }
}

fn pattern(source: &str) -> Regex {
    Regex::new(source).expect("the pattern is fixed")
}

fn indentation(line: &str) -> usize {
    line.len() - line.trim_start_matches([' ', '\t']).len()
}
