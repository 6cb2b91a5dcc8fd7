//! Gets an installation's repository: a local one where it lies, any other as a bare copy in the data folder.

use std::fs::{self, File, TryLockError};
use std::io;
use std::net::IpAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use secrecy::{ExposeSecret, SecretString};
use url::Url;
use uuid::Uuid;

use crate::digest::sha256;
use crate::git::Git;
use crate::installation::Installation;
use crate::outbound::ServiceError;
use crate::repository::{Repository, RepositoryError};
use crate::services::Services;

pub const UNREACHABLE: &str = "check the repository's name or clone URL, and that the token can read it";
const COPIES: &str = "repositories";
const LOCK_POLL: Duration = Duration::from_millis(100);
/// A bare repository's `HEAD` often names a branch that was never pushed.
const FALLBACK_BRANCHES: [&str; 2] = ["refs/heads/main", "refs/heads/master"];

pub struct Source {
    pub repository: Repository,
    /// The base branch's tip. By its id, since another worker's fetch may move the branch.
    pub commit: String,
}

pub async fn fetch(services: &Services, installation: &Installation, name: &str) -> Result<Source, ServiceError> {
    let base = installation.config.base_branch_of(name).map(|branch| format!("refs/heads/{branch}"));
    if let Some(folder) = installation.config.local_folder_of(name) {
        return open(folder, base.as_deref(), "HEAD").await;
    }
    let remote = Remote::of(services, installation, name).await?;
    let copies = services.settings.create_data_dir()?.join(COPIES);
    let copy = copies.join(format!("{}.{}.git", installation.id, &sha256(&remote.url)[..12]));
    let unusable = || format!("could not write into `{}`", copy.display());
    fs::DirBuilder::new().recursive(true).mode(0o700).create(&copies).with_context(unusable)?;
    let lock = lock(&copy.with_extension("lock")).await.with_context(unusable)?;
    lock.set_modified(SystemTime::now()).with_context(unusable)?;
    fs::create_dir_all(&copy).and_then(|()| remove_git_locks(&copy)).with_context(unusable)?;
    Git::new(&copy, "init").args(["--bare", "--quiet", "--template="]).output().await?;

    let listing = remote.git(&copy, "ls-remote").args(["--symref", "--", &remote.url, "HEAD"]).output().await?;
    remote
        .git(&copy, "fetch")
        .args(["--quiet", "--prune", "--no-recurse-submodules", "--", &remote.url])
        .args(["+refs/heads/*:refs/heads/*", "+refs/tags/*:refs/tags/*"])
        // Git holds the lock too, in case it outlives a killed worker.
        .stdin(lock.try_clone().with_context(unusable)?)
        .output()
        .await?;
    open(&copy, base.as_deref(), default_branch(&listing)).await
}

/// Finds the branch that tests would run on, without fetching it.
pub async fn check(services: &Services, installation: &Installation, name: &str) -> Result<String, ServiceError> {
    let base = installation.config.base_branch_of(name);
    if installation.config.local_folder_of(name).is_some() {
        return fetch(services, installation, name).await.map(|_| base.unwrap_or("HEAD").to_owned());
    }
    let remote = Remote::of(services, installation, name).await?;
    let wanted = base.map_or("HEAD".to_owned(), |branch| format!("refs/heads/{branch}"));
    let listing = remote.git("/".as_ref(), "ls-remote").args(["--symref", "--", &remote.url, &wanted]).output().await;
    let listing = listing.map_err(|error| ServiceError::lasting(format!("{error:#}"), UNREACHABLE))?;
    match base {
        Some(_) if listing.is_empty() => Err(no_base_branch(&wanted)),
        _ => Ok(base.unwrap_or(default_branch(&listing).trim_start_matches("refs/heads/")).to_owned()),
    }
}

/// Removes the copies that no run has used for `age`, and those of deleted installations.
pub fn prune(data_dir: &Path, age: Duration, installations: &[Uuid]) -> io::Result<()> {
    for entry in fs::read_dir(data_dir.join(COPIES)).into_iter().flatten() {
        let copy = entry?.path();
        let name = copy.file_name().and_then(|name| name.to_str()).and_then(|name| name.strip_suffix(".git"));
        let Some(owner) = name.and_then(|name| name.split('.').next()?.parse().ok()) else { continue };
        let lock = File::options().create(true).append(true).open(copy.with_extension("lock"))?;
        let is_stale = lock.metadata()?.modified()?.elapsed().is_ok_and(|unused| unused > age);
        if (is_stale || !installations.contains(&owner)) && lock.try_lock().is_ok() {
            fs::remove_dir_all(copy)?;
        }
    }
    Ok(())
}

struct Remote {
    url: String,
    /// Holds the token.
    config: Vec<(String, SecretString)>,
}

impl Remote {
    async fn of(services: &Services, installation: &Installation, name: &str) -> Result<Self, ServiceError> {
        let mut remote = Self { url: installation.config.source_of(name), config: Vec::new() };
        remote.set("gc.autoDetach", "false");
        remote.set("maintenance.autoDetach", "false");
        let Some(url) = Url::parse(&remote.url).ok().filter(|url| url.scheme().starts_with("http")) else {
            return Ok(remote);
        };
        remote.set("http.lowSpeedLimit", "1");
        remote.set("http.lowSpeedTime", "60");
        if let Some(addresses) = installation.guard(&services.settings).admit(&url).await? {
            remote.set("http.followRedirects", "false");
            remote.set("credential.helper", "");
            if let (Some(host), Some(port)) = (url.domain(), url.port_or_known_default()) {
                let written = |ip: IpAddr| if ip.is_ipv6() { format!("[{ip}]") } else { ip.to_string() };
                let hosts: Vec<_> = addresses.iter().map(|address| written(address.ip())).collect();
                remote.set("http.curloptResolve", &format!("{host}:{port}:{}", hosts.join(",")));
            }
        }
        if let Some(client) = services.github(installation, name).await? {
            let credentials = BASE64_STANDARD.encode(format!("x-access-token:{}", client.token.expose_secret()));
            remote.set(&format!("http.{}.extraHeader", remote.url), &format!("Authorization: Basic {credentials}"));
            remote.set("credential.helper", "");
        }
        Ok(remote)
    }

    fn set(&mut self, key: &str, value: &str) {
        self.config.push((key.to_owned(), value.into()));
    }

    fn git(&self, folder: &Path, command: &'static str) -> Git {
        let config: Vec<_> = self.config.iter().map(|(key, value)| (key.as_str(), value.expose_secret())).collect();
        Git::new(folder, command).config(&config)
    }
}

fn default_branch(listing: &str) -> &str {
    listing.lines().find_map(|line| line.strip_prefix("ref: ")?.strip_suffix("\tHEAD")).unwrap_or(FALLBACK_BRANCHES[0])
}

fn no_base_branch(reference: &str) -> ServiceError {
    ServiceError::lasting(format!("the repository has no `{reference}`"), "correct the installation's base branch")
}

async fn open(folder: &Path, base: Option<&str>, default_branch: &str) -> Result<Source, ServiceError> {
    let repository = Repository::open(folder).map_err(anyhow::Error::new)?;
    let branches = base.map_or_else(|| [&[default_branch], &FALLBACK_BRANCHES[..]].concat(), |base| vec![base]);
    for branch in branches {
        match repository.commit(branch).await {
            Err(RepositoryError::NoCommit(_)) => {}
            commit => return Ok(Source { commit: commit.map_err(anyhow::Error::new)?, repository }),
        }
    }
    Err(base.map_or_else(|| anyhow!(RepositoryError::NoCommit(default_branch.to_owned())).into(), no_base_branch))
}

/// Polls, so that a job which is cancelled stops waiting.
async fn lock(path: &Path) -> io::Result<File> {
    let file = File::options().create(true).append(true).open(path)?;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) => tokio::time::sleep(LOCK_POLL).await,
            Err(TryLockError::Error(error)) => return Err(error),
        }
    }
}

/// While we hold the copy's lock, any lock file inside it was left by a killed git, and would block every fetch.
fn remove_git_locks(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_git_locks(&entry.path())?;
        } else if entry.path().extension().is_some_and(|extension| extension == "lock") {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}
