//! A Django project's test databases, migrated once and kept in a volume for every later container.
//!
//! A migration can run any of the repository's code, so the volume is named by all that the job sees.

use serde_json::json;

use crate::python::project::{Project, RunnerKind};
use crate::repository::Snapshot;
use crate::sandbox::{Archive, Job, Sandbox, SandboxError};

const PATH: &str = "/migrated";
/// Fewer take less time than the container that would keep them.
const FEWEST_MIGRATIONS: usize = 12;
const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(900);

/// Mounts the migrated databases in the probe's job. Where they cannot be made, each container migrates by itself.
/// `has_plugin` is whether pytest-django is installed.
pub async fn mount(
    sandbox: &Sandbox,
    snapshot: &Snapshot,
    project: &Project,
    has_plugin: bool,
    mut job: Job,
) -> anyhow::Result<Job> {
    let mark = match project.runner.kind {
        _ if count(snapshot, project) < FEWEST_MIGRATIONS => return Ok(job),
        RunnerKind::Django => "",
        RunnerKind::Pytest if has_plugin => {
            "import pytest\n@pytest.mark.django_db(databases='__all__')\n"
        }
        _ => return Ok(job),
    };
    let key = format!(
        "migrated {:?}",
        (&job.image, &job.mounts, &job.env, &job.command)
    );
    let volume = match sandbox.find_volume(&key).await? {
        Some(volume) => volume,
        None => {
            let test = format!("{}/test_crashcase_migrations.py", project.test_folder);
            let source = format!("{mark}def test_migrations(): pass\n");
            let request = json!({"mode": "confirm", "test": test.trim_start_matches('/'), "source": source, "texts": []});
            let mut keeping = Job {
                memory_mb: sandbox.memory_ceiling_mb(),
                timeout: TIMEOUT,
                ..job.clone()
            };
            keeping
                .env
                .push(("CRASHCASE_KEEPING_JOB".into(), request.to_string()));
            match sandbox
                .fill_volume(&key, Archive::writable()?, Some((&keeping, PATH)))
                .await
            {
                Err(SandboxError::Unfinished(why)) => {
                    tracing::debug!(why, "the migrated databases were not kept");
                    return Ok(job);
                }
                other => other?,
            }
        }
    };
    job.mounts.push((volume, PATH.into()));
    Ok(job)
}

fn count(snapshot: &Snapshot, project: &Project) -> usize {
    let is_numbered = |name: &str| name.starts_with('0') && name.ends_with(".py");
    let is_migration = |path: &&str| {
        path.rsplit_once("migrations/")
            .is_some_and(|(_, name)| is_numbered(name))
    };
    project.sources(snapshot).filter(is_migration).count()
}
