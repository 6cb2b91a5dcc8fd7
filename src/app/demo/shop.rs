//! The bundled service, as a git repository. Like any other, it runs only in the sandbox.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use include_dir::{Dir, include_dir};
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
static RECORDER: Dir = include_dir!("$CARGO_MANIFEST_DIR/recorder/src");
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

    pub async fn add_recorder(&self) -> anyhow::Result<()> {
        RECORDER.extract(&self.repository)?;
        let requirements = self.repository.join("requirements.txt");
        fs::write(
            &requirements,
            fs::read_to_string(&requirements)? + "pynacl\n",
        )?;
        self.commit("Add crashcase's recorder").await
    }

    /// The event that sentry-sdk made of the crash. With a key, the recorder is on.
    pub async fn crash(
        &self,
        recorder_key: Option<&str>,
        progress: &dyn Progress,
    ) -> anyhow::Result<Value> {
        let release = Repository::open(&self.repository)?.commit("main").await?;
        let arguments =
            Vec::from_iter(["-c", PRODUCTION, &release].into_iter().chain(recorder_key));
        let exit = self.python("main", &arguments, progress).await?;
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
