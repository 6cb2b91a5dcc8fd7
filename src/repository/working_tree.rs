//! Uncommitted changes, as a commit in a temporary object store. The repository itself is not written to.
//!
//! `git status` and `git add` run the filters that a repository names, so the files are read and compared here.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::tree::{MAX_FILE_BYTES, MAX_TOTAL_BYTES, Reader};
use super::{File, FileKind, Repository, RepositoryError};

/// Other new files count once they are added, so that no log, dump or `.env` is taken by accident.
const NEW_FILE_ENDINGS: [&str; 6] = [".py", ".toml", ".cfg", ".ini", ".lock", ".python-version"];
pub const LFS_POINTER: &[u8] = b"version https://git-lfs.";
/// A test that an earlier run applied must not change this one's result.
const OWN_TEST_MARK: &[u8] = b"# Written by crashcase";

/// The code as it stands on disk.
pub struct WorkingTree {
    /// Knows `commit` for as long as it lives.
    pub repository: Repository,
    /// `HEAD`'s where nothing has changed. The same changes give the same id.
    pub commit: String,
    pub changed: Vec<String>,
}

impl Repository {
    pub async fn working_tree(&self) -> Result<WorkingTree, RepositoryError> {
        let head = self.commit("HEAD").await?;
        let changes = match &self.root {
            Some(root) => self.changes(root, &head).await?,
            None => Vec::new(),
        };
        if changes.is_empty() {
            return Ok(WorkingTree {
                repository: self.clone(),
                commit: head,
                changed: Vec::new(),
            });
        }
        let mut stream = format!(
            "commit refs/crashcase/scratch\nmark :1\ncommitter crashcase <crashcase@localhost> 0 +0000\n\
             data 20\nUncommitted changes\nfrom {head}\n"
        )
        .into_bytes();
        for (path, file) in &changes {
            let path = path
                .replace('\\', r"\\")
                .replace('"', "\\\"")
                .replace('\n', r"\n");
            let Some(File { kind, content }) = file else {
                stream.extend(format!("D \"{path}\"\n").bytes());
                continue;
            };
            let mode = match kind {
                FileKind::Plain => "100644",
                FileKind::Executable => "100755",
                FileKind::Link => "120000",
            };
            stream.extend(format!("M {mode} inline \"{path}\"\ndata {}\n", content.len()).bytes());
            stream.extend_from_slice(content);
            stream.push(b'\n');
        }
        // A branch that is reset to nothing is never written.
        stream.extend(b"\nget-mark :1\nreset refs/crashcase/scratch\n\ndone\n");
        let git = self.git.with_scratch_objects().await?;
        let commit = git
            .run(&["fast-import", "--quiet", "--done"], stream)
            .await?;
        Ok(WorkingTree {
            repository: Self {
                git,
                ..self.clone()
            },
            commit: String::from_utf8_lossy(&commit).trim().to_owned(),
            changed: changes.into_iter().map(|(path, _)| path).collect(),
        })
    }

    /// Each path that differs from the commit, with no file where it was deleted.
    async fn changes(
        &self,
        root: &Path,
        head: &str,
    ) -> Result<Vec<(String, Option<File>)>, RepositoryError> {
        let mut committed = Reader::default().snapshot(&self.git, head).await?.0.files;
        let listing = self.git.list_files(root).await?;
        let entries = listing
            .split(|byte| *byte == 0)
            .filter_map(|entry| str::from_utf8(entry).ok()?.split_once(' '));
        let mut entries: Vec<_> = entries.collect();
        entries.dedup();
        let (mut changes, mut bytes) = (Vec::new(), 0);
        for (tag, path) in entries {
            let before = committed.remove(path);
            // `S` is outside a sparse checkout, and `?` is not in the index.
            if tag == "S" || (tag == "?" && before.is_none() && !is_new_code(path)) {
                continue;
            }
            let now = read(&root.join(path))
                .map_err(|error| RepositoryError::Unreadable(path.to_owned(), error))?;
            let is_own_test =
                |file: &File| memchr::memmem::find(&file.content, OWN_TEST_MARK).is_some();
            let is_changed = match (&before, &now) {
                (Some(before), Some(now)) => !is_same(before, now),
                (None, Some(now)) => !is_own_test(now),
                (Some(before), None) => !before.content.starts_with(LFS_POINTER),
                (None, None) => false,
            };
            if is_changed {
                bytes += now.as_ref().map_or(0, |file| file.content.len() as u64);
                changes.push((path.to_owned(), now));
            }
            if bytes > MAX_TOTAL_BYTES {
                return Err(RepositoryError::TooLarge(format!(
                    "{} MB of changed files",
                    MAX_TOTAL_BYTES >> 20
                )));
            }
        }
        changes.extend(
            committed
                .into_keys()
                .filter(|path| !root.join(path).exists())
                .map(|path| (path, None)),
        );
        // Deletions go first, since a folder may have taken a file's place.
        changes.sort_by(|a, b| (a.1.is_some(), &a.0).cmp(&(b.1.is_some(), &b.0)));
        Ok(changes)
    }
}

fn is_new_code(path: &str) -> bool {
    let is_installed = path
        .split('/')
        .any(|part| matches!(part, "site-packages" | "node_modules" | ".venv" | "venv"));
    let is_requirements = path.contains("requirements") && path.ends_with(".txt");
    !is_installed
        && (is_requirements || NEW_FILE_ENDINGS.iter().any(|ending| path.ends_with(ending)))
}

/// A checkout may have changed line endings and modes, and fetched what a pointer stands for.
fn is_same(committed: &File, on_disk: &File) -> bool {
    let without_returns = |file: &File| {
        file.content
            .clone()
            .into_iter()
            .filter(|byte| *byte != b'\r')
    };
    committed.content == on_disk.content
        || committed.content.starts_with(LFS_POINTER)
        || without_returns(committed).eq(without_returns(on_disk))
}

/// Absent for what a commit would not hold either.
fn read(path: &Path) -> std::io::Result<Option<File>> {
    let facts = match fs::symlink_metadata(path) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(None);
        }
        other => other?,
    };
    if facts.is_symlink() {
        let target = fs::read_link(path)?.into_os_string().into_vec();
        return Ok(Some(File {
            kind: FileKind::Link,
            content: target.into(),
        }));
    }
    if !facts.is_file() || facts.len() > MAX_FILE_BYTES {
        return Ok(None);
    }
    let kind = if facts.permissions().mode() & 0o100 == 0 {
        FileKind::Plain
    } else {
        FileKind::Executable
    };
    Ok(Some(File {
        kind,
        content: fs::read(path)?.into(),
    }))
}
