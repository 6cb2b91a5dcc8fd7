//! Says why no test was found, and how to get one next time.

use super::Search;
use super::account::described;
use super::attempt::Attempt;
use crate::model::finding::{Refusal, RefusalCode};
use crate::python::plan::Side;
use crate::python::probe::{Error, Line, Report, Stage, unsafe_test};
use crate::support::text::shorten;

/// Words in an exception's type or message that point outside the process, or at another one.
const RACES: &[&str] = &[
    "staledata",
    "deadlock",
    "could not serialize",
    "database is locked",
    "lock wait timeout",
    "objectdeleted",
];
const OUTAGES: &[&str] = &[
    "timeout",
    "timed out",
    "connectionerror",
    "connecterror",
    "connection refused",
    "connection reset",
    "could not connect",
    "server closed the connection",
    "too many connections",
    "brokenpipe",
    "no space left",
    "gone away",
];

/// These only quote such a word, as the name of a key or an argument.
const MISTAKES: &[&str] = &["KeyError", "AttributeError", "TypeError", "NameError"];

const START_ERRORS: &[&str] = &[
    "ModuleNotFoundError",
    "ImportError",
    "ImproperlyConfigured",
    "AppRegistryNotReady",
];
/// Words in the names of functions that start an application.
const START_WORDS: &[&str] = &["<module>", "app", "application", "startup", "lifespan"];

impl Search<'_> {
    pub(super) fn refusal(&self, closest: Option<&Attempt>) -> Refusal {
        let site = self.scene.trace.site();
        let place = format!("`{}`, line {}", site.module.path, site.line);
        let Some(attempt) = closest else {
            return Refusal::new(
                RefusalCode::ValuesMissing,
                format!("no function that a test can import leads to {place}"),
                "move the code into an importable function, or set `import_roots` in crashcase.toml",
            );
        };
        let report = &attempt.report;
        if let Some(refusal) = self
            .race_or_outage(attempt)
            .or_else(|| report.side_effect.as_deref().map(unsafe_test))
        {
            return refusal;
        }
        if let Some(refusal) = self.failed_start(attempt) {
            return refusal;
        }
        let texts = attempt.plan.for_side(Side::Crash).event_texts();
        let replaced = self
            .scene
            .observed
            .replacements
            .iter()
            .find(|replacement| texts.iter().any(|text| text.contains(&replacement.text)));
        let lost = self.lost_value(attempt);
        if let Some(replacement) = replaced.filter(|_| lost.is_none() && report.site_runs > 0) {
            return Refusal::new(
                RefusalCode::NeedsPersonalData,
                format!(
                    "{place} does not crash on a stand-in for the {} that the event held",
                    replacement.kind
                ),
                "look at that value in Sentry, and write a test with an invented one that is odd in the same way",
            );
        }
        match (lost, report.error()) {
            (Some(refusal), _) => refusal,
            _ if matches!(report.stage, Stage::Endless | Stage::Stuck) => Refusal::new(
                RefusalCode::TimedOut,
                format!(
                    "with the recorded values the code never ends, and never crashes at {place}"
                ),
                "write this test by hand, with a stand-in for what the code waits on",
            ),
            (None, Some(error)) => Refusal::new(
                RefusalCode::DifferentException,
                format!(
                    "the closest test ends in `{}`, not in the event's exception",
                    described(error)
                ),
                "check that the event's release is deployed from this repository; then write the test by hand from that error",
            ),
            (None, None) => Refusal::new(
                RefusalCode::NoCrash,
                match report.site_runs {
                    0 => format!(
                        "with the recorded values the code never reaches {place}{}",
                        turning(report)
                    ),
                    _ => format!("with the recorded values {place} runs without crashing"),
                },
                "the cause is in state that the event does not show: put it in a local variable of the crashing function",
            ),
        }
    }

    fn says(&self, words: &[&str]) -> bool {
        let said = format!("{} {}", self.target.type_name, self.target.message).to_lowercase();
        words.iter().any(|word| said.contains(word))
    }

    pub(super) fn is_race(&self) -> bool {
        self.says(RACES)
    }

    fn race_or_outage(&self, attempt: &Attempt) -> Option<Refusal> {
        let (message, next_step) = if self.is_dead_end(attempt) || self.is_race() {
            (
                "one caller alone does not cause this database error, so it most likely took a second one at the same time",
                "look for a read and a later write of the same rows with no lock between them",
            )
        } else if self.says(OUTAGES) && !MISTAKES.contains(&&*self.target.type_name) {
            (
                "the crash came from a service or resource that was down or slow",
                "decide how the code should behave in an outage, and test that by hand",
            )
        } else {
            return None;
        };
        Some(Refusal::new(RefusalCode::RaceOrOutage, message, next_step))
    }

    /// The closest attempt's, or that of any attempt where the application never answered the event's request.
    fn failed_start(&self, closest: &Attempt) -> Option<Refusal> {
        let reports = self.reports.borrow();
        let never_answered = self.scene.observed.came_by_request()
            && reports.values().all(|it| it.status().is_none());
        let mut suspects = [&closest.report]
            .into_iter()
            .chain(reports.values().filter(|_| never_answered));
        let made_up = closest.plan.for_side(Side::Crash).made_up_texts();
        let is_our_fault = |error: &Error| {
            made_up
                .iter()
                .any(|text| error.message().contains(&format!("'{text}'")))
        };
        let error = suspects.find_map(|report| {
            report
                .error()
                .filter(|error| self.is_from_start(report, error) && !is_our_fault(error))
        })?;
        let is_lacking = error.type_name == "ModuleNotFoundError";
        Some(Refusal::new(
            RefusalCode::EnvironmentFailed,
            format!(
                "the application could not be imported or started in the sandbox: `{}`",
                described(error)
            ),
            if is_lacking {
                "declare the package that has this module, or name its file under `dependency_files` in crashcase.toml"
            } else {
                "run `crashcase scan --check`, and give the application what it lacks in crashcase.toml"
            },
        ))
    }

    fn is_from_start(&self, report: &Report, error: &Error) -> bool {
        let crashed_on_import = self
            .scene
            .trace
            .frames
            .iter()
            .any(|frame| frame.name == "<module>");
        let starts = |line: &Line| {
            line.function
                .split('_')
                .any(|word| START_WORDS.contains(&word))
        };
        let is_before_act = matches!(report.stage, Stage::Load | Stage::Setup)
            || !report.acted && error.frames.iter().any(starts);
        error.type_name != self.scene.trace.type_name()
            && (START_ERRORS.contains(&&*error.type_name) || is_before_act && !crashed_on_import)
    }
}

/// What a run that raised nothing did instead.
fn turning(report: &Report) -> String {
    match (report.blocked_at(), report.status()) {
        (Some(edge), _) => format!(
            ": it stops at a call that leaves the process, {}",
            shorten(edge, 100)
        ),
        (None, Some(status)) => format!(": the request is answered with {status}"),
        (None, None) => String::new(),
    }
}
