//! Gets an installation's repository: a local one where it lies, any other as a bare copy in the data folder.

mod address;
mod remote;
mod submodules;

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow};
use uuid::Uuid;

use super::services::Services;
use crate::http::ServiceError;
use crate::model::installation::Installation;
use crate::repository::command::Git;
use crate::repository::{Repository, RepositoryError};
use crate::support::digest::sha256;
use crate::support::lock::{self, Need};
pub use remote::Remote;
use submodules::Fetcher;

pub const UNREACHABLE: &str =
    "check the repository's name or clone URL, and that the token can read it";
const COPIES: &str = "repositories";
/// A bare repository's `HEAD` often names a branch that was never pushed.
const FALLBACK_BRANCHES: [&str; 2] = ["refs/heads/main", "refs/heads/master"];

const DISK_FAULTS: [&str; 4] = [
    "No space left",
    "Read-only file system",
    "Disk quota exceeded",
    "insufficient permission",
];

/// This machine's data folder failed, and neither the address nor the token.
#[derive(Debug, thiserror::Error)]
#[error("could not write into `{}`", .0.display())]
pub struct OwnFault(PathBuf);

pub struct Source {
    pub repository: Repository,
    /// The base branch's tip. By its id, since another worker's fetch may move the branch.
    pub commit: String,
}

pub async fn fetch(
    services: &Services,
    installation: &Installation,
    name: &str,
) -> Result<Source, ServiceError> {
    let base = installation
        .config
        .base_branch_of(name)
        .map(|branch| format!("refs/heads/{branch}"));
    let mut fetcher = Fetcher {
        services,
        installation,
        home: installation.config.source_of(name),
        remote: None,
    };
    if let Some(folder) = installation.config.local_folder_of(name) {
        return fetcher
            .complete(open(folder, base.as_deref(), "HEAD").await?)
            .await;
    }
    let remote = Remote::of(services, installation, name).await?;
    let listing = remote
        .git("/".as_ref(), "ls-remote")
        .args(["--symref", "--", &remote.url, "HEAD"])
        .output()
        .await?;
    let (copy, lock) = update_copy(services, installation, &remote).await?;
    let source = open(&copy, base.as_deref(), default_branch(&listing)).await?;
    drop(lock);
    fetcher.remote = Some(remote);
    fetcher.complete(source).await
}

/// The bare copy's folder, and its lock.
async fn update_copy(
    services: &Services,
    installation: &Installation,
    remote: &Remote,
) -> anyhow::Result<(PathBuf, File)> {
    let copies = services.settings.create_data_dir()?.join(COPIES);
    let copy = copies.join(format!(
        "{}.{}.git",
        installation.id,
        &sha256(&remote.url)[..12]
    ));
    let unusable = || OwnFault(copy.clone());
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&copies)
        .with_context(unusable)?;
    let lock = lock::wait_for(&copy.with_extension("lock"), Need::Exclusion)
        .await
        .with_context(unusable)?;
    lock.set_modified(SystemTime::now())
        .with_context(unusable)?;
    fs::create_dir_all(&copy)
        .and_then(|()| remove_git_locks(&copy))
        .with_context(unusable)?;
    Git::new(&copy, "init")
        .args(["--bare", "--quiet", "--template="])
        .output()
        .await
        .with_context(unusable)?;

    let fetched = remote
        .git(&copy, "fetch")
        // Without `--update-shallow`, git drops every branch of a shallow remote, and still succeeds.
        .args([
            "--quiet",
            "--prune",
            "--update-shallow",
            "--no-recurse-submodules",
            "--",
            &remote.url,
        ])
        .args(["+refs/heads/*:refs/heads/*", "+refs/tags/*:refs/tags/*"])
        // Git holds the lock too, in case it outlives a killed worker.
        .stdin(lock.try_clone().with_context(unusable)?)
        .output()
        .await;
    match fetched {
        Err(error)
            if DISK_FAULTS
                .iter()
                .any(|words| error.to_string().contains(words)) =>
        {
            Err(error.context(unusable()))
        }
        fetched => fetched.map(|_| (copy, lock)),
    }
}

/// Finds the branch that tests would run on, without fetching it.
pub async fn check(
    services: &Services,
    installation: &Installation,
    name: &str,
) -> Result<String, ServiceError> {
    let base = installation.config.base_branch_of(name);
    if let Some(folder) = installation.config.local_folder_of(name) {
        let reference = base.map(|branch| format!("refs/heads/{branch}"));
        return open(folder, reference.as_deref(), "HEAD")
            .await
            .map(|_| base.unwrap_or("HEAD").to_owned());
    }
    let remote = Remote::of(services, installation, name).await?;
    let wanted = base.map_or("HEAD".to_owned(), |branch| format!("refs/heads/{branch}"));
    let listing = remote
        .git("/".as_ref(), "ls-remote")
        .args(["--symref", "--", &remote.url, &wanted])
        .output()
        .await;
    let listing =
        listing.map_err(|error| ServiceError::lasting(format!("{error:#}"), UNREACHABLE))?;
    match base {
        Some(_) if listing.is_empty() => Err(no_base_branch(&wanted)),
        _ => Ok(base
            .unwrap_or(default_branch(&listing).trim_start_matches("refs/heads/"))
            .to_owned()),
    }
}

/// A bare copy in the data folder.
pub struct FetchedCopy {
    pub folder: PathBuf,
    pub used_at: SystemTime,
    installation: Uuid,
}

impl FetchedCopy {
    /// False while a worker is fetching into it.
    pub fn remove(&self) -> io::Result<bool> {
        let lock = open_lock(&self.folder.with_extension("lock"))?;
        let is_free = lock.try_lock().is_ok();
        if is_free {
            fs::remove_dir_all(&self.folder)?;
        }
        Ok(is_free)
    }
}

pub fn copies(data_dir: &Path) -> io::Result<Vec<FetchedCopy>> {
    let mut copies = Vec::new();
    for entry in fs::read_dir(data_dir.join(COPIES)).into_iter().flatten() {
        let folder = entry?.path();
        let name = folder
            .file_name()
            .and_then(|name| name.to_str()?.strip_suffix(".git"));
        if let Some(installation) = name.and_then(|name| name.split('.').next()?.parse().ok()) {
            copies.push(FetchedCopy {
                used_at: open_lock(&folder.with_extension("lock"))?
                    .metadata()?
                    .modified()?,
                folder,
                installation,
            });
        }
    }
    Ok(copies)
}

/// Removes the copies that no run has used for `age`, and those of deleted installations.
pub fn prune(data_dir: &Path, age: Duration, installations: &[Uuid]) -> io::Result<()> {
    for copy in copies(data_dir)? {
        let is_stale = copy.used_at.elapsed().is_ok_and(|unused| unused > age);
        if is_stale || !installations.contains(&copy.installation) {
            copy.remove()?;
        }
    }
    Ok(())
}

fn open_lock(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

fn default_branch(listing: &str) -> &str {
    listing
        .lines()
        .find_map(|line| line.strip_prefix("ref: ")?.strip_suffix("\tHEAD"))
        .unwrap_or(FALLBACK_BRANCHES[0])
}

fn no_base_branch(reference: &str) -> ServiceError {
    ServiceError::lasting(
        format!("the repository has no `{reference}`"),
        "correct the installation's base branch",
    )
}

async fn open(
    folder: &Path,
    base: Option<&str>,
    default_branch: &str,
) -> Result<Source, ServiceError> {
    let repository = Repository::open(folder).map_err(anyhow::Error::new)?;
    let branches = base.map_or_else(
        || [&[default_branch], &FALLBACK_BRANCHES[..]].concat(),
        |base| vec![base],
    );
    for branch in branches {
        match repository.commit(branch).await {
            Err(RepositoryError::NoCommit(_)) => {}
            commit => {
                return Ok(Source {
                    commit: commit.map_err(anyhow::Error::new)?,
                    repository,
                });
            }
        }
    }
    Err(base.map_or_else(
        || anyhow!(RepositoryError::NoCommit(default_branch.to_owned())).into(),
        no_base_branch,
    ))
}

/// While we hold the copy's lock, any lock file inside it was left by a killed git, and would block every fetch.
fn remove_git_locks(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_git_locks(&entry.path())?;
        } else if entry
            .path()
            .extension()
            .is_some_and(|extension| extension == "lock")
        {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}
