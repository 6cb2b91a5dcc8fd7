//! Keeps what workers cache within a budget: images, volumes, copies of repositories and downloaded packages.
//!
//! All of it can be made again, so the least lately used goes first.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use uuid::Uuid;

use super::source::{self, FetchedCopy};
use crate::config::settings::Settings;
use crate::python::environment;
use crate::sandbox::{Sandbox, Use};

/// A run may still be about to mount what it has just found.
const IN_USE: Duration = Duration::from_secs(3600);

enum Cached {
    InDocker(Use),
    Repository(FetchedCopy),
    Folder(PathBuf),
}

/// Removes the images and volumes that were used only for installations that have been deleted.
pub async fn remove_orphans(sandbox: &Sandbox, installations: &[Uuid]) {
    let is_alive = |owner: &Uuid| owner.is_nil() || installations.contains(owner);
    for used in sandbox.uses() {
        if !used.owners.iter().any(is_alive) {
            sandbox.evict(&used).await;
        }
    }
}

/// Gives how many bytes are left.
pub async fn keep_within_budget(sandbox: &Sandbox, settings: &Settings) -> anyhow::Result<u64> {
    let (data_dir, folders) = (settings.data_dir.clone(), environment::downloads(settings)?);
    let mut all = tokio::task::spawn_blocking(move || on_disk(&data_dir, folders)).await??;
    for used in sandbox.uses() {
        match sandbox.size(&used).await? {
            Some(bytes) => all.push((used.at, bytes, Cached::InDocker(used))),
            None => drop(sandbox.evict(&used).await),
        }
    }
    all.sort_by_key(|(used_at, ..)| *used_at);
    let mut total: u64 = all.iter().map(|(_, bytes, _)| bytes).sum();
    for (used_at, bytes, cached) in all {
        if total <= settings.disk_budget_mb << 20
            || !used_at.elapsed().is_ok_and(|age| age > IN_USE)
        {
            break;
        }
        let is_gone = match cached {
            Cached::InDocker(used) => sandbox.evict(&used).await,
            Cached::Repository(copy) => {
                tokio::task::spawn_blocking(move || copy.remove()).await??
            }
            Cached::Folder(folder) => tokio::fs::remove_dir_all(folder).await.map(|()| true)?,
        };
        total -= if is_gone { bytes } else { 0 };
    }
    Ok(total)
}

fn on_disk(
    data_dir: &Path,
    folders: Vec<PathBuf>,
) -> std::io::Result<Vec<(SystemTime, u64, Cached)>> {
    let copies = source::copies(data_dir)?.into_iter();
    let copies = copies.map(|copy| {
        (
            copy.used_at,
            measure(&copy.folder).1,
            Cached::Repository(copy),
        )
    });
    let folders = folders.into_iter().map(|folder| {
        let (written_at, bytes) = measure(&folder);
        (written_at, bytes, Cached::Folder(folder))
    });
    Ok(copies.chain(folders).collect())
}

/// The latest write and the size, without following links. What vanishes meanwhile counts for nothing.
fn measure(path: &Path) -> (SystemTime, u64) {
    let Ok(own) = path.symlink_metadata() else {
        return (SystemTime::UNIX_EPOCH, 0);
    };
    let entries = own.is_dir().then(|| fs::read_dir(path).ok()).flatten();
    let inside = entries
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| measure(&entry.path()));
    let first = (own.modified().unwrap_or(SystemTime::UNIX_EPOCH), own.len());
    inside.fold(first, |(latest, sum), (time, bytes)| {
        (latest.max(time), sum + bytes)
    })
}

#[cfg(test)]
mod sandboxed {
    use std::collections::BTreeMap;

    use super::*;

    #[tokio::test]
    async fn the_least_lately_used_goes_first_and_an_installations_volumes_go_with_it() {
        let folder = tempfile::tempdir().unwrap();
        let mut settings = Settings::with_data_dir(folder.path());
        settings.disk_budget_mb = 1;
        let owner = Uuid::now_v7();
        let sandbox = &Sandbox::connect(&settings)
            .await
            .unwrap()
            .on_behalf_of(owner);
        let fill = async |name: &str| {
            let content = vec![0; 400 << 10].into();
            let files = BTreeMap::from([(format!("{name}-{owner}"), content)]);
            sandbox.volume(files).await.unwrap()
        };
        let (first, second, third) = (
            fill("first").await,
            fill("second").await,
            fill("third").await,
        );
        assert!(
            keep_within_budget(sandbox, &settings).await.unwrap() > 1 << 20,
            "all are in use"
        );
        for record in fs::read_dir(folder.path().join("uses")).unwrap() {
            let record = fs::File::open(record.unwrap().path()).unwrap();
            let used_at = record.metadata().unwrap().modified().unwrap();
            record.set_modified(used_at - 2 * IN_USE).unwrap();
        }
        fill("first").await;

        assert!(keep_within_budget(sandbox, &settings).await.unwrap() <= 1 << 20);

        remove_orphans(sandbox, &[owner]).await;
        assert_eq!(
            (fill("first").await, fill("third").await),
            (first.clone(), third)
        );
        assert_ne!(fill("second").await, second);
        remove_orphans(sandbox, &[]).await;
        assert_ne!(fill("first").await, first);
        remove_orphans(sandbox, &[]).await;
    }

    #[tokio::test]
    async fn copies_and_downloads_go_until_the_rest_fits_but_none_that_is_being_fetched() {
        let data = tempfile::tempdir().unwrap();
        let mut settings = Settings::with_data_dir(data.path());
        settings.disk_budget_mb = 1;
        let sandbox = Sandbox::connect(&settings).await.unwrap();
        let fill = |name: String, hours_ago: u32| {
            let folder = data.path().join(name);
            let (content, lock) = (folder.join("content"), folder.with_extension("lock"));
            fs::create_dir_all(&folder).unwrap();
            fs::write(&content, vec![0; 400 << 10]).unwrap();
            fs::write(&lock, "").unwrap();
            for path in [&content, &lock, &folder] {
                let used_at = SystemTime::now() - hours_ago * IN_USE;
                fs::File::open(path).unwrap().set_modified(used_at).unwrap();
            }
            folder
        };
        let copy = || format!("repositories/{}.git", Uuid::now_v7());
        let wheels = format!("environments/wheels/{}", "a".repeat(64));
        let folders = [
            fill(copy(), 5),
            fill(copy(), 4),
            fill(wheels, 3),
            fill(copy(), 2),
        ];
        let fetching = fs::File::open(folders[0].with_extension("lock")).unwrap();
        fetching.lock().unwrap();

        let left = keep_within_budget(&sandbox, &settings).await.unwrap();

        assert_eq!(folders.map(|it| it.exists()), [true, false, false, true]);
        assert!((800 << 10..1 << 20).contains(&left), "{left}");
    }
}
