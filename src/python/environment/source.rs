//! The repository's files as a volume.

use crate::repository::{FileKind, Snapshot};
use crate::sandbox::{Archive, Sandbox, Volume};
use crate::support::digest::sha256;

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
