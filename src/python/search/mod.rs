//! Plan, run, repair: from the outermost entry point inward, until a test crashes as production did.

mod account;
mod attempt;
mod borrow;
mod climb;
mod condition;
mod expectation;
mod explanation;
mod loosen;
mod lost;
mod neutralize;
pub mod passes;
mod propose;
mod refusal;
mod remedies;
mod rivals;
mod shrink;
mod twin;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use attempt::Attempt;
pub use condition::condition;
use explanation::Explanation;
use passes::{Installed, Step};

use crate::model::finding::{Fidelity, Neutral, Progress};
use crate::privacy::Censor;
use crate::python::budget;
use crate::python::harness::Route;
use crate::python::plan::Plan;
use crate::python::plan::writer::{Expectation, Heading};
use crate::python::probe::matching::Target;
use crate::python::probe::{Conversation, Entry, Report};
use crate::python::scene::Scene;
use crate::python::stop::Stop;

pub struct Found {
    pub plan: Plan,
    pub entry_number: usize,
    pub cause: Option<String>,
    pub expectation: Expectation,
    pub fidelity: Fidelity,
    pub neutral: Neutral,
}

/// What a search works on and with.
pub struct Brief<'a> {
    pub scene: &'a Scene<'a>,
    pub target: &'a Target,
    pub heading: &'a Heading,
    pub censor: &'a Censor<'a>,
    pub probe: &'a Conversation<'a>,
    /// The event's request, where the project has tests that could send it.
    pub route: Option<&'a Route>,
    pub passes: &'a Installed,
    /// The passes that are switched off.
    pub without: &'a [String],
    pub progress: &'a dyn Progress,
    /// Gets the first plan that crashes as production did, long before it is finished.
    pub on_hit: &'a dyn Fn(&Plan),
}

struct Search<'a> {
    scene: &'a Scene<'a>,
    target: &'a Target,
    heading: &'a Heading,
    censor: &'a Censor<'a>,
    probe: &'a Conversation<'a>,
    route: Option<&'a Route>,
    passes: &'a Installed,
    without: &'a [String],
    on_hit: &'a dyn Fn(&Plan),
    explanation: Explanation<'a>,
    /// By the test's source, so that none runs twice.
    reports: RefCell<BTreeMap<String, Rc<Report>>>,
    /// For each change to a plan, the obstacles that it did not get past.
    failed: RefCell<BTreeMap<String, BTreeSet<String>>>,
    /// The runs of this climb that gained nothing, and ended in an error.
    sidelines: RefCell<Vec<Attempt>>,
    runs: Cell<usize>,
}

/// `spent` are the numbers of entry points to pass over.
pub fn run(brief: Brief, spent: &[usize]) -> Result<Found, Stop> {
    let Brief {
        scene,
        target,
        heading,
        censor,
        probe,
        route,
        passes,
        without,
        progress,
        on_hit,
    } = brief;
    if let Some(refusal) = scene
        .adapters
        .orms
        .iter()
        .find_map(|orm| orm.objection(scene))
    {
        return Err(refusal.into());
    }
    let search = Search {
        scene,
        target,
        heading,
        censor,
        probe,
        route,
        passes,
        without,
        on_hit,
        explanation: Explanation::new(progress),
        reports: RefCell::default(),
        failed: RefCell::default(),
        sidelines: RefCell::default(),
        runs: Cell::new(0),
    };
    let (result, unreadable) = (search.try_entry_points(spent), probe.unreadable());
    let found = result.as_ref().ok().map(|found| &found.plan);
    search
        .explanation
        .conclude(search.runs.get(), unreadable, found);
    match result {
        Err(Stop::Refused(mut refusal)) if unreadable > 0 => {
            refusal.message +=
                &format!(" (the probe gave replies that could not be read: {unreadable})");
            Err(refusal.into())
        }
        other => other,
    }
}

impl Search<'_> {
    fn try_entry_points(&self, spent: &[usize]) -> Result<Found, Stop> {
        let scene = self.scene;
        let borrow::Starts {
            requests,
            mut calls,
        } = self.borrowed_starts(spent)?;
        let mut borrowed_runs = self.runs.get();
        let borrowed =
            |(number, start): (usize, Attempt)| (number, start.plan, budget::PER_BORROWED);
        let outer = scene
            .outer_entries()
            .map(|plan| (plan, budget::PER_OUTER_ENTRY));
        let allowance = if self.holds_state() {
            2 * budget::PER_FRAME
        } else {
            budget::PER_FRAME
        };
        let inner = (0..scene.trace.frames.len())
            .flat_map(|frame| scene.entries_at(frame))
            .map(|plan| (plan, allowance));
        let built = outer
            .chain(inner)
            .enumerate()
            .filter(|(number, _)| !spent.contains(number));
        let mut built = built
            .map(|(number, (plan, allowance))| (number, plan, allowance))
            .peekable();
        // A test's own call comes before one that is built for the same frame, but after the event's request or task.
        let merged = std::iter::from_fn(|| {
            let is_due = |(_, call): &(usize, Attempt), next: Option<&(usize, Plan, usize)>| {
                next.is_none_or(|(_, plan, allowance)| {
                    call.plan.frame <= plan.frame && *allowance != budget::PER_OUTER_ENTRY
                })
            };
            match calls.first().is_some_and(|call| is_due(call, built.peek())) {
                true => Some(borrowed(calls.remove(0))),
                false => built
                    .next()
                    .map(|(number, plan, allowance)| (number, scene.prepared(plan), allowance)),
            }
        });
        let mut closest: Option<Attempt> = None;
        let mut tried = Vec::new();
        for (entry_number, plan, allowance) in requests.into_iter().map(borrowed).chain(merged) {
            let (before, is_borrowing) = (self.runs.get(), plan.is_borrowing());
            // Past the limit each entry point still gets a few runs: the innermost need the fewest.
            let allowance = allowance
                .min(budget::CANDIDATES.saturating_sub(before - borrowed_runs))
                .max(budget::PAST_THE_LIMIT);
            let allowance = if self.is_race() {
                allowance.min(budget::PER_RACE)
            } else {
                allowance
            };
            self.explanation.entering(&plan);
            let attempt = self.climb(plan, allowance)?;
            borrowed_runs += if is_borrowing {
                self.runs.get() - before
            } else {
                0
            };
            if attempt.score.is_hit {
                (self.on_hit)(&attempt.plan);
                return self.finish(attempt, entry_number);
            }
            tried.push(self.tried(&attempt));
            let is_dead_end = (self.is_dead_end(&attempt) || self.is_race()) && !is_borrowing;
            if closest
                .as_ref()
                .is_none_or(|closest| attempt.is_closer_than(closest))
                || is_dead_end
            {
                closest = Some(attempt);
            }
            if is_dead_end {
                break;
            }
        }
        Err(self
            .refusal(closest.as_ref())
            .after(self.account(tried, closest.as_ref()))
            .into())
    }

    fn finish(&self, hit: Attempt, entry_number: usize) -> Result<Found, Stop> {
        let hit = self.acquit_guesses(self.polish(hit)?)?;
        self.explanation
            .say("Looking past the crash, with a healthy twin");
        let (plan, twin) = self.look_past(&hit)?;
        self.rule_out_rivals(&plan)?;
        let expectation = twin
            .as_ref()
            .map(|it| self.expectation(it))
            .unwrap_or_default();
        self.explanation.say(match twin {
            Some(_) => "The twin passes. Dropping what neither twin needs",
            None => "No twin passes. Dropping what the crash does not need",
        });
        let plan = self.loosen(plan, twin.is_some())?;
        let plan = self.shrink(plan, twin.as_ref())?;
        // Shrinking makes anew the rows that it cannot do without.
        let plan = self.loosen(plan, twin.is_some())?;
        let shrunk = self.attempt(plan)?;
        let safeguards = self.propose(Step::Safeguard, &shrunk);
        let hit = self.attempt(self.following_all(&shrunk.plan, &safeguards))?;
        let fidelity = hit.fidelity;
        self.explanation.say("Taking production's values out");
        let (plan, neutral) = self.neutralize(hit, twin.is_some())?;
        let remarks = self
            .scene
            .adapters
            .orms
            .iter()
            .filter_map(|orm| orm.remark());
        let cause = twin
            .and_then(|_| twin::cause(&plan))
            .into_iter()
            .chain(remarks)
            .reduce(|all, next| all + " " + &next);
        Ok(Found {
            cause,
            expectation,
            plan,
            entry_number,
            fidelity,
            neutral,
        })
    }

    /// Whether the crash may depend on rows or replies, which takes a longer search.
    fn holds_state(&self) -> bool {
        self.route.is_some() || self.scene.has_rows_or_replies()
    }

    /// The callers' checks kept the database whole, so an inner function would only crash on a state that they rule out.
    fn is_dead_end(&self, attempt: &Attempt) -> bool {
        let report = &attempt.report;
        let has_written = !self.target.is_duplicate()
            || report
                .journal
                .iter()
                .any(|entry| matches!(entry, Entry::Insert { .. }));
        self.target.may_be_conflict()
            && has_written
            && report.site_runs > 0
            && report.error().is_none()
    }
}
