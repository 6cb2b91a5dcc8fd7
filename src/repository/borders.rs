//! Where a commit leads out of its repository: submodules, and links that point above the root.

use std::path::Path;

use super::git::Git;
use super::tree::{self, Reader};
use super::{FileKind, Repository, RepositoryError, Snapshot};
use crate::support::digest::sha256;

const MOST_SUBMODULES: usize = 100;

#[derive(Debug, Clone, PartialEq)]
pub enum Border {
    /// Its files are among the snapshot's.
    Submodule,
    Gap(Gap),
}

/// Why a snapshot has nothing at a path that its commit names.
#[derive(Debug, Clone, PartialEq)]
pub struct Gap {
    /// Follows the path in a sentence.
    pub cause: String,
    pub next_step: &'static str,
    /// Whether another try may fill it.
    pub may_pass: bool,
}

impl Gap {
    pub fn lasting(cause: impl Into<String>, next_step: &'static str) -> Self {
        Self {
            cause: cause.into(),
            next_step,
            may_pass: false,
        }
    }
}

/// As `.gitmodules` and the commit name it. All but `commit` is untrusted text.
#[derive(Debug, Clone, PartialEq)]
pub struct Submodule {
    pub path: String,
    pub url: String,
    pub commit: String,
}

impl Repository {
    pub async fn submodules(&self, commit: &str) -> Result<Vec<Submodule>, RepositoryError> {
        let blob = format!("--blob={commit}:.gitmodules");
        // Git fails where there is no such file.
        let Ok(listing) = self
            .git
            .run(&["config", &blob, "--no-includes", "--null", "--list"], "")
            .await
        else {
            return Ok(Vec::new());
        };
        let listing = String::from_utf8_lossy(&listing);
        let settings: Vec<_> = listing
            .split('\0')
            .filter_map(|entry| entry.split_once('\n'))
            .collect();
        let mut submodules = Vec::new();
        for (key, path) in &settings {
            let Some(section) = key
                .strip_suffix(".path")
                .filter(|_| submodules.len() < MOST_SUBMODULES)
            else {
                continue;
            };
            let Some((_, url)) = settings
                .iter()
                .rfind(|(key, _)| key.strip_suffix(".url") == Some(section))
            else {
                continue;
            };
            if let Ok(id) = self
                .git
                .run(&["rev-parse", "--verify", &format!("{commit}:{path}")], "")
                .await
            {
                let commit = String::from_utf8_lossy(&id).trim().to_owned();
                submodules.push(Submodule {
                    path: (*path).to_owned(),
                    url: (*url).to_owned(),
                    commit,
                });
            }
        }
        Ok(submodules)
    }

    /// The repository that is checked out at a submodule's path.
    pub fn checked_out(&self, path: &str) -> Option<Self> {
        let folder = self.root.as_ref()?.join(path);
        folder
            .join(".git")
            .exists()
            .then(|| Self::at(folder.join(".git"), Some(folder)))
    }

    /// Says where the submodule at `path` was fetched to, or why it was not.
    pub fn note_submodule(&mut self, path: &str, fetched: Result<&Self, Gap>) {
        self.fetched
            .insert(path.to_owned(), fetched.map(|copy| copy.git.clone()));
    }

    /// The commit's files with those of its submodules, and without the links that no container would take.
    pub(super) async fn read(
        &self,
        reader: &mut Reader,
        commit: &str,
    ) -> Result<Snapshot, RepositoryError> {
        let (mut snapshot, mut gitlinks) = reader.snapshot(&self.git, commit).await?;
        while let Some((path, commit)) = gitlinks.pop() {
            let border = match self.read_submodule(reader, &snapshot, &path, &commit).await {
                Ok((inner, nested)) => {
                    snapshot.tree = sha256(format!("{} {} {path}", snapshot.tree, inner.tree));
                    snapshot.files.extend(
                        inner
                            .files
                            .into_iter()
                            .map(|(name, file)| (format!("{path}/{name}"), file)),
                    );
                    gitlinks.extend(
                        nested
                            .into_iter()
                            .map(|(name, commit)| (format!("{path}/{name}"), commit)),
                    );
                    Border::Submodule
                }
                Err(gap) => Border::Gap(gap),
            };
            snapshot.borders.insert(path, border);
        }
        let Snapshot { files, borders, .. } = &mut snapshot;
        files.retain(|path, file| {
            let is_kept = file.kind != FileKind::Link || is_followable(path, &file.content);
            if !is_kept {
                let cause = "is a link that leads out of the repository";
                let gap = Gap::lasting(
                    cause,
                    "commit what it points at, as files or as a submodule",
                );
                borders.insert(path.clone(), Border::Gap(gap));
            }
            is_kept
        });
        Ok(snapshot)
    }

    async fn read_submodule(
        &self,
        reader: &mut Reader,
        so_far: &Snapshot,
        path: &str,
        commit: &str,
    ) -> Result<(Snapshot, tree::Gitlinks), Gap> {
        let too_large = || {
            Gap::lasting(
                "is a submodule that is over the limits",
                "install it as a package",
            )
        };
        if so_far.borders.len() >= MOST_SUBMODULES {
            return Err(too_large());
        }
        let checked_out = self.checked_out(path).map(|inner| inner.git);
        // Another commit may have had it at another path.
        let stores: Vec<&Git> = checked_out
            .iter()
            .chain(self.fetched.values().flatten())
            .collect();
        for git in stores {
            match reader.snapshot(git, commit).await {
                Ok(inner) if tree::fit_together(so_far, &inner.0) => return Ok(inner),
                Ok(_) | Err(RepositoryError::TooLarge(_)) => return Err(too_large()),
                Err(_) => {}
            }
        }
        Err(match self.fetched.get(path) {
            Some(Err(gap)) => gap.clone(),
            Some(Ok(_)) => Gap::lasting(
                format!("is a submodule whose repository lacks the commit {commit}"),
                "push that commit to a branch of the submodule",
            ),
            None => Gap::lasting(
                "is a submodule that is not checked out at the commit that the repository names",
                "run `git submodule update --init --recursive`",
            ),
        })
    }
}

/// An absolute target is a path in the container, such as `/tmp`. Docker refuses one that climbs above the root.
fn is_followable(link: &str, target: &[u8]) -> bool {
    let target = String::from_utf8_lossy(target);
    let mut depth = Path::new(link).components().count() - 1;
    let stays = target.split('/').all(|part| match part {
        "" | "." => true,
        ".." => depth.checked_sub(1).map(|less| depth = less).is_some(),
        _ => {
            depth += 1;
            true
        }
    });
    stays && !target.is_empty() && !target.contains('\0')
}
