//! Runs the git commands that fetch or write. Reading is `repository`'s job.
//!
//! The operator's own git configuration applies, for proxies and certificates. No hook runs and nothing prompts.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, ensure};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::support::text::shorten;

const TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// The rest of the environment holds our secrets, or could point git at another repository.
const INHERITED: [&str; 14] = [
    "PATH",
    "HOME",
    "XDG_CONFIG_HOME",
    "SSH_AUTH_SOCK",
    "GIT_SSH_COMMAND",
    "GIT_SSL_CAINFO",
    "SSL_CERT_FILE",
    "SSL_CERT_DIR",
    "http_proxy",
    "https_proxy",
    "HTTPS_PROXY",
    "all_proxy",
    "no_proxy",
    "NO_PROXY",
];

pub struct Git {
    command: Command,
    name: &'static str,
}

impl Git {
    /// `git NAME`, run in `folder`.
    pub fn new(folder: &Path, name: &'static str) -> Self {
        let mut command = Command::new("git");
        command
            .env_clear()
            .envs(
                INHERITED
                    .iter()
                    .filter_map(|name| Some((name, std::env::var_os(name)?))),
            )
            .envs([
                ("GIT_TERMINAL_PROMPT", "0"),
                ("GIT_NO_LAZY_FETCH", "1"),
                ("LC_ALL", "C"),
            ])
            .arg("-C")
            .arg(folder)
            .args([
                "-c",
                "core.hooksPath=/dev/null",
                "-c",
                "core.fsmonitor=",
                name,
            ])
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            // Away from the terminal, whose Ctrl-C would fail a job that we mean to finish or hand back.
            .process_group(0)
            .kill_on_drop(true);
        Self { command, name }
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    /// Settings go through the environment, since every user can read a process's arguments.
    pub fn config(mut self, settings: &[(&str, &str)]) -> Self {
        self.command
            .env("GIT_CONFIG_COUNT", settings.len().to_string());
        for (index, (key, value)) in settings.iter().enumerate() {
            self.command
                .env(format!("GIT_CONFIG_KEY_{index}"), key)
                .env(format!("GIT_CONFIG_VALUE_{index}"), value);
        }
        self
    }

    pub fn stdin(mut self, input: impl Into<Stdio>) -> Self {
        self.command.stdin(input);
        self
    }

    pub async fn output(self) -> anyhow::Result<String> {
        self.run(&[]).await
    }

    pub async fn feed(self, input: &[u8]) -> anyhow::Result<String> {
        self.stdin(Stdio::piped()).run(input).await
    }

    async fn run(mut self, input: &[u8]) -> anyhow::Result<String> {
        let mut child = self.command.spawn().context("could not run git")?;
        let stdin = child.stdin.take();
        // A write fails only if git stopped early, and then its own complaint says more.
        let feed = async move { stdin?.write_all(input).await.ok() };
        let output = tokio::time::timeout(TIMEOUT, async {
            tokio::join!(feed, child.wait_with_output()).1
        })
        .await
        .with_context(|| {
            format!(
                "`git {}` took over {} minutes",
                self.name,
                TIMEOUT.as_secs() / 60
            )
        })??;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "`git {}` failed: {}",
            self.name,
            shorten(complaint.trim(), 500)
        );
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }
}
