//! Proves a project's set-up by running one of its own tests in the sandbox, and remembers what worked.

mod application;
mod check;
pub mod revision;
#[cfg(test)]
mod sandboxed;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::python::probe::{Failure, failure};
pub use check::{SetupCheck, check_setup};

use crate::config::settings::Settings;
use crate::model::finding::{Progress, Refusal};
use crate::python::environment::{Cache, Environment, content_name};
use crate::python::project::{Project, Runner};
use crate::repository::Snapshot;
use crate::sandbox::{Job, Sandbox};

const MOST_FILES: usize = 3;
const MOST_MENDS: usize = 12;
/// A smaller project fits the first limits, and its search shows whether its one runner works.
const TEST_FILES_OF_A_LARGE_PROJECT: usize = 8;
const LIFETIME: Duration = Duration::from_secs(14 * 24 * 3600);
/// A test gets this many times as long as the project's own took.
const TIME_FACTOR: u32 = 4;

/// One commit with its packages installed.
pub struct Prover<'a> {
    pub sandbox: &'a Sandbox,
    pub settings: &'a Settings,
    pub progress: &'a dyn Progress,
    pub snapshot: &'a Arc<Snapshot>,
    pub environment: &'a Environment,
}

/// The runner that got furthest, and what its test needed.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Proven {
    runner: Runner,
    has_passed: bool,
    memory_mb: u64,
    seconds: u64,
}

/// Files to run, the likeliest first.
#[derive(Debug, Clone, Default, Serialize)]
struct Samples {
    files: Vec<String>,
    /// Of those that the repository lacks.
    sources: BTreeMap<String, String>,
}

/// The probe's word on one file.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
struct Answer {
    file: String,
    /// The test's name.
    passed: Option<String>,
    skipped: Option<String>,
    has_started: bool,
    memory_mb: u64,
    #[serde(flatten)]
    failure: Failure,
}

struct Attempt {
    proven: Proven,
    /// Each file that was run. Only the last can have passed.
    answers: Vec<Answer>,
    /// Why no file got an answer.
    ending: Option<Refusal>,
}

impl Attempt {
    fn passed(&self) -> Option<&Answer> {
        self.answers.last().filter(|answer| answer.passed.is_some())
    }

    /// The least is the best.
    fn rank(&self) -> (bool, usize, bool) {
        let has_started = self.answers.iter().any(|answer| answer.has_started);
        (
            self.passed().is_none(),
            self.passed().map_or(0, |_| self.answers.len()),
            !has_started,
        )
    }
}

impl Prover<'_> {
    /// Gives the project the runner that works, and returns the probe's job with the limits that its tests need.
    /// `near` are the crash's files, the innermost first.
    pub async fn settle(&self, project: &mut Project, near: &[&str]) -> anyhow::Result<Job> {
        let cache = Cache::open(self.settings)?;
        let key = self.key(project);
        let mut proven: Option<Proven> = cache.get(&key, LIFETIME);
        let is_large = || project.test_files(self.snapshot).len() >= TEST_FILES_OF_A_LARGE_PROJECT;
        if proven.is_none() && (!project.other_runners.is_empty() || is_large()) {
            proven = self
                .best_attempt(project, near)
                .await?
                .map(|attempt| attempt.proven);
        }
        let (memory_mb, seconds) = proven
            .as_ref()
            .map_or((0, 0), |proven| (proven.memory_mb, proven.seconds));
        if let Some(proven) = proven {
            (project.runner, project.other_runners) = (proven.runner, Vec::new());
        }
        let job = self
            .environment
            .probe_job(self.sandbox, self.snapshot, project)
            .await?;
        // The first limit leaves room for a small test, and the rest of it is for the source and the database.
        let beside = job
            .memory_mb
            .saturating_sub(super::environment::STARTING_MEMORY_MB);
        let needed = (memory_mb.min(1 << 20) * 3 / 2).next_power_of_two() + beside;
        let timeout = (Duration::from_secs(seconds) * TIME_FACTOR).max(job.timeout);
        Ok(Job {
            memory_mb: needed
                .max(job.memory_mb)
                .min(self.sandbox.memory_ceiling_mb()),
            timeout: timeout.min(self.settings.time_ceiling),
            ..job
        })
    }

    /// Whether one of the project's own tests near these files passes or, if it has none, whether pytest starts.
    pub async fn passes(&self, project: &Project, near: &[&str]) -> anyhow::Result<bool> {
        if let Some(proven) =
            Cache::open(self.settings)?.get::<Proven>(&self.key(project), LIFETIME)
        {
            return Ok(proven.has_passed);
        }
        let attempt = match self.best_attempt(project, near).await? {
            Some(attempt) => attempt,
            None => {
                self.attempt(project, &application::empty_test(project))
                    .await?
            }
        };
        Ok(attempt.proven.has_passed)
    }

    /// The refusal again, with every variable that the tests lack if that is its cause.
    pub async fn complete(
        &self,
        project: &Project,
        near: &[&str],
        refusal: Refusal,
    ) -> anyhow::Result<Refusal> {
        if !failure::asks_for_variables(&refusal) {
            return Ok(refusal);
        }
        let samples = self
            .own_tests(project, near)
            .unwrap_or_else(|| application::empty_test(project));
        let attempt = self.attempt(project, &samples).await?;
        let next_step = self.remedy_by_variables(project, &samples, attempt).await?;
        Ok(Refusal {
            next_step: next_step.unwrap_or(refusal.next_step),
            ..refusal
        })
    }

    fn key(&self, project: &Project) -> String {
        let (content, packages) = (content_name(self.snapshot), &self.environment.sha256);
        format!(
            "proof {content} {packages} {}",
            json!([project.root, project.runner, project.other_runners])
        )
    }

    fn own_tests(&self, project: &Project, near: &[&str]) -> Option<Samples> {
        let nearest = project.tests_nearest(self.snapshot, near);
        let files: Vec<String> = nearest
            .into_iter()
            .take(MOST_FILES)
            .map(String::from)
            .collect();
        (!files.is_empty()).then_some(Samples {
            files,
            ..Samples::default()
        })
    }

    /// Tries each runner until the nearest test passes, and remembers the best. `None` for a project without tests.
    async fn best_attempt(
        &self,
        project: &Project,
        near: &[&str],
    ) -> anyhow::Result<Option<Attempt>> {
        let mut best: Option<Attempt> = None;
        for runner in [&project.runner].into_iter().chain(&project.other_runners) {
            let project = Project {
                runner: runner.clone(),
                ..project.clone()
            };
            let Some(samples) = self.own_tests(&project, near) else {
                continue;
            };
            self.progress.step("running one of the project's own tests");
            let attempt = self.attempt(&project, &samples).await?;
            let is_enough = attempt.passed().is_some() && attempt.answers.len() == 1;
            best = best.into_iter().chain([attempt]).min_by_key(Attempt::rank);
            if is_enough {
                break;
            }
        }
        // What ran out of time or memory may pass on another day.
        if let Some(attempt) = best
            .as_ref()
            .filter(|attempt| attempt.ending.as_ref().is_none_or(failure::is_lasting))
        {
            Cache::open(self.settings)?.put(&self.key(project), &attempt.proven)?;
        }
        Ok(best)
    }

    async fn attempt(&self, project: &Project, samples: &Samples) -> anyhow::Result<Attempt> {
        let job = self
            .environment
            .probe_job(self.sandbox, self.snapshot, project)
            .await?;
        let mut job = Job {
            memory_mb: self.sandbox.memory_ceiling_mb(),
            timeout: self.settings.time_ceiling,
            ..job
        };
        job.env.push(("PYTHONHASHSEED".into(), "0".into()));
        let since = Instant::now();
        let mut process = self.sandbox.start(&job).await?;
        let request = json!({"mode": "prove", "files": samples.files, "sources": samples.sources});
        // A failed send shows in how the container ends.
        let _ = process.send(format!("{request}\n").as_bytes()).await;
        let exit = process.finish().await?;
        tracing::debug!(runner = ?project.runner, exit.stdout, exit.stderr, "ran the project's own tests");
        let answers = exit
            .stdout
            .lines()
            .filter_map(|line| serde_json::from_str::<Answer>(line).ok());
        let mut answers: Vec<Answer> = answers
            .filter(|it| samples.files.contains(&it.file))
            .take(MOST_FILES)
            .collect();
        let ending = answers.is_empty().then(|| super::probe::explain(&exit));
        answers.extend(Failure::at_start(&exit).map(|failure| Answer {
            failure,
            ..Answer::default()
        }));
        let memory_mb = answers
            .iter()
            .map(|answer| answer.memory_mb)
            .max()
            .unwrap_or_default();
        let has_passed = answers.last().is_some_and(|answer| answer.passed.is_some());
        let proven = Proven {
            runner: project.runner.clone(),
            has_passed,
            memory_mb,
            seconds: since.elapsed().as_secs(),
        };
        Ok(Attempt {
            proven,
            answers,
            ending,
        })
    }

    /// Adds the variables whose lack stops the tests, until one passes or the next fault is of another kind.
    async fn remedy_by_variables(
        &self,
        project: &Project,
        samples: &Samples,
        mut attempt: Attempt,
    ) -> anyhow::Result<Option<String>> {
        let mut project = Project {
            runner: attempt.proven.runner.clone(),
            ..project.clone()
        };
        let mut added = failure::Additions::default();
        for _ in 0..MOST_MENDS {
            let Some(answer) = attempt
                .answers
                .first()
                .filter(|_| attempt.passed().is_none())
            else {
                break;
            };
            if !added.mend(
                &answer.failure,
                self.snapshot,
                &project,
                &self.environment.packages,
            ) {
                break;
            }
            self.progress
                .step("looking for the variables that the tests lack");
            project.runner.variables.extend(added.variables.clone());
            attempt = self.attempt(&project, samples).await?;
        }
        Ok(added.remedy(&project, attempt.passed().is_some()))
    }
}
