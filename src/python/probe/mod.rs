//! Talks to the probe in `sandbox-image/probe`, which runs beside the repository's code.

mod borrowing;
pub mod failure;
pub mod matching;
mod orm;
mod report;

use std::cell::RefCell;
use std::collections::BTreeMap;

use bytes::Bytes;
use include_dir::{Dir, include_dir};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::runtime::Handle;

pub use borrowing::*;
pub use failure::{Failure, blamed, cannot_start};
pub use orm::*;
pub use report::*;

use crate::model::finding::{Refusal, RefusalCode};
use crate::python::observed::trace::Trace;
use crate::python::render::Test;
use crate::python::stop::Stop;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::is_dotted_name;
use crate::sandbox::{Ending, Exit, Job, Process, Sandbox};
use crate::support::text::shorten;

/// Where the sandbox holds the repository and the probe.
const REPOSITORY: &str = "/repo";
const HOME: &str = "/probe";

static SOURCE: Dir = include_dir!("$CARGO_MANIFEST_DIR/sandbox-image/probe/crashcase_probe");

/// Makes a job run the probe.
pub async fn install(sandbox: &Sandbox, mut job: Job) -> anyhow::Result<Job> {
    let modules = SOURCE.files().filter(|file| {
        file.path()
            .extension()
            .is_some_and(|extension| extension == "py")
    });
    let files: BTreeMap<String, Bytes> = modules
        .map(|file| {
            (
                format!("crashcase_probe/{}", file.path().display()),
                file.contents().into(),
            )
        })
        .collect();
    job.mounts
        .push((sandbox.volume(files).await?, HOME.to_owned()));
    // With -c the working folder is on the path, as it is under `python -m pytest`.
    let start = format!(
        "import os, sys; sys.path[0] = os.getcwd(); sys.path.append({HOME:?}); import crashcase_probe.__main__"
    );
    job.command = vec!["python".into(), "-c".into(), start];
    Ok(job)
}

/// The search's container. Its calls block, so it belongs on a blocking thread.
pub struct Probe {
    runtime: Handle,
    process: RefCell<Option<Process>>,
    /// Why the container ended, until a call that can fail reports it.
    failure: RefCell<Option<Stop>>,
    pub has_django: bool,
    pub has_postgres: bool,
}

impl Probe {
    pub fn new(runtime: Handle, process: Process) -> Self {
        Self {
            runtime,
            process: RefCell::new(Some(process)),
            failure: RefCell::default(),
            has_django: false,
            has_postgres: false,
        }
    }

    /// Starts pytest, and tells the probe which frames to follow.
    pub fn greet(&mut self, trace: &Trace, test: &str) -> Result<(), Stop> {
        let frames = trace.frames.iter().map(|frame| {
            let first =
                frame.scopes.last().and_then(|scope| scope.function()).map_or(1, |function| *function.lines.start());
            let names: Vec<&String> = frame.locals.iter().map(|(name, _)| name).collect();
            let path = format!("{REPOSITORY}/{}", frame.module.path);
            json!({"path": path, "line": frame.line, "function": frame.name, "first": first, "names": names})
        });
        let job = json!({"mode": "search", "test": test, "type": trace.type_name(), "frames": frames.collect::<Vec<_>>()});
        let greeting: Value = self.ask(&job)?.unwrap_or_default();
        (self.has_django, self.has_postgres) = (
            greeting["has_django"] == true,
            greeting["has_postgres"] == true,
        );
        Ok(())
    }

    pub fn load(&self, source: &str, shares_database: bool) -> Result<Loading, Stop> {
        Ok(self
            .ask(&json!({"ask": "load", "source": source, "shares_database": shares_database}))?
            .unwrap_or_default())
    }

    pub fn survey(&self) -> Result<Survey, Stop> {
        Ok(self.ask(&json!({"ask": "survey"}))?.unwrap_or_default())
    }

    pub fn run(&self, test: &Test, texts: &[String]) -> Result<Report, Stop> {
        let report = self.run_from(test, Some(test.act_line), texts)?;
        if report.stage == Stage::TimedOut {
            Err(timed_out().into())
        } else {
            Ok(report)
        }
    }

    /// Runs a copy of one of the repository's own tests, which marks its steps.
    pub fn trace(&self, test: &Test) -> Result<Report, Stop> {
        self.run_from(test, None, &[])
    }

    fn run_from(
        &self,
        test: &Test,
        act_line: Option<usize>,
        texts: &[String],
    ) -> Result<Report, Stop> {
        let Test {
            source,
            folder,
            function,
            ..
        } = test;
        let request = json!({
            "ask": "run", "source": source, "folder": folder, "function": function, "act_line": act_line, "texts": texts,
        });
        Ok(self.ask(&request)?.unwrap_or_default())
    }

    pub fn route(&self, path: &str) -> Option<Resolved> {
        serde_json::from_value(self.ask_quietly(&json!({"ask": "route", "path": path}))?).ok()
    }

    pub fn application(&self, modules: &[String]) -> Option<Application> {
        let answer = self.ask_quietly(&json!({"ask": "application", "modules": modules}))?;
        let found: Application = serde_json::from_value(answer).ok()?;
        (is_dotted_name(&found.symbol.module) && is_dotted_name(&found.symbol.name))
            .then_some(found)
    }

    pub fn describe(&self, class: &Symbol) -> Option<ClassInfo> {
        let answer: Value = self
            .ask_quietly(&json!({"ask": "describe", "module": class.module, "name": class.name}))?;
        let info: ClassInfo = serde_json::from_value(answer).ok()?;
        (is_dotted_name(&info.symbol.module) && is_dotted_name(&info.symbol.name)).then_some(info)
    }

    pub fn instances(&self, class: &Symbol, modules: &[&str]) -> Vec<Instance> {
        let request = json!({"ask": "instances", "module": class.module, "name": class.name, "modules": modules});
        self.ask_quietly::<BTreeMap<String, Vec<Instance>>>(&request)
            .into_iter()
            .flatten()
            .flat_map(|(_, found)| found)
            .collect()
    }

    fn ask_quietly<T: DeserializeOwned>(&self, request: &Value) -> Option<T> {
        self.ask(request)
            .unwrap_or_else(|stop| self.failure.replace(Some(stop)).and(None))
    }

    /// `None` where the answer is not what was asked for, which untrusted code can bring about.
    fn ask<T: DeserializeOwned>(&self, request: &Value) -> Result<Option<T>, Stop> {
        let Some(mut process) = self.process.take() else {
            return Err(self
                .failure
                .take()
                .unwrap_or_else(|| anyhow::anyhow!("the sandbox has ended").into()));
        };
        let line = self.runtime.block_on(async {
            // A failed send shows as the end of the output, which has the better explanation.
            let _ = process.send(format!("{request}\n").as_bytes()).await;
            process.read_line().await
        });
        let Some(line) = line.map_err(anyhow::Error::from)? else {
            return Err(explain(
                &self
                    .runtime
                    .block_on(process.finish())
                    .map_err(anyhow::Error::from)?,
            )
            .into());
        };
        self.process.replace(Some(process));
        let answer = serde_json::from_str(&line);
        if let Err(error) = &answer {
            tracing::debug!(%error, line, "the probe's answer is of no use");
        }
        Ok(answer.ok())
    }

    /// Gives the container back, so that it can be removed without blocking the search.
    pub fn disconnect(&self) -> Option<Process> {
        self.process.take()
    }
}

/// Why a container ended without an answer.
pub fn explain(exit: &Exit) -> Refusal {
    match exit.ending {
        Ending::OutOfMemory => Refusal::new(
            RefusalCode::OutOfMemory,
            "the project needs more memory than the sandbox may have",
            "raise the sandbox's memory ceiling",
        ),
        Ending::TimedOut => timed_out(),
        Ending::Exited | Ending::TooMuchOutput => self::cannot_start(exit),
    }
}

fn timed_out() -> Refusal {
    Refusal::new(
        RefusalCode::TimedOut,
        "the code ran past the sandbox's time limit",
        "run it again on a machine with less load; if it times out again, write this test by hand",
    )
}

pub fn unsafe_test(effect: &str) -> Refusal {
    Refusal::new(
        RefusalCode::UnsafeSideEffects,
        format!(
            "on the way to the crash the code {}, which a test in your CI must not do",
            shorten(effect, 300)
        ),
        "write this test by hand, with a stand-in for that call",
    )
}
