//! The folder that a run writes into.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::earlier::{self, BundleFolder};
use super::receipt::Receipt;
use super::{MODEL_FILE_NAMES, in_the_way, plain_content, staged, unusable};
use crate::cli::Failure;
use crate::pipeline::bundle::{self, Bundle};
use crate::pipeline::{Diagnosis, Outputs};
use crate::repository::Repository;

const NUMBERED: &str = "crash-";
/// What running a bundle leaves in it.
const BY_PRODUCTS: [&str; 3] = [".venv", "__pycache__", ".pytest_cache"];

/// What an earlier run wrote, which must not pass for this one's result. Finding it changes nothing.
#[derive(Default)]
pub struct Leftovers(Vec<Found>);

struct Found {
    folder: PathBuf,
    names: Vec<String>,
    is_numbered: bool,
}

impl Leftovers {
    /// Fails if anything else has the name of a result.
    pub async fn of_run(
        out: &Path,
        repository: Option<&Repository>,
        writes_bundle: bool,
        writes_numbered: bool,
    ) -> Result<Self, Failure> {
        let mut folders = Vec::new();
        for name in entries(out)?
            .into_iter()
            .filter(|name| is_numbered(name, NUMBERED, ""))
        {
            let inner = out.join(name);
            if inner.is_dir() && !inner.is_symlink() {
                folders.push(inner);
            } else if writes_numbered {
                return Err(in_the_way(&inner));
            }
        }
        let mut leftovers = Self::default();
        for folder in folders.into_iter().chain([out.to_owned()]) {
            let results = [
                &Outputs::FILE_NAMES[..],
                &Diagnosis::FILE_NAMES,
                &MODEL_FILE_NAMES,
                &[bundle::ARCHIVE],
            ];
            let mut names = own_files(&folder, |name| results.concat().contains(&name))?;
            let is_numbered = folder != out;
            if has_own_bundle(
                &folder,
                repository,
                writes_bundle && is_numbered == writes_numbered,
            )
            .await?
            {
                names.push(bundle::FOLDER.to_owned());
            }
            leftovers.0.push(Found {
                folder,
                names,
                is_numbered,
            });
        }
        Ok(leftovers)
    }

    /// Of `runs export`, which also writes the attestations of a fix.
    pub fn of_export(out: &Path) -> Result<Self, Failure> {
        let names = own_files(out, |name| {
            Outputs::FILE_NAMES.contains(&name)
                || Diagnosis::FILE_NAMES.contains(&name)
                || is_numbered(name, "fix-", ".json")
        })?;
        Ok(Self(vec![Found {
            folder: out.to_owned(),
            names,
            is_numbered: false,
        }]))
    }

    pub fn remove(self) -> Result<(), Failure> {
        for Found {
            folder,
            names,
            is_numbered,
        } in self.0.into_iter().filter(|found| !found.names.is_empty())
        {
            let mut receipt = Receipt::read(&folder)?;
            for name in names {
                let path = folder.join(&name);
                let removed = if name == bundle::FOLDER {
                    fs::remove_dir_all(path)
                } else {
                    fs::remove_file(path)
                };
                removed.map_err(|error| unusable(&folder, error))?;
                receipt.forget(&name);
            }
            receipt.save().map_err(|error| unusable(&folder, error))?;
            if is_numbered {
                // It stays if it holds anything of the user's.
                drop(fs::remove_dir(folder));
            }
        }
        Ok(())
    }
}

fn is_numbered(name: &str, before: &str, after: &str) -> bool {
    let number = name
        .strip_prefix(before)
        .and_then(|rest| rest.strip_suffix(after));
    number.is_some_and(|text| {
        text.parse::<u32>()
            .is_ok_and(|number| number.to_string() == text)
    })
}

fn entries(folder: &Path) -> Result<Vec<String>, Failure> {
    let names = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        listing => {
            listing.and_then(|listing| listing.map(|entry| Ok(entry?.file_name())).collect())
        }
    };
    let mut names: Vec<_> = names.map_err(|error| unusable(folder, error))?;
    names.sort();
    Ok(names
        .iter()
        .map(|name| name.to_string_lossy().into_owned())
        .collect())
}

/// Absent where an older release has written into the folder since, and left the receipt behind.
fn current_receipt(folder: &Path) -> Result<Option<Receipt>, Failure> {
    let (receipt, name) = (Receipt::read(folder)?, "evidence.json");
    let is_stale = plain_content(&folder.join(name)).is_some_and(|it| {
        receipt.agrees(name, &it) == Some(false) && earlier::wrote(folder, name, &it)
    });
    Ok((!is_stale).then_some(receipt))
}

fn own_files(folder: &Path, is_result: impl Fn(&str) -> bool) -> Result<Vec<String>, Failure> {
    let mut names = entries(folder)?;
    names.retain(|name| is_result(name));
    let receipt = current_receipt(folder)?;
    let is_own = |name: &String| {
        plain_content(&folder.join(name)).is_some_and(|content| {
            let listed = receipt
                .as_ref()
                .and_then(|receipt| receipt.agrees(name, &content));
            listed.unwrap_or_else(|| earlier::wrote(folder, name, &content))
        })
    };
    match names.iter().find(|name| !is_own(name)) {
        Some(name) => Err(in_the_way(&folder.join(name))),
        None => Ok(names),
    }
}

/// Many projects have a `bundle` of their own, which is in the way only of a run that needs the name.
async fn has_own_bundle(
    folder: &Path,
    repository: Option<&Repository>,
    is_needed: bool,
) -> Result<bool, Failure> {
    let path = folder.join(bundle::FOLDER);
    let Ok(facts) = path.symlink_metadata() else {
        return Ok(false);
    };
    let receipt = current_receipt(folder)?.filter(|receipt| receipt.lists_any_in(bundle::FOLDER));
    let stranger = match receipt {
        Some(receipt) if facts.is_dir() => {
            let is_own = |name: &str, it: &[u8]| {
                receipt.agrees(&format!("{}/{name}", bundle::FOLDER), it) == Some(true)
            };
            first_stranger(&path, Path::new(""), &is_own)
        }
        _ => match BundleFolder::open(&path, repository)
            .await
            .filter(|_| facts.is_dir())
        {
            Some(bundle) => first_stranger(&path, Path::new(""), &|name, it| {
                bundle.holds_as_written(name, it)
            }),
            None if is_needed => Ok(Some(path.clone())),
            None => return Ok(false),
        },
    };
    stranger
        .map_err(|error| unusable(&path, error))?
        .map_or(Ok(true), |path| Err(in_the_way(&path)))
}

fn first_stranger(
    root: &Path,
    inner: &Path,
    is_own: &dyn Fn(&str, &[u8]) -> bool,
) -> io::Result<Option<PathBuf>> {
    for entry in fs::read_dir(root.join(inner))? {
        let entry = entry?;
        let (kind, path, name) = (
            entry.file_type()?,
            entry.path(),
            inner.join(entry.file_name()),
        );
        let stranger = if !kind.is_dir() {
            let link = fs::read_link(&path)
                .ok()
                .map(|target| target.into_os_string().into_vec());
            let content = link.or_else(|| plain_content(&path));
            (!content.is_some_and(|content| is_own(&name.to_string_lossy(), &content)))
                .then_some(path)
        } else if BY_PRODUCTS.iter().any(|it| entry.file_name() == *it) {
            None
        } else {
            first_stranger(root, &name, is_own)?
        };
        if stranger.is_some() {
            return Ok(stranger);
        }
    }
    Ok(None)
}

pub fn of_crash(out: &Path, number: usize) -> PathBuf {
    out.join(format!("{NUMBERED}{number}"))
}

pub fn create(folder: &Path) -> Result<(), Failure> {
    fs::create_dir_all(folder).map_err(|error| unusable(folder, error))
}

/// Each file appears whole, and never over one that has appeared since the leftovers were removed.
pub fn write(
    folder: &Path,
    files: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
) -> Result<(), Failure> {
    let mut receipt = Receipt::read(folder)?;
    for (name, content) in files {
        let path = folder.join(name.as_ref());
        receipt.add(name.as_ref(), content.as_ref());
        match receipt
            .save()
            .and_then(|()| Ok(staged(&path, content.as_ref())?.persist_noclobber(&path)?))
        {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                return Err(in_the_way(&path));
            }
            written => written.with_context(|| format!("could not write `{}`", path.display()))?,
        };
    }
    Ok(())
}

pub fn write_bundle(folder: &Path, bundle: &Bundle) -> Result<(), Failure> {
    let (mut receipt, path) = (Receipt::read(folder)?, folder.join(bundle::FOLDER));
    receipt.forget(bundle::FOLDER);
    for (name, content) in bundle.contents() {
        receipt.add(&format!("{}/{name}", bundle::FOLDER), content);
    }
    receipt
        .save()
        .and_then(|()| bundle.write_folder(&path))
        .map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => in_the_way(&path),
            _ => unusable(&path, error),
        })
}
