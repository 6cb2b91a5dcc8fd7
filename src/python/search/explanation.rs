//! Tells the search as a person would want to read it. It names code, passes and exceptions' types, and never a value.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use super::attempt::Attempt;
use super::passes::catalogue;
use crate::model::finding::Progress;
use crate::python::observed::trace::Trace;
use crate::python::plan::{Plan, Side};
use crate::python::probe::Stage;
use crate::support::text::shorten;

pub struct Explanation<'a> {
    reader: &'a dyn Progress,
    /// What brought about the plan that runs next. Runs that only shrink or check a plan have nothing here.
    cause: Cell<Option<&'static str>>,
    /// By pass, how many of its proposals ran.
    tried: RefCell<BTreeMap<&'static str, usize>>,
}

impl<'a> Explanation<'a> {
    pub fn new(reader: &'a dyn Progress) -> Self {
        Self {
            reader,
            cause: Cell::default(),
            tried: RefCell::default(),
        }
    }

    pub fn say(&self, sentence: &str) {
        self.reader.explain(sentence);
    }

    pub fn entering(&self, plan: &Plan) {
        let through = match plan.is_request() {
            true => "the request".to_owned(),
            false => format!("`{}`", shorten(&plan.entry, 80)),
        };
        let after = if plan.is_borrowing() {
            ", after a borrowed set-up"
        } else {
            ""
        };
        self.say(&format!("Entering through {through}{after}"));
        self.cause.set(Some("first plan"));
    }

    pub fn trying(&self, pass: &'static str) {
        *self.tried.borrow_mut().entry(pass).or_default() += 1;
        self.cause.set(Some(pass));
    }

    pub fn ran(&self, attempt: &Attempt, side: Side, trace: &Trace) {
        let Some(cause) = self.cause.take() else {
            return;
        };
        if attempt.is_new || cause == "first plan" {
            self.say(&format!("  {cause:<24}{}", outcome(attempt, side, trace)));
        }
    }

    /// A pass helped once for each of its proposals on the way to the final plan.
    pub fn conclude(&self, runs: usize, unreadable: usize, found: Option<&Plan>) {
        let ending = if found.is_some() {
            "Found a test"
        } else {
            "Found no test"
        };
        self.say(&format!("{ending} in {runs} runs"));
        if unreadable > 0 {
            self.say(&format!(
                "Replies of the probe that could not be read: {unreadable}"
            ));
        }
        let tried = self.tried.borrow();
        if !tried.is_empty() {
            self.say(&format!(
                "  {:<24}{:>5}{:>8}  obstacle",
                "pass", "tried", "helped"
            ));
        }
        for (name, obstacle) in catalogue() {
            let Some(tried) = tried.get(name) else {
                continue;
            };
            let helped = found.map_or(0, |plan| {
                plan.passes.iter().filter(|it| **it == name).count()
            });
            self.say(&format!("  {name:<24}{tried:>5}{helped:>8}  {obstacle}"));
        }
    }
}

fn outcome(attempt: &Attempt, side: Side, trace: &Trace) -> String {
    let Attempt {
        report,
        score,
        plan,
        ..
    } = attempt;
    if score.is_hit {
        return if side == Side::Crash {
            "crashes as production did"
        } else {
            "still crashes"
        }
        .into();
    }
    let ending = match (report.error(), report.status()) {
        (Some(error), _) => {
            let place = error
                .frames
                .last()
                .map(|it| format!(" at {}:{}", shorten(&it.file, 80), it.line));
            format!(
                "{}{}",
                shorten(&error.type_name, 60),
                place.unwrap_or_default()
            )
        }
        _ if report.side_effect.is_some() => "stopped before a side effect".into(),
        (None, Some(status)) => format!("answered with {status}"),
        _ => match report.stage {
            Stage::Passed => "runs to its end",
            Stage::Blocked => "stopped at a call that leaves the process",
            Stage::Unreadable => "the probe's reply cannot be read",
            _ => "does not end",
        }
        .into(),
    };
    let frames = trace.frames.len() - plan.frame;
    format!("{} of {frames} frames, {ending}", report.depth.min(frames))
}
