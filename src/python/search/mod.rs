//! Plan, run, repair: from the outermost entry point inward, until a test crashes as production did.
//!
//! Every bound is a count of candidates, so that a slow machine writes the same test.

mod account;
mod attempt;
mod borrow;
mod climb;
mod cure;
mod guess;
mod loosen;
mod lost;
mod oracle;
mod refusal;
mod remedies;
mod repair;
mod shrink;
mod twin;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use attempt::Attempt;

use crate::model::finding::Fidelity;
use crate::python::harness::Route;
use crate::python::plan::Plan;
use crate::python::plan::writer::Heading;
use crate::python::probe::matching::Target;
use crate::python::probe::{Entry, Report};
use crate::python::scene::Scene;
use crate::python::stop::Stop;

/// Candidates for all entry points together; then for a request or task, and for one frame.
const MOST_CANDIDATES: usize = 600;
const PER_OUTER_ENTRY: usize = 220;
const PER_FRAME: usize = 60;
/// For a plan that starts from one of the repository's tests. These are not counted among the others.
const PER_BORROWED: usize = 50;
/// An error that names a race gets one short try, from the outermost entry point.
const PER_RACE: usize = 30;

pub struct Found {
    pub plan: Plan,
    pub entry_number: usize,
    pub cause: Option<String>,
    pub fidelity: Fidelity,
}

struct Search<'a> {
    scene: &'a Scene<'a>,
    target: &'a Target,
    heading: &'a Heading,
    /// By the test's source, so that none runs twice.
    reports: RefCell<BTreeMap<String, Rc<Report>>>,
    /// For each change to a plan, the obstacles that it did not get past.
    failed: RefCell<BTreeMap<String, BTreeSet<String>>>,
    runs: Cell<usize>,
}

/// `spent` are the numbers of entry points to pass over.
pub fn run(
    scene: &Scene,
    route: Option<&Route>,
    target: &Target,
    heading: &Heading,
    spent: &[usize],
) -> Result<Found, Stop> {
    if let Some(refusal) = scene
        .frameworks
        .iter()
        .find_map(|framework| framework.objection(scene))
    {
        return Err(refusal.into());
    }
    let search = Search {
        scene,
        target,
        heading,
        reports: RefCell::default(),
        failed: RefCell::default(),
        runs: Cell::new(0),
    };
    let borrow::Starts {
        requests,
        mut calls,
    } = search.borrowed_starts(route, spent)?;
    let mut borrowed_runs = search.runs.get();
    let borrowed = |(number, start): (usize, Attempt)| (number, start.plan, PER_BORROWED);
    let outer = scene
        .frameworks
        .iter()
        .flat_map(|framework| framework.entries(scene))
        .map(|plan| (plan, PER_OUTER_ENTRY));
    let allowance = if search.holds_state() {
        2 * PER_FRAME
    } else {
        PER_FRAME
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
                call.plan.frame <= plan.frame && *allowance != PER_OUTER_ENTRY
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
        let (before, is_borrowing) = (search.runs.get(), plan.is_borrowing());
        // Past the limit each entry point still gets a few runs: the innermost need the fewest.
        let allowance = allowance
            .min(MOST_CANDIDATES.saturating_sub(before - borrowed_runs))
            .max(4);
        let allowance = if search.is_race() {
            allowance.min(PER_RACE)
        } else {
            allowance
        };
        let attempt = search.climb(plan, allowance)?;
        borrowed_runs += if is_borrowing {
            search.runs.get() - before
        } else {
            0
        };
        if attempt.score.is_hit {
            return search.finish(attempt, entry_number);
        }
        tried.push(search.tried(&attempt));
        let is_dead_end = (search.is_dead_end(&attempt) || search.is_race()) && !is_borrowing;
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
    Err(search
        .refusal(closest.as_ref())
        .after(search.account(tried, closest.as_ref()))
        .into())
}

impl Search<'_> {
    fn finish(&self, hit: Attempt, entry_number: usize) -> Result<Found, Stop> {
        let hit = self.polish(hit)?;
        let (plan, twin) = self.look_past(&hit)?;
        let plan = self.loosen(plan, twin.is_some())?;
        let plan = self.shrink(plan, twin.as_ref())?;
        // Shrinking makes anew the rows that it cannot do without.
        let plan = self.loosen(plan, twin.is_some())?;
        tracing::debug!(
            runs = self.runs.get(),
            has_twin = twin.is_some(),
            "the search is done"
        );
        let shrunk = self.attempt(plan)?;
        let frameworks = self.scene.frameworks.iter();
        let safeguards: Vec<_> = frameworks
            .flat_map(|framework| framework.safeguards(self.scene, &shrunk.plan, &shrunk.report))
            .collect();
        let Attempt { plan, fidelity, .. } = self.attempt(shrunk.plan.edited(&safeguards))?;
        let remarks = self
            .scene
            .frameworks
            .iter()
            .filter_map(|framework| framework.remark());
        let cause = twin
            .and_then(|_| twin::cause(&plan))
            .into_iter()
            .chain(remarks)
            .reduce(|all, next| all + " " + &next);
        Ok(Found {
            cause,
            plan,
            entry_number,
            fidelity,
        })
    }

    fn holds_state(&self) -> bool {
        self.scene
            .frameworks
            .iter()
            .any(|framework| framework.holds_state())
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
