//! Asks the passes what to try after a run, and keeps count of what they proposed.

use super::Search;
use super::attempt::Attempt;
use super::passes::{FILLING, Proposal, Step};
use crate::python::adapters::pass::{Difference, Situation};
use crate::python::budget;
use crate::python::observed::repr::{Repr, parse};
use crate::python::plan::{Edit, Kind, Plan};
use crate::python::probe::Line;
use crate::python::scene::Vocabulary;
use crate::python::syntax::literal::Literal;

impl Search<'_> {
    pub(super) fn propose(&self, step: Step, after: &Attempt) -> Vec<Proposal> {
        self.ask(step, after, &Vocabulary::default(), None)
    }

    fn ask(
        &self,
        step: Step,
        after: &Attempt,
        vocabulary: &Vocabulary,
        only: Option<&[&str]>,
    ) -> Vec<Proposal> {
        let at = Situation {
            scene: self.scene,
            target: self.target,
            plan: &after.plan,
            report: &after.report,
            vocabulary,
        };
        let is_wanted = |name: &str| {
            only.is_none_or(|only| only.contains(&name))
                && !self.without.iter().any(|off| off == name)
        };
        self.passes.propose(step, &at, &is_wanted)
    }

    /// The plan as a pass proposes it.
    pub(super) fn following(&self, plan: &Plan, proposal: &Proposal) -> Plan {
        self.credited(plan.edited(&proposal.edits), proposal)
    }

    /// The plan as several passes propose it together.
    pub(super) fn following_all(&self, plan: &Plan, proposals: &[Proposal]) -> Plan {
        proposals.iter().fold(plan.clone(), |plan, proposal| {
            self.following(&plan, proposal)
        })
    }

    pub(super) fn credited(&self, mut plan: Plan, proposal: &Proposal) -> Plan {
        plan.passes.push(proposal.pass);
        self.explanation.trying(proposal.pass);
        plan
    }

    /// The entries that the newest made-up dict was found to lack.
    pub(super) fn lacks(&self, attempt: &Attempt) -> Option<Proposal> {
        attempt.report.error()?;
        let is_entry = |edit: &Edit| {
            let Edit::Insert(path, _) = edit else {
                return false;
            };
            let parent = attempt.plan.root.at(path);
            matches!(parent.kind, Kind::Dict) && parent.is_guess()
        };
        let proposals = self.ask(Step::Repair, attempt, &Vocabulary::default(), Some(FILLING));
        proposals
            .into_iter()
            .find(|it| it.edits.iter().all(is_entry))
    }

    /// Uses the event as an oracle: where a run's local differs from the recorded one, something fed it wrongly.
    pub(super) fn corrections(&self, attempt: &Attempt) -> Vec<Proposal> {
        let differences = self.differences(attempt);
        let each = |difference| self.propose(Step::Correct(difference), attempt);
        let mut all: Vec<Proposal> = differences.iter().flat_map(each).collect();
        all.sort_by_key(|proposal| proposal.cost);
        all.truncate(budget::CORRECTIONS);
        all
    }

    pub(super) fn guesses(&self, attempt: &Attempt) -> Vec<Proposal> {
        let mut vocabulary = self.scene.vocabulary_of(&attempt.report);
        vocabulary.wanted = self
            .differences(attempt)
            .into_iter()
            .map(|difference| difference.recorded)
            .collect();
        self.ask(Step::Guess, attempt, &vocabulary, None)
    }

    /// Starting with the values nearest to the crash.
    pub(super) fn cures(&self, hit: &Attempt) -> Vec<Proposal> {
        let scene = self.scene;
        let frames = scene.trace.frames.iter().rev().map(|frame| Line {
            file: frame.module.path.clone(),
            line: frame.line,
            ..Line::default()
        });
        let frames: Vec<Line> = frames.collect();
        let (near, far) = hit
            .report
            .trail
            .split_at(hit.report.trail.len().min(budget::LAST_LINES));
        let vocabulary = scene.vocabulary(frames[..1].iter().chain(near).chain(&frames).chain(far));
        self.ask(Step::Cure, hit, &vocabulary, None)
    }

    fn differences(&self, attempt: &Attempt) -> Vec<Difference> {
        let mut found: Vec<Difference> = Vec::new();
        let mut note = |name: &str, recorded: &Repr, actual: &Repr| {
            if !found
                .iter()
                .any(|known| known.recorded == *recorded && known.actual == *actual)
            {
                found.push(Difference {
                    name: name.to_owned(),
                    recorded: recorded.clone(),
                    actual: actual.clone(),
                });
            }
        };
        if let Some(error) = attempt
            .report
            .errors
            .iter()
            .chain(&attempt.report.swallowed)
            .find(|error| self.target.is_at_site(error))
        {
            for (recorded, actual) in self.target.differing_words(error) {
                let read = |word: &str| {
                    Some(parse(word))
                        .filter(|seen| seen.literal().is_some())
                        .unwrap_or(Repr::Literal(Literal::str(word)))
                };
                note("", &read(&recorded), &read(&actual));
            }
        }
        for (name, recorded, actual) in self.compared_locals(attempt.plan.frame, &attempt.report) {
            // These tell of the server that ran, which no value in a test can change.
            if matches!(name, "request" | "scope" | "environ")
                && matches!(attempt.plan.act().kind, Kind::Part(_))
            {
                continue;
            }
            for (inner, other) in actual
                .iter()
                .flat_map(|actual| recorded.differences(actual))
            {
                let member = recorded
                    .flatten()
                    .into_iter()
                    .flat_map(Repr::members)
                    .find(|(_, value)| std::ptr::eq(*value, inner));
                note(member.map_or(name, |(key, _)| key), inner, other);
            }
        }
        found
    }
}
