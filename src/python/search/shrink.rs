//! Drops what neither twin needs.

use super::Search;
use super::attempt::Attempt;
use crate::python::budget;
use crate::python::harness::{Borrowed, Role, unread};
use crate::python::plan::{Certainty, Edit, Key, Kind, Node, Path, Plan, Side, Twin};
use crate::python::stop::Stop;

/// What a fix reads to tell the crashing kind of reply or message from the usual one.
const TELLING_KEYS: &[&str] = &["status", "state", "type", "error"];

impl Search<'_> {
    pub(super) fn shrink(&self, plan: Plan, twin: Option<&Attempt>) -> Result<Plan, Stop> {
        let mut shrinker = Shrinker {
            search: self,
            depth: self.attempt(plan.clone())?.score.depth,
            plan,
            twin,
            gone: Vec::new(),
            limit: 0,
            needed: Vec::new(),
        };
        // First, since every later run is the quicker for it.
        shrinker.drop_borrowed()?;
        shrinker.limit = self.runs.get() + budget::SHRINKING_RUNS;
        let optional = shrinker.optional();
        for level in 1..=optional
            .iter()
            .map(|(path, _)| path.len())
            .max()
            .unwrap_or(0)
        {
            let here = optional.iter().filter(|(path, _)| {
                path.len() == level && !shrinker.gone.iter().any(|gone| path.starts_with(gone))
            });
            // What the search added was mostly needed, and what came with the event mostly was not.
            let (recorded, added): (Vec<_>, Vec<_>) = here
                .cloned()
                .partition(|(path, certainty)| *certainty == Certainty::Known && path.len() > 1);
            shrinker.drop_some(
                &recorded
                    .into_iter()
                    .map(|(path, _)| path)
                    .collect::<Vec<_>>(),
            )?;
            for (path, _) in added {
                shrinker.drop_some(&[path])?;
            }
        }
        shrinker.drop_borrowed()?;
        Ok(self.scene.completed(shrinker.without(&[])))
    }
}

struct Shrinker<'a> {
    search: &'a Search<'a>,
    plan: Plan,
    twin: Option<&'a Attempt>,
    depth: usize,
    gone: Vec<Path>,
    limit: usize,
    /// The places of borrowed pieces that could not go.
    needed: Vec<usize>,
}

impl Shrinker<'_> {
    /// Each piece that goes may free those that only it read.
    fn drop_borrowed(&mut self) -> Result<(), Stop> {
        self.limit = self.search.runs.get() + budget::SHRINKING_RUNS_FOR_BORROWED;
        loop {
            let may_go = |at: &usize| {
                let is_fixture = |piece: &Borrowed| {
                    matches!(piece.role, Role::Fixture) && piece.excerpt.text == "db"
                };
                // Without a twin nothing shows whether the fixed code will use the database.
                let is_precaution = self.twin.is_none()
                    && self.plan.root.children[*at].part().is_some_and(is_fixture);
                !self.needed.contains(at) && !is_precaution
            };
            let free: Vec<usize> = unread(&self.plan, &self.gone)
                .into_iter()
                .filter(may_go)
                .collect();
            if free.is_empty() {
                return Ok(());
            }
            self.drop_some(&free.iter().rev().map(|at| vec![*at]).collect::<Vec<_>>())?;
            self.needed.extend(free);
        }
    }

    fn optional(&self) -> Vec<(Path, Certainty)> {
        let holder = |path: &Path| &self.plan.root.at(&path[..path.len() - 1]).kind;
        let is_item = |path: &Path| {
            matches!(holder(path), Kind::List | Kind::Tuple | Kind::Set) && path.len() > 1
        };
        // Only a twin would show that the code unpacks it.
        let is_unpacked = |path: &Path| matches!(holder(path), Kind::Tuple) && self.twin.is_none();
        // Only a twin that ran the crashing line shows what the fixed code will need.
        let has_seen_past = self.twin.is_some_and(|twin| {
            twin.score.depth >= self.depth || self.search.scene.trace.site().raises()
        });
        let is_service = self.search.holds_state() || self.plan.root.children.len() > 1;
        let is_safe = |path: &Path, node: &Node| {
            // The twin says nothing of the inside of a value that it does not have.
            let is_cured = (1..path.len()).any(|length| {
                matches!(
                    self.plan.root.at(&path[..length]).twin,
                    Twin::Becomes(_) | Twin::Dropped
                )
            });
            let is_data = matches!(node.key, Key::Entry(_)) && (!node.is_guess() || is_cured);
            let may_be_read = is_data
                && node
                    .label()
                    .is_some_and(|key| self.search.scene.is_named_in_frames(key));
            let is_telling = is_data && is_service && tells_kind(node);
            let is_state = self.search.holds_state() && self.twin.is_none() && !is_data;
            !is_telling
                && ((has_seen_past && !is_cured)
                    || is_item(path)
                    || node.is_spare
                    || !(may_be_read || is_state))
        };
        let nodes = self.plan.root.walk().into_iter();
        let optional = nodes.filter(|(path, node)| {
            let is_borrowed = path.len() == 1 && node.part::<Borrowed>().is_some();
            !is_borrowed
                && !node.is_required
                && !is_unpacked(path)
                && !node.is_omitted()
                && !node.differs_in_twin()
                && is_safe(path, node)
        });
        optional
            .map(|(path, node)| {
                (
                    path,
                    if node.is_spare {
                        Certainty::Known
                    } else {
                        node.certainty
                    },
                )
            })
            .collect()
    }

    fn without(&self, more: &[Path]) -> Plan {
        self.plan.edited(
            &self
                .gone
                .iter()
                .chain(more)
                .cloned()
                .map(Edit::Remove)
                .collect::<Vec<_>>(),
        )
    }

    /// All of them if that works, else what can go of each half.
    fn drop_some(&mut self, paths: &[Path]) -> Result<(), Stop> {
        if paths.is_empty() || self.search.runs.get() >= self.limit {
            return Ok(());
        }
        if self.holds_without(paths)? {
            self.gone.extend_from_slice(paths);
        } else if paths.len() > 1 {
            let size = if paths.len() <= 5 {
                1
            } else {
                paths.len().div_ceil(2)
            };
            paths
                .chunks(size)
                .rev()
                .try_for_each(|part| self.drop_some(part))?;
        }
        Ok(())
    }

    fn holds_without(&self, paths: &[Path]) -> Result<bool, Stop> {
        let (before, plan) = (self.without(&[]), self.without(paths));
        let crash = self.search.attempt(plan.clone())?;
        if !crash.score.is_hit
            || crash.score.depth < self.depth
            || self.empties_a_container(&before, &plan)
        {
            return Ok(false);
        }
        let Some(old) = self.twin else {
            // An argument that other locals follow from may steer the fixed code too.
            let lost = self
                .search
                .attempt(before)?
                .score
                .agreeing
                .saturating_sub(crash.score.agreeing) as usize;
            return Ok(lost <= paths.len()
                || paths
                    .iter()
                    .all(|path| self.plan.root.at(path).label().is_none()));
        };
        let twin = self.search.attempt_side(plan, Side::Healthy)?;
        Ok(self.search.is_healthy(&twin)
            && twin.score.depth >= old.score.depth
            && twin.report.caught.len() <= old.report.caught.len())
    }

    /// An empty input is another case than the event's, and the fix may treat it so.
    fn empties_a_container(&self, before: &Plan, after: &Plan) -> bool {
        let empty = |plan: &Plan| {
            plan.root
                .walk()
                .iter()
                .filter(|(_, node)| {
                    matches!(node.kind, Kind::List | Kind::Tuple | Kind::Set)
                        && node.children.is_empty()
                })
                .count()
        };
        empty(after) > empty(before)
    }
}

fn tells_kind(entry: &Node) -> bool {
    let last_word = entry.label().and_then(|key| key.rsplit('_').next());
    let tells = !entry.is_guess() && last_word.is_some_and(|word| TELLING_KEYS.contains(&word));
    tells || (matches!(entry.kind, Kind::Dict) && entry.children.iter().any(tells_kind))
}
