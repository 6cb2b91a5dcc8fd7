//! Loads a commit's files with one `ls-tree` and one `cat-file`. Unlike a checkout or an archive, these apply no
//! filters and no attributes.

use std::collections::{BTreeMap, HashMap, HashSet};

use bytes::Bytes;

use super::git::Git;
use super::{File, FileKind, RepositoryError, Snapshot};

const MAX_FILES: usize = 200_000;
pub const MAX_TOTAL_BYTES: u64 = 1024 * 1024 * 1024;
/// Larger files are left out: they are data or media, never code.
pub const MAX_FILE_BYTES: u64 = 20 * 1024 * 1024;

/// Each submodule's path and commit.
pub type Gitlinks = Vec<(String, String)>;

struct Entry<'a> {
    path: &'a str,
    kind: FileKind,
    blob: &'a str,
    /// Absent where a partial clone lacks the blob.
    size: Option<u64>,
}

/// Remembers blobs, so that a second commit costs only what differs from the first.
#[derive(Default)]
pub struct Reader {
    blobs: HashMap<String, Bytes>,
}

impl Reader {
    pub async fn snapshot(
        &mut self,
        git: &Git,
        commit: &str,
    ) -> Result<(Snapshot, Gitlinks), RepositoryError> {
        let tree = git
            .resolve(&[format!("{commit}^{{tree}}")])
            .await?
            .pop()
            .flatten();
        let tree = tree.ok_or_else(|| RepositoryError::MissingContent(commit.to_owned()))?;
        let listing = git
            .run(&["ls-tree", "-r", "-z", "--long", "--full-tree", &tree], "")
            .await?;
        let mut entries: Vec<_> = listing
            .split(|byte| *byte == 0)
            .filter_map(parse_entry)
            .collect();
        entries.retain(|entry| {
            let fits = entry.size.is_none_or(|size| size <= MAX_FILE_BYTES);
            if !fits {
                tracing::warn!(path = ?entry.path, limit_bytes = MAX_FILE_BYTES, "left out a file over the size limit");
            }
            fits
        });
        if entries.len() > MAX_FILES {
            return Err(RepositoryError::TooLarge(format!("{MAX_FILES} files")));
        }
        if entries.iter().filter_map(|entry| entry.size).sum::<u64>() > MAX_TOTAL_BYTES {
            return Err(RepositoryError::TooLarge(format!(
                "{} MB of files",
                MAX_TOTAL_BYTES >> 20
            )));
        }

        self.load(git, &entries).await?;
        let mut files = BTreeMap::new();
        for Entry {
            path, kind, blob, ..
        } in entries
        {
            let content = self
                .blobs
                .get(blob)
                .ok_or_else(|| RepositoryError::MissingContent(path.to_owned()))?;
            files.insert(
                path.to_owned(),
                File {
                    kind,
                    content: content.clone(),
                },
            );
        }
        let gitlinks = listing
            .split(|byte| *byte == 0)
            .filter_map(parse_gitlink)
            .collect();
        Ok((
            Snapshot {
                commit: commit.to_owned(),
                tree,
                files,
                ..Snapshot::default()
            },
            gitlinks,
        ))
    }

    async fn load(&mut self, git: &Git, entries: &[Entry<'_>]) -> Result<(), RepositoryError> {
        let mut asked = HashSet::new();
        let wanted = entries
            .iter()
            .filter(|entry| !self.blobs.contains_key(entry.blob) && asked.insert(entry.blob));
        let input: String = wanted.flat_map(|entry| [entry.blob, "\n"]).collect();
        let mut output = Bytes::from(
            git.run(&["cat-file", "--batch", "--buffer"], &input)
                .await?,
        );
        while let Some(end) = output.iter().position(|byte| *byte == b'\n') {
            let header = output.split_to(end + 1);
            let header = String::from_utf8_lossy(&header);
            // Each is `ID blob SIZE`, the content and a newline; or `ID missing` alone.
            if let [blob, _, size] = header.split_whitespace().collect::<Vec<_>>()[..]
                && let Some(size) = size
                    .parse::<usize>()
                    .ok()
                    .filter(|size| *size < output.len())
            {
                self.blobs
                    .insert(blob.to_owned(), output.split_to(size + 1).slice(..size));
            }
        }
        Ok(())
    }
}

/// Skips submodules, names that are not UTF-8, and paths that git itself would refuse to check out.
fn parse_entry(line: &[u8]) -> Option<Entry<'_>> {
    let (fields, path) = str::from_utf8(line).ok()?.split_once('\t')?;
    let [mode, "blob", blob, size] = fields.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    if !is_ordinary(path) {
        return None;
    }
    let kind = match mode {
        "120000" => FileKind::Link,
        "100755" => FileKind::Executable,
        _ => FileKind::Plain,
    };
    Some(Entry {
        path,
        kind,
        blob,
        size: size.parse().ok(),
    })
}

fn parse_gitlink(line: &[u8]) -> Option<(String, String)> {
    let (fields, path) = str::from_utf8(line).ok()?.split_once('\t')?;
    let [_, "commit", commit, _] = fields.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    is_ordinary(path).then(|| (path.to_owned(), commit.to_owned()))
}

fn is_ordinary(path: &str) -> bool {
    !path
        .split('/')
        .any(|part| matches!(part, "" | "." | "..") || part.eq_ignore_ascii_case(".git"))
}

pub fn fit_together(outer: &Snapshot, inner: &Snapshot) -> bool {
    let files = || outer.files.values().chain(inner.files.values());
    files().count() <= MAX_FILES
        && files().map(|file| file.content.len() as u64).sum::<u64>() <= MAX_TOTAL_BYTES
}
