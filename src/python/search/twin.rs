//! Looks past the crash. After the fix the code runs on, into calls that the event never saw.
//!
//! A healthy twin of the plan, with the guilty value made ordinary, finds what those calls need, and names the cause.

use super::Search;
use super::attempt::Attempt;
use super::passes::Step;
use crate::python::budget;
use crate::python::plan::{Certainty, Edit, Kind, Node, Plan, Side, Twin};
use crate::python::probe::{Line, Stage};
use crate::python::render::inline;
use crate::python::stop::Stop;
use crate::support::text::shorten;

impl Search<'_> {
    /// The plan with all that the code past the crash needs, and the twin's run if one completed.
    pub(super) fn look_past(&self, hit: &Attempt) -> Result<(Plan, Option<Attempt>), Stop> {
        let tries = if self.holds_state() {
            budget::CURES_WITH_STATE
        } else {
            budget::CURES
        };
        let (tries, mut completing) = if hit.plan.is_borrowing() {
            budget::TWIN_WHEN_BORROWING
        } else {
            (tries, budget::COMPLETING_RUNS)
        };
        // Twins that pass by another way than the crashing line name a cause, but show less of what follows.
        let (mut detour, mut furthest): (Option<Attempt>, Option<Attempt>) = (None, None);
        for cure in self.cures(hit).into_iter().take(tries) {
            let cured = self.credited(hit.plan.twinned(&cure.edits), &cure);
            let mut twin = self.attempt_side(cured, Side::Healthy)?;
            let lacks = hit.score.depth.saturating_sub(twin.score.depth);
            if twin.score.is_at_site || lacks > 2 || !twin.score.acted {
                continue;
            }
            if !self.is_healthy(&twin) && self.is_past_the_crash(&twin, hit) && completing > 0 {
                let before = self.runs.get();
                twin = self.complete(
                    twin,
                    before + completing.min(budget::COMPLETING_RUNS * 2 / 3),
                )?;
                completing = completing.saturating_sub(self.runs.get() - before);
            }
            if !self.attempt(twin.plan.clone())?.score.is_hit {
                continue;
            }
            match (self.is_healthy(&twin), lacks) {
                (true, _) if lacks == 0 || twin.score.coverage > hit.score.coverage + 3 => {
                    return Ok((twin.plan.clone(), Some(twin)));
                }
                (true, _) if !self.holds_state() && lacks == 1 => {
                    return Ok((twin.plan.clone(), Some(twin)));
                }
                (true, _)
                    if detour
                        .as_ref()
                        .is_none_or(|best| twin.score.coverage > best.score.coverage) =>
                {
                    detour = Some(twin)
                }
                (false, _)
                    if furthest
                        .as_ref()
                        .is_none_or(|best| twin.score.coverage > best.score.coverage) =>
                {
                    furthest = Some(twin)
                }
                _ => {}
            }
        }
        if let Some(twin) = detour.filter(|twin| twin.score.coverage + 3 >= hit.score.coverage) {
            return Ok((twin.plan.clone(), Some(twin)));
        }
        let furthest = furthest.filter(|twin| twin.score.coverage > hit.score.coverage);
        let plan = furthest.map_or_else(|| hit.plan.clone(), |twin| twin.plan.without_twin());
        let is_service = self.holds_state()
            || self.scene.observed.task.is_some()
            || self.scene.observed.came_by_request();
        if !is_service {
            return Ok((plan, None));
        }
        let precautions = self.propose(
            Step::Precaution,
            &Attempt {
                plan: plan.clone(),
                ..hit.clone()
            },
        );
        let careful = self.attempt(self.following_all(&plan, &precautions))?;
        Ok((
            if careful.score.is_hit {
                careful.plan
            } else {
                plan
            },
            None,
        ))
    }

    pub(super) fn is_healthy(&self, twin: &Attempt) -> bool {
        twin.report.stage == Stage::Passed
            && !twin.score.is_at_site
            && twin.report.status().is_none_or(|status| status < 400)
    }

    fn is_past_the_crash(&self, twin: &Attempt, hit: &Attempt) -> bool {
        let site = self.scene.trace.site();
        let is_site = |line: &Line| line.file == site.module.path && line.line == site.line;
        let fails_there = twin
            .report
            .error()
            .is_some_and(|error| error.frames.last().is_some_and(is_site));
        let has_state = self.holds_state() || hit.plan.root.children.len() > 1;
        twin.score.coverage > hit.score.coverage
            || (fails_there && has_state && twin.score.depth == hit.score.depth)
    }

    /// Repairs what both twins share until the healthy one runs to its end.
    fn complete(&self, mut twin: Attempt, limit: usize) -> Result<Attempt, Stop> {
        let standing = |attempt: &Attempt| {
            (
                !attempt.score.is_at_site,
                self.is_healthy(attempt),
                attempt.score.depth,
                attempt.score.coverage,
            )
        };
        'better: while !self.is_healthy(&twin) {
            let asked = self.propose(Step::Repair, &twin);
            let asked_count = asked.len();
            let guessed = std::iter::once(())
                .flat_map(|()| self.guesses(&twin))
                .filter(|repair| !touches_twin(&twin.plan, &repair.edits))
                .take(budget::GUESSES_FOR_TWIN);
            let (mut level, mut better) = (None, None);
            for (place, repair) in asked.into_iter().chain(guessed).enumerate() {
                if self.runs.get() >= limit || (place == asked_count && level.is_some()) {
                    break;
                }
                let attempt =
                    self.attempt_side(self.following(&twin.plan, &repair), Side::Healthy)?;
                if standing(&attempt) > standing(&twin)
                    && self.attempt(attempt.plan.clone())?.score.is_hit
                {
                    better = Some(attempt);
                    break;
                }
                let is_level = standing(&attempt) == standing(&twin)
                    || (attempt.report.stage == Stage::Blocked
                        && attempt.score.depth == twin.score.depth);
                if place < asked_count && attempt.is_new && is_level {
                    level.get_or_insert(attempt);
                }
            }
            let Some(next) = better.or(level) else {
                break 'better;
            };
            twin = next;
        }
        Ok(twin)
    }
}

fn touches_twin(plan: &Plan, repair: &[Edit]) -> bool {
    repair
        .iter()
        .any(|edit| matches!(edit, Edit::Replace(path, _) | Edit::Remove(path) if plan.root.at(path).differs_in_twin() || plan.root.at(path).certainty == Certainty::Known))
}

/// The difference between the twins, in a sentence.
pub fn cause(plan: &Plan) -> Option<String> {
    let (path, node) = plan
        .root
        .walk()
        .into_iter()
        .find(|(_, node)| !matches!(node.twin, Twin::Same))?;
    let code = |text: &str| format!("`{}`", shorten(&text.replace('`', "'"), 70));
    let said = |node: &Node| {
        if matches!(node.kind, Kind::Part(_)) {
            inline(node)
        } else {
            code(&inline(node))
        }
    };
    let siblings = &plan.root.at(&path[..path.len() - 1]).children;
    let successor = siblings.iter().find(|other| {
        matches!(other.twin, Twin::Added)
            && other.label().is_some()
            && other.label() == node.label()
    });
    let name = code(&plan.name_of(&path));
    Some(match &node.twin {
        Twin::Becomes(other) if node.is_omitted() => {
            format!(
                "Crashes when {name} is left out; passes when it is {}.",
                said(other)
            )
        }
        Twin::Becomes(other) => format!(
            "Crashes when {name} is {}; passes when it is {}.",
            said(node),
            said(other)
        ),
        Twin::Dropped if let Some(other) = successor => {
            format!(
                "Crashes when {name} is {}; passes when it is {}.",
                said(node),
                said(other)
            )
        }
        Twin::Dropped if node.label().is_none() && path.len() > 1 => {
            format!(
                "Crashes when {} holds {}; passes without it.",
                code(&plan.name_of(&path[..path.len() - 1])),
                said(node)
            )
        }
        Twin::Dropped if node.label().is_none() => {
            format!("Crashes with {}; passes without it.", said(node))
        }
        Twin::Dropped => format!(
            "Crashes when {name} is {}; passes when it is left out.",
            said(node)
        ),
        _ if node.label().is_none() => format!("Crashes without {}; passes with it.", said(node)),
        _ => format!(
            "Crashes when {name} is not set; passes when it is {}.",
            said(node)
        ),
    })
}
