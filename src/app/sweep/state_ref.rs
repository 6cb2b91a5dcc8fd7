//! A ref of the repository that holds files and only moves forward.
//!
//! The forge refuses a push that does not build on the ref's tip, so of two sweeps at once one is overtaken.

use anyhow::Context;
use tempfile::TempDir;

use crate::app::source::Remote;
use crate::repository::command::Git;

const AUTHOR: [(&str, &str); 2] = [
    ("user.name", "crashcase"),
    ("user.email", "crashcase@localhost"),
];

#[derive(Debug, thiserror::Error)]
#[error("another sweep has moved the state on")]
pub struct Overtaken;

pub struct StateRef {
    remote: Remote,
    name: String,
    /// A bare repository of our own, whose index holds what the next commit will.
    scratch: TempDir,
    tip: Option<String>,
}

impl StateRef {
    pub async fn fetch(remote: Remote, name: &str) -> anyhow::Result<Self> {
        let scratch = tempfile::tempdir().context("could not make a temporary folder")?;
        let mut state = Self {
            remote,
            name: name.to_owned(),
            scratch,
            tip: None,
        };
        state
            .git("init")
            .args(["--quiet", "--bare"])
            .output()
            .await?;
        if state.remote_tip().await?.is_some() {
            let fetch = state.remote.git(state.scratch.path(), "fetch");
            fetch
                .args([
                    "--quiet",
                    "--no-tags",
                    "--depth=1",
                    "--",
                    &state.remote.url,
                    name,
                ])
                .output()
                .await?;
            let tip = state.line("rev-parse", &["FETCH_HEAD"]).await?;
            state.line("read-tree", &[&tip]).await?;
            state.tip = Some(tip);
        }
        Ok(state)
    }

    pub fn is_new(&self) -> bool {
        self.tip.is_none()
    }

    pub async fn read(&self, path: &str) -> anyhow::Result<String> {
        let read = self
            .git("cat-file")
            .args(["blob", &format!(":0:{path}")])
            .output()
            .await;
        read.with_context(|| format!("`{}` has no file `{path}`", self.name))
    }

    /// For the next push.
    pub async fn write(&self, path: &str, content: &str) -> anyhow::Result<()> {
        let blob = self
            .git("hash-object")
            .args(["-w", "--stdin"])
            .feed(content.as_bytes())
            .await?;
        let entry = format!("100644,{},{path}", blob.trim());
        self.line("update-index", &["--add", "--cacheinfo", &entry])
            .await
            .map(drop)
    }

    /// Does nothing if no file has changed.
    pub async fn push(&mut self, message: &str) -> anyhow::Result<()> {
        let tree = self.line("write-tree", &[]).await?;
        let mut commit = self
            .git("commit-tree")
            .config(&AUTHOR)
            .args([&tree, "-m", message]);
        if let Some(tip) = &self.tip {
            if self
                .line("rev-parse", &[&format!("{tip}^{{tree}}")])
                .await?
                == tree
            {
                return Ok(());
            }
            commit = commit.args(["-p", tip]);
        }
        let commit = commit.output().await?.trim().to_owned();
        let push = self.remote.git(self.scratch.path(), "push");
        let pushed = push
            .args([
                "--quiet",
                "--",
                &self.remote.url,
                &format!("{commit}:{}", self.name),
            ])
            .output()
            .await;
        if let Err(error) = pushed {
            match self.remote_tip().await? {
                // Only the answer was lost.
                Some(tip) if tip == commit => {}
                tip if tip != self.tip => return Err(Overtaken.into()),
                _ => return Err(error.context(format!("could not push `{}`", self.name))),
            }
        }
        self.tip = Some(commit);
        Ok(())
    }

    async fn remote_tip(&self) -> anyhow::Result<Option<String>> {
        let list = self.remote.git(self.scratch.path(), "ls-remote");
        let listing = list
            .args(["--", &self.remote.url, &self.name])
            .output()
            .await?;
        let mut refs = listing.lines().filter_map(|line| line.split_once('\t'));
        Ok(refs
            .find(|(_, name)| *name == self.name)
            .map(|(id, _)| id.to_owned()))
    }

    async fn line(&self, command: &'static str, arguments: &[&str]) -> anyhow::Result<String> {
        Ok(self
            .git(command)
            .args(arguments)
            .output()
            .await?
            .trim()
            .to_owned())
    }

    fn git(&self, command: &'static str) -> Git {
        Git::new(self.scratch.path(), command)
    }
}
