//! The real server on its private Postgres, with one installation on a local repository.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{AssertSqlSafe, ConnectOptions, PgConnection};
use tempfile::TempDir;

use crate::sender::{BILLS, BUGS, SECRET, Sender};
use crate::{CONNECTIONS, ROUND};

pub struct Rig {
    pub server: Process,
    pub address: String,
    pub installation: String,
    sockets: File,
    folder: TempDir,
}

pub struct Process(Child);

impl Process {
    pub fn peak_mb(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))
            .unwrap();
        peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() / 1024
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
        let _ = self.0.wait();
    }
}

fn crashcase(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_crashcase"));
    command
        .args(arguments.split(' '))
        .current_dir(folder)
        .stdin(std::process::Stdio::null());
    for name in [
        "DATABASE_URL",
        "GITHUB_TOKEN",
        "SENTRY_AUTH_TOKEN",
        "SLACK_WEBHOOK_URL",
        "CRASHCASE_LOG",
        "CRASHCASE_LOG_FORMAT",
    ] {
        command.env_remove(name);
    }
    command
        .env("CRASHCASE_DATA_DIR", "data")
        .env("CRASHCASE_BASE_IMAGE", "local")
        .env("CRASHCASE_LISTEN", "127.0.0.1:0");
    command
}

fn stdout(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("could not run {:?}: {error}", command.get_program()));
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

impl Rig {
    pub async fn start() -> Self {
        // Not the system's temporary folder, which may be in memory.
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let path = folder.path();
        fs::create_dir_all(path.join("repo/ledger")).unwrap();
        for name in ["ledger/__init__.py", "requirements.txt"] {
            fs::write(path.join("repo").join(name), "").unwrap();
        }
        for bug in 0..BUGS {
            fs::write(path.join(format!("repo/ledger/bills_{bug}.py")), BILLS).unwrap();
        }
        for arguments in [
            "init",
            "add .",
            "-c user.name=Bench -c user.email=bench@localhost commit --message=Start",
        ] {
            stdout(
                Command::new("git")
                    .current_dir(path.join("repo"))
                    .args(arguments.split(' ')),
            );
        }
        let log = File::create(path.join("server.log")).unwrap();
        let mut server = Process(
            crashcase(path, "serve")
                .env("CRASHCASE_WORKERS", "0")
                .stderr(log)
                .spawn()
                .unwrap(),
        );
        let address = loop {
            let log = fs::read_to_string(path.join("server.log")).unwrap();
            assert!(server.0.try_wait().unwrap().is_none(), "{log}");
            match log
                .split_once("listening on http://")
                .and_then(|(_, rest)| rest.split_once('\n'))
            {
                Some((address, _)) => break address.to_owned(),
                None => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        };
        let add = "installation add --name ledger --repo acme/ledger --clone-url repo --daily-cap 10000000 --json";
        let added: Value = serde_json::from_str(&stdout(
            crashcase(path, add).env("SENTRY_CLIENT_SECRET", SECRET),
        ))
        .unwrap();
        let sockets = File::open(path.join("data/postgres/server")).unwrap();
        let rig = Self {
            server,
            address,
            installation: added["id"].as_str().unwrap().into(),
            sockets,
            folder,
        };
        assert_eq!(
            rig.count(
                "pg_settings WHERE name IN ('fsync', 'synchronous_commit') AND setting = 'on'"
            )
            .await,
            2
        );
        rig
    }

    pub fn workers(&self, count: usize) -> Process {
        let log = File::create(self.folder.path().join("worker.log")).unwrap();
        Process(
            crashcase(self.folder.path(), "worker")
                .env("CRASHCASE_WORKERS", count.to_string())
                .stderr(log)
                .spawn()
                .unwrap(),
        )
    }

    /// Workers that have already made their image and installed their packages.
    pub async fn warm_workers(&self, count: usize) -> Process {
        let workers = self.workers(count);
        Sender::new(self).send(1, 2, Duration::MAX, true).await;
        self.drained().await;
        assert_eq!(self.count("runs WHERE status = 'reproduced'").await, 2);
        workers
    }

    pub async fn drained(&self) {
        let mut connection = self.connect().await;
        while sqlx::query("SELECT FROM jobs LIMIT 1")
            .fetch_optional(&mut connection)
            .await
            .unwrap()
            .is_some()
        {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    fn socket_folder(&self) -> PathBuf {
        format!(
            "/proc/{}/fd/{}",
            std::process::id(),
            self.sockets.as_raw_fd()
        )
        .into()
    }

    pub async fn connect(&self) -> PgConnection {
        let options = PgConnectOptions::new_without_pgpass()
            .socket(self.socket_folder())
            .port(5432);
        options
            .ssl_mode(PgSslMode::Disable)
            .username("crashcase")
            .database("postgres")
            .connect()
            .await
            .unwrap()
    }

    pub async fn execute(&self, statements: &str) {
        sqlx::raw_sql(AssertSqlSafe(statements))
            .execute(&mut self.connect().await)
            .await
            .unwrap();
    }

    pub async fn count(&self, rows: &str) -> i64 {
        let query = sqlx::query_scalar(AssertSqlSafe(format!("SELECT count(*) FROM {rows}")));
        query.fetch_one(&mut self.connect().await).await.unwrap()
    }

    /// Transactions a second of a prepared statement, which gets `body` as a parameter.
    pub fn pgbench(&self, statement: &str, body: &str) -> f64 {
        let script = self.folder.path().join("script.sql");
        fs::write(&script, statement).unwrap();
        let flags = format!(
            "--no-vacuum --protocol=prepared --client={CONNECTIONS} --time={} --port=5432",
            ROUND.as_secs()
        );
        let mut pgbench = Command::new("pgbench");
        pgbench
            .args(flags.split(' '))
            .arg(format!("--define=body={body}"))
            .arg("--file")
            .arg(script);
        let report = stdout(
            pgbench
                .arg("--host")
                .arg(self.socket_folder())
                .args(["--username=crashcase", "postgres"]),
        );
        report
            .split_once("tps = ")
            .unwrap()
            .1
            .split(' ')
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }
}
