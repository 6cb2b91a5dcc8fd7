//! Runs the repository's nearest tests, and tries the event from where each came nearest to it.

use std::cmp::Reverse;

use super::Search;
use super::attempt::Attempt;
use crate::python::harness::{self, Trial, home_of};
use crate::python::stop::Stop;
use crate::python::{budget, render};

/// Borrowed starts are numbered from here, with this many for each test, so that a number means the same next time.
const FIRST_NUMBER: usize = 10_000;
const PER_EXAMPLE: usize = 10;

/// The first attempts that are worth a climb, each with its number; the nearest first.
#[derive(Default)]
pub(super) struct Starts {
    pub requests: Vec<(usize, Attempt)>,
    pub calls: Vec<(usize, Attempt)>,
}

impl Search<'_> {
    pub(super) fn borrowed_starts(&self, spent: &[usize]) -> Result<Starts, Stop> {
        let (scene, route, mut starts) = (self.scene, self.route, Starts::default());
        for (index, example) in harness::nearest(scene, route).iter().enumerate() {
            let outermost = if route.is_some() {
                &starts.requests
            } else {
                &starts.calls
            };
            let has_arrived = outermost
                .iter()
                .any(|(_, start)| start.report.site_runs > 0 && start.plan.frame == 0);
            if has_arrived && index >= budget::ENOUGH_TESTS {
                break;
            }
            let whole = render::test(&example.traced(), &scene.style, self.heading);
            let report = self.probe.trace(&whole)?;
            let error = report
                .error()
                .map(|error| format!("{}: {:.300}", error.type_name, error.message()));
            tracing::debug!(example.file.path, example.test.name, ?report.stage, steps = report.steps.len(), error, "traced");
            tracing::trace!("\n{}", whole.source);
            let trial = Trial {
                scene,
                example,
                report: &report,
            };
            let is_usable = trial.is_usable(self.heading.needs_test_case);
            let verdict = if is_usable {
                "can be borrowed from"
            } else {
                "is of no use"
            };
            self.explanation.say(&format!(
                "Ran `{}` in {}, which {verdict}",
                example.test.name, example.file.path
            ));
            if !is_usable {
                continue;
            }
            let requests = route
                .iter()
                .flat_map(|route| trial.requests(route))
                .map(|plan| (plan, true));
            let plans = requests.chain(trial.own_call().map(|plan| (plan, false)));
            for (number, (plan, is_request)) in (FIRST_NUMBER + PER_EXAMPLE * index..).zip(plans) {
                if spent.contains(&number) {
                    continue;
                }
                let start = self.attempt(scene.prepared(plan))?;
                let is_done = start.score.is_at_site
                    && start.plan.frame == 0
                    && is_request == route.is_some();
                let list = if is_request {
                    &mut starts.requests
                } else {
                    &mut starts.calls
                };
                list.extend((start.score.acted && start.is_new).then_some((number, start)));
                if is_done {
                    return Ok(starts.nearest());
                }
            }
        }
        Ok(starts.nearest())
    }
}

impl Starts {
    fn nearest(mut self) -> Self {
        for (starts, most) in [
            (&mut self.requests, budget::BORROWED_STARTS),
            (&mut self.calls, budget::BORROWED_STARTS),
        ] {
            let is_served =
                |start: &Attempt| start.report.status().is_none_or(|status| status < 300);
            starts.sort_by_key(|(_, start)| {
                (
                    start.plan.frame,
                    Reverse((start.score.progress(), is_served(start))),
                )
            });
            // Two starts from one test mostly fail alike.
            let mut tests = std::collections::BTreeSet::new();
            starts.retain(|(_, start)| {
                tests.insert(home_of(&start.plan).map(|home| home.test.clone()))
            });
            starts.truncate(most);
        }
        self
    }
}
