//! Runs a sealed test, and the project's own tests, on any commit.

pub mod borrowed;
mod edits;
mod judge;
mod nearby;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub use edits::{only_expects, setup_files, state_of};
pub use nearby::Results;

pub use crate::python::confirm::hollow::Hollow;

use crate::config::settings::Settings;
use crate::crash::Crash;
use crate::evidence::{Sealed, SealedEnvironment};
use crate::model::check::{HASH_SEEDS, Outcome, Trial};
use crate::model::finding::{Progress, Setting};
use crate::python::confirm::hollow::Change;
use crate::python::environment::Environment;
use crate::python::observed::locate::locate;
use crate::python::probe::Report;
use crate::python::project::test_file::Mark;
use crate::python::project::{Project, minor_of};
use crate::python::proof::Prover;
use crate::repository::Snapshot;
use crate::sandbox::{Conditions, Ending, Exit, Job, Sandbox};
use crate::support::text::shorten;
use judge::Judge;

const NEARBY_TIMEOUT: Duration = Duration::from_secs(300);

/// One commit, ready to run tests.
pub struct Bench<'a> {
    /// The sealed crash, naming the versions that lead to this environment.
    pub crash: Crash,
    sealed: &'a Sealed,
    sandbox: &'a Sandbox,
    snapshot: Arc<Snapshot>,
    project: Project,
    environment: Environment,
    job: Job,
}

impl<'a> Bench<'a> {
    /// The sealed versions hold wherever the commit allows them. The inner error is why the commit cannot run tests.
    pub async fn prepare(
        sealed: &'a Sealed,
        sandbox: &'a Sandbox,
        settings: &Settings,
        progress: &dyn Progress,
        snapshot: Arc<Snapshot>,
        version: Option<&str>,
    ) -> anyhow::Result<Result<Self, String>> {
        let located = locate(&sealed.crash, &snapshot).ok();
        let file = located
            .as_ref()
            .map(|located| &located.places[0].path)
            .or(sealed.site.file.as_ref());
        let mut project = match Project::containing(&snapshot, file.unwrap_or(&sealed.test.path)) {
            Ok(project) => project,
            Err(error) => return Ok(Err(error.to_string())),
        };
        let mut crash = Crash::clone(&sealed.crash);
        if let Some(version) = version {
            (project.python, crash.runtime_version) = (None, Some(version.to_owned()));
            crash.packages.extend(sealed.environment.packages.clone());
        }
        let prepare = async |crash: &Crash| {
            Environment::prepare(sandbox, settings, &snapshot, &project, crash, progress).await
        };
        // As the first run asked for it, which on the same machine finds everything cached.
        let mut prepared = prepare(&crash).await?;
        if version.is_none()
            && !prepared
                .as_ref()
                .is_ok_and(|made| is_as_sealed(made, &sealed.environment))
        {
            crash.packages.extend(sealed.environment.packages.clone());
            crash.runtime_version = sealed
                .environment
                .runtime
                .rsplit(' ')
                .next()
                .map(str::to_owned);
            prepared = prepare(&crash).await?;
        }
        let environment = match prepared {
            Ok(environment) => environment,
            Err(refusal) => return Ok(Err(refusal.message)),
        };
        if version.is_some_and(|version| minor_of(version) != minor_of(&environment.runtime)) {
            return Ok(Err(format!(
                "the project's own image has {}",
                environment.runtime
            )));
        }
        let prover = Prover {
            sandbox,
            settings,
            progress,
            snapshot: &snapshot,
            environment: &environment,
        };
        let job =
            Box::pin(prover.settle(&mut project, &[file.unwrap_or(&sealed.test.path)])).await?;
        let job = Job {
            memory_mb: sandbox.memory_ceiling_mb(),
            ..job
        };
        Ok(Ok(Self {
            crash,
            sealed,
            sandbox,
            snapshot,
            project,
            environment,
            job,
        }))
    }

    /// Runs `source` in the sealed test's place under both hash seeds. `original` is the commit it was sealed on.
    pub async fn run(&self, source: &str, original: Option<&Snapshot>) -> anyhow::Result<Trial> {
        let request = json!({"mode": "confirm", "test": self.sealed.test.path, "source": source, "texts": []});
        let [first, second] = HASH_SEEDS.map(|seed| self.ask(self.job.clone(), seed, &request));
        let ((first, conditions), (second, _)) = tokio::try_join!(first, second)?;
        let judge = Judge::new(
            &self.sealed.crash,
            &self.sealed.site,
            &self.snapshot,
            original,
        );
        let mut outcome =
            judge::under_both_seeds([first, second].map(|exit| match answer::<Report>(&exit) {
                Ok(report) => judge.outcome(
                    &Report {
                        exit_code: exit.code,
                        ..report
                    },
                    || last_words(&exit),
                ),
                Err(reason) => Outcome::CannotRun { reason },
            }));
        if let Outcome::RaisesOnPurpose { expectation, .. } = &mut outcome
            && Mark::for_command(&self.sealed.test.command) == Mark::Unittest
        {
            *expectation = expectation.replace("pytest.raises", "self.assertRaises");
        }
        let Environment {
            image,
            runtime,
            packages,
            sha256,
            ..
        } = self.environment.clone();
        Ok(Trial {
            outcome,
            setting: Some(Setting {
                image,
                runtime,
                packages,
                sha256,
                conditions,
            }),
        })
    }

    /// Why it is no fix that the sealed test's crash is gone here. Without a sealed twin that cannot be told.
    pub async fn hollowness(&self, original: Option<&Snapshot>) -> anyhow::Result<Option<Hollow>> {
        let Sealed { crash, test, .. } = self.sealed;
        if test.twin.is_none() {
            return Ok(None);
        }
        let change = Change {
            crash,
            now: &self.snapshot,
            before: original,
        };
        Ok(change
            .hollowness(
                self.sandbox,
                &self.job,
                (&test.path, &test.text),
                test.twin.as_ref(),
            )
            .await?)
    }

    pub fn tests_near(&self, before: &Snapshot) -> Vec<String> {
        nearby::test_files(
            before,
            &self.snapshot,
            &self.project.root,
            &self.sealed.test.path,
        )
    }

    /// Every test file of the project but the sealed one.
    pub fn all_tests(&self) -> Vec<String> {
        let is_ours = |path: &&String| std::path::Path::new(path).starts_with(&self.project.root);
        let tests = self
            .snapshot
            .files
            .keys()
            .filter(is_ours)
            .filter(|path| nearby::is_test(path));
        tests
            .filter(|path| **path != self.sealed.test.path)
            .cloned()
            .collect()
    }

    pub async fn run_files(&self, files: &[String]) -> anyhow::Result<Result<Results, String>> {
        let request = json!({"mode": "nearby", "test": self.sealed.test.path, "files": files});
        let (exit, _) = self
            .ask(
                Job {
                    timeout: NEARBY_TIMEOUT,
                    ..self.job.clone()
                },
                HASH_SEEDS[0],
                &request,
            )
            .await?;
        // Pytest exits with 2 to 4 where it did not get through the tests.
        let is_cut_short = (2..=4).contains(&exit.code);
        Ok(answer(&exit).and_then(|results| {
            if is_cut_short {
                Err(last_words(&exit))
            } else {
                Ok(results)
            }
        }))
    }

    async fn ask(
        &self,
        mut job: Job,
        hash_seed: u32,
        request: &Value,
    ) -> anyhow::Result<(Exit, Conditions)> {
        job.env
            .push(("PYTHONHASHSEED".into(), hash_seed.to_string()));
        let mut process = self.sandbox.start(&job).await?;
        let conditions = process.conditions().clone();
        // A failed send shows in how the container ends.
        let _ = process.send(format!("{request}\n").as_bytes()).await;
        Ok((process.finish().await?, conditions))
    }
}

fn is_as_sealed(made: &Environment, sealed: &SealedEnvironment) -> bool {
    let agrees = |(name, version): (&String, &String)| {
        sealed.packages.get(name).is_none_or(|it| it == version)
    };
    made.packages.iter().all(agrees) && minor_of(&made.runtime) == minor_of(&sealed.runtime)
}

fn answer<T: DeserializeOwned>(exit: &Exit) -> Result<T, String> {
    let answer = serde_json::from_str(exit.stdout.trim())
        .ok()
        .filter(|_| exit.ending == Ending::Exited);
    answer.ok_or_else(|| exit.to_string())
}

/// The exception that pytest printed last, or else the last failure in its summary.
fn last_words(exit: &Exit) -> String {
    let last = |start: &str| {
        exit.stderr
            .lines()
            .rev()
            .find_map(|line| line.strip_prefix(start))
    };
    let summary = || {
        last("ERROR").map(|rest| {
            format!(
                "pytest reports an error: {}",
                rest.trim_start_matches([':', ' '])
            )
        })
    };
    shorten(
        &last("E  ")
            .map(|line| line.trim().to_owned())
            .or_else(summary)
            .unwrap_or_else(|| exit.to_string()),
        300,
    )
}
