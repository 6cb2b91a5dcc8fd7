//! One operator's machine: a data folder, a repository, and the commands that they would type.

use std::fs;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};

use hmac::{Hmac, KeyInit, Mac};
use serde_json::Value;
use tempfile::TempDir;

use super::cluster::Lease;
use super::github::{self, GitHub};
use super::{Database, Finished, Process, eventually, ledger};

pub const CLIENT_SECRET: &str = "client-secret-of-the-tests";
pub const SENTRY_TOKEN: &str = "sentry-token-of-the-tests";

/// The parts of a data folder that hold only downloads, which all tests share.
const CACHES: [&str; 2] = ["environments", "tools"];

pub struct World {
    pub data_dir: PathBuf,
    /// A working tree of the ledger service.
    pub repository: PathBuf,
    /// Absent where the data folder has a Postgres of its own.
    shared: Option<Lease>,
    folder: TempDir,
    logs: AtomicUsize,
}

pub struct Server {
    process: Process,
    pub origin: String,
    client: reqwest::Client,
}

impl World {
    /// With an empty database on the Postgres that all tests share.
    pub fn new() -> Self {
        let mut world = Self::private();
        world.shared = Some(Lease::new());
        world
    }

    /// With the private Postgres, which takes seconds to make.
    pub fn private() -> Self {
        Self::with_data_dir("data")
    }

    pub fn with_data_dir(name: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (data_dir, repository) = (folder.path().join(name), folder.path().join("ledger"));
        fs::create_dir_all(&data_dir).unwrap();
        for name in CACHES {
            let shared = Path::new(env!("CARGO_TARGET_TMPDIR"))
                .join("service")
                .join(name);
            fs::create_dir_all(&shared).unwrap();
            std::os::unix::fs::symlink(shared, data_dir.join(name)).unwrap();
        }
        ledger::create_repository(&repository);
        Self {
            data_dir,
            repository,
            shared: None,
            folder,
            logs: AtomicUsize::new(0),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn database(&self) -> Database {
        match &self.shared {
            Some(lease) => lease.database(),
            None => Database::of(&self.data_dir, "postgres"),
        }
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_crashcase"));
        for (name, _) in std::env::vars_os() {
            let ours = [
                "CRASHCASE_",
                "DATABASE_URL",
                "SENTRY_",
                "GITHUB_",
                "GITLAB_",
                "SLACK_",
                "DRATA_",
                "VANTA_",
            ];
            if ours
                .iter()
                .any(|prefix| name.to_string_lossy().starts_with(prefix))
            {
                command.env_remove(name);
            }
        }
        command
            .args(arguments)
            .current_dir(self.folder.path())
            .stdin(Stdio::null());
        command
            .env("CRASHCASE_DATA_DIR", &self.data_dir)
            .env("CRASHCASE_LISTEN", "127.0.0.1:0");
        command.envs(
            self.shared
                .iter()
                .map(|lease| ("DATABASE_URL", lease.url())),
        );
        // So that no registry is asked for an image.
        command.env("CRASHCASE_BASE_IMAGE", "local");
        command
    }

    pub async fn run(&self, arguments: &[&str]) -> Finished {
        Finished::of(&mut self.command(arguments)).await
    }

    pub fn spawn(&self, command: &mut Command) -> Process {
        Process::spawn(
            command,
            self.path(&format!("{}.log", self.logs.fetch_add(1, Ordering::SeqCst))),
        )
    }

    pub async fn serve(&self, workers: usize) -> Server {
        self.start_server(
            self.command(&["serve"])
                .env("CRASHCASE_WORKERS", workers.to_string()),
        )
        .await
    }

    pub async fn start_server(&self, command: &mut Command) -> Server {
        let mut process = self.spawn(command);
        let origin = process
            .logs("listening on ")
            .await
            .split(' ')
            .next()
            .unwrap()
            .to_owned();
        Server {
            process,
            origin,
            client: reqwest::Client::builder().no_proxy().build().unwrap(),
        }
    }

    pub fn worker(&self) -> Process {
        self.spawn(self.command(&["worker"]).env("CRASHCASE_WORKERS", "1"))
    }

    pub fn installation_add(&self, flags: &[&str]) -> Command {
        let mut command = self.command(&[
            "installation",
            "add",
            "--name",
            "ledger",
            "--repo",
            github::REPOSITORY,
            "--json",
        ]);
        command
            .args(flags)
            .env("SENTRY_CLIENT_SECRET", CLIENT_SECRET);
        command
    }

    /// An installation with no GitHub token, on the working tree. Gives its id.
    pub async fn install_locally(&self, flags: &[&str]) -> String {
        id_of(self.installation_add(flags).args(["--clone-url", "ledger"])).await
    }

    pub async fn install_on(&self, github: &GitHub) -> String {
        let mut command = self.installation_add(&["--github-api", &github.api, "--poll-minutes=0"]);
        id_of(
            command
                .env("GITHUB_TOKEN", github::TOKEN)
                .env("SENTRY_AUTH_TOKEN", SENTRY_TOKEN),
        )
        .await
    }

    pub async fn runs(&self) -> Vec<Value> {
        self.run(&["runs", "--json"])
            .await
            .json()
            .as_array()
            .unwrap()
            .clone()
    }

    pub async fn cases(&self, flags: &str) -> Vec<Value> {
        let arguments = Vec::from_iter(
            ["cases", "--json"]
                .into_iter()
                .chain(flags.split_whitespace()),
        );
        serde_json::from_value(self.run(&arguments).await.json()).unwrap()
    }

    /// Waits until no job is left or about to be made, skipping the waits between attempts.
    pub async fn settle(&self) {
        let database = self.database();
        let unfinished = "jobs UNION ALL SELECT 1 FROM pushes WHERE status = 'queued'
            UNION ALL SELECT 1 FROM watches WHERE due_at = '-infinity'
            UNION ALL SELECT 1 FROM pull_requests JOIN proposals USING (run_id) WHERE due_at <= now()
            UNION ALL SELECT 1 FROM cases WHERE wants_search AND backoff_until <= now()";
        // A run that waits for its case is woken by that.
        let skip_waits = "DELETE FROM pauses; UPDATE jobs SET due_at = now() WHERE lease IS NULL AND due_at > now() AND lane <> 3";
        eventually("no job is left", async || {
            database.execute(skip_waits).await;
            (database.count(unfinished).await == 0).then_some(())
        })
        .await;
    }

    /// Waits until the run has ended, and checks how.
    pub async fn ends_as(&self, id: &str, status: &str) -> Value {
        let database = self.database();
        let ended = format!("runs WHERE id = '{id}' AND finished_at IS NOT NULL");
        eventually("the run ends", async || {
            (database.count(&ended).await == 1).then_some(())
        })
        .await;
        let run = self.run_by_id(id).await;
        assert_eq!(run["status"], status, "{run:#}");
        run
    }

    /// Waits until the run is queued for a reason, and checks which.
    pub async fn waits_for(&self, id: &str, code: &str) -> Value {
        let run = eventually("the run has a reason", async || {
            Some(self.run_by_id(id).await)
                .filter(|run| !run["reason"].is_null() || !run["finished_at"].is_null())
        })
        .await;
        assert_eq!(
            (&run["status"], &run["reason"]["code"]),
            (&"queued".into(), &code.into()),
            "{run:#}"
        );
        run
    }

    pub async fn run_by_id(&self, id: &str) -> Value {
        self.runs()
            .await
            .into_iter()
            .find(|run| run["id"] == id)
            .unwrap()
    }

    pub async fn export(&self, id: &str) -> PathBuf {
        self.run(&["runs", "export", id, "--out", id])
            .await
            .success();
        self.path(id)
    }
}

async fn id_of(installation_add: &mut Command) -> String {
    Finished::of(installation_add).await.json()["id"]
        .as_str()
        .unwrap()
        .to_owned()
}

impl Server {
    pub async fn get(&self, path: &str) -> (u16, String) {
        let response = self
            .client
            .get(format!("{}{path}", self.origin))
            .send()
            .await
            .unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    }

    pub async fn post(
        &self,
        installation: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> (u16, Value) {
        let request = self
            .client
            .post(format!("{}/webhooks/sentry/{installation}", self.origin))
            .body(body.to_vec());
        let request = headers.iter().fold(request, |request, (name, value)| {
            request.header(*name, *value)
        });
        let response = request.send().await.unwrap();
        (response.status().as_u16(), response.json().await.unwrap())
    }

    pub async fn post_signed(
        &self,
        installation: &str,
        resource: &str,
        body: &[u8],
    ) -> (u16, Value) {
        let headers = [
            ("Sentry-Hook-Resource", resource),
            ("Sentry-Hook-Signature", &sign(CLIENT_SECRET, body)),
        ];
        self.post(installation, &headers, body).await
    }

    /// Sends an alert as Sentry does. Gives the run's id.
    pub async fn deliver(&self, installation: &str, webhook: &Value) -> String {
        let (status, answer) = self
            .post_signed(installation, "event_alert", webhook.to_string().as_bytes())
            .await;
        assert_eq!(status, 202, "{answer}");
        answer["run_id"].as_str().unwrap().to_owned()
    }
}

impl Deref for Server {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

pub fn sign(secret: &str, body: &[u8]) -> String {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap();
    hex::encode(mac.chain_update(body).finalize().into_bytes())
}
