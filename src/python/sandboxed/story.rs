//! A project, its crash and its fix.

use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;

use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::sync::OnceCell;

use crate::config::tools;
use crate::crash::{self, Crash};
use crate::model::finding::{Refusal, Reproduction};
use crate::python::engine::tests::recordings::Recording;
use crate::python::environment::testing::{self, Prepared, Silent};
use crate::python::{Case, probe, reproduce};
use crate::repository::Snapshot;
use crate::sandbox::{Exit, Sandbox};

pub const PLAIN: &str = "pytest==8.4.2\nsentry-sdk==2.78.0\n";
/// One set for all services, so that it is installed once.
pub const SERVICE: &str =
    "pytest==8.4.2\npytest-asyncio==1.2.0\nsentry-sdk==2.78.0\ndjango==4.2.25\ndjangorestframework==3.16.1
flask==3.1.2\nflask-sqlalchemy==3.1.1\nfastapi==0.118.0\nsqlalchemy[asyncio]==2.0.43\naiosqlite==0.21.0\nhttpx==0.28.1
requests==2.32.5\naiohttp==3.12.15\nredis==6.4.0\nfakeredis==2.31.3\ncelery==5.5.3\nstripe==12.5.1\npyjwt==2.10.1\n";
const RUFF: &str = "ruff==0.17.8";

/// Stands for the server that production, and the team's CI, have.
const WITH_POSTGRES: &str =
    "import os, sys\nsys.path.append('/probe')\nfrom crashcase_probe import postgres
postgres.start()\nos.execv(sys.executable, [sys.executable, *sys.argv[1:]])";

/// Plays production around a trigger. `serve` answers every HTTP request alike, on the container's own loopback.
const PRODUCTION: &str = r#"
import http.server, json, logging, os, sys, threading
import sentry_sdk
from sentry_sdk.transport import Transport

class Printing(Transport):
    def capture_envelope(self, envelope):
        if event := envelope.get_event():
            print(json.dumps(event, default=str), flush=True)
            os._exit(0)

def serve(status, body):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(body.encode())
        do_POST = do_GET
    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}"

sentry_sdk.init(dsn="http://key@127.0.0.1/1", transport=Printing, max_request_body_size="always")
exec(sys.argv[1])
"#;

#[derive(Clone)]
pub struct Story {
    files: Vec<(String, String)>,
    pub event: Value,
}

impl Story {
    pub async fn of(requirements: &str, files: &[(&str, &str)], trigger: &str) -> Self {
        let files = files
            .iter()
            .chain(&[("requirements.txt", requirements)])
            .map(|(path, text)| (path.to_string(), text.trim_start_matches('\n').to_owned()))
            .collect();
        let mut story = Self {
            files,
            event: Value::Null,
        };
        let exit = story.python(&["-c", PRODUCTION, trigger]).await;
        story.event = exit
            .stdout
            .lines()
            .find_map(|line| serde_json::from_str(line).ok())
            .unwrap_or_else(|| panic!("no event: {exit:#?}"));
        story
    }

    /// One module, `app.py`.
    pub async fn plain(source: &str, trigger: &str) -> Self {
        Self::of(
            PLAIN,
            &[("app.py", source)],
            &format!("from app import *\n{trigger}"),
        )
        .await
    }

    /// With `old` replaced in the one file that holds it.
    pub fn changed(&self, old: &str, new: &str) -> Self {
        assert_eq!(
            self.files
                .iter()
                .filter(|(_, text)| text.contains(old))
                .count(),
            1,
            "`{old}`"
        );
        Self {
            files: self
                .files
                .iter()
                .map(|(path, text)| (path.clone(), text.replace(old, new)))
                .collect(),
            event: self.event.clone(),
        }
    }

    pub fn with_file(&self, path: &str, text: &str) -> Self {
        let others = self
            .files
            .iter()
            .filter(|(known, _)| known != path)
            .cloned();
        Self {
            files: others.chain([(path.to_owned(), text.to_owned())]).collect(),
            event: self.event.clone(),
        }
    }

    pub fn with_empty_files(mut self, paths: impl Iterator<Item = String>) -> Self {
        self.files.extend(paths.map(|path| (path, String::new())));
        self
    }

    pub fn renamed(&self, old: &str, new: &str) -> Self {
        Self {
            files: self
                .files
                .iter()
                .map(|(path, text)| (path.replace(old, new), text.clone()))
                .collect(),
            event: self.event.clone(),
        }
    }

    /// With only what a traceback shows.
    pub fn only_traceback(&self) -> Self {
        let mut story = self.clone();
        story.event["timestamp"] = Value::Null;
        for frame in story.exception()["stacktrace"]["frames"]
            .as_array_mut()
            .unwrap()
        {
            frame["vars"] = Value::Null;
        }
        story
    }

    /// As Sentry does with text that looks like an account or card number.
    pub fn with_text_scrubbed(mut self, text: &str) -> Self {
        let event = self
            .event
            .to_string()
            .replace(&format!("'{text}'"), "'[Filtered]'");
        self.event = serde_json::from_str(&event).unwrap();
        self
    }

    pub fn exception(&mut self) -> &mut Value {
        self.event["exception"]["values"]
            .as_array_mut()
            .unwrap()
            .last_mut()
            .unwrap()
    }

    pub fn innermost(&mut self) -> &mut Value {
        self.exception()["stacktrace"]["frames"]
            .as_array_mut()
            .unwrap()
            .last_mut()
            .unwrap()
    }

    fn borrowed(&self) -> Vec<(&str, &str)> {
        self.files
            .iter()
            .map(|(path, text)| (&**path, &**text))
            .collect()
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        Arc::new(Snapshot {
            commit: crate::support::digest::sha256(format!("{:?}", self.files)),
            ..testing::snapshot(&self.borrowed())
        })
    }

    pub async fn python(&self, arguments: &[&str]) -> Exit {
        let Prepared { sandbox, job, .. } = Prepared::new(&self.borrowed()).await;
        let mut job = probe::install(&sandbox, job).await.unwrap();
        let has_postgres = job.env.iter().any(|(name, _)| name == "CRASHCASE_POSTGRES");
        let start = if has_postgres {
            &["python", "-c", WITH_POSTGRES][..]
        } else {
            &["python"]
        };
        job.command = start
            .iter()
            .chain(arguments)
            .map(|word| word.to_string())
            .collect();
        job.memory_mb = 512;
        sandbox.run(&job).await.unwrap()
    }

    pub async fn reproduce(&self) -> Result<Reproduction, Refusal> {
        self.reproduce_after(None).await
    }

    /// This is the default branch, and `release` the code that crashed.
    pub async fn reproduce_after(&self, release: Option<&Self>) -> Result<Reproduction, Refusal> {
        let crash = crate::privacy::redact(crash::read(self.event.to_string().as_bytes()).unwrap());
        let case = Case {
            given: None,
            crash: Crash::clone(&crash),
            head: self.snapshot(),
            release: release.map(Self::snapshot),
        };
        let settings = testing::settings();
        reproduce(
            case,
            &Sandbox::connect(&settings).await.unwrap(),
            &settings,
            Arc::new(Silent),
        )
        .await
        .unwrap()
        .result
    }

    pub async fn check_recording(&self, name: &str) {
        Recording::check(name, &self.borrowed(), &self.event).await;
    }

    pub async fn refusal(&self) -> Refusal {
        self.reproduce()
            .await
            .map(|test| test.test_source)
            .expect_err("a refusal")
    }

    pub async fn pytest(&self, test: &Reproduction) -> Exit {
        self.with_file(&test.test_path, &test.test_source)
            .python(&[
                "-m",
                "pytest",
                "-q",
                "-p",
                "no:cacheprovider",
                &test.test_path,
            ])
            .await
    }

    /// The test, which must pass once `old` becomes `new`, and must satisfy ruff.
    pub async fn goes_green(&self, old: &str, new: &str) -> Reproduction {
        let test = self.reproduce().await.expect("a reproduction");
        let exit = self.changed(old, new).pytest(&test).await;
        assert!(
            exit.stdout.contains("1 passed"),
            "{}\n{}",
            test.test_source,
            exit.stdout
        );
        self.satisfies_ruff(&test).await;
        test
    }

    /// As `goes_green`, for a test that must do it by these words.
    pub async fn goes_green_by(&self, old: &str, new: &str, words: &str) {
        let source = self.goes_green(old, new).await.test_source;
        assert!(source.contains(words), "{source}");
    }

    pub async fn satisfies_ruff(&self, test: &Reproduction) {
        let packages: Vec<&str> = self
            .files
            .iter()
            .filter_map(|(path, _)| path.split(['/', '.']).next())
            .collect();
        let own = format!("lint.isort.known-first-party={packages:?}");
        for arguments in [&["format", "--diff"][..], &["check", "--config", &own]] {
            let mut command = tools::command(ruff().await);
            command.args(arguments).args([
                "--isolated",
                "--no-cache",
                "--stdin-filename",
                &test.test_path,
                "-",
            ]);
            let mut child = command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap();
            child
                .stdin
                .take()
                .unwrap()
                .write_all(test.test_source.as_bytes())
                .await
                .unwrap();
            let output = child.wait_with_output().await.unwrap();
            assert!(
                output.status.success(),
                "{}\n{}{}",
                test.test_source,
                String::from_utf8_lossy(&output.stdout),
                String::from_utf8_lossy(&output.stderr)
            );
        }
    }
}

async fn ruff() -> &'static PathBuf {
    static PATH: OnceCell<PathBuf> = OnceCell::const_new();
    let install = async || {
        let folder = PathBuf::from(env!("CARGO_MANIFEST_DIR"))
            .join("target/test-data")
            .join(RUFF);
        if !folder.join("bin/ruff").exists() {
            tools::stdout(
                tools::command("python3")
                    .args(["-m", "pip", "install", "--upgrade", RUFF, "--target"])
                    .arg(&folder),
            )
            .await
            .unwrap();
        }
        folder.join("bin/ruff")
    };
    PATH.get_or_init(install).await
}
