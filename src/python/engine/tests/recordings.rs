//! Whole searches, on what the real probe once answered. `sandboxed` makes the same searches for real.
//!
//! A search that now asks something else needs a new recording: `CRASHCASE_RECORD=1 cargo test --lib recorded::`.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::anyhow;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Searched, search};
use crate::crash::{self, Crash};
use crate::python::environment::testing::{self, Prepared};
use crate::python::probe::{Container, Probe};
use crate::python::stop::Stop;
use crate::repository::Snapshot;
use crate::sandbox::Job;
use crate::support::digest::sha256;

#[derive(Serialize, Deserialize)]
pub struct Recording {
    files: BTreeMap<String, String>,
    crash: Crash,
    runtime: String,
    packages: BTreeMap<String, String>,
    /// By the start of the request's digest.
    replies: RefCell<BTreeMap<String, String>>,
}

struct Recorder<'a>(&'a Container, &'a Recording);

fn key(request: &str) -> String {
    sha256(request)[..12].to_owned()
}

fn folder() -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("src/python/engine/tests/recordings")
}

impl Probe for Recording {
    fn exchange(&self, request: &str) -> Result<String, Stop> {
        let reply = self.replies.borrow().get(&key(request)).cloned();
        Ok(reply.ok_or_else(|| anyhow!("the recording lacks {request}"))?)
    }
}

impl Probe for Recorder<'_> {
    fn exchange(&self, request: &str) -> Result<String, Stop> {
        let reply = self.0.exchange(request)?;
        self.1
            .replies
            .borrow_mut()
            .entry(key(request))
            .or_insert(reply);
        self.1.exchange(request)
    }
}

impl Recording {
    /// Searches with the real probe, and holds that against the recording of this name.
    pub async fn check(name: &str, files: &[(&str, &str)], event: &Value) {
        let Prepared {
            sandbox,
            environment,
            ..
        } = Prepared::new(files).await;
        let snapshot = testing::snapshot(files);
        let project = crate::python::project::Project::containing(&snapshot, files[0].0).unwrap();
        let job = environment
            .probe_job(&sandbox, &snapshot, &project)
            .await
            .unwrap();
        let mut job = Job {
            memory_mb: 512,
            ..job
        };
        job.env.push(("PYTHONHASHSEED".into(), "0".into()));
        let container = Container::new(
            tokio::runtime::Handle::current(),
            sandbox.start(&job).await.unwrap(),
        );
        let mut crash = crash::read(event.to_string().as_bytes()).unwrap();
        (crash.event_id, crash.packages) = Default::default();
        // What those bring along may be another version tomorrow.
        let (_, asked_for) = files
            .iter()
            .find(|(path, _)| *path == "requirements.txt")
            .unwrap();
        let mut packages = environment.packages;
        packages.retain(|name, _| asked_for.contains(name));
        let recording = Self {
            files: files
                .iter()
                .map(|&(path, text)| (path.into(), text.into()))
                .collect(),
            crash,
            runtime: environment.runtime,
            packages,
            replies: RefCell::default(),
        };

        let real =
            tokio::task::block_in_place(|| recording.search(&Recorder(&container, &recording)));
        container.disconnect().unwrap().stop().await.unwrap();
        if std::env::var_os("CRASHCASE_RECORD").is_some() {
            let json = serde_json::to_string_pretty(&recording).unwrap();
            std::fs::write(folder().join(format!("{name}.json")), json + "\n").unwrap();
        }
        assert!(
            !real.explanation.contains("could not be read"),
            "{}",
            real.explanation
        );
        assert_eq!(real.result, Self::replay(name).result);
    }

    fn replay(name: &str) -> Searched {
        let json = std::fs::read(folder().join(format!("{name}.json"))).unwrap();
        let recording: Self = serde_json::from_slice(&json).unwrap();
        recording.search(&recording)
    }

    fn search(&self, probe: &dyn Probe) -> Searched {
        let environment = testing::described(&self.runtime, self.packages.clone());
        search(self.crash.clone(), self.snapshot(), environment, probe, &[])
    }

    fn snapshot(&self) -> Snapshot {
        let files: Vec<(&str, &str)> = self
            .files
            .iter()
            .map(|(path, text)| (&**path, &**text))
            .collect();
        testing::snapshot(&files)
    }
}

#[test]
fn each_recording_gives_its_test_and_its_explanation() {
    for name in ["function", "rows", "reply"] {
        let Searched {
            result,
            explanation,
        } = Recording::replay(name);
        insta::assert_snapshot!(name, format!("{}\n{explanation}", result.unwrap()));
    }
}
