//! One run of one plan, and how near it came to the event.

use std::rc::Rc;

use super::Search;
use crate::model::finding::Fidelity;
use crate::python::harness::home_of;
use crate::python::observed::repr::Repr;
use crate::python::plan::{Plan, Side};
use crate::python::probe::{Report, Stage};
use crate::python::stop::Stop;
use crate::python::{budget, render};

#[derive(Clone)]
pub struct Attempt {
    pub plan: Plan,
    pub report: Rc<Report>,
    pub score: Score,
    pub fidelity: Fidelity,
    /// No earlier plan gave the same test.
    pub is_new: bool,
}

/// Compared field by field.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Score {
    pub is_hit: bool,
    /// The right exception at the right line, though with another message, or caught.
    pub is_at_site: bool,
    pub acted: bool,
    pub depth: usize,
    pub advance: usize,
    pub agreeing: u32,
    pub coverage: usize,
    /// A library's view may turn a request away or serve it, with none of the repository's lines.
    pub is_served: bool,
}

impl Score {
    /// Without the count of lines, which rises on any detour too.
    pub fn progress(self) -> Self {
        Self {
            coverage: 0,
            is_served: false,
            ..self
        }
    }
}

impl Attempt {
    /// Across entry points, which start at different depths.
    pub fn is_closer_than(&self, other: &Self) -> bool {
        let nearness = |attempt: &Self| {
            (
                attempt.score.is_at_site,
                attempt.report.site_runs > 0,
                attempt.report.side_effect.is_some(),
            )
        };
        nearness(self) > nearness(other)
    }
}

impl Search<'_> {
    pub(super) fn attempt(&self, plan: Plan) -> Result<Attempt, Stop> {
        self.attempt_side(plan, Side::Crash)
    }

    pub(super) fn attempt_side(&self, plan: Plan, side: Side) -> Result<Attempt, Stop> {
        let plan = self.scene.completed(plan);
        let sided = plan.for_side(side);
        let test = render::test(&sided, &self.scene.style, self.heading);
        let known = self.reports.borrow().get(&test.source).cloned();
        let is_new = known.is_none();
        let report = match known {
            Some(report) => report,
            None => Rc::new(self.probe.run(&test, &sided.event_texts())?),
        };
        let made_up = sided.made_up_texts();
        // Without one of its stand-ins, a borrowed statement may do what the repository's test never did.
        let is_tame = home_of(&plan).is_none_or(|home| {
            report
                .own_effects
                .iter()
                .all(|it| home.effects.contains(it))
        });
        let is_sound = report.stage == Stage::Call && report.acted && is_tame;
        let fidelity = self.fidelity(plan.frame, &report);
        let is_near = |error| self.target.is_at_site(error) && !self.target.has_stray_none(error);
        let score = Score {
            is_hit: is_sound
                && report
                    .errors
                    .iter()
                    .any(|error| self.target.is_met_by(error, &made_up)),
            is_at_site: report.errors.iter().chain(&report.swallowed).any(is_near),
            acted: report.acted,
            depth: report.depth,
            advance: report.advance,
            agreeing: fidelity.agreeing,
            coverage: report.coverage,
            is_served: report.status().is_some_and(|status| status < 300),
        };
        if is_new {
            self.runs.set(
                self.runs.get()
                    + if report.stage == Stage::Endless {
                        budget::ENDLESS_COST
                    } else {
                        1
                    },
            );
            let error = report.obstacle().map(|error| {
                format!(
                    "{}: {:.200} {:?}",
                    error.type_name,
                    error.message(),
                    error.frames.last()
                )
            });
            tracing::debug!(run = self.runs.get(), ?side, plan.entry, ?score, ?report.stage, status = report.status(), report.side_effect, error);
            tracing::trace!("\n{}", test.source);
            self.reports
                .borrow_mut()
                .insert(test.source, report.clone());
        }
        let attempt = Attempt {
            plan,
            report,
            score,
            fidelity,
            is_new,
        };
        self.explanation.ran(&attempt, side, self.scene.trace);
        Ok(attempt)
    }

    fn fidelity(&self, first_frame: usize, report: &Report) -> Fidelity {
        let mut fidelity = Fidelity::default();
        for (_, recorded, actual) in self.compared_locals(first_frame, report) {
            fidelity.recorded += 1;
            fidelity.agreeing +=
                u32::from(actual.is_some_and(|actual| recorded.agrees_with(&actual)));
        }
        fidelity
    }

    /// Each recorded local's name and value, with what the run had there; the innermost frame first.
    pub(super) fn compared_locals(
        &self,
        first_frame: usize,
        report: &Report,
    ) -> Vec<(&str, &Repr, Option<Repr>)> {
        let frames = self
            .scene
            .trace
            .frames
            .iter()
            .enumerate()
            .skip(first_frame)
            .rev();
        let locals = frames.flat_map(|(index, frame)| {
            frame
                .locals
                .iter()
                .map(move |(name, seen)| (index, name, seen))
        });
        let recorded =
            locals.filter(|(_, name, seen)| **seen != Repr::Missing && !name.starts_with('.'));
        let actual =
            |index: usize, name: &String| report.locals.get(index)?.get(name).map(Repr::from_local);
        recorded
            .map(|(index, name, seen)| (name.as_str(), seen, actual(index, name)))
            .collect()
    }
}
