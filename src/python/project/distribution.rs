//! The metadata that an editable install would give one of the repository's own projects.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::LazyLock;

use regex::Regex;

use super::files::{self, join};
use crate::repository::Snapshot;

const VERSION_FILES: [&str; 5] = [
    "__init__.py",
    "_version.py",
    "__version__.py",
    "__about__.py",
    "version.py",
];

static VERSION: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"(?m)^(?:__version__|VERSION)\b[^=\n]*=\s*["']([^"']+)["']"#).expect("valid")
});

/// Each name's `module:object`, by group.
pub type EntryPoints = BTreeMap<String, BTreeMap<String, String>>;

#[derive(Debug, Clone, Default)]
pub struct Distribution {
    /// `None` where only a build could tell.
    pub version: Option<String>,
    pub entry_points: EntryPoints,
}

impl Distribution {
    /// As `entry_points.txt` has them.
    pub fn entry_points_text(&self) -> String {
        let mut text = String::new();
        for (group, entries) in &self.entry_points {
            let _ = writeln!(text, "[{group}]");
            for (name, target) in entries {
                let _ = writeln!(text, "{name} = {target}");
            }
        }
        text
    }
}

/// Adds the lines of the form `name = module:object`, and passes over others.
pub fn add_entry_points<'a>(
    all: &mut EntryPoints,
    group: &str,
    lines: impl IntoIterator<Item = &'a str>,
) {
    let is_plain = |text: &str| {
        !text.is_empty()
            && text
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "._-:".contains(c))
    };
    for (name, target) in lines.into_iter().filter_map(|line| line.split_once('=')) {
        let (name, target) = (
            name.trim(),
            target
                .split('[')
                .next()
                .unwrap_or_default()
                .replace(' ', ""),
        );
        if is_plain(group) && is_plain(name) && is_plain(&target) {
            all.entry(group.to_owned())
                .or_default()
                .insert(name.to_owned(), target);
        }
    }
}

/// The version that the package of this distribution states in its source.
pub fn stated_version(snapshot: &Snapshot, folder: &str, name: &str) -> Option<String> {
    let whole = name.replace('-', "_");
    let packages = [whole.as_str()].into_iter().chain(whole.split('_'));
    let folders =
        packages.flat_map(|package| [join(folder, package), join(&join(folder, "src"), package)]);
    let mut paths = folders.flat_map(|folder| VERSION_FILES.map(|file| join(&folder, file)));
    paths.find_map(|path| {
        Some(VERSION.captures(&files::text_or_empty(snapshot, &path))?[1].to_owned())
    })
}
