//! What a repository says about its Python projects.
//!
//! Everything is read from the snapshot as data. No file of the repository is run, `setup.py` included.

mod borrowed_setup;
mod commands;
mod conda;
mod database;
mod dependencies;
mod dependency_files;
mod discovery;
mod distribution;
mod files;
mod formatting;
mod implied;
mod imports;
mod ini;
mod layout;
pub mod leads;
mod locks;
mod overrides;
mod poetry;
mod preparation;
mod pyproject;
mod requirement;
mod requirements_file;
mod runner;
pub mod setup_files;
mod setuptools;
mod shell;
mod suite;
mod tasks;
pub mod test_file;
#[cfg(test)]
mod tests;
mod uv_sources;
mod variables;
mod version;
pub(super) mod workflows;

use std::collections::BTreeMap;

use serde::Serialize;

pub use borrowed_setup::Share;
pub use database::{Postgres, Reliance};
pub use dependencies::{Dependencies, Role};
pub use distribution::Distribution;
pub use files::{parent_of, upward};
pub use formatting::Formatting;
pub use imports::first_use;
pub use requirement::{Requirement, normalized};
pub use runner::{Runner, RunnerKind};
pub use variables::{names_database, placeholders};
pub use version::{PythonVersion, minor_of};

use crate::repository::Snapshot;
use discovery::Written;
use overrides::Overrides;

const FRAMEWORKS: [&str; 13] = [
    "aiohttp",
    "celery",
    "django",
    "djangorestframework",
    "fastapi",
    "flask",
    "httpx",
    "pydantic",
    "redis",
    "requests",
    "sqlalchemy",
    "starlette",
    "stripe",
];

/// Every path is from the repository's root, which is itself `""`.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Project {
    /// Where developers run the tests.
    pub root: String,
    /// In the order of `sys.path`. The root is always among them, unless `crashcase.toml` says otherwise.
    pub import_roots: Vec<String>,
    /// The file that it was found by, if any: the outermost of a crash.
    #[serde(skip)]
    pub first_file: String,
    /// It may not exist yet.
    pub test_folder: String,
    pub runner: Runner,
    /// What to try where no test passes under `runner`, the likeliest first.
    #[serde(skip)]
    pub other_runners: Vec<Runner>,
    pub python: Option<PythonVersion>,
    /// By the names of their distributions, such as `djangorestframework`.
    pub frameworks: Vec<String>,
    /// `crashcase.toml` lists them, so no other is driven.
    #[serde(skip)]
    pub has_chosen_frameworks: bool,
    pub tests_use_postgres: bool,
    #[serde(skip)]
    pub postgres: Postgres,
    pub dependency_files: Vec<String>,
    /// The team's own image.
    pub image: Option<String>,
    /// What was read and passed over, and why.
    pub notes: Vec<String>,
    #[serde(skip)]
    pub dependencies: Dependencies,
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("`{file}` {problem}")]
pub struct ProjectError {
    pub file: String,
    problem: String,
}

impl ProjectError {
    fn new(file: &str, problem: impl Into<String>) -> Self {
        Self {
            file: file.to_owned(),
            problem: problem.into(),
        }
    }

    pub fn hint(&self) -> String {
        if files::name_of(&self.file) == overrides::FILE {
            format!(
                "correct `{}`; docs/repositories.md lists its keys",
                self.file
            )
        } else {
            format!(
                "correct `{}`, or list other `dependency_files` in crashcase.toml",
                self.file
            )
        }
    }
}

impl Project {
    /// The project that a file of the repository belongs to.
    pub fn containing(snapshot: &Snapshot, file: &str) -> Result<Self, ProjectError> {
        let listed = Overrides::of(snapshot, "")?.projects;
        let home = layout::home_of(snapshot, files::parent_of(file), listed.as_deref());
        Self::read(snapshot, &home, listed.is_some(), Some(file))
    }

    /// Every project that holds a Python file.
    pub fn all(snapshot: &Snapshot) -> Result<Vec<Self>, ProjectError> {
        let listed = Overrides::of(snapshot, "")?.projects;
        let mut folders: Vec<_> = files::sources(snapshot, "").map(files::parent_of).collect();
        folders.dedup();
        let mut homes: Vec<_> = folders
            .iter()
            .map(|folder| layout::home_of(snapshot, folder, listed.as_deref()))
            .collect();
        homes.sort();
        homes.dedup();
        // Loose scripts beside a monorepo's projects are no project.
        if homes.len() > 1
            && !listed
                .as_ref()
                .map_or(layout::is_home(snapshot, ""), |all| {
                    all.contains(&String::new())
                })
        {
            homes.retain(|home| !home.is_empty());
        }
        let mut projects = BTreeMap::new();
        for home in homes {
            let project = Self::read(snapshot, &home, listed.is_some(), None)?;
            projects.insert(project.root.clone(), project);
        }
        Ok(projects.into_values().collect())
    }

    fn read(
        snapshot: &Snapshot,
        home: &str,
        is_listed: bool,
        file: Option<&str>,
    ) -> Result<Self, ProjectError> {
        let overrides = Overrides::of(snapshot, home)?;
        let root = if is_listed {
            home.to_owned()
        } else {
            layout::root_for(snapshot, home)
        };
        let written = Written::read(snapshot, &root);
        let (mut dependencies, mut notes) =
            dependency_files::read(snapshot, home, &overrides, &written.wanted)?;
        let import_roots = match overrides.import_roots {
            Some(roots) => roots,
            None => layout::import_roots(
                snapshot,
                &root,
                home,
                file,
                &dependencies,
                &written.import_roots,
            ),
        };
        conda::add(snapshot, &root, &mut dependencies);
        implied::add(snapshot, &root, &import_roots, &mut dependencies);
        let mut runners = match &overrides.test_command {
            Some(command) => vec![command.runner(snapshot, &root)?],
            None => discovery::runners(snapshot, &root, &import_roots, &written, &dependencies),
        };
        let steps = overrides
            .before_tests
            .as_ref()
            .map(|commands| commands.steps(snapshot, &root))
            .transpose()?;
        runners.retain(|runner| steps.is_none() || runner.preparation.is_empty());
        for runner in &mut runners {
            runner.variables.extend(overrides.variables.clone());
            runner.preparation.extend(steps.iter().flatten().cloned());
        }
        let runner = runners.remove(0);
        dependencies.note_vendored(snapshot, &import_roots);
        let test_folder = overrides
            .test_folder
            .unwrap_or_else(|| layout::test_folder(snapshot, &root, file, &runner));
        let declared = || {
            FRAMEWORKS
                .into_iter()
                .filter(|name| dependencies.names(name))
                .map(String::from)
                .collect()
        };
        notes.dedup();
        let mut project = Self {
            first_file: file.unwrap_or_default().to_owned(),
            test_folder: snapshot.folder_for_new_file(&test_folder),
            runner,
            other_runners: runners,
            python: overrides
                .python
                .or_else(|| version::declared(snapshot, home, &dependencies)),
            has_chosen_frameworks: overrides.frameworks.is_some(),
            frameworks: overrides.frameworks.unwrap_or_else(declared),
            tests_use_postgres: false,
            postgres: Postgres::default(),
            dependency_files: dependencies.files.clone(),
            image: overrides.image,
            root,
            import_roots,
            notes,
            dependencies,
        };
        project.postgres = Postgres::of(snapshot, &project, overrides.tests_use_postgres);
        project.tests_use_postgres = project.postgres.reliance >= Reliance::Usual;
        Ok(project)
    }
}
