//! The files of one commit, in memory.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{Border, Gap};
use crate::support::digest::sha256;

const MOST_LINKS: usize = 40;

#[derive(Debug, Clone, Default)]
pub struct Snapshot {
    pub commit: String,
    /// The git tree's id, which names the content.
    pub tree: String,
    /// By path from the repository's root, with `/` between its parts.
    pub files: BTreeMap<String, File>,
    /// By path: the submodules, and what had to be left out.
    pub borders: BTreeMap<String, Border>,
}

#[derive(Debug, Clone)]
pub struct File {
    pub kind: FileKind,
    /// For a link, its target.
    pub content: Bytes,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileKind {
    Plain,
    Executable,
    Link,
}

impl Snapshot {
    /// The bytes of a file that is not a link.
    pub fn read(&self, path: &str) -> Option<&[u8]> {
        self.files
            .get(path)
            .filter(|file| file.kind != FileKind::Link)
            .map(|file| &file.content[..])
    }

    /// Each file's path and bytes.
    pub fn contents(&self) -> impl Iterator<Item = (&str, &Bytes)> {
        self.files
            .iter()
            .map(|(path, file)| (path.as_str(), &file.content))
    }

    pub fn with_empty_files(&self, paths: &[String]) -> Self {
        let mut snapshot = Self {
            tree: sha256(format!("{} {paths:?}", self.tree)),
            ..self.clone()
        };
        for path in paths {
            snapshot.files.entry(path.clone()).or_insert(File {
                kind: FileKind::Plain,
                content: Bytes::new(),
            });
        }
        snapshot
    }

    pub fn gaps(&self) -> impl Iterator<Item = (&str, &Gap)> {
        self.borders
            .iter()
            .filter_map(|(path, border)| match border {
                Border::Gap(gap) => Some((path.as_str(), gap)),
                Border::Submodule => None,
            })
    }

    /// The path with every link on it followed. Absent where that leaves the repository, or never ends.
    pub fn real_path(&self, path: &str) -> Option<String> {
        let mut ahead: Vec<&str> = path.rsplit('/').collect();
        let (mut behind, mut links) = (Vec::new(), 0);
        while let Some(part) = ahead.pop() {
            match part {
                "" | "." => continue,
                ".." => drop(behind.pop()?),
                name => behind.push(name),
            }
            if let Some(link) = self
                .files
                .get(&behind.join("/"))
                .filter(|file| file.kind == FileKind::Link)
            {
                links += 1;
                let target = str::from_utf8(&link.content)
                    .ok()
                    .filter(|it| !it.starts_with('/') && links <= MOST_LINKS)?;
                behind.pop();
                ahead.extend(target.rsplit('/'));
            }
        }
        Some(behind.join("/"))
    }

    /// Where a commit can add a file that is meant for `folder`: behind its links, or else beside what is in the way.
    pub fn folder_for_new_file(&self, folder: &str) -> String {
        let real = self.real_path(folder).unwrap_or_else(|| folder.to_owned());
        let ends = real
            .match_indices('/')
            .map(|(end, _)| end)
            .chain([real.len()]);
        let is_taken =
            |path: &&str| self.files.contains_key(*path) || self.borders.contains_key(*path);
        match ends.map(|end| &real[..end]).find(is_taken) {
            Some(taken) => {
                let mut names =
                    (1..).map(|count| format!("{taken}{}", "_regression".repeat(count)));
                names
                    .find(|name| !is_taken(&name.as_str()))
                    .unwrap_or_default()
            }
            None => real,
        }
    }
}
