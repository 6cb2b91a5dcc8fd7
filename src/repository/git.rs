//! Runs git's read-only plumbing, so that neither our environment nor a repository's config can start a program.

use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};
use std::sync::Arc;

use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::RepositoryError;

#[derive(Debug, Clone)]
pub struct Git {
    git_dir: PathBuf,
    work_tree: Option<PathBuf>,
    /// Where new objects go, in place of the repository.
    scratch: Option<Arc<TempDir>>,
}

impl Git {
    pub fn new(git_dir: PathBuf) -> Self {
        Self {
            git_dir,
            work_tree: None,
            scratch: None,
        }
    }

    pub async fn with_scratch_objects(&self) -> Result<Self, RepositoryError> {
        let objects = self
            .run(&["rev-parse", "--git-path", "objects"], "")
            .await?;
        let create = || {
            let scratch = tempfile::tempdir()?;
            ["info", "pack"]
                .iter()
                .try_for_each(|name| std::fs::create_dir(scratch.path().join(name)))?;
            std::fs::write(scratch.path().join("info/alternates"), objects)?;
            Ok(Self {
                scratch: Some(Arc::new(scratch)),
                ..self.clone()
            })
        };
        create().map_err(RepositoryError::NoScratch)
    }

    /// The index's files and the new ones that are not ignored, each after a letter for its state.
    pub async fn list_files(&self, work_tree: &Path) -> Result<Vec<u8>, RepositoryError> {
        let git = Self {
            work_tree: Some(work_tree.to_owned()),
            ..self.clone()
        };
        git.run(
            &[
                "ls-files",
                "-z",
                "-t",
                "--full-name",
                "--cached",
                "--others",
                "--exclude-standard",
            ],
            "",
        )
        .await
    }

    pub async fn run(
        &self,
        arguments: &[&str],
        input: impl AsRef<[u8]>,
    ) -> Result<Vec<u8>, RepositoryError> {
        let output = self
            .output(arguments, input.as_ref())
            .await
            .map_err(RepositoryError::NoGit)?;
        if !output.status.success() {
            let complaint = String::from_utf8_lossy(&output.stderr).trim().to_owned();
            return Err(RepositoryError::Git {
                command: arguments[0].to_owned(),
                complaint,
            });
        }
        Ok(output.stdout)
    }

    /// The object that each name stands for. Names go through standard input, where none can pass for an option.
    pub async fn resolve(&self, names: &[String]) -> Result<Vec<Option<String>>, RepositoryError> {
        let input: String = names
            .iter()
            .map(|name| format!("{}\n", name.replace(['\n', '\r'], " ")))
            .collect();
        let output = self
            .run(&["cat-file", "--batch-check=%(objectname)"], &input)
            .await?;
        let is_id =
            |line: &str| !line.is_empty() && line.bytes().all(|byte| byte.is_ascii_hexdigit());
        Ok(String::from_utf8_lossy(&output)
            .lines()
            .map(|line| is_id(line).then(|| line.to_owned()))
            .collect())
    }

    pub async fn is_ancestor(&self, ancestor: &str, commit: &str) -> Result<bool, RepositoryError> {
        let output = self
            .output(&["merge-base", "--is-ancestor", ancestor, commit], b"")
            .await;
        Ok(output.map_err(RepositoryError::NoGit)?.status.success())
    }

    async fn output(&self, arguments: &[&str], input: &[u8]) -> std::io::Result<Output> {
        let mut child = Command::new("git")
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
            .env("GIT_DIR", &self.git_dir)
            .envs(
                self.work_tree
                    .iter()
                    .map(|folder| ("GIT_WORK_TREE", folder)),
            )
            .envs(
                self.scratch
                    .iter()
                    .map(|folder| ("GIT_OBJECT_DIRECTORY", folder.path())),
            )
            .env("GIT_CONFIG_NOSYSTEM", "1")
            .env("GIT_CONFIG_GLOBAL", "/dev/null")
            .env("GIT_OPTIONAL_LOCKS", "0")
            // `refs/replace` would put other files under the commit that the evidence names.
            .env("GIT_NO_REPLACE_OBJECTS", "1")
            // A partial clone fetches what it lacks, with programs that its config names. The second stops older gits.
            .env("GIT_NO_LAZY_FETCH", "1")
            .env("GIT_ALLOW_PROTOCOL", "")
            .args([
                "--no-pager",
                "-c",
                "core.hooksPath=/dev/null",
                "-c",
                "core.fsmonitor=",
            ])
            .args(arguments)
            .current_dir(self.work_tree.as_deref().unwrap_or("/".as_ref()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let mut stdin = child.stdin.take().expect("standard input is piped");
        // A write fails only if git stopped early, and then its own complaint says more.
        let feed = async move { drop(stdin.write_all(input).await) };
        tokio::join!(feed, child.wait_with_output()).1
    }
}
