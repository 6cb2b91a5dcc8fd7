//! The command by which a project runs its tests.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Project;
use super::files::{name_of, parent_of};
use super::preparation::Step;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RunnerKind {
    #[default]
    Pytest,
    /// `manage.py test`, or a script that ends in Django's runner.
    Django,
    Unittest,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Runner {
    pub kind: RunnerKind,
    /// What follows `python` in the project's root, up to the tests' names.
    pub arguments: Vec<String>,
    /// Those that the project's command or its `crashcase.toml` sets.
    pub variables: BTreeMap<String, String>,
    /// What is done first in the sandbox. It is no part of the command, since a developer has done it already.
    pub preparation: Vec<Step>,
    /// A test file's name must match one of these. `*` and `?` are wildcards.
    pub patterns: Vec<String>,
    /// False for a script that reads no arguments, and so always runs every test.
    pub takes_names: bool,
    /// The file that shows it, if any does.
    pub source: Option<String>,
}

impl Default for Runner {
    fn default() -> Self {
        Self::new(RunnerKind::Pytest, &["-m", "pytest"])
    }
}

impl Runner {
    pub(super) fn new(kind: RunnerKind, arguments: &[&str]) -> Self {
        let patterns: &[&str] = if kind == RunnerKind::Pytest {
            &["test_*.py", "*_test.py"]
        } else {
            &["test*.py"]
        };
        let owned = |words: &[&str]| words.iter().map(ToString::to_string).collect();
        Self {
            kind,
            arguments: owned(arguments),
            variables: BTreeMap::new(),
            preparation: Vec::new(),
            patterns: owned(patterns),
            takes_names: true,
            source: None,
        }
    }

    /// Whether the file's name is that of a test.
    pub fn collects(&self, path: &str) -> bool {
        self.patterns
            .iter()
            .any(|pattern| matches_pattern(name_of(pattern), name_of(path)))
    }
}

impl Project {
    /// Whether a pytest function would never be collected.
    pub fn needs_test_case(&self) -> bool {
        self.runner.kind != RunnerKind::Pytest
    }

    /// The shell command that runs one test file, from the repository's root.
    pub fn command(&self, test_path: &str) -> String {
        self.command_line(self.test_arguments(test_path))
    }

    /// The shell command that runs every test.
    pub fn suite_command(&self) -> String {
        self.command_line(self.runner.arguments.clone())
    }

    /// What follows `python` in [`Self::command`].
    pub fn test_arguments(&self, test_path: &str) -> Vec<String> {
        let name = match self.runner.kind {
            RunnerKind::Pytest => relative(&self.root, test_path),
            RunnerKind::Django | RunnerKind::Unittest => self.module_of(test_path),
        };
        self.runner
            .arguments
            .iter()
            .cloned()
            .chain(self.runner.takes_names.then_some(name))
            .collect()
    }

    fn command_line(&self, arguments: Vec<String>) -> String {
        let roots = self.import_roots.iter().filter(|root| **root != self.root);
        let roots: Vec<String> = roots.map(|root| relative(&self.root, root)).collect();
        let mut words = Vec::new();
        words.extend((!self.root.is_empty()).then(|| format!("cd {} &&", quoted(&self.root))));
        words.extend(
            (!roots.is_empty()).then(|| format!("PYTHONPATH={}", quoted(&roots.join(":")))),
        );
        words.extend(
            self.runner
                .variables
                .iter()
                .map(|(name, value)| format!("{name}={}", quoted(value))),
        );
        words.push("python".into());
        words.extend(arguments.iter().map(|word| quoted(word)));
        words.join(" ")
    }

    /// The name under which a file is imported.
    pub fn module_of(&self, path: &str) -> String {
        let below = self
            .import_roots
            .iter()
            .filter_map(|root| inside(root, path));
        let rest = below.min_by_key(|rest| rest.len()).unwrap_or(path);
        let rest = if name_of(rest) == "__init__.py" {
            parent_of(rest)
        } else {
            rest.trim_end_matches(".py")
        };
        rest.replace('/', ".")
    }
}

/// The rest of a path, if it is in the folder.
pub(super) fn inside<'a>(folder: &str, path: &'a str) -> Option<&'a str> {
    if folder.is_empty() {
        Some(path)
    } else {
        path.strip_prefix(folder)?.strip_prefix('/')
    }
}

pub(super) fn relative(folder: &str, path: &str) -> String {
    inside(folder, path).map_or_else(
        || "../".repeat(folder.split('/').count()) + path,
        str::to_owned,
    )
}

fn quoted(word: &str) -> String {
    let is_plain = !word.is_empty()
        && word
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "/._-:=".contains(c));
    if is_plain {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}

fn matches_pattern(pattern: &str, name: &str) -> bool {
    let (pattern, name) = (pattern.as_bytes(), name.as_bytes());
    let (mut at, mut taken, mut star) = (0, 0, None);
    while taken < name.len() {
        match (pattern.get(at), star) {
            (Some(b'*'), _) => (at, star) = (at + 1, Some((at + 1, taken))),
            (Some(&wanted), _) if wanted == b'?' || wanted == name[taken] => {
                (at, taken) = (at + 1, taken + 1)
            }
            (_, Some((after, from))) => {
                (at, taken, star) = (after, from + 1, Some((after, from + 1)))
            }
            (_, None) => return false,
        }
    }
    pattern[at..].iter().all(|byte| *byte == b'*')
}
