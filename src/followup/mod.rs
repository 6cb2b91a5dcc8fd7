//! Runs a sealed test again, on other commits. Knows neither HTTP nor Postgres.
//!
//! What runs is always the text in the evidence. A commit's own copy is only compared with that.

mod bisect;
mod replay;
#[cfg(test)]
pub mod tests;

use std::collections::BTreeSet;
use std::sync::Arc;

use chrono::Utc;
use similar::TextDiff;

use crate::model::check::*;
pub use bisect::Origin;

use crate::config::settings::Settings;
use crate::evidence::Sealed;
use crate::model::finding::Progress;
use crate::python::rerun::{self, Bench, Hollow, Results};
use crate::repository::{Repository, Snapshot};
use crate::sandbox::Sandbox;
use crate::support::digest::sha256;
use crate::support::text::shorten;

const LONGEST_DIFF: usize = 20_000;
const MOST_REGRESSIONS: usize = 200;

/// An error from any of its methods means that the machine failed, or is a `RepositoryError`.
pub struct Rechecker<'a> {
    pub sealed: &'a Sealed,
    pub repository: &'a Repository,
    pub sandbox: &'a Sandbox,
    pub settings: &'a Settings,
    pub progress: Arc<dyn Progress>,
}

pub fn short(commit: &str) -> &str {
    commit.get(..10).unwrap_or(commit)
}

pub fn holds_test(Sealed { test, .. }: &Sealed, snapshot: &Snapshot) -> bool {
    let held = snapshot.read(&test.path).map(String::from_utf8_lossy);
    held.is_some_and(|held| rerun::state_of(&test.text, &held) == TestState::Intact)
}

pub fn adds_only_test(sealed: &Sealed, before: &Snapshot, now: &Snapshot) -> bool {
    let [was, is] = [before, now].map(|snapshot| {
        let others = snapshot
            .files
            .iter()
            .filter(|(path, _)| **path != sealed.test.path);
        others.map(|(path, file)| (path, file.kind, &file.content))
    });
    holds_test(sealed, now) && was.eq(is)
}

impl Rechecker<'_> {
    /// The inner error is why the commit cannot run tests.
    pub async fn bench(
        &self,
        snapshot: Arc<Snapshot>,
        runtime: Option<&str>,
    ) -> anyhow::Result<Result<Bench<'_>, String>> {
        Bench::prepare(
            self.sealed,
            self.sandbox,
            self.settings,
            &*self.progress,
            snapshot,
            runtime,
        )
        .await
    }

    /// `runtime` is a version such as `3.12`, in place of the sealed one.
    pub async fn trial(&self, commit: &str, runtime: Option<&str>) -> anyhow::Result<Trial> {
        self.progress
            .step(&format!("running the sealed test on {}", short(commit)));
        match self
            .bench(self.repository.snapshot(commit).await?, runtime)
            .await?
        {
            Ok(bench) => {
                bench
                    .run(&self.sealed.test.text, self.original().await?.as_deref())
                    .await
            }
            Err(reason) => Ok(cannot_run(reason)),
        }
    }

    /// `baseline` is the commit before the change. A pull request must hold the test, and a local commit need not.
    pub async fn check(
        &self,
        commit: &str,
        baseline: Option<&str>,
        must_hold_test: bool,
    ) -> anyhow::Result<Check> {
        self.progress
            .step(&format!("running the sealed test on {}", short(commit)));
        let (test, now) = (&self.sealed.test, self.repository.snapshot(commit).await?);
        let before = match baseline {
            Some(baseline) => Some(self.repository.snapshot(baseline).await?),
            None => None,
        };
        let held = now.read(&test.path).map(String::from_utf8_lossy);
        let mut state = held
            .as_ref()
            .map_or(TestState::Missing, |held| rerun::state_of(&test.text, held));
        let (Trial { outcome, setting }, nearby) = match self.bench(now.clone(), None).await? {
            Ok(bench) => {
                let trial = self.judged(&bench).await?;
                if let (Outcome::RaisesOnPurpose { exception, .. }, Some(held)) =
                    (&trial.outcome, &held)
                    && rerun::only_expects(&test.text, held, &exception.type_name)
                    && bench.run(held, None).await?.outcome == Outcome::Passes
                {
                    state = TestState::ExpectsError;
                }
                (trial, self.nearby(&bench, before.clone()).await?)
            }
            Err(reason) => (
                cannot_run(reason),
                not_compared("the commit's environment could not be made"),
            ),
        };

        let standing = Standing::of(&outcome, state, must_hold_test);
        let mut diff = match state {
            TestState::Intact => String::new(),
            TestState::Missing if !must_hold_test => String::new(),
            _ => unified(&test.path, &test.text, held.as_deref().unwrap_or_default()),
        };
        let changed_setup =
            self.changed_setup(before.as_deref(), &now, outcome == Outcome::Skipped);
        let original = if changed_setup.is_empty() {
            None
        } else {
            self.original().await?
        };
        for path in &changed_setup {
            if let Some(earlier) = before
                .iter()
                .chain(&original)
                .find(|it| it.read(path) != now.read(path))
            {
                let [old, new] = [earlier, &now]
                    .map(|it| String::from_utf8_lossy(it.read(path).unwrap_or_default()));
                diff += &unified(path, &old, &new);
            }
        }
        Ok(Check {
            commit: commit.to_owned(),
            checked_at: Utc::now(),
            standing,
            outcome,
            test_file: TestFile {
                state,
                sha256: now.read(&test.path).map(sha256),
            },
            changed_setup,
            diff: shorten(&diff, LONGEST_DIFF),
            nearby,
            setting,
        })
    }

    /// The sealed test's run, where a crash that is only kept out of sight does not count as gone.
    pub async fn judged(&self, bench: &Bench<'_>) -> anyhow::Result<Trial> {
        let original = self.original().await?;
        let mut trial = bench
            .run(&self.sealed.test.text, original.as_deref())
            .await?;
        let is_gone = trial.outcome.is_crash_gone();
        if !is_gone && !trial.outcome.is_failed_assertion() {
            return Ok(trial);
        }
        let reason = match bench.hollowness(original.as_deref()).await? {
            Some(Hollow::ByTest(reason)) => reason,
            Some(Hollow::ByTwin(reason)) if is_gone && self.is_twin_sound(original).await? => {
                reason
            }
            _ => return Ok(trial),
        };
        trial.outcome = Outcome::Hollow { reason };
        Ok(trial)
    }

    /// The twin ran only in the search, and may never have got as far under plain pytest.
    async fn is_twin_sound(&self, original: Option<Arc<Snapshot>>) -> anyhow::Result<bool> {
        let Some(original) = original else {
            return Ok(true);
        };
        Ok(match self.bench(original.clone(), None).await? {
            Ok(bench) => !matches!(
                bench.hollowness(Some(&original)).await?,
                Some(Hollow::ByTwin(_))
            ),
            Err(_) => true,
        })
    }

    /// What differs from its sealed digest, or from the commit before.
    fn changed_setup(
        &self,
        before: Option<&Snapshot>,
        now: &Snapshot,
        is_skipped: bool,
    ) -> Vec<String> {
        let Sealed { test, site, .. } = self.sealed;
        let mut changed = Vec::new();
        if let Some(before) = before {
            let borrowed =
                rerun::borrowed::digests(before, &test.path, &test.text, site.file.as_deref());
            changed = [
                rerun::setup_files(&test.path, is_skipped),
                borrowed.into_keys().collect(),
            ]
            .concat();
            changed.retain(|path| before.read(path) != now.read(path));
        }
        let unsealed = test
            .borrowed
            .iter()
            .filter(|(path, digest)| now.read(path).map(sha256).as_ref() != Some(digest));
        changed.extend(unsealed.map(|(path, _)| path.clone()));
        let mut seen = BTreeSet::new();
        changed.retain(|path| seen.insert(path.clone()));
        changed
    }

    /// The baseline runs only the files that fail now.
    async fn nearby(
        &self,
        bench: &Bench<'_>,
        before: Option<Arc<Snapshot>>,
    ) -> anyhow::Result<Nearby> {
        let Some(before) = before else {
            return Ok(not_compared(
                "the repository lacks a commit to compare with",
            ));
        };
        let mut nearby = Nearby {
            baseline: Some(before.commit.clone()),
            files: bench.tests_near(&before),
            ..Nearby::default()
        };
        if nearby.files.is_empty() {
            return Ok(nearby);
        }
        self.progress.step("running the tests near the change");
        let now = match bench.run_files(&nearby.files).await? {
            Ok(results) => results,
            Err(problem) => {
                return Ok(Nearby {
                    problem: Some(problem),
                    ..nearby
                });
            }
        };
        let failing = |file: &&String| now.fails_in(file) && before.read(file).is_some();
        let failing: Vec<String> = nearby.files.iter().filter(failing).cloned().collect();
        let mut earlier = Ok(Results::default());
        if !failing.is_empty() {
            self.progress
                .step("running those that fail on the commit before");
            earlier = match self.bench(before, None).await? {
                Ok(bench) => bench.run_files(&failing).await?,
                Err(problem) => Err(problem),
            };
        }
        nearby.passed = now.passed.len();
        match earlier {
            Ok(earlier) => {
                let broken = earlier.passed.iter().filter(|test| now.fails(test));
                nearby.regressions = broken
                    .take(MOST_REGRESSIONS)
                    .map(|test| shorten(test, 300))
                    .collect();
                nearby.others = now.others(&earlier);
            }
            Err(problem) => {
                nearby.problem = Some(format!("some fail, and on the commit before, {problem}"))
            }
        }
        Ok(nearby)
    }

    /// The commit on which the test was sealed, if this clone has it.
    async fn original(&self) -> anyhow::Result<Option<Arc<Snapshot>>> {
        let Some(commit) = self.repository.find(&self.sealed.commit).await? else {
            return Ok(None);
        };
        Ok(self.repository.snapshot(&commit).await.ok())
    }
}

fn cannot_run(reason: String) -> Trial {
    Trial {
        outcome: Outcome::CannotRun { reason },
        setting: None,
    }
}

fn not_compared(problem: &str) -> Nearby {
    Nearby {
        problem: Some(problem.to_owned()),
        ..Nearby::default()
    }
}

fn unified(path: &str, old: &str, new: &str) -> String {
    // Comparing is quadratic at worst, and no more than this is shown.
    let [old, new] = [old, new].map(|text| shorten(text, 5 * LONGEST_DIFF));
    TextDiff::from_lines(&old, &new)
        .unified_diff()
        .header(&format!("a/{path}"), &format!("b/{path}"))
        .to_string()
}
