//! What a project depends on, and what one manifest says of that.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::distribution::{Distribution, EntryPoints};
use super::files::{self, name_of, parent_of};
use super::requirement::{Requirement, normalized};
use super::uv_sources::Source;
use super::{ProjectError, poetry, pyproject, setuptools};
use crate::repository::Snapshot;

const RUNTIME_WORDS: [&str; 9] = [
    "base",
    "common",
    "core",
    "default",
    "main",
    "prod",
    "production",
    "app",
    "runtime",
];
const DEVELOPMENT_WORDS: [&str; 9] = [
    "test",
    "tests",
    "testing",
    "pytest",
    "dev",
    "develop",
    "development",
    "ci",
    "local",
];

/// Why a package is wanted, most binding first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Runtime,
    /// For tests and development.
    Development,
    /// In an extra, group or file that a deployment may or may not install.
    Optional,
    /// Only narrows the version, if something else wants the package.
    Constraint,
}

impl Role {
    /// For an extra or a group.
    pub(super) fn of_group(name: &str) -> Self {
        let is_development = name
            .split(['-', '_', '.'])
            .any(|word| DEVELOPMENT_WORDS.contains(&word));
        if is_development {
            Self::Development
        } else {
            Self::Optional
        }
    }

    pub(super) fn of_file(path: &str) -> Self {
        let name = name_of(path).to_ascii_lowercase();
        let stem = name
            .rsplit_once('.')
            .map_or(name.as_str(), |(stem, _)| stem);
        let mut words = stem
            .split(['-', '_', '.'])
            .filter(|word| !["requirements", "requirement", "lock"].contains(word));
        if stem.contains("constraints") {
            Self::Constraint
        } else if words.all(|word| RUNTIME_WORDS.contains(&word)) {
            Self::Runtime
        } else {
            Self::of_group(stem)
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Dependencies {
    pub requirements: Vec<(Requirement, Role)>,
    /// The versions in lock files; several where they differ by platform.
    pub locked: BTreeMap<String, BTreeSet<String>>,
    /// The distributions whose code is in the repository.
    pub provided: BTreeSet<String>,
    /// Those of them that a developer would install.
    pub installable: BTreeMap<String, Distribution>,
    /// The other projects of the repository that this one depends on.
    pub local_folders: Vec<String>,
    /// Empty where the repository declares nothing.
    pub files: Vec<String>,
    /// Such as `>=3.10`, and the file that says so.
    pub requires_python: Option<(String, String)>,
    /// A date, for open ranges where the newest versions have proved too new.
    pub published_before: Option<String>,
    /// They replace whatever else is asked of their packages.
    pub overrides: Vec<Requirement>,
    /// Never installed, whoever asks.
    pub exclusions: BTreeSet<String>,
    /// The packages that come from an index of the team's own, with its host.
    pub own_indexes: BTreeMap<String, String>,
    /// The wheels that are checked in, by their files' names.
    pub wheels: BTreeMap<String, Bytes>,
}

impl Dependencies {
    pub fn names(&self, name: &str) -> bool {
        self.provided.contains(name)
            || self.locked.contains_key(name)
            || self
                .requirements
                .iter()
                .any(|(wanted, role)| wanted.name == name && *role != Role::Constraint)
    }

    /// Whether what is installed depends on the day.
    pub fn has_open_ranges(&self) -> bool {
        let pinned = self
            .requirements
            .iter()
            .filter(|(wanted, _)| wanted.pin().is_some());
        let pinned: BTreeSet<_> = pinned.map(|(wanted, _)| &wanted.name).collect();
        let is_open = |(wanted, role): &(Requirement, Role)| {
            *role == Role::Runtime && !pinned.contains(&wanted.name)
        };
        self.locked.is_empty() && self.requirements.iter().any(is_open)
    }

    /// A checked-in `NAME-1.0.dist-info` shows that the distribution's code is checked in beside it.
    pub(super) fn note_vendored(&mut self, snapshot: &Snapshot, import_roots: &[String]) {
        for path in snapshot
            .files
            .keys()
            .filter(|path| path.ends_with(".dist-info/METADATA"))
        {
            let folder = parent_of(path);
            if import_roots.iter().any(|root| root == parent_of(folder))
                && let Some(name) = name_of(folder).split('-').next().and_then(normalized)
            {
                self.installable.remove(&name);
                self.provided.insert(name);
            }
        }
    }
}

/// What one manifest declares, as it is written there.
#[derive(Debug, Default)]
pub(super) struct Manifest {
    pub name: Option<String>,
    pub version: Option<String>,
    pub requires_python: Option<String>,
    /// Whether it speaks of dependencies at all, even to list none.
    pub declares: bool,
    /// Lines as a requirements file would have them, by extra or group; `""` holds those that are always needed.
    pub groups: BTreeMap<String, Vec<String>>,
    pub constraints: Vec<String>,
    pub overrides: Vec<String>,
    pub exclusions: Vec<String>,
    pub sources: BTreeMap<String, Source>,
    pub entry_points: EntryPoints,
}

impl Manifest {
    pub fn add(&mut self, group: &str, lines: impl IntoIterator<Item = impl Into<String>>) {
        let lines = lines.into_iter().map(Into::into);
        self.groups
            .entry(normalized(group).unwrap_or_default())
            .or_default()
            .extend(lines);
    }

    pub fn read(snapshot: &Snapshot, path: &str) -> Result<Option<Self>, ProjectError> {
        Ok(match name_of(path) {
            "pyproject.toml" => {
                files::toml(snapshot, path)?.map(|document| pyproject::manifest(&document))
            }
            "Pipfile" => files::toml(snapshot, path)?.map(|document| poetry::pipfile(&document)),
            "setup.cfg" => files::text(snapshot, path)?.map(|text| setuptools::from_cfg(&text)),
            "setup.py" => files::text(snapshot, path)?.map(|text| setuptools::from_script(&text)),
            _ => None,
        })
    }
}
