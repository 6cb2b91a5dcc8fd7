//! Repairs one plan, a step at a time, for as long as that brings it nearer to the crash.

use std::collections::BTreeSet;

use super::Search;
use super::attempt::Attempt;
use super::passes::{Proposal, Step};
use crate::python::budget;
use crate::python::plan::Plan;
use crate::python::probe::{Error, Line, Obstacle, Report, Stage};
use crate::python::stop::Stop;

impl Search<'_> {
    /// Ends at a hit, or at the nearest miss.
    pub(super) fn climb(&self, plan: Plan, allowance: usize) -> Result<Attempt, Stop> {
        let limit = self.runs.get() + allowance;
        self.failed.borrow_mut().clear();
        self.sidelines.borrow_mut().clear();
        let mut best = self.ascend(self.attempt(plan)?, limit)?;
        if best.score.is_hit {
            return Ok(best);
        }
        if !self.holds_state() {
            return self.follow_sidelines(best, limit);
        }
        // A row that the run asked for can lead it astray until one of its fields is right too.
        let (detours, from) = (self.propose(Step::Repair, &best), best.plan.clone());
        for detour in detours.iter().take(budget::DETOURS) {
            if self.runs.get() >= limit || best.score.is_hit {
                break;
            }
            let start = self.attempt(self.following(&from, detour))?;
            if start.score.acted
                && start.score.depth + start.score.advance > 0
                && start.score < best.score
            {
                let end = self.ascend(start, limit.min(self.runs.get() + budget::DETOUR_RUNS))?;
                best = if end.score.progress() > best.score.progress() {
                    end
                } else {
                    best
                };
            }
        }
        Ok(best)
    }

    /// A good guess may fail at first for a reason of its own. Takes up those that ran the most lines before they did.
    fn follow_sidelines(&self, mut best: Attempt, limit: usize) -> Result<Attempt, Stop> {
        let mut followed = vec![stopping_place(&best.report)];
        for _ in 0..budget::SIDELINES {
            if best.score.is_hit || self.runs.get() >= limit {
                break;
            }
            let furthest = (self.sidelines.borrow().iter().rev())
                .filter(|it| !followed.contains(&stopping_place(&it.report)))
                .max_by_key(|it| it.score.coverage)
                .cloned();
            let Some(start) = furthest else {
                break;
            };
            followed.push(stopping_place(&start.report));
            let end = self.ascend(start, limit.min(self.runs.get() + budget::SIDELINE_RUNS))?;
            if end.score.progress() > best.score.progress() {
                best = self.ascend(end, limit)?;
            }
        }
        Ok(best)
    }

    fn ascend(&self, mut current: Attempt, limit: usize) -> Result<Attempt, Stop> {
        let (guesses, most_idle) = if self.holds_state() {
            budget::ROUND_WITH_STATE
        } else {
            budget::ROUND_WITHOUT_STATE
        };
        let mut idle = 0;
        while !current.score.is_hit && self.runs.get() < limit {
            let asked = if idle < most_idle {
                self.propose(Step::Repair, &current)
            } else {
                Vec::new()
            };
            let mut next = self.step(&current, asked, self.corrections(&current), limit)?;
            if next.is_none() {
                next = self.step(
                    &current,
                    Vec::new(),
                    self.guesses(&current),
                    limit.min(self.runs.get() + guesses),
                )?;
                idle += 1;
            }
            let Some(next) = next else { break };
            // A long way may lie before the next of the event's lines, as before an error that was only logged.
            let runs_on = self.holds_state() && next.score.coverage > current.score.coverage;
            idle = if next.score.progress() > current.score.progress() {
                0
            } else {
                idle + usize::from(!runs_on)
            };
            current = next;
            if idle > most_idle + 1 {
                break;
            }
        }
        Ok(current)
    }

    /// The first repair that makes progress; failing that the one that runs the most lines.
    ///
    /// A repair that the run itself asked for may be kept without any gain, since some only help together.
    fn step(
        &self,
        current: &Attempt,
        asked: Vec<Proposal>,
        others: Vec<Proposal>,
        limit: usize,
    ) -> Result<Option<Attempt>, Stop> {
        let mut best: Option<Attempt> = None;
        let asked_count = asked.len();
        for (place, repair) in asked.into_iter().chain(others).enumerate() {
            let has_gained = best.as_ref().is_some_and(|best| best.score > current.score);
            if self.runs.get() >= limit
                || (has_gained && (place == asked_count || current.report.stage == Stage::Blocked))
            {
                break;
            }
            let plan = current.plan.edited(&repair.edits);
            let (change, obstacle) = (change(&current.plan, &plan), obstacle(&current.report));
            if self
                .failed
                .borrow()
                .get(&change)
                .is_some_and(|known| known.len() >= budget::FAILURES || known.contains(&obstacle))
            {
                continue;
            }
            let mut attempt = self.attempt(self.credited(plan, &repair))?;
            if place < asked_count && current.score.acted {
                attempt = self.rearranged(attempt)?;
            }
            if attempt.score.progress() > current.score.progress() {
                return Ok(Some(attempt));
            }
            if place >= asked_count
                && let Some(filled) = self.fill_in(&attempt, current)?
            {
                return Ok(Some(filled));
            }
            if attempt.is_new
                && attempt
                    .report
                    .error()
                    .is_some_and(|it| !it.frames.is_empty())
            {
                self.sidelines.borrow_mut().push(attempt.clone());
            }
            let is_level = place < asked_count
                && attempt.is_new
                && is_as_near(&attempt, current)
                && self.is_no_worse(&attempt, current);
            if attempt.score <= current.score && !is_level {
                self.failed
                    .borrow_mut()
                    .entry(change)
                    .or_default()
                    .insert(obstacle);
            }
            if (attempt.score > current.score || is_level)
                && best.as_ref().is_none_or(|best| attempt.score > best.score)
            {
                best = Some(attempt);
            }
        }
        Ok(best)
    }

    /// What a repair adds may need one of its own, before the test gets as far as its act.
    fn rearranged(&self, attempt: Attempt) -> Result<Attempt, Stop> {
        if !attempt.score.acted {
            let repairs = self.propose(Step::Repair, &attempt);
            for repair in repairs.iter().take(budget::DETOURS) {
                let mended = self.attempt(self.following(&attempt.plan, repair))?;
                if mended.score.acted {
                    return Ok(mended);
                }
            }
        }
        Ok(attempt)
    }

    /// A guess such as an empty record fails at first for what it lacks. Gives it that, and keeps it if it then gains.
    fn fill_in(&self, guess: &Attempt, current: &Attempt) -> Result<Option<Attempt>, Stop> {
        let mut latest = guess.clone();
        for _ in 0..budget::FILLINGS {
            let is_fresh = latest.is_new && obstacle(&latest.report) != obstacle(&current.report);
            let may_fill = is_fresh && self.holds_state();
            let Some(repair) = may_fill.then(|| self.lacks(&latest)).flatten() else {
                break;
            };
            latest = self.attempt(self.following(&latest.plan, &repair))?;
            if latest.score.progress() > current.score.progress() {
                return Ok(Some(latest));
            }
        }
        Ok(None)
    }

    /// An exception that the test itself raises shows a repair that does not fit.
    fn is_no_worse(&self, attempt: &Attempt, current: &Attempt) -> bool {
        let own_error = |attempt: &Attempt| {
            attempt
                .report
                .error()
                .is_some_and(|error| error.frames.is_empty())
        };
        !own_error(attempt) || own_error(current)
    }

    /// Puts recorded values in place of made-up ones, since the fixed code may look at them.
    pub(super) fn polish(&self, mut hit: Attempt) -> Result<Attempt, Stop> {
        let limit = self.runs.get() + budget::POLISHING_RUNS;
        'better: loop {
            for repair in self.corrections(&hit) {
                if self.runs.get() >= limit {
                    break;
                }
                let attempt = self.attempt(self.following(&hit.plan, &repair))?;
                if attempt.score.is_hit && attempt.score.agreeing > hit.score.agreeing {
                    hit = attempt;
                    continue 'better;
                }
            }
            return Ok(hit);
        }
    }
}

/// The same text for the same edit, whatever else the plans hold.
fn change(before: &Plan, after: &Plan) -> String {
    let leaves = |plan: &Plan| -> BTreeSet<String> {
        let nodes = plan
            .root
            .walk()
            .into_iter()
            .filter(|(_, node)| node.is_scalar() || node.children.is_empty());
        nodes
            .map(|(path, node)| format!("{path:?} {:?} {}", node.label(), node.fingerprint()))
            .collect()
    };
    leaves(after)
        .symmetric_difference(&leaves(before))
        .cloned()
        .collect()
}

/// A file has to move before it can be made, and then its path is no longer the recorded one.
fn is_as_near(attempt: &Attempt, current: &Attempt) -> bool {
    let obstacle = current
        .report
        .obstacle()
        .and_then(|it| it.obstacle.as_ref());
    let mut score = attempt.score;
    if matches!(obstacle, Some(Obstacle::MissingFile { .. })) {
        score.agreeing = current.score.agreeing;
    }
    score.progress() == current.score.progress()
}

fn stopping_place(report: &Report) -> Option<Line> {
    report.error()?.frames.last().cloned()
}

fn obstacle(report: &Report) -> String {
    format!(
        "{} {} {} {:?}",
        report.depth,
        report.advance,
        report.coverage,
        report.obstacle().map(Error::message)
    )
}
