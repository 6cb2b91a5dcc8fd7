//! `crashcase doctor`

use anyhow::{Context, anyhow};

use super::progress::TerminalProgress;
use super::{Exit, Failure, print_data};
use crate::app::services::Services;
use crate::config::settings::Settings;
use crate::config::tools;
use crate::python::environment::{Indexes, available_pythons, supported_pythons, try_python};
use crate::sandbox::{Sandbox, SandboxError};
use crate::store::{Silence, Store};
use crate::support::text::printable;

/// Room for an image, a few environments and a database.
const LEAST_FREE_MB: u64 = 1024;

/// Check this machine, and name the remedy for each failure. Fetches uv and Postgres if they are missing.
#[derive(clap::Args)]
pub struct Args {}

/// What was found, or what is wrong and the remedy.
type Check = Result<String, (anyhow::Error, &'static str)>;

pub async fn execute(_: Args, settings: Settings) -> Result<Exit, Failure> {
    let mut failures = 0;
    let mut report = |name: &str, check: Check| {
        failures += usize::from(check.is_err());
        print_data(printable(&match check {
            Ok(found) => format!("ok      {name:<12} {found}"),
            Err((error, remedy)) => {
                format!("FAILED  {name:<12} {error:#}\n{:21}remedy: {remedy}", "")
            }
        }))
    };
    report(
        "data folder",
        data_folder(&settings)
            .map_err(|error| (error, "set CRASHCASE_DATA_DIR to a folder with room")),
    )?;
    report("git", git().await)?;
    let sandbox = match Sandbox::connect(&settings).await {
        Ok(sandbox) => {
            report("Docker", sandbox.describe().await.map_err(with_remedy))?;
            report("sandbox", restrictions(&sandbox).await)?;
            Some(sandbox)
        }
        Err(error) => report("Docker", Err(with_remedy(error))).map(|()| None)?,
    };
    report("Python", python(sandbox.as_ref(), &settings).await)?;
    // What such an engine reports of a container says little about whether one works.
    let is_unusual =
        |sandbox: &&Sandbox| sandbox.is_podman() || settings.container_runtime.is_some();
    if let Some(sandbox) = sandbox.as_ref().filter(is_unusual) {
        let progress = TerminalProgress::new();
        let ran = try_python(sandbox, &settings, &progress).await;
        progress.finish();
        report(
            "a job",
            ran.map_err(|error| {
                (
                    error,
                    "see the engine's own log, or use Docker's default runtime",
                )
            }),
        )?;
    }
    report(
        "indexes",
        Ok(Indexes::new(&settings).await.hosts().join(", then ")),
    )?;
    report(
        "uv",
        uv(&settings)
            .await
            .map_err(|error| (error, "install uv 0.9 or later on PATH, or Python with pip")),
    )?;
    let mut silences = Vec::new();
    report("Postgres", postgres(&settings, &mut silences).await)?;
    for silence in silences {
        let remedy = "mend that; `crashcase installation check` tries each connection";
        report(
            "intake",
            Err((anyhow!("{}: {}", silence.name, silence.problem), remedy)),
        )?;
    }
    Ok(if failures == 0 {
        Exit::Done
    } else {
        Exit::MachineFailed
    })
}

fn with_remedy(error: SandboxError) -> (anyhow::Error, &'static str) {
    let remedy = error
        .hint()
        .unwrap_or("see Docker's own log, and check that its disk has room");
    (error.into(), remedy)
}

fn data_folder(settings: &Settings) -> anyhow::Result<String> {
    let folder = settings.create_data_dir()?;
    tempfile::tempfile_in(folder)
        .with_context(|| format!("could not write into `{}`", folder.display()))?;
    let disk = rustix::fs::statvfs(folder)?;
    let free_mb = disk.f_bavail.saturating_mul(disk.f_frsize) >> 20;
    anyhow::ensure!(
        free_mb >= LEAST_FREE_MB,
        "`{}` has {free_mb} MB free, and needs {LEAST_FREE_MB}",
        folder.display()
    );
    Ok(format!("{}, {} GB free", folder.display(), free_mb >> 10))
}

async fn git() -> Check {
    let version = tools::stdout(tools::command("git").arg("--version")).await;
    version
        .map(|version| version.trim().to_owned())
        .map_err(|error| (error, "install git and put it on PATH"))
}

async fn restrictions(sandbox: &Sandbox) -> Check {
    let held = sandbox
        .check_restrictions(sandbox.memory_ceiling_mb())
        .await
        .map_err(with_remedy)?;
    Ok(format!(
        "no network, read-only, at most {} MB and {} processes",
        held.memory_mb, held.process_limit
    ))
}

async fn python(sandbox: Option<&Sandbox>, settings: &Settings) -> Check {
    let versions = available_pythons(sandbox, settings).await;
    match (
        versions.is_empty(),
        settings.base_image.as_deref() == Some("local"),
    ) {
        (false, true) => Ok(versions.join(", ")),
        (false, false) => Ok(format!(
            "{}; any other version needs a registry",
            versions.join(", ")
        )),
        (true, _) => Err((
            anyhow!(
                "found no CPython from {}, on this machine or as an image",
                supported_pythons()
            ),
            "install your service's version with pyenv, uv or the system's packages, or pull its image",
        )),
    }
}

async fn uv(settings: &Settings) -> anyhow::Result<String> {
    let program = tools::uv(settings).await?;
    let version = tools::stdout(tools::command(&program).arg("--version")).await?;
    Ok(format!(
        "{} at {}",
        version.split(" (").next().unwrap_or_default().trim(),
        program.display()
    ))
}

/// Also reads what keeps crashes from arriving.
async fn postgres(settings: &Settings, silences: &mut Vec<Silence>) -> Check {
    let (found, remedy) = match settings.database_url {
        Some(_) => (
            "reached at DATABASE_URL",
            "correct DATABASE_URL, or unset it to get a private Postgres",
        ),
        None => (
            "private, in the data folder",
            "install Postgres 13 or later, or set DATABASE_URL",
        ),
    };
    let store = Store::open(settings)
        .await
        .map_err(|error| (error, remedy))?;
    *silences = store.silences(None).await.unwrap_or_default();
    let unlocked = Services::unlock(store.clone(), settings.clone()).await;
    store.close().await;
    unlocked
        .map(|_| found.into())
        .map_err(|error| (error, "set CRASHCASE_MASTER_KEY to the database's key"))
}
