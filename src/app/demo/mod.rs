//! The parts of `crashcase demo` that stand for the outside world: a shop with a bug, and Sentry.

mod sentry;
mod shop;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

pub use sentry::send_alert;
pub use shop::{FIX, Shop};

/// One demo's own folder, apart from the real installations. It stays until the next demo.
pub struct Workspace {
    pub folder: PathBuf,
    _lock: File,
}

impl Workspace {
    /// Also removes the folders of demos that have ended.
    pub fn create(data_dir: &Path) -> io::Result<Self> {
        let demos = data_dir.join("demo");
        fs::create_dir_all(&demos)?;
        let guard = File::open(&demos)?;
        guard.lock()?;
        for entry in fs::read_dir(&demos)? {
            let path = entry?.path();
            if is_a_demos(&path) && File::open(&path)?.try_lock().is_ok() {
                // A killed demo's Postgres may still be writing there; then the next demo removes it.
                let _ = fs::remove_dir_all(path);
            }
        }
        let folder = tempfile::Builder::new()
            .prefix("")
            .tempdir_in(&demos)?
            .keep();
        let lock = File::open(&folder)?;
        lock.lock()?;
        Ok(Self {
            folder,
            _lock: lock,
        })
    }
}

/// The data folder may be one in which the user keeps a `demo` of their own.
fn is_a_demos(folder: &Path) -> bool {
    let name = folder.file_name().unwrap_or_default().as_encoded_bytes();
    let is_part = |entry: io::Result<fs::DirEntry>| {
        entry.is_ok_and(|entry| {
            ["postgres", "shop", "out"]
                .iter()
                .any(|part| entry.file_name() == *part)
        })
    };
    name.len() == 6
        && name.iter().all(u8::is_ascii_alphanumeric)
        && !folder.is_symlink()
        && fs::read_dir(folder).is_ok_and(|mut entries| entries.all(is_part))
        && (folder.join("postgres").is_dir() || folder.join("shop/shop/shipping.py").is_file())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_folders_of_ended_demos_are_removed() {
        let data = tempfile::tempdir().unwrap();
        let files = [
            "a1B2c3/shop/shop/shipping.py",
            "slides/out/talk.pdf",
            "notes.txt",
            "old/postgres/dump.sql",
        ]
        .map(|name| data.path().join("demo").join(name));
        for file in &files {
            fs::create_dir_all(file.parent().unwrap())
                .and_then(|()| fs::write(file, ""))
                .unwrap();
        }

        Workspace::create(data.path()).unwrap();

        assert_eq!(files.map(|file| file.exists()), [false, true, true, true]);
    }
}
