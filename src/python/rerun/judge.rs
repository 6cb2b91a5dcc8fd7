//! Tells from one run of a sealed test whether its crash is gone. In doubt, it is not.

use crate::crash::Crash;
use crate::model::check::Outcome;
use crate::model::finding::Site;
use crate::python::observed::locate::{Located, locate};
use crate::python::observed::repr::without_addresses;
use crate::python::probe::{Error, Line, Report, Stage};
use crate::python::syntax::literal::is_identifier;
use crate::python::syntax::{Expr, Module, StatementKind, decode};
use crate::repository::Snapshot;
use crate::support::text::shorten;

const NO_TESTS_RAN: i64 = 5;
const SKIPS: [&str; 3] = ["Skipped", "SkipTest", "XFailed"];
/// What building an exception's own arguments raises by mistake.
const ACCIDENTS: [&str; 8] = [
    "AttributeError",
    "IndexError",
    "KeyError",
    "NameError",
    "TypeError",
    "UnboundLocalError",
    "ValueError",
    "ZeroDivisionError",
];

pub struct Judge<'a> {
    sealed: &'a Site,
    snapshot: &'a Snapshot,
    original: Option<&'a Snapshot>,
    /// Where the line that crashed stands now, if it does.
    line: Option<(String, u32)>,
    /// Whether that line was itself a `raise`.
    was_raised: bool,
    /// The files and functions that the crash is known to have left uncaught.
    passed_through: Vec<(String, String)>,
}

impl<'a> Judge<'a> {
    pub fn new(
        crash: &Crash,
        sealed: &'a Site,
        snapshot: &'a Snapshot,
        original: Option<&'a Snapshot>,
    ) -> Self {
        let located = locate(crash, snapshot).ok();
        let line = located
            .as_ref()
            .map(Located::innermost)
            .and_then(|place| Some((place.path.clone(), place.line?)));
        let passed_through = located.into_iter().flat_map(
            |Located {
                 exception, places, ..
             }| {
                let frames = &crash.exceptions[exception].frames;
                let named = places
                    .into_iter()
                    .map(|place| (place.path, frames[place.index].function.clone()));
                // The outermost frame is the one that caught it.
                named.filter(|(_, function)| *function != frames[0].function)
            },
        );
        let mut innermost = crash
            .exceptions
            .iter()
            .filter_map(|exception| exception.frames.last());
        let was_raised = innermost.any(|frame| {
            sealed.function.as_ref() == Some(&frame.function)
                && frame
                    .line_text
                    .as_ref()
                    .is_none_or(|text| text.trim_start().starts_with("raise"))
        });
        Self {
            sealed,
            snapshot,
            original,
            line,
            was_raised,
            passed_through: passed_through.collect(),
        }
    }

    /// `complaint` is what pytest printed, for a run that raised nothing.
    pub fn outcome(&self, report: &Report, complaint: impl Fn() -> String) -> Outcome {
        let crash = report.errors.iter().find(|error| self.is_the_crash(error));
        let last = report
            .errors
            .iter()
            .find(|error| !error.type_name.ends_with("ExceptionGroup"));
        let purposeful = last.filter(|error| {
            // The crash may be its cause. Then only a new handler is a fix, and an old one merely dresses it up.
            let mut later = report
                .errors
                .iter()
                .take_while(|error| !self.is_the_crash(error));
            let is_fix = crash.is_none()
                || later.any(|error| self.is_on_purpose(error) && self.is_newly_handled(error));
            report.stage == Stage::Call
                && report.exit_code == 1
                && is_fix
                && self.is_on_purpose(error)
        });
        if let Some(error) = purposeful {
            let name = Some(&*error.type_name)
                .filter(|name| is_identifier(name))
                .unwrap_or("Exception");
            let expectation = format!("with pytest.raises({}):", shorten(name, 100));
            return Outcome::RaisesOnPurpose {
                exception: site(error),
                expectation,
            };
        }
        if let Some(error) = crash {
            return Outcome::SameCrash {
                exception: site(error),
            };
        }
        let reason = || last.map_or_else(&complaint, describe);
        match (report.stage, report.exit_code) {
            (Stage::Passed, 0) => Outcome::Passes,
            (_, 0 | NO_TESTS_RAN) => Outcome::Skipped,
            _ if last.is_some_and(|error| SKIPS.contains(&&*error.type_name)) => Outcome::Skipped,
            (Stage::Load | Stage::Setup, _) => Outcome::CannotRun { reason: reason() },
            _ => Outcome::FailsOtherwise { reason: reason() },
        }
    }

    fn is_the_crash(&self, error: &Error) -> bool {
        let Some(frame) = error
            .frames
            .last()
            .filter(|_| error.type_name == self.sealed.type_name)
        else {
            // A crash inside a library has no line of the repository to be told by.
            return self.sealed.file.is_none()
                && error.type_name == self.sealed.type_name
                && without_addresses(error.message()) == self.sealed.message;
        };
        let is_at_line = self
            .line
            .as_ref()
            .is_some_and(|(file, line)| (file, *line) == (&frame.file, frame.line));
        let is_in_function = self.sealed.function.as_ref() == Some(&frame.function);
        let is_reworded = self.was_raised && self.line.is_none() && is_in_function;
        is_at_line
            || is_reworded
            || without_addresses(error.message()) == self.sealed.message && self.is_near(frame)
    }

    fn is_near(&self, frame: &Line) -> bool {
        self.sealed.function.as_ref() == Some(&frame.function)
            || self.sealed.file.as_ref() == Some(&frame.file)
    }

    fn is_on_purpose(&self, error: &Error) -> bool {
        let has_only_moved = error.type_name == self.sealed.type_name
            && without_addresses(error.message()) == self.sealed.message;
        let statement = error
            .frames
            .last()
            .filter(|_| !has_only_moved)
            .and_then(|frame| {
                Module::parse(&frame.file, String::new(), self.snapshot.read(&frame.file)?)
                    .statement_at(frame.line)
            });
        let Some(statement) = statement else {
            return false;
        };
        let names_it = |expression: &Expr| expression.last_name() == Some(&error.type_name);
        match &statement.kind {
            StatementKind::Raise(raised) => raised
                .first()
                .is_some_and(|raised| names_it(raised) || !ACCIDENTS.contains(&&*error.type_name)),
            // As in `raise_from(Error(…), cause)`.
            _ => statement
                .expressions()
                .into_iter()
                .any(|it| matches!(it, Expr::Call(..)) && names_it(it)),
        }
    }

    /// Whether its function used to let the crash through, or its line or the `except` above that is new.
    fn is_newly_handled(&self, error: &Error) -> bool {
        let Some(frame) = error.frames.last() else {
            return false;
        };
        if self
            .passed_through
            .iter()
            .any(|(file, function)| (file, function) == (&frame.file, &frame.function))
        {
            return true;
        }
        let Some(original) = self.original else {
            return false;
        };
        let [before, now] =
            [original, self.snapshot].map(|it| decode(it.read(&frame.file).unwrap_or_default()));
        let above: Vec<&str> = now
            .lines()
            .take(frame.line as usize)
            .map(str::trim)
            .collect();
        let handler = above.iter().rfind(|line| line.starts_with("except"));
        let count =
            |text: &str, line: &str| text.lines().filter(|other| other.trim() == line).count();
        above
            .last()
            .into_iter()
            .chain(handler)
            .any(|line| count(&now, line) > count(&before, line))
    }
}

pub fn under_both_seeds([first, second]: [Outcome; 2]) -> Outcome {
    match (first, second) {
        (crash @ Outcome::SameCrash { .. }, _) | (_, crash @ Outcome::SameCrash { .. }) => crash,
        (first, second) if first.label() == second.label() => first,
        (first, second) => Outcome::FailsOtherwise {
            reason: format!(
                "it depends on the hash seed ({}, then {})",
                first.label(),
                second.label()
            ),
        },
    }
}

fn site(error: &Error) -> Site {
    let frame = error.frames.last();
    Site {
        type_name: shorten(&error.type_name, 100),
        message: shorten(&without_addresses(error.message()), 500),
        file: frame.map(|frame| shorten(&frame.file, 300)),
        line: frame.map(|frame| frame.line),
        function: frame.map(|frame| shorten(&frame.function, 100)),
    }
}

fn describe(error: &Error) -> String {
    let Site {
        type_name,
        message,
        file,
        line,
        ..
    } = site(error);
    let place = file
        .zip(line)
        .map(|(file, line)| format!("{file}:{line}: "))
        .unwrap_or_default();
    format!("{place}{type_name}: {message}")
}
