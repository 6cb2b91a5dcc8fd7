//! Which Python a project says that it runs on.

use std::sync::LazyLock;

use pep440_rs::Version;
use regex::Regex;
use serde::Serialize;

use super::dependencies::Dependencies;
use super::files::{self, join, name_of};
use super::requirement::parse_versions;
use crate::repository::Snapshot;

static VERSION: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^[^0-9]*3\.([0-9]{1,2})(?:[^0-9]|$)").expect("valid"));
static IN_DOCKERFILE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"(?im-u)^\s*(?:FROM\s[ -~]*python[:-]?|ARG\s+PYTHON\w*=["']?)(3\.[0-9]+)"#)
        .expect("valid")
});

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct PythonVersion {
    /// As it is shown, such as `3.12` or `>=3.10`.
    pub version: String,
    /// The file that says so.
    pub source: String,
    /// The minor versions of Python 3 that it allows, in rising order.
    #[serde(skip)]
    pub minors: Vec<u8>,
    /// Set in `crashcase.toml`, which outranks the event.
    #[serde(skip)]
    pub is_override: bool,
}

impl PythonVersion {
    fn exact(minor: u8, source: &str) -> Self {
        Self {
            version: format!("3.{minor}"),
            source: source.to_owned(),
            minors: vec![minor],
            is_override: false,
        }
    }

    pub(super) fn overridden(minor: u8, source: &str) -> Self {
        Self {
            is_override: true,
            ..Self::exact(minor, source)
        }
    }
}

/// The 11 of `3.11.7` or `python-3.11`.
pub fn minor_of(text: &str) -> Option<u8> {
    VERSION.captures(text.trim())?[1].parse().ok()
}

/// What the nearest folder pins, or else the range in the project's manifest.
pub(super) fn declared(
    snapshot: &Snapshot,
    home: &str,
    dependencies: &Dependencies,
) -> Option<PythonVersion> {
    let range = dependencies
        .requires_python
        .as_ref()
        .and_then(|(range, source)| {
            let versions = parse_versions(range).filter(|versions| !versions.is_empty())?;
            let allows = |minor: u8| {
                (0..30).any(|patch| versions.contains(&Version::new([3, u64::from(minor), patch])))
            };
            let minors = (0..30).filter(|minor| allows(*minor)).collect();
            Some(PythonVersion {
                version: versions.to_string(),
                source: source.clone(),
                minors,
                is_override: false,
            })
        });
    let fits = |pinned: &PythonVersion| {
        range
            .as_ref()
            .is_none_or(|range| range.minors.contains(&pinned.minors[0]))
    };
    files::upward(home)
        .find_map(|folder| pinned_in(snapshot, folder).filter(fits))
        .or(range)
}

fn pinned_in(snapshot: &Snapshot, folder: &str) -> Option<PythonVersion> {
    let in_dockerfiles = files::directly_in(snapshot, folder)
        .into_iter()
        .filter(|path| name_of(path).contains("Dockerfile"));
    let deployed = in_dockerfiles.filter_map(|path| {
        let minor = minor_of(&IN_DOCKERFILE.captures(&files::text_or_empty(snapshot, path))?[1])?;
        Some(PythonVersion::exact(minor, path))
    });
    let local = [
        ("runtime.txt", ""),
        (".python-version", ""),
        (".tool-versions", "python "),
    ]
    .into_iter()
    .filter_map(|(name, start)| {
        let path = join(folder, name);
        let text = files::text_or_empty(snapshot, &path);
        let minor = text
            .lines()
            .filter(|line| line.starts_with(start) && !line.starts_with('#'))
            .find_map(minor_of)?;
        Some(PythonVersion::exact(minor, &path))
    });
    deployed.chain(local).next()
}
