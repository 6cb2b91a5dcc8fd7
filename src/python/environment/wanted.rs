//! What to ask the resolver for: the repository says which packages, and its lock or else the event which versions.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use bytes::Bytes;
use pep440_rs::{Version, VersionSpecifier};

use crate::python::project::{Dependencies, Requirement, Role, normalized};
use crate::support::digest::sha256;

const MAX_EVENT_PACKAGES: usize = 1000;
/// Programs that developers run and no test imports. They are large, and some pin what the service uses too.
const TOOLS: [&str; 30] = [
    "autopep8",
    "bandit",
    "black",
    "codecov",
    "coveralls",
    "flake8",
    "hatch",
    "ipykernel",
    "isort",
    "jupyter",
    "jupyterlab",
    "mkdocs",
    "mypy",
    "notebook",
    "nox",
    "pip-audit",
    "pip-tools",
    "pipenv",
    "poetry",
    "pre-commit",
    "pylint",
    "pylsp",
    "pyright",
    "python-lsp",
    "ruff",
    "sphinx",
    "tox",
    "twine",
    "types",
    "uv",
];

#[derive(Debug, Clone, Default)]
pub struct Wanted {
    pub required: Vec<Requirement>,
    /// Given up where they stand in the way.
    pub welcome: Vec<Requirement>,
    pub constraints: Vec<Requirement>,
    /// Tried first wherever there is a choice.
    pub preferred: BTreeMap<String, BTreeSet<Version>>,
    /// Preferences that hold until they are shown to fail. Without wheels a mere preference would be passed over.
    pub pins: BTreeMap<String, Version>,
    /// Never installed, whoever asks.
    pub excluded: BTreeSet<String>,
    /// Those that the repository takes from an address, at a version that nothing tells.
    pub unobtainable: BTreeSet<String>,
    /// Whether the repository's exact versions win over what other packages demand.
    pub insists: bool,
    /// A date. What was published since is passed over.
    pub before: Option<String>,
    /// They replace whatever else is asked of their packages.
    pub overrides: Vec<Requirement>,
    /// The packages that must not come from the public index, with the host that the repository names.
    pub own_indexes: BTreeMap<String, String>,
    /// The repository's own, by their files' names.
    pub wheels: BTreeMap<String, Bytes>,
}

impl Wanted {
    pub fn new(
        declared: &Dependencies,
        in_event: &BTreeMap<String, String>,
        in_image: &BTreeMap<String, String>,
    ) -> Self {
        let parsed = |(name, version): (&String, &String)| {
            Some((normalized(name)?, parse_version(version)?))
        };
        let in_event: BTreeMap<_, _> = in_event
            .iter()
            .filter_map(parsed)
            .take(MAX_EVENT_PACKAGES)
            .collect();
        let mut wanted = Self {
            preferred: in_event
                .iter()
                .map(|(name, version)| (name.clone(), BTreeSet::from([version.clone()])))
                .collect(),
            excluded: declared
                .provided
                .iter()
                .chain(in_image.keys())
                .chain(&declared.exclusions)
                .cloned()
                .collect(),
            before: declared.published_before.clone(),
            overrides: declared.overrides.clone(),
            own_indexes: declared.own_indexes.clone(),
            wheels: declared.wheels.clone(),
            ..Self::default()
        };
        for (name, versions) in &declared.locked {
            wanted.preferred.insert(
                name.clone(),
                versions
                    .iter()
                    .filter_map(|version| parse_version(version))
                    .collect(),
            );
        }
        for (requirement, role) in &declared.requirements {
            let is_deployed = in_event.contains_key(&requirement.name);
            match role {
                Role::Runtime => wanted.required.push(requirement.clone()),
                Role::Constraint => wanted.constraints.push(Requirement {
                    extras: Vec::new(),
                    ..requirement.clone()
                }),
                Role::Development | Role::Optional if is_tool(&requirement.name) => {}
                Role::Optional if !is_deployed => {}
                Role::Development | Role::Optional => wanted.welcome.push(requirement.clone()),
            }
        }
        if declared.files.is_empty() && in_image.is_empty() {
            wanted.welcome.extend(
                in_event
                    .keys()
                    .filter(|name| !is_tool(name))
                    .map(|name| Requirement::named(name)),
            );
        }
        wanted.required.push(Requirement::named("pytest"));
        wanted.replace_addresses();
        wanted.pin_preferences(declared);
        wanted
    }

    pub fn requires(&self, name: &str) -> bool {
        self.required
            .iter()
            .any(|requirement| requirement.name == name)
    }

    pub fn wanted(&self) -> impl Iterator<Item = &Requirement> {
        self.required
            .iter()
            .chain(&self.welcome)
            .filter(|requirement| !self.excluded.contains(&requirement.name))
    }

    /// Whether the repository's own ranges admit this version.
    pub fn allows(&self, name: &str, version: &Version) -> bool {
        let asked = self.wanted().filter(|_| !self.is_overridden(name));
        let mut ranges = asked
            .chain(&self.overrides)
            .chain(&self.constraints)
            .filter(|requirement| requirement.name == name);
        ranges.all(|requirement| requirement.versions.contains(version))
    }

    fn is_overridden(&self, name: &str) -> bool {
        self.overrides.iter().any(|it| it.name == name)
    }

    /// The files that uv reads, by the names that [`super::uv::Uv`] passes them under.
    pub fn files(&self) -> [(&'static str, String); 4] {
        let preferred = self
            .preferred
            .iter()
            .flat_map(|(name, all)| all.iter().map(move |one| format!("{name}=={one}")));
        let pins = self
            .pins
            .iter()
            .map(|(name, version)| format!("{name}=={version}"));
        let exact = self
            .required
            .iter()
            .filter(|wanted| self.insists && wanted.pin().is_some());
        let exact = exact
            .filter(|wanted| !self.is_overridden(&wanted.name))
            .chain(&self.overrides)
            .filter(|wanted| !self.excluded.contains(&wanted.name))
            .map(ToString::to_string);
        let excluded = self
            .excluded
            .iter()
            .map(|name| format!("{name} ; sys_platform == 'never'"));
        [
            (
                "requirements.in",
                lines(self.wanted().map(ToString::to_string)),
            ),
            (
                "constraints.txt",
                lines(self.constraints.iter().map(ToString::to_string).chain(pins)),
            ),
            ("overrides.txt", lines(excluded.chain(exact))),
            ("resolved.txt", lines(preferred)),
        ]
    }

    /// A text that differs whenever the outcome could.
    pub fn fingerprint(&self) -> String {
        let required: BTreeSet<_> = self.required.iter().map(ToString::to_string).collect();
        let own = self
            .own_indexes
            .iter()
            .map(|(name, host)| format!(" {name}@{host}"));
        let sources: String = own.chain(self.wheels.values().map(sha256)).collect();
        format!(
            "{:?} {required:?} {:?}{}{sources}",
            self.files(),
            self.unobtainable,
            self.before.as_deref().unwrap_or_default()
        )
    }

    /// An address is never fetched. The index's release of the version that was deployed is the nearest thing.
    fn replace_addresses(&mut self) {
        for requirement in self
            .required
            .iter_mut()
            .chain(&mut self.welcome)
            .filter(|wanted| wanted.from_url)
        {
            match self
                .preferred
                .get(&requirement.name)
                .and_then(BTreeSet::last)
            {
                Some(version) => {
                    requirement.versions = VersionSpecifier::equals_version(version.clone()).into()
                }
                None if self.excluded.insert(requirement.name.clone()) => {
                    self.unobtainable.insert(requirement.name.clone());
                }
                None => {}
            }
        }
    }

    fn pin_preferences(&mut self, declared: &Dependencies) {
        let names = self
            .wanted()
            .map(|requirement| &requirement.name)
            .chain(declared.locked.keys());
        let pins = names.filter_map(|name| {
            let version = self
                .preferred
                .get(name)
                .filter(|versions| versions.len() == 1)?
                .first()?;
            self.allows(name, version)
                .then(|| (name.clone(), version.clone()))
        });
        self.pins = pins.collect();
    }
}

/// A local part, as in `2.1+cpu`, names a build that an index seldom has.
fn parse_version(text: &str) -> Option<Version> {
    (text.len() <= 64 && text.is_ascii())
        .then(|| text.parse().ok())
        .flatten()
        .map(Version::without_local)
}

fn is_tool(name: &str) -> bool {
    TOOLS.iter().any(|tool| {
        name.strip_prefix(tool)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    })
}

fn lines(items: impl Iterator<Item = String>) -> String {
    items
        .collect::<BTreeSet<_>>()
        .iter()
        .fold(String::new(), |mut text, item| {
            let _ = writeln!(text, "{item}");
            text
        })
}
