//! Finds the commit since which a sealed test has been red.
//!
//! No good commit need be known: the steps back double until one is not red. That also keeps the search among recent
//! commits, on which the test is likeliest to run.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Rechecker;
use crate::model::check::Outcome;

#[derive(Debug, Clone, Serialize)]
pub struct Origin {
    /// The oldest that was seen red. Absent where the newest is not.
    pub first_red: Option<String>,
    /// The nearest before it on which the test ran and did not crash.
    pub last_good: Option<String>,
    /// How many commits right before `first_red` were skipped or not tried. The crash may have begun in any of them.
    pub undecided: usize,
    pub trials: Vec<Step>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Step {
    pub commit: String,
    pub outcome: Outcome,
}

impl Origin {
    /// The commit, where the test is red on it and was seen not to be on its parent.
    pub fn culprit(&self) -> Option<&str> {
        self.first_red
            .as_deref()
            .filter(|_| self.last_good.is_some() && self.undecided == 0)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Mark {
    Red,
    Good,
    Skipped,
}

/// Commits are counted back from the newest.
pub(super) struct Search {
    pub length: usize,
    pub marks: BTreeMap<usize, Mark>,
}

impl Search {
    /// The oldest red commit that is newer than any good one, and the nearest good one or else the history's end.
    pub fn bounds(&self) -> Option<(usize, usize)> {
        let good = self
            .marks
            .iter()
            .find(|(_, mark)| **mark == Mark::Good)
            .map_or(self.length, |(index, _)| *index);
        let (red, _) = self
            .marks
            .range(..good)
            .rfind(|(_, mark)| **mark == Mark::Red)?;
        Some((*red, good))
    }

    pub fn next(&self) -> Option<usize> {
        if self.marks.is_empty() {
            return (self.length > 0).then_some(0);
        }
        let (red, good) = self.bounds()?;
        if self.marks.range(red + 1..).next().is_none() {
            return Some((2 * red + 1).min(self.length - 1)).filter(|next| *next > red);
        }
        let tried: Vec<usize> = self
            .marks
            .range(red..good)
            .map(|(index, _)| *index)
            .chain([good])
            .collect();
        let gaps = tried
            .windows(2)
            .map(|pair| (pair[0], pair[1]))
            .filter(|(newer, older)| older - newer > 1);
        // Right behind the red commit first, since a test that cannot run seldom can on anything older.
        let (newer, older) = gaps.max_by_key(|(newer, older)| (*newer == red, older - newer))?;
        Some(newer.midpoint(older))
    }
}

impl Rechecker<'_> {
    /// `history` begins with the newest commit.
    pub async fn bisect(&self, history: &[String], most_trials: usize) -> anyhow::Result<Origin> {
        let (mut search, mut trials) = (
            Search {
                length: history.len(),
                marks: BTreeMap::new(),
            },
            Vec::new(),
        );
        if history.first() == Some(&self.sealed.commit) {
            search.marks.insert(0, Mark::Red);
        }
        while let Some(index) = search.next().filter(|_| trials.len() < most_trials) {
            let outcome = self.trial(&history[index], None).await?.outcome;
            let mark = match &outcome {
                Outcome::SameCrash { .. } => Mark::Red,
                outcome if outcome.is_crash_gone() => Mark::Good,
                _ => Mark::Skipped,
            };
            search.marks.insert(index, mark);
            trials.push(Step {
                commit: history[index].clone(),
                outcome,
            });
        }
        let bounds = search.bounds();
        Ok(Origin {
            first_red: bounds.map(|(red, _)| history[red].clone()),
            last_good: bounds.and_then(|(_, good)| history.get(good).cloned()),
            undecided: bounds.map_or(0, |(red, good)| good - red - 1),
            trials,
        })
    }
}
