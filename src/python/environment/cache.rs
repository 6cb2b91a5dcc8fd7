//! What earlier runs found out, in the data folder. Any of it may be deleted between runs.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::config::settings::Settings;
use crate::support::digest::sha256;
use crate::support::lock::{self, Need};

pub struct Cache {
    root: PathBuf,
}

impl Cache {
    pub fn open(settings: &Settings) -> anyhow::Result<Self> {
        let root = settings.create_data_dir()?.join("environments");
        fs::create_dir_all(&root)
            .with_context(|| format!("could not create `{}`", root.display()))?;
        Ok(Self { root })
    }

    pub fn folder(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// An entry that is too old or unreadable counts as missing.
    pub fn get<T: DeserializeOwned>(&self, key: &str, lifetime: Duration) -> Option<T> {
        let path = self.path(key, "json");
        let age = fs::metadata(&path)
            .ok()?
            .modified()
            .ok()?
            .elapsed()
            .unwrap_or_default();
        serde_json::from_slice(&fs::read(path).ok().filter(|_| age < lifetime)?).ok()
    }

    pub fn put(&self, key: &str, value: &impl Serialize) -> anyhow::Result<()> {
        self.write(&self.path(key, "json"), &serde_json::to_vec(value)?)
    }

    /// The file appears whole or not at all.
    pub fn write(&self, path: &Path, content: &[u8]) -> anyhow::Result<()> {
        let write = || {
            let mut file = tempfile::NamedTempFile::new_in(&self.root)?;
            file.write_all(content)?;
            fs::create_dir_all(path.parent().unwrap_or(&self.root))?;
            file.persist(path)?;
            anyhow::Ok(())
        };
        write().with_context(|| format!("could not write `{}`", path.display()))
    }

    pub fn forget(&self, key: &str) {
        if let Err(error) = fs::remove_file(self.path(key, "json")) {
            tracing::debug!(%error, "could not remove a cache entry");
        }
    }

    /// Waits for whoever is making the same thing. This only saves work: making it twice at once is safe too.
    pub async fn turn(&self, key: &str) -> anyhow::Result<File> {
        let path = self.path(key, "lock");
        let file = lock::wait_for(&path, Need::Thrift).await;
        file.with_context(|| format!("could not create `{}`", path.display()))
    }

    /// Removes the entries and built wheels that are older than `age`, and uv's whole cache once it is that old.
    pub fn prune(&self, age: Duration) -> std::io::Result<()> {
        let is_old = |path: &Path| {
            fs::metadata(path)
                .and_then(|file| file.modified())
                .is_ok_and(|time| time.elapsed().is_ok_and(|found| found > age))
        };
        let wheels = fs::read_dir(self.folder("wheels")).into_iter().flatten();
        for entry in fs::read_dir(&self.root)?.chain(wheels) {
            let path = entry?.path();
            match path
                .file_name()
                .and_then(|name| name.to_str())
                .unwrap_or_default()
            {
                "wheels" => {}
                // uv writes this file once, when it makes the cache.
                "uv" if !is_old(&path.join("CACHEDIR.TAG")) => {}
                "uv" => fs::remove_dir_all(path)?,
                // The data folder may be one that the user keeps files in.
                name if !is_old(&path) || !is_ours(name) => {}
                _ if path.is_dir() => fs::remove_dir_all(path)?,
                _ => fs::remove_file(path)?,
            }
        }
        Ok(())
    }

    pub fn downloads(&self) -> Vec<PathBuf> {
        let wheels = fs::read_dir(self.folder("wheels"))
            .into_iter()
            .flatten()
            .flatten();
        let wheels = wheels.filter(|entry| entry.file_name().to_str().is_some_and(is_ours));
        let uv = Some(self.folder("uv")).filter(|uv| uv.join("CACHEDIR.TAG").exists());
        wheels
            .map(|entry| entry.path())
            .filter(|path| path.is_dir())
            .chain(uv)
            .collect()
    }

    fn path(&self, key: &str, extension: &str) -> PathBuf {
        self.root.join(format!("{}.{extension}", sha256(key)))
    }
}

/// Entries are named by a digest, and what an interrupted run left behind as `tempfile` names it.
fn is_ours(name: &str) -> bool {
    let stem = name
        .strip_suffix(".json")
        .or(name.strip_suffix(".lock"))
        .unwrap_or(name);
    let is_temporary = name.len() == 10 && name.starts_with(".tmp");
    is_temporary || stem.len() == 64 && stem.bytes().all(|byte| byte.is_ascii_hexdigit())
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    #[test]
    fn only_what_is_old_is_pruned() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Cache::open(&Settings::with_data_dir(folder.path())).unwrap();
        let (old, new) = (sha256("old"), sha256("new"));
        let (entry, wheels) = (format!("{old}.json"), format!("wheels/{old}"));
        let (newer, built) = (
            format!("{new}.json"),
            [&old, &new].map(|name| format!("wheels/{name}/a.whl")),
        );
        let files = [
            &*entry,
            &newer,
            &built[0],
            &built[1],
            "uv/CACHEDIR.TAG",
            "staging.json",
        ]
        .map(|it| cache.folder(it));
        files
            .iter()
            .for_each(|file| cache.write(file, b"").unwrap());
        let left_after_ageing = |names: &[&str]| {
            names.iter().for_each(|name| {
                File::open(cache.folder(name))
                    .unwrap()
                    .set_modified(SystemTime::UNIX_EPOCH)
                    .unwrap()
            });
            cache.prune(Duration::from_secs(3600)).unwrap();
            files.each_ref().map(|file| file.exists())
        };

        assert_eq!(
            left_after_ageing(&[&entry, &wheels, "wheels", "uv", "staging.json"]),
            [false, true, false, true, true, true]
        );
        assert_eq!(
            left_after_ageing(&["uv/CACHEDIR.TAG"]),
            [false, true, false, true, false, true]
        );
    }
}
