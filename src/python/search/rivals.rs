//! A line may fail alike in several places, as with two Nones or two divisors. A test must be about production's.

use super::Search;
use super::attempt::Attempt;
use crate::model::finding::{Refusal, RefusalCode};
use crate::python::budget;
use crate::python::plan::{Certainty, Edit, Node, Plan, Side, Twin};
use crate::python::probe::{Line, Position};
use crate::python::stop::Stop;

impl Search<'_> {
    /// Where the line still crashes once what we made up is sound, the event's own values are the cause.
    pub(super) fn acquit_guesses(&self, hit: Attempt) -> Result<Attempt, Stop> {
        let Some(position) = self.contested(&hit) else {
            return Ok(hit);
        };
        let is_ours = |edit: &Edit| match edit {
            Edit::Replace(path, _) | Edit::Remove(path) => hit.plan.root.at(path).is_guess(),
            Edit::Insert(path, _) => path.is_empty(),
        };
        let cures = self.cures(&hit).into_iter();
        for cure in cures
            .filter(|it| it.edits.iter().all(is_ours))
            .take(budget::RIVALS)
        {
            let other = self.attempt(self.following(&hit.plan, &cure))?;
            if self.fails_elsewhere(&other, position) && other.score.agreeing >= hit.score.agreeing
            {
                return Ok(other);
            }
        }
        Ok(hit)
    }

    /// Refuses a cause that is a guess, if the same guess in another place gives the same crash.
    pub(super) fn rule_out_rivals(&self, plan: &Plan) -> Result<(), Stop> {
        let nodes = plan.root.walk();
        let guilty = nodes
            .iter()
            .find(|(_, node)| node.is_guess() && matches!(node.twin, Twin::Becomes(_)));
        let (Some((path, guilty)), None) = (guilty, self.target.marked) else {
            return Ok(());
        };
        let hit = self.attempt(plan.clone())?;
        let (Some(position), Twin::Becomes(sound)) = (self.contested(&hit), &guilty.twin) else {
            return Ok(());
        };
        let site = self.scene.trace.site();
        let line = Line {
            file: site.module.path.clone(),
            line: site.line,
            ..Line::default()
        };
        let read = self.scene.vocabulary([&line].into_iter());
        let is_open = |node: &Node| {
            let is_invented = !node.children.is_empty() && node.children.iter().all(Node::is_guess);
            node.certainty != Certainty::Known || node.is_omitted() || is_invented
        };
        let others = nodes.iter().filter(|(other, node)| {
            !path.starts_with(other)
                && !other.starts_with(path)
                && is_open(node)
                && node.label().is_some_and(|it| read.rank(it).is_some())
        });
        for (other, _) in others.take(budget::RIVALS) {
            let swapped = [
                Edit::Replace(path.clone(), (**sound).clone()),
                Edit::Replace(other.clone(), Node::clone(guilty)),
            ];
            let rival = self.attempt_side(plan.edited(&swapped), Side::Crash)?;
            if self.fails_elsewhere(&rival, position) && rival.score.agreeing >= hit.score.agreeing
            {
                return Err(Refusal::new(
                    RefusalCode::ValuesMissing,
                    format!(
                        "`{}`, line {} fails alike for two of the values that it reads, and the event does not show which one it was",
                        line.file, line.line
                    ),
                    "read each of them into a local variable on a line of its own, and run the next event",
                )
                .into());
            }
        }
        Ok(())
    }

    fn contested(&self, attempt: &Attempt) -> Option<Position> {
        let error = attempt
            .report
            .errors
            .iter()
            .find(|it| self.target.is_at_site(it))?;
        error.position.filter(|it| it.has_rivals)
    }

    fn fails_elsewhere(&self, attempt: &Attempt, than: Position) -> bool {
        attempt.score.is_hit
            && self
                .contested(attempt)
                .is_some_and(|it| it.offset != than.offset)
    }
}
