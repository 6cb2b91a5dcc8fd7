//! Real environments for tests anywhere in the crate.

use std::path::Path;

use super::{Environment, interpreter};
use crate::config::settings::Settings;
use crate::crash::Crash;
use crate::model::finding::{Progress, Refusal};
use crate::python::project::Project;
use crate::repository::{File, FileKind, Snapshot};
use crate::sandbox::{Exit, Job, Sandbox};
use std::collections::BTreeMap;

pub struct Silent;

impl Progress for Silent {
    fn step(&self, _: &str) {}
}

pub fn snapshot(files: &[(&str, &str)]) -> Snapshot {
    let file = |text: &str| File {
        kind: FileKind::Plain,
        content: text.to_owned().into(),
    };
    Snapshot {
        files: files
            .iter()
            .map(|(path, text)| (path.to_string(), file(text)))
            .collect(),
        ..Snapshot::default()
    }
}

/// Tests share one cache, so that uv is fetched once, and never ask a registry for an image.
pub fn settings() -> Settings {
    let mut settings =
        Settings::with_data_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("target/test-data"));
    settings.docker_host = std::env::var("DOCKER_HOST").ok();
    settings.base_image = Some("local".into());
    settings
}

/// A crash on this machine's own Python.
pub async fn crash() -> Crash {
    let facts = interpreter::any().await.expect("tests need Python");
    Crash {
        runtime_version: Some(facts.full_version()),
        ..Crash::default()
    }
}

/// A prepared repository, whose project is the one that holds its first file.
pub struct Prepared {
    pub sandbox: Sandbox,
    pub environment: Environment,
    pub job: Job,
}

impl Prepared {
    pub async fn new(files: &[(&str, &str)]) -> Self {
        Self::with(&settings(), files, &crash().await)
            .await
            .expect("an environment")
    }

    pub async fn with(
        settings: &Settings,
        files: &[(&str, &str)],
        crash: &Crash,
    ) -> Result<Self, Refusal> {
        let sandbox = Sandbox::connect(settings).await.expect("tests need Docker");
        let snapshot = snapshot(files);
        let project = Project::containing(&snapshot, files[0].0).unwrap();
        let environment =
            Environment::prepare(&sandbox, settings, &snapshot, &project, crash, &Silent)
                .await
                .unwrap()?;
        let job = environment
            .plain_job(&sandbox, &snapshot, &project)
            .await
            .unwrap();
        Ok(Self {
            sandbox,
            environment,
            job,
        })
    }

    pub fn script(&self, code: &str) -> Job {
        Job {
            command: ["python", "-u", "-c", code].map(String::from).into(),
            ..self.job.clone()
        }
    }

    pub async fn run(&self, code: &str) -> Exit {
        self.sandbox.run(&self.script(code)).await.unwrap()
    }

    /// What a script prints. It must succeed.
    pub async fn output(&self, code: &str) -> String {
        let exit = self.run(code).await;
        assert!(exit.succeeded(), "{exit:?}");
        exit.stdout.trim().to_owned()
    }
}

/// One that a recording tells of. Nothing can run in it.
pub fn described(runtime: &str, packages: BTreeMap<String, String>) -> Environment {
    Environment {
        runtime: runtime.to_owned(),
        packages,
        ..Environment::default()
    }
}
