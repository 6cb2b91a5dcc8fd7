//! What a search that found nothing can pass on to whoever continues by hand.

use super::Search;
use super::attempt::Attempt;
use crate::model::finding::{Account, Tried};
use crate::python::plan::Side;
use crate::python::probe::{Error, Stage};
use crate::python::render;
use crate::support::text::shorten;

pub fn described(error: &Error) -> String {
    let place = error
        .frames
        .last()
        .map(|frame| format!(" at {}:{}", shorten(&frame.file, 200), frame.line));
    format!(
        "{}: {}{}",
        shorten(&error.type_name, 60),
        shorten(error.message(), 200),
        place.unwrap_or_default()
    )
}

impl Search<'_> {
    pub(super) fn tried(&self, attempt: &Attempt) -> Tried {
        let report = &attempt.report;
        let ending = match (&report.side_effect, report.blocked_at(), report.error()) {
            (Some(effect), ..) => format!("stopped, since the code {}", shorten(effect, 300)),
            (_, Some(edge), _) => format!(
                "stopped at a call that leaves the process: {}",
                shorten(edge, 60)
            ),
            (.., Some(error)) => described(error),
            _ if report.stage == Stage::Passed => "ran to its end".to_owned(),
            _ => "did not end".to_owned(),
        };
        let frames = self.scene.trace.frames.len() - attempt.plan.frame;
        Tried {
            entry_point: attempt.plan.entry.clone(),
            frames_reached: report.depth.min(frames),
            frames,
            ran_crashing_line: report.site_runs > 0,
            ending,
        }
    }

    pub(super) fn account(&self, tried: Vec<Tried>, closest: Option<&Attempt>) -> Account {
        // A forged event may have steered that draft, and a person would run it outside the sandbox.
        let harmless = closest.filter(|attempt| attempt.report.side_effect.is_none());
        let draft = |attempt: &Attempt| {
            render::test(
                &self.without_values(&attempt.plan.for_side(Side::Crash)),
                &self.scene.style,
                self.heading,
            )
        };
        Account {
            was_served: self
                .reports
                .borrow()
                .values()
                .any(|report| report.status().is_some()),
            candidates: self.runs.get(),
            tried,
            closest_draft: harmless
                .map(|attempt| render::formatted(draft(attempt).source, &self.scene.style)),
        }
    }
}
