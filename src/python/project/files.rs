//! Paths and text in a snapshot. No path can lead out of it.

use std::ops::Bound;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::ProjectError;
use crate::repository::{FileKind, Snapshot};

/// A lock file of a large project has a few megabytes.
const MAX_BYTES: usize = 16 << 20;
const MAX_LINKS: usize = 8;
const NOT_OWN_CODE: [&str; 6] = [
    "node_modules",
    "site-packages",
    "venv",
    ".venv",
    ".tox",
    "third_party",
];

/// The text of a file, if there is one.
pub fn text(snapshot: &Snapshot, path: &str) -> Result<Option<String>, ProjectError> {
    let Some(bytes) = content(snapshot, path) else {
        return Ok(None);
    };
    if bytes.len() > MAX_BYTES {
        return Err(ProjectError::new(
            path,
            format!("is larger than {} MB", MAX_BYTES >> 20),
        ));
    }
    Ok(Some(decode(bytes)))
}

/// For files that only give hints: empty where there is none.
pub fn text_or_empty(snapshot: &Snapshot, path: &str) -> String {
    text(snapshot, path).ok().flatten().unwrap_or_default()
}

pub fn toml(snapshot: &Snapshot, path: &str) -> Result<Option<toml::Value>, ProjectError> {
    text(snapshot, path)?
        .map(|text| parse_toml(path, &text).map(toml::Value::Table))
        .transpose()
}

pub fn parse_toml<T: serde::de::DeserializeOwned>(
    path: &str,
    text: &str,
) -> Result<T, ProjectError> {
    toml::from_str(text).map_err(|error| {
        let before = error
            .span()
            .and_then(|span| text.get(..span.start))
            .unwrap_or_default();
        ProjectError::new(
            path,
            format!(
                "is not valid at line {}: {}",
                before.matches('\n').count() + 1,
                error.message()
            ),
        )
    })
}

/// The value under a dotted key such as `tool.poetry.name`.
pub fn at<'a>(document: &'a toml::Value, key: &str) -> Option<&'a toml::Value> {
    key.split('.')
        .try_fold(document, |value, part| value.get(part))
}

/// A string, or the strings of an array.
pub fn strings(value: Option<&toml::Value>) -> Vec<&str> {
    match value {
        Some(toml::Value::Array(items)) => items.iter().filter_map(toml::Value::as_str).collect(),
        other => other.and_then(toml::Value::as_str).into_iter().collect(),
    }
}

pub fn entries(value: Option<&toml::Value>) -> impl Iterator<Item = (&String, &toml::Value)> {
    value.and_then(toml::Value::as_table).into_iter().flatten()
}

pub fn items(value: Option<&toml::Value>) -> impl Iterator<Item = &toml::Value> {
    value.and_then(toml::Value::as_array).into_iter().flatten()
}

/// Names and versions are ASCII, so a wrong guess at a legacy code page garbles only comments.
fn decode(bytes: &[u8]) -> String {
    let encoding = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, _)), _) => encoding,
        (None, [0, _, ..]) => UTF_16BE,
        (None, [_, 0, ..]) => UTF_16LE,
        (None, _) if std::str::from_utf8(bytes).is_ok() => UTF_8,
        (None, _) => WINDOWS_1252,
    };
    encoding
        .decode(bytes)
        .0
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

fn content<'a>(snapshot: &'a Snapshot, path: &str) -> Option<&'a [u8]> {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        let file = snapshot.files.get(&path)?;
        if file.kind != FileKind::Link {
            return Some(&file.content);
        }
        path = resolve(parent_of(&path), std::str::from_utf8(&file.content).ok()?)?;
    }
    None
}

/// Follows a path as a person wrote it. `None` if it is absolute or leaves the repository.
pub fn resolve(folder: &str, written: &str) -> Option<String> {
    if written.starts_with(['/', '\\', '~']) || written.contains(':') {
        return None;
    }
    let mut parts: Vec<&str> = folder.split('/').filter(|part| !part.is_empty()).collect();
    for part in written.split(['/', '\\']) {
        match part {
            "" | "." => {}
            ".." => drop(parts.pop()?),
            part => parts.push(part),
        }
    }
    Some(parts.join("/"))
}

pub fn join(folder: &str, name: &str) -> String {
    if folder.is_empty() {
        name.to_owned()
    } else {
        format!("{folder}/{name}")
    }
}

pub fn parent_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

pub fn name_of(path: &str) -> &str {
    path.rsplit_once('/').map_or(path, |(_, name)| name)
}

/// The folder itself, then each one above it, up to the repository's root.
pub fn upward(folder: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(folder), |folder| {
        (!folder.is_empty()).then(|| parent_of(folder))
    })
}

pub fn has(snapshot: &Snapshot, folder: &str, name: &str) -> bool {
    snapshot.files.contains_key(&join(folder, name))
}

/// Every file in or below a folder.
pub fn under<'a>(snapshot: &'a Snapshot, folder: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    let prefix = join(folder, "");
    let paths = snapshot
        .files
        .range::<str, _>((Bound::Included(prefix.as_str()), Bound::Unbounded));
    paths
        .map(|(path, _)| path.as_str())
        .take_while(move |path| path.starts_with(&prefix))
}

/// The files that stand directly in a folder.
pub fn directly_in<'a>(snapshot: &'a Snapshot, folder: &str) -> Vec<&'a str> {
    let prefix = join(folder, "");
    let (mut found, mut from) = (Vec::new(), prefix.clone());
    while let Some((path, _)) = snapshot
        .files
        .range::<str, _>((Bound::Included(from.as_str()), Bound::Unbounded))
        .next()
        && let Some(rest) = path.strip_prefix(&prefix)
    {
        from = match rest.split_once('/') {
            // `0` follows `/`, so this steps over the whole subfolder.
            Some((subfolder, _)) => format!("{prefix}{subfolder}0"),
            None => {
                found.push(path.as_str());
                format!("{path}\0")
            }
        };
    }
    found
}

/// The Python files in or below a folder, without those of checked-in environments.
pub fn sources<'a>(
    snapshot: &'a Snapshot,
    folder: &str,
) -> impl Iterator<Item = &'a str> + use<'a> {
    under(snapshot, folder).filter(|path| path.ends_with(".py") && is_own(path))
}

pub fn is_own(path: &str) -> bool {
    !path.split('/').any(|part| NOT_OWN_CODE.contains(&part))
}

/// Whether `import dotted` finds something with this folder on `sys.path`.
pub fn has_module(snapshot: &Snapshot, folder: &str, dotted: &str) -> bool {
    let path = join(folder, &dotted.replace('.', "/"));
    snapshot.files.contains_key(&format!("{path}.py")) || sources(snapshot, &path).next().is_some()
}
