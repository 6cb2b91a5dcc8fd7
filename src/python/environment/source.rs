//! The repository's files as a volume.

use crate::repository::{FileKind, Snapshot};
use crate::sandbox::{Archive, Sandbox, Volume};
use crate::support::digest::sha256;

const PAGE_BYTES: usize = 4096;
/// What the files that are not Python may take of a container's memory.
const MOST_COPIED_BYTES: usize = 64 << 20;
/// The first limit on memory has this much to spare.
const STEP_MB: usize = 8;

/// The copy in memory that tests may write to.
#[derive(Debug, PartialEq)]
pub struct Copy {
    /// In bytes. A larger file stays read-only, unless it is Python.
    pub largest_file: usize,
    pub memory_mb: u64,
}

impl Copy {
    pub fn of(snapshot: &Snapshot) -> Self {
        let sizes = |is_python: bool| {
            let files = snapshot
                .files
                .iter()
                .filter(move |(path, _)| path.ends_with(".py") == is_python);
            files.map(|(_, file)| file.content.len())
        };
        let mut others: Vec<usize> = sizes(false).collect();
        others.sort_unstable();
        let (mut bytes, mut largest_file) = (0, 0);
        for equal in others.chunk_by(|one, other| one == other) {
            let more = equal.len() * equal[0].next_multiple_of(PAGE_BYTES);
            if bytes + more > MOST_COPIED_BYTES {
                break;
            }
            (bytes, largest_file) = (bytes + more, equal[0]);
        }
        bytes += sizes(true)
            .map(|size| size.next_multiple_of(PAGE_BYTES))
            .sum::<usize>();
        Self {
            largest_file,
            memory_mb: ((bytes >> 20) / STEP_MB * STEP_MB) as u64,
        }
    }
}

pub async fn volume(sandbox: &Sandbox, snapshot: &Snapshot) -> anyhow::Result<Volume> {
    let key = format!("source {}", content_name(snapshot));
    if let Some(volume) = sandbox.find_volume(&key).await? {
        return Ok(volume);
    }
    let files = snapshot.files.clone();
    let archive = tokio::task::spawn_blocking(move || {
        let mut archive = Archive::new()?;
        for (path, file) in files {
            match file.kind {
                FileKind::Link => archive.link(path, &*String::from_utf8_lossy(&file.content))?,
                kind => archive.file(path, &file.content, kind == FileKind::Executable)?,
            }
        }
        anyhow::Ok(archive)
    });
    Ok(sandbox.fill_volume(&key, archive.await??, None).await?)
}

/// Git has already hashed a snapshot that comes from it.
pub fn content_name(snapshot: &Snapshot) -> String {
    if !snapshot.tree.is_empty() {
        return snapshot.tree.clone();
    }
    let entries = snapshot
        .files
        .iter()
        .map(|(path, file)| format!("{:?} {} {path}\0", file.kind, sha256(&file.content)));
    sha256(entries.collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::environment::testing::snapshot;

    #[test]
    fn the_largest_files_are_not_copied_where_they_would_fill_the_memory() {
        let (video, database) = ("v".repeat(60 << 20), "d".repeat(9 << 20));
        let files = [
            ("app.py", "pass"),
            ("intro.mp4", &*video),
            ("db.sqlite3", &*database),
        ];

        assert_eq!(
            Copy::of(&snapshot(&files)),
            Copy {
                largest_file: 9 << 20,
                memory_mb: 8
            }
        );
    }
}
