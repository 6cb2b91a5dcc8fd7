//! Runs a finished test under the project's own command, where that is not pytest.

use serde_json::{Value, json};

use crate::model::finding::{Refusal, RefusalCode};
use crate::python::probe::matching::Target;
use crate::python::probe::{self, Report, Stage};
use crate::python::project::Project;
use crate::python::proof::revision::Revision;
use crate::python::stop::Stop;
use crate::sandbox::{Ending, Job, Sandbox};
use crate::support::text::shorten;

/// What to send to the probe, which answers as it does to `confirm`. `None` where the project's runner is pytest.
pub fn request(project: &Project, path: &str, source: &str) -> Option<Value> {
    let arguments = project.test_arguments(path);
    project
        .needs_test_case()
        .then(|| json!({"mode": "runner", "test": path, "source": source, "arguments": arguments}))
}

/// The inner error says why the project's own command does not find the test red with the event's exception.
pub async fn confirm(
    sandbox: &Sandbox,
    revision: &Revision,
    (path, source): (&str, &str),
    target: &Target,
    made_up: &[String],
) -> Result<Result<(), Refusal>, Stop> {
    let Revision {
        project,
        snapshot,
        job,
        ..
    } = revision;
    let Some(request) = request(project, path, source) else {
        return Ok(Ok(()));
    };
    let refusal = |outcome: String| {
        Refusal::new(
            RefusalCode::EnvironmentFailed,
            format!(
                "a test crashed as production did under pytest, but `{}` {outcome}",
                project.suite_command()
            ),
            "if the tests are run otherwise or kept elsewhere, set `test_command` or `test_folder` in crashcase.toml",
        )
    };
    if !project.would_collect(snapshot, path) {
        return Ok(Err(refusal(format!("does not look for tests in `{path}`"))));
    }
    // The sandbox always has pytest, and the project's own machines may not.
    if source.lines().any(|line| line == "import pytest") && !project.dependencies.names("pytest") {
        return Ok(Err(refusal(
            "cannot run it, since the project does not install pytest".into(),
        )));
    }
    let mut job = Job {
        memory_mb: sandbox.memory_ceiling_mb(),
        ..job.clone()
    };
    job.env.push(("PYTHONHASHSEED".into(), "1".into()));
    let mut process = sandbox.start(&job).await?;
    // A failed send shows in how the container ends.
    let _ = process.send(format!("{request}\n").as_bytes()).await;
    let exit = process.finish().await?;
    let report = serde_json::from_str::<Report>(exit.stdout.trim())
        .ok()
        .filter(|_| exit.ending == Ending::Exited);
    let Some(report) = report else {
        return Ok(Err(probe::explain(&exit)));
    };
    let is_met = report.stage == Stage::Call
        && report
            .errors
            .iter()
            .any(|error| target.is_met_by(error, made_up));
    Ok(Err(refusal(match report.error() {
        _ if is_met && exit.code == 1 => return Ok(Ok(())),
        _ if is_met => "exits with 0 although the test fails".into(),
        Some(error) => format!(
            "ends it in `{}: {}`",
            shorten(&error.type_name, 60),
            shorten(error.message(), 160)
        ),
        None if report.stage == Stage::Passed => "passes it".into(),
        None => format!("does not run it: {exit}"),
    })))
}
