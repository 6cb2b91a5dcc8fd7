//! The bundled service, as a git repository. Like any other, it runs only in the sandbox.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use serde_json::Value;

use crate::config::settings::Settings;
use crate::crash::Crash;
use crate::model::finding::Progress;
use crate::python::environment::Environment;
use crate::python::project::Project;
use crate::repository::Repository;
use crate::repository::command::Git;
use crate::sandbox::{Exit, Sandbox};

macro_rules! bundled {
    ($($path:literal),* $(,)?) => { &[$(($path, include_str!(concat!("service/", $path)))),*] };
}

const FILES: &[(&str, &str)] = bundled![
    "requirements.txt",
    "shop/__init__.py",
    "shop/catalog.py",
    "shop/shipping.py"
];
const PRODUCTION: &str = include_str!("production.py");
pub const FIX: &str = include_str!("fix.patch");

/// In place of the user's own, who may sign commits or have no name set.
const GIT_CONFIG: [(&str, &str); 4] = [
    ("user.name", "Shop developer"),
    ("user.email", "developer@localhost"),
    ("commit.gpgSign", "false"),
    ("core.autocrlf", "false"),
];

pub struct Shop<'a> {
    pub repository: PathBuf,
    sandbox: &'a Sandbox,
    settings: &'a Settings,
}

impl<'a> Shop<'a> {
    pub async fn create(
        repository: &Path,
        sandbox: &'a Sandbox,
        settings: &'a Settings,
    ) -> anyhow::Result<Self> {
        fs::create_dir_all(repository.join("shop"))?;
        for (path, content) in FILES {
            fs::write(repository.join(path), content)?;
        }
        let shop = Self {
            repository: repository.to_owned(),
            sandbox,
            settings,
        };
        shop.git("init")
            .args(["--quiet", "--template=", "--initial-branch=main"])
            .output()
            .await?;
        shop.commit("Quote shipping costs").await?;
        Ok(shop)
    }

    /// The event that sentry-sdk made of the crash.
    pub async fn crash(&self, progress: &dyn Progress) -> anyhow::Result<Value> {
        let release = Repository::open(&self.repository)?.commit("main").await?;
        let exit = self
            .python("main", &["-c", PRODUCTION, &release], progress)
            .await?;
        let event = exit
            .stdout
            .lines()
            .find_map(|line| serde_json::from_str(line).ok().filter(Value::is_object));
        event.with_context(|| format!("the shop sent no event: {exit}"))
    }

    pub async fn pytest(
        &self,
        branch: &str,
        test: &str,
        progress: &dyn Progress,
    ) -> anyhow::Result<Exit> {
        self.python(
            branch,
            &[
                "-m",
                "pytest",
                "-q",
                "--tb=line",
                "-p",
                "no:cacheprovider",
                test,
            ],
            progress,
        )
        .await
    }

    pub async fn commit_fix(&self, branch: &str) -> anyhow::Result<()> {
        self.git("switch")
            .args(["--quiet", branch])
            .output()
            .await?;
        self.git("apply").feed(FIX.as_bytes()).await?;
        self.commit("Ship products that have no weight for free")
            .await
    }

    pub async fn read(&self, branch: &str, path: &str) -> anyhow::Result<String> {
        self.git("cat-file")
            .args(["blob", &format!("{branch}:{path}")])
            .output()
            .await
    }

    async fn python(
        &self,
        branch: &str,
        arguments: &[&str],
        progress: &dyn Progress,
    ) -> anyhow::Result<Exit> {
        let snapshot = Repository::open(&self.repository)?
            .revisions(branch, None)
            .await?
            .head;
        let project = Project::containing(&snapshot, "shop/__init__.py")?;
        let environment = Environment::prepare(
            self.sandbox,
            self.settings,
            &snapshot,
            &project,
            &Crash::default(),
            progress,
        )
        .await?
        .map_err(|refusal| anyhow!("{}; {}", refusal.message, refusal.next_step))?;
        let mut job = environment
            .plain_job(self.sandbox, &snapshot, &project)
            .await?;
        job.command = ["python"]
            .iter()
            .chain(arguments)
            .map(|argument| (*argument).to_owned())
            .collect();
        Ok(self.sandbox.run(&job).await?)
    }

    async fn commit(&self, message: &str) -> anyhow::Result<()> {
        self.git("add").args(["--all", "--force"]).output().await?;
        self.git("commit")
            .args(["--quiet", "--message", message])
            .output()
            .await
            .map(drop)
    }

    fn git(&self, command: &'static str) -> Git {
        Git::new(&self.repository, command).config(&GIT_CONFIG)
    }
}
