//! Lock files: which version of each package. Their addresses and hashes are not used.

use super::dependencies::Role;
use super::files::{self, items, strings};
use super::{ProjectError, Requirement};

pub const FILES: [&str; 5] = [
    "uv.lock",
    "poetry.lock",
    "pdm.lock",
    "pylock.toml",
    "Pipfile.lock",
];

#[derive(Debug)]
pub struct Locked {
    /// With no range: the version is a preference, as it may be meant for another platform.
    pub requirement: Requirement,
    pub version: String,
    /// For a lock file that has no manifest beside it.
    pub role: Role,
}

pub fn read(path: &str, text: &str) -> Result<Vec<Locked>, ProjectError> {
    if files::name_of(path) == "Pipfile.lock" {
        pipenv(path, text)
    } else {
        tables(path, text)
    }
}

fn tables(path: &str, text: &str) -> Result<Vec<Locked>, ProjectError> {
    let document = toml::Value::Table(files::parse_toml(path, text)?);
    let packages =
        items(document.get("package").or(document.get("packages"))).filter_map(|package| {
            let source = package.get("source");
            let is_local = ["editable", "virtual", "directory"].iter().any(|kind| {
                source.is_some_and(|source| {
                    source.get(kind).is_some() || strings(source.get("type")) == [*kind]
                })
            });
            let text = |key| package.get(key).and_then(toml::Value::as_str);
            locked(
                text("name")?,
                text("version")?,
                text("marker").or(text("markers")),
                Role::Development,
            )
            .filter(|_| !is_local)
        });
    Ok(packages.collect())
}

fn pipenv(path: &str, text: &str) -> Result<Vec<Locked>, ProjectError> {
    let document: serde_json::Value = serde_json::from_str(text)
        .map_err(|error| ProjectError::new(path, format!("is not valid JSON: {error}")))?;
    let mut packages = Vec::new();
    for (section, role) in [("default", Role::Runtime), ("develop", Role::Development)] {
        packages.extend(
            document[section]
                .as_object()
                .into_iter()
                .flatten()
                .filter_map(|(name, entry)| {
                    locked(
                        name,
                        entry["version"].as_str()?.trim_start_matches('='),
                        entry["markers"].as_str(),
                        role,
                    )
                }),
        );
    }
    Ok(packages)
}

fn locked(name: &str, version: &str, marker: Option<&str>, role: Role) -> Option<Locked> {
    let version = version.parse::<pep440_rs::Version>().ok()?.to_string();
    let name = super::normalized(name)?;
    let marked = marker.and_then(|marker| format!("{name} ; {marker}").parse().ok());
    Some(Locked {
        requirement: marked.unwrap_or_else(|| Requirement::named(&name)),
        version,
        role,
    })
}
