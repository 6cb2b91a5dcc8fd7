//! `crashcase.toml`: what a team says where the rest is guessed wrong.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::files::{self, join};
use super::preparation::{self, Step};
use super::shell::{self, Variables};
use super::version::{PythonVersion, minor_of};
use super::{ProjectError, Requirement, Runner, commands, discovery};
use crate::repository::Snapshot;

pub const FILE: &str = "crashcase.toml";

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    projects: Option<Vec<String>>,
    python: Option<toml::Value>,
    image: Option<String>,
    dependency_files: Option<Vec<String>>,
    packages: Option<Vec<String>>,
    import_roots: Option<Vec<String>>,
    test_folder: Option<String>,
    test_command: Option<String>,
    before_tests: Option<Vec<String>>,
    #[serde(default)]
    variables: BTreeMap<String, toml::Value>,
    frameworks: Option<Vec<String>>,
    tests_use_postgres: Option<bool>,
}

/// Checked, and with paths from the repository's root.
#[derive(Debug, Default)]
pub struct Overrides {
    pub projects: Option<Vec<String>>,
    pub python: Option<PythonVersion>,
    pub image: Option<String>,
    pub dependency_files: Option<Vec<String>>,
    /// With the file that lists them.
    pub packages: Option<(String, Vec<Requirement>)>,
    pub import_roots: Option<Vec<String>>,
    pub test_folder: Option<String>,
    pub test_command: Option<Script>,
    pub before_tests: Option<Script>,
    pub variables: Variables,
    pub frameworks: Option<Vec<String>>,
    pub tests_use_postgres: Option<bool>,
}

#[derive(Debug)]
pub struct Script {
    file: String,
    text: String,
}

impl Script {
    fn commands(&self) -> Vec<shell::Command> {
        shell::commands(
            &self.text,
            files::parent_of(&self.file),
            &Variables::new(),
            &Variables::new(),
        )
    }

    pub fn steps(&self, snapshot: &Snapshot, root: &str) -> Result<Vec<Step>, ProjectError> {
        let step = |command: &shell::Command| {
            preparation::any(snapshot, root, command).ok_or_else(|| {
                let kinds = "`python`, `alembic`, `flask`, or `cp`, `mkdir` or `touch` on files of the repository";
                let written = command.words.join(" ");
                ProjectError::new(&self.file, format!("has a wrong `before_tests`: {written:?} is not {kinds}"))
            })
        };
        self.commands().iter().map(step).collect()
    }

    pub fn runner(&self, snapshot: &Snapshot, root: &str) -> Result<Runner, ProjectError> {
        let found = self.commands();
        let runner = found.iter().find_map(|command| commands::runner(snapshot, root, command)).ok_or_else(|| {
            let kinds = "pytest, unittest, `manage.py test`, or a Python script that starts Django's runner";
            ProjectError::new(&self.file, format!("has a wrong `test_command`: it must run {kinds}"))
        })?;
        Ok(discovery::with_patterns(
            snapshot,
            root,
            Runner {
                source: Some(self.file.clone()),
                ..runner
            },
        ))
    }
}

impl Overrides {
    /// The file in a project's folder. `python`, `image` and `variables` are also inherited from the folders above.
    pub fn of(snapshot: &Snapshot, home: &str) -> Result<Self, ProjectError> {
        let mut overrides = Self::read(snapshot, home)?;
        for folder in files::upward(home).skip(1) {
            let outer = Self::read(snapshot, folder)?;
            overrides.python = overrides.python.or(outer.python);
            overrides.image = overrides.image.or(outer.image);
            overrides.variables = outer
                .variables
                .into_iter()
                .chain(overrides.variables)
                .collect();
        }
        Ok(overrides)
    }

    fn read(snapshot: &Snapshot, folder: &str) -> Result<Self, ProjectError> {
        let file = join(folder, FILE);
        let Some(text) = files::text(snapshot, &file)? else {
            return Ok(Self::default());
        };
        let written: Written = files::parse_toml(&file, &text)?;
        let fault = |key: &str, problem: String| {
            ProjectError::new(&file, format!("has a wrong `{key}`: {problem}"))
        };
        let path = |key: &str, written: &str| {
            files::resolve(folder, written.trim())
                .ok_or_else(|| fault(key, format!("{written:?} is outside the repository")))
        };
        let existing = |key: &str, all: Option<Vec<String>>| {
            let check = |written: &String| {
                let path = path(key, written)?;
                let exists = snapshot.files.contains_key(&path)
                    || files::under(snapshot, &path).next().is_some();
                if exists {
                    Ok(path)
                } else {
                    Err(fault(key, format!("{written:?} is not in the repository")))
                }
            };
            all.map(|all| all.iter().map(check).collect::<Result<Vec<_>, _>>())
                .transpose()
        };
        if written.projects.is_some() && !folder.is_empty() {
            return Err(fault(
                "projects",
                "it belongs in the file at the repository's root".into(),
            ));
        }
        // Without quotes, 3.10 is the number 3.1.
        let python = written
            .python
            .map(|value| value.as_str().and_then(minor_of).ok_or(()));
        let python = python.transpose().map_err(|()| {
            fault(
                "python",
                "write a version in quotes, such as \"3.12\"".into(),
            )
        })?;
        let packages = written.packages.map(|all| {
            all.iter()
                .map(|line| line.parse())
                .collect::<Result<Vec<_>, _>>()
        });
        let variable = |(name, value): (String, toml::Value)| match value.as_str() {
            _ if !shell::is_variable_name(&name) => Err(fault(
                "variables",
                format!("{name:?} is not a variable's name"),
            )),
            _ if commands::is_reserved(&name) => Err(fault(
                "variables",
                format!("the sandbox sets `{name}` itself"),
            )),
            Some(text) if !text.contains('\0') => Ok((name, text.to_owned())),
            _ => Err(fault(
                "variables",
                format!("write the value of `{name}` as text in quotes"),
            )),
        };
        Ok(Self {
            variables: written
                .variables
                .into_iter()
                .map(variable)
                .collect::<Result<_, _>>()?,
            test_command: written.test_command.map(|text| Script {
                file: file.clone(),
                text,
            }),
            before_tests: written.before_tests.map(|lines| Script {
                file: file.clone(),
                text: lines.join("\n"),
            }),
            projects: existing("projects", written.projects)?,
            python: python.map(|minor| PythonVersion::overridden(minor, &file)),
            image: written.image.map(|image| image.trim().to_owned()),
            dependency_files: existing("dependency_files", written.dependency_files)?,
            packages: packages
                .transpose()
                .map_err(|problem| fault("packages", problem))?
                .map(|all| (file.clone(), all)),
            import_roots: existing("import_roots", written.import_roots)?,
            test_folder: written
                .test_folder
                .map(|written| path("test_folder", &written))
                .transpose()?,
            tests_use_postgres: written.tests_use_postgres,
            frameworks: written
                .frameworks
                .map(|all| all.iter().map(|name| name.trim().to_lowercase()).collect()),
        })
    }
}
