//! Whether a repository works in the sandbox, before its first crash.

use std::path::Path;
use std::sync::Arc;

use chrono::{Datelike, Utc};
use serde::{Deserialize, Serialize};

use super::{Attempt, Prover, Samples, application};
use crate::config::settings::Settings;
use crate::crash::Crash;
use crate::model::finding::{Progress, Refusal};
use crate::python::environment::Environment;
use crate::python::project::{Project, PythonVersion, minor_of};
use crate::repository::Snapshot;
use crate::sandbox::Sandbox;
use crate::support::text::{printable, shorten};

const MOST_PROJECTS: usize = 10;
/// A minor version of Python, and the age of the packages in years. 3.12 dropped much of the standard library.
const OLDER_TIMES: [(u8, i32); 3] = [(11, 0), (11, 2), (9, 4)];
/// How code fails on a Python or a package that has moved on.
const TOO_NEW_WORDS: [&str; 10] = [
    "ImportError",
    "ModuleNotFoundError",
    "AttributeError",
    "TypeError",
    "Pydantic",
    "Deprecat",
    "Removed",
    "NotSupported",
    "RuntimeError",
    "be installed",
];

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SetupCheck {
    /// Whether every project did.
    pub passed: bool,
    /// Never empty.
    pub projects: Vec<ProjectCheck>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ProjectCheck {
    /// `.` for the repository's root.
    pub root: String,
    pub passed: bool,
    /// What passed or was started, or else the cause.
    pub message: String,
    pub next_step: Option<String>,
    /// The test that passed, as `PATH::NAME`.
    pub test: Option<String>,
    /// How the project runs its tests.
    pub command: Option<String>,
    /// What the test needed.
    pub memory_mb: Option<u64>,
    pub seconds: Option<u64>,
}

impl ProjectCheck {
    fn failed(message: impl Into<String>, next_step: impl Into<String>) -> Self {
        Self {
            root: ".".into(),
            message: message.into(),
            next_step: Some(next_step.into()),
            ..Self::default()
        }
    }
}

/// Runs a test of each project or, in a repository without any, starts each application. An error means that the
/// machine or an index failed.
pub async fn check_setup(
    snapshot: &Arc<Snapshot>,
    sandbox: &Sandbox,
    settings: &Settings,
    progress: &dyn Progress,
) -> anyhow::Result<SetupCheck> {
    let mut checks = Vec::new();
    match Project::all(snapshot) {
        Err(error) => checks.push(ProjectCheck::failed(error.to_string(), error.hint())),
        Ok(projects) => {
            for project in worth_checking(snapshot, projects) {
                let check = Box::pin(
                    Checker {
                        sandbox,
                        settings,
                        progress,
                        snapshot,
                    }
                    .project(&project),
                )
                .await?;
                checks.push(ProjectCheck {
                    root: if project.root.is_empty() {
                        ".".into()
                    } else {
                        project.root
                    },
                    ..check
                });
            }
        }
    }
    if checks.is_empty() {
        checks.push(ProjectCheck::failed(
            "the repository has no Python test, and no application was found to start",
            "commit a test that imports the service, such as tests/test_start.py",
        ));
    }
    Ok(SetupCheck {
        passed: checks.iter().all(|check| check.passed),
        projects: checks,
    })
}

/// A project inside another is its example, plugin or tool.
fn worth_checking(snapshot: &Snapshot, mut projects: Vec<Project>) -> Vec<Project> {
    let has_tests = |project: &Project| !project.tests_nearest(snapshot, &[]).is_empty();
    if projects.iter().any(has_tests) {
        projects.retain(has_tests);
    } else {
        projects.retain(|project| application::find(snapshot, project).is_some());
    }
    let roots: Vec<String> = projects
        .iter()
        .map(|project| project.root.clone())
        .collect();
    projects.retain(|project| {
        !roots
            .iter()
            .any(|root| *root != project.root && Path::new(&project.root).starts_with(root))
    });
    projects.truncate(MOST_PROJECTS);
    projects
}

struct Checker<'a> {
    sandbox: &'a Sandbox,
    settings: &'a Settings,
    progress: &'a dyn Progress,
    snapshot: &'a Arc<Snapshot>,
}

impl Checker<'_> {
    /// A crash names its versions. Without one, those that the repository leaves open may be newer than its code.
    async fn project(&self, project: &Project) -> anyhow::Result<ProjectCheck> {
        let (first, runtime) = self.with_versions(project, None).await?;
        if first.passed
            || !TOO_NEW_WORDS
                .iter()
                .any(|word| first.message.contains(word))
        {
            return Ok(first);
        }
        let mut tried = vec![(runtime.as_deref().and_then(minor_of), None)];
        for (minor, years) in OLDER_TIMES {
            let allowed =
                |python: &PythonVersion| python.minors.iter().copied().find(|it| *it >= minor);
            let minor = project
                .python
                .as_ref()
                .map_or(Some(minor), allowed)
                .filter(|_| project.image.is_none());
            let is_dated = years > 0 && project.dependencies.has_open_ranges();
            let date = is_dated.then(|| format!("{}-01-01", Utc::now().year() - years));
            let versions = (minor.or(tried[0].0), date.clone());
            if tried.contains(&versions) {
                continue;
            }
            tried.push(versions);
            let mut older = project.clone();
            older.dependencies.published_before.clone_from(&date);
            // An index may lack dates, and this machine that Python. The first failure is then the one to report.
            let Ok((check, Some(runtime))) = self.with_versions(&older, minor).await else {
                continue;
            };
            if check.passed {
                let packages = date
                    .map(|date| format!(" and the packages of {date}"))
                    .unwrap_or_default();
                let message = format!(
                    "{}, with {runtime}{packages} but not with the newest",
                    check.message
                );
                return Ok(ProjectCheck { message, ..check });
            }
        }
        Ok(first)
    }

    /// With the runtime, if the packages could be installed.
    async fn with_versions(
        &self,
        project: &Project,
        minor: Option<u8>,
    ) -> anyhow::Result<(ProjectCheck, Option<String>)> {
        let Self {
            sandbox,
            settings,
            progress,
            snapshot,
        } = *self;
        progress.step("preparing the sandbox");
        let crash = Crash {
            runtime_version: minor.map(|minor| format!("3.{minor}")),
            ..Crash::default()
        };
        match Environment::prepare(sandbox, settings, snapshot, project, &crash, progress).await? {
            Ok(environment) => {
                let prover = Prover {
                    sandbox,
                    settings,
                    progress,
                    snapshot,
                    environment: &environment,
                };
                Ok((
                    prover.check(project).await?,
                    Some(environment.runtime.clone()),
                ))
            }
            Err(refusal) => Ok((
                ProjectCheck::failed(refusal.message, refusal.next_step),
                None,
            )),
        }
    }
}

impl Prover<'_> {
    async fn check(&self, project: &Project) -> anyhow::Result<ProjectCheck> {
        if let Some(attempt) = self.best_attempt(project, &[]).await? {
            let project = Project {
                runner: attempt.proven.runner.clone(),
                ..project.clone()
            };
            let check = match attempt.passed() {
                Some(answer) => {
                    let name = shorten(
                        &printable(answer.passed.as_deref().unwrap_or_default()),
                        120,
                    );
                    let test = format!("{}::{name}", answer.file);
                    ProjectCheck {
                        test: Some(test.clone()),
                        ..passed(format!("`{test}` passed in the sandbox"), &attempt)
                    }
                }
                None => {
                    let samples = self.own_tests(&project, &[]).unwrap_or_default();
                    let subject = format!("no test of `{}` passes", samples.files.join("`, `"));
                    self.failed(&project, &samples, attempt, &subject).await?
                }
            };
            return Ok(ProjectCheck {
                command: Some(project.suite_command()),
                ..check
            });
        }
        let (name, samples) = application::find(self.snapshot, project).unwrap_or_default();
        self.progress.step("starting the application");
        let attempt = self.attempt(project, &samples).await?;
        match attempt.passed() {
            Some(_) => Ok(passed(
                format!("it has no tests, and `{name}` started in the sandbox"),
                &attempt,
            )),
            None => {
                self.failed(
                    project,
                    &samples,
                    attempt,
                    &format!("`{name}` does not start"),
                )
                .await
            }
        }
    }

    async fn failed(
        &self,
        project: &Project,
        samples: &Samples,
        attempt: Attempt,
        subject: &str,
    ) -> anyhow::Result<ProjectCheck> {
        let failed = attempt
            .answers
            .iter()
            .find(|answer| !answer.failure.errors.is_empty());
        let skipped = attempt
            .answers
            .iter()
            .find_map(|answer| answer.skipped.as_deref());
        let Refusal {
            message, next_step, ..
        } = match (&attempt.ending, failed) {
            (Some(refusal), _) => refusal.clone(),
            (None, Some(answer)) => answer.failure.refusal(subject),
            (None, None) => {
                let why = skipped.map_or("pytest finds none there".into(), |why| {
                    shorten(&printable(why), 200)
                });
                let next_step = "name the tests' `test_command`, and the `[variables]` that they need, in crashcase.toml";
                return Ok(ProjectCheck::failed(format!("{subject}: {why}"), next_step));
            }
        };
        Ok(ProjectCheck::failed(
            message,
            self.remedy_by_variables(project, samples, attempt)
                .await?
                .unwrap_or(next_step),
        ))
    }
}

fn passed(message: String, attempt: &Attempt) -> ProjectCheck {
    let (memory_mb, seconds) = (Some(attempt.proven.memory_mb), Some(attempt.proven.seconds));
    ProjectCheck {
        passed: true,
        message,
        memory_mb,
        seconds,
        ..ProjectCheck::default()
    }
}
