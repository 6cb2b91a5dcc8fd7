//! `tool.uv`: where a package comes from that the usual tables only name, and what overrides or excludes one.

use std::collections::BTreeMap;

use toml::Value;
use url::Url;

use super::dependencies::{Dependencies, Manifest, Role};
use super::files::{self, at, entries, items};
use super::requirement::{Requirement, normalized};
use crate::repository::Snapshot;
use crate::support::text::printable;

/// Indexes that anyone can read, whose packages are PyPI's too.
const PUBLIC_HOSTS: [&str; 5] = [
    "pypi.org",
    "pypi.python.org",
    "download.pytorch.org",
    "pypi.nvidia.com",
    "www.piwheels.org",
];

#[derive(Debug, Clone, PartialEq)]
pub enum Source {
    /// Version control, a URL or an archive.
    Address,
    /// As it is written.
    Wheel(String),
    /// The host of an index that may be private.
    Index(String),
}

/// By normalized name. A folder is left out, since it is one of the repository's own projects.
pub fn read(document: &Value) -> BTreeMap<String, Source> {
    let named = entries(at(document, "tool.uv.sources")).filter_map(|(name, listed)| {
        let choices = listed
            .as_array()
            .map_or(std::slice::from_ref(listed), Vec::as_slice);
        let mut on_linux = choices
            .iter()
            .filter(|choice| !is_for_another_system(choice));
        Some((
            normalized(name)?,
            on_linux.find_map(|choice| source(document, choice))?,
        ))
    });
    named.collect()
}

impl Dependencies {
    /// Gives notes on what is not done as uv would do it.
    pub(super) fn add_uv_tables(
        &mut self,
        snapshot: &Snapshot,
        path: &str,
        manifest: &Manifest,
    ) -> Vec<String> {
        let overrides = manifest
            .overrides
            .iter()
            .filter_map(|line| line.parse::<Requirement>().ok());
        self.overrides.extend(overrides.filter(|it| !it.from_url));
        self.exclusions.extend(
            manifest
                .exclusions
                .iter()
                .filter_map(|name| normalized(name)),
        );
        let mut notes = Vec::new();
        for (name, source) in &manifest.sources {
            match source {
                Source::Address => {}
                Source::Index(host) => {
                    notes.push(format!("`{path}` takes `{name}` from {host}, so it is never taken from the public index"));
                    self.own_indexes.insert(name.clone(), host.clone());
                }
                Source::Wheel(written)
                    if self.add_wheel(snapshot, path, name, written).is_none() =>
                {
                    notes.push(format!(
                        "`{path}`: `{}` is not a wheel in the repository, so `{name}` is left out",
                        printable(written)
                    ));
                    self.exclusions.insert(name.clone());
                }
                Source::Wheel(_) => {}
            }
        }
        notes
    }

    fn add_wheel(
        &mut self,
        snapshot: &Snapshot,
        manifest: &str,
        name: &str,
        written: &str,
    ) -> Option<()> {
        let path = files::resolve(files::parent_of(manifest), written)?;
        let (file, content) = (files::name_of(&path), &snapshot.files.get(&path)?.content);
        let pin = format!("{name}=={}", file.split('-').nth(1)?)
            .parse()
            .ok()?;
        self.requirements.push((pin, Role::Constraint));
        self.wheels.insert(file.to_owned(), content.clone());
        Some(())
    }
}

fn source(document: &Value, table: &Value) -> Option<Source> {
    if let Some(name) = text(table, "index") {
        let index =
            items(at(document, "tool.uv.index")).find(|index| text(index, "name") == Some(name))?;
        let host = Url::parse(text(index, "url")?).ok()?.host_str()?.to_owned();
        return (!PUBLIC_HOSTS.contains(&&*host)).then_some(Source::Index(host));
    }
    match text(table, "path") {
        Some(path) if path.ends_with(".whl") => Some(Source::Wheel(path.to_owned())),
        Some(path) => {
            (path.ends_with(".tar.gz") || path.ends_with(".zip")).then_some(Source::Address)
        }
        None => table
            .get("git")
            .or(table.get("url"))
            .map(|_| Source::Address),
    }
}

fn is_for_another_system(table: &Value) -> bool {
    let marker = text(table, "marker")
        .unwrap_or_default()
        .to_lowercase()
        .replace([' ', '"', '\''], "");
    let is_elsewhere = ["==darwin", "==win", "!=linux"]
        .iter()
        .any(|test| marker.contains(test));
    is_elsewhere && !marker.contains("==linux")
}

fn text<'a>(table: &'a Value, key: &str) -> Option<&'a str> {
    table.get(key)?.as_str()
}
