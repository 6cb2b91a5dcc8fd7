//! Reads a git repository without changing it or running any of its code.

mod borders;
pub mod command;
mod git;
mod history;
mod release;
mod snapshot;
#[cfg(test)]
mod tests;
mod tree;
mod working_tree;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use borders::{Border, Gap, Submodule};
use git::Git;
pub use snapshot::{File, FileKind, Snapshot};
pub use working_tree::{LFS_POINTER, WorkingTree};

#[derive(Debug, thiserror::Error)]
pub enum RepositoryError {
    #[error("could not open the folder `{}`", .0.display())]
    NoFolder(PathBuf, #[source] std::io::Error),
    #[error("`{}` is not in a git repository", .0.display())]
    NotARepository(PathBuf),
    #[error("the repository has no commit at `{0}`")]
    NoCommit(String),
    #[error("the repository's commit has no folder `{0}`")]
    NotCommitted(String),
    #[error("the commit is over the limit of {0}")]
    TooLarge(String),
    #[error("the repository lacks the content of `{0}`")]
    MissingContent(String),
    #[error("could not read `{0}`")]
    Unreadable(String, #[source] std::io::Error),
    #[error("could not run git")]
    NoGit(#[source] std::io::Error),
    #[error("could not write into the temporary folder `{}`", std::env::temp_dir().display())]
    NoScratch(#[source] std::io::Error),
    #[error("`git {command}` failed: {complaint}")]
    Git { command: String, complaint: String },
}

impl RepositoryError {
    pub fn hint(&self) -> &'static str {
        match self {
            Self::NoFolder(..) | Self::NotARepository(_) => {
                "give the path of a clone of the service that crashed"
            }
            Self::NoCommit(_) | Self::NotCommitted(_) => "commit the code first",
            Self::Unreadable(..) => "make that file readable, or use a fresh clone",
            Self::TooLarge(_) => "use a repository that holds only the service",
            Self::MissingContent(_) => "use a full clone, made without --filter",
            Self::NoGit(_) => "install git and put it on PATH",
            Self::NoScratch(_) => "set TMPDIR to a folder that exists and has room",
            Self::Git { .. } => "check the repository with `git fsck`",
        }
    }

    /// Whether the repository is at fault, so that another try cannot help.
    pub fn is_bad_input(&self) -> bool {
        !matches!(self, Self::NoGit(_) | Self::NoScratch(_))
    }
}

#[derive(Debug, Clone)]
pub struct Repository {
    git: Git,
    /// Where the opened folder lies in the working tree; empty for its root.
    subfolder: String,
    /// The working tree's; absent for a bare repository.
    root: Option<PathBuf>,
    /// By a submodule's path.
    fetched: BTreeMap<String, Result<Git, Gap>>,
}

/// The code to try a crash on.
#[derive(Debug, Clone)]
pub struct Revisions {
    pub head: Arc<Snapshot>,
    /// `head` itself where the release names that commit.
    pub release: Option<Arc<Snapshot>>,
}

impl Repository {
    /// Opens a bare repository, a working tree, or the one that a folder lies in.
    ///
    /// Git's own search refuses another user's repository for fear of its config. Ours runs nothing that a config
    /// names, so it finds the git folder itself.
    pub fn open(folder: &Path) -> Result<Self, RepositoryError> {
        let unreadable = |error| RepositoryError::NoFolder(folder.to_owned(), error);
        let start = folder.canonicalize().map_err(unreadable)?;
        start.read_dir().map_err(unreadable)?;
        for root in start.ancestors() {
            if let Err(error) = root.join(".git/HEAD").metadata()
                && error.kind() == std::io::ErrorKind::PermissionDenied
            {
                return Err(RepositoryError::Unreadable(
                    root.join(".git").display().to_string(),
                    error,
                ));
            }
            if root.join(".git").is_file() || root.join(".git/HEAD").exists() {
                let subfolder = start.strip_prefix(root).unwrap_or(&start);
                let subfolder = if subfolder.starts_with(".git") {
                    "".into()
                } else {
                    subfolder.to_string_lossy()
                };
                return Ok(Self {
                    subfolder: subfolder.into_owned(),
                    ..Self::at(root.join(".git"), Some(root.to_owned()))
                });
            }
            if root.join("HEAD").is_file() && root.join("objects").is_dir() {
                return Ok(Self::at(root.to_owned(), None));
            }
        }
        Err(RepositoryError::NotARepository(folder.to_owned()))
    }

    fn at(git_dir: PathBuf, root: Option<PathBuf>) -> Self {
        Self {
            git: Git::new(git_dir),
            subfolder: String::new(),
            root,
            fetched: BTreeMap::new(),
        }
    }

    pub fn root(&self) -> Option<&Path> {
        self.root.as_deref()
    }

    /// The address of the remote `origin`, which may hold a password.
    pub async fn origin(&self) -> Option<String> {
        let address = self
            .git
            .run(&["config", "--get", "remote.origin.url"], "")
            .await
            .ok()?;
        Some(String::from_utf8_lossy(&address).trim().to_owned())
    }

    /// The commit at `branch`, which is `HEAD`, a ref or a commit's id.
    pub async fn commit(&self, branch: &str) -> Result<String, RepositoryError> {
        let found = self.git.resolve(&[format!("{branch}^{{commit}}")]).await?;
        let commit = found
            .into_iter()
            .flatten()
            .next()
            .ok_or_else(|| RepositoryError::NoCommit(branch.to_owned()))?;
        // Otherwise any stray folder would pass for whichever repository lies above it.
        if !self.subfolder.is_empty()
            && self
                .git
                .resolve(&[format!("{commit}:{}", self.subfolder)])
                .await?
                == [None]
        {
            return Err(RepositoryError::NotCommitted(self.subfolder.clone()));
        }
        Ok(commit)
    }

    /// The files at `branch`, and those of the release if it names an ancestor of `branch`.
    ///
    /// Anyone can forge a release, so a commit that was never merged, such as a stranger's pull request, is ignored.
    pub async fn revisions(
        &self,
        branch: &str,
        release: Option<&str>,
    ) -> Result<Revisions, RepositoryError> {
        let commit = self.commit(branch).await?;
        let mut reader = tree::Reader::default();
        let head = Arc::new(self.read(&mut reader, &commit).await?);
        let released = match release {
            Some(release) => release::resolve(&self.git, release, &commit).await?,
            None => None,
        };
        let release = match released {
            Some(released) if released == commit => Some(Arc::clone(&head)),
            Some(released) => match self.read(&mut reader, &released).await {
                // A partial clone has the files of its branch but not their history.
                Err(RepositoryError::MissingContent(_)) => None,
                snapshot => Some(Arc::new(snapshot?)),
            },
            None => None,
        };
        Ok(Revisions { head, release })
    }
}
