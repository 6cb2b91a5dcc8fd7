//! The programs on this machine that crashcase calls: Python, pip, uv and micromamba.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, bail};
use tokio::process::Command;

use super::settings::Settings;

/// crashcase reads uv's explanations, whose wording is known for these versions.
const UV_REQUIREMENT: &str = "uv>=0.9,<0.14";
const OLDEST_UV: (u32, u32) = (0, 9);
const TIMEOUT: Duration = Duration::from_secs(900);
/// What a program needs to find its way out of a company's network, and nothing that holds our secrets.
const PASSED_ON: [&str; 8] = [
    "PATH",
    "HOME",
    "TMPDIR",
    "NETRC",
    "XDG_",
    "SSL_CERT_",
    "PIP_",
    "PYENV_ROOT",
];

/// A command that sees none of our settings, and no project in its working folder.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let passed_on = env::vars_os().filter(|(name, _)| {
        let name = name.to_string_lossy().to_ascii_uppercase();
        PASSED_ON.iter().any(|start| name.starts_with(start))
            || name.ends_with("_PROXY")
            || name.ends_with("_CA_BUNDLE")
    });
    let mut command = Command::new(program);
    command
        .env_clear()
        .envs(passed_on)
        .current_dir("/")
        .stdin(Stdio::null())
        .kill_on_drop(true);
    command
}

pub async fn output(command: &mut Command) -> anyhow::Result<Output> {
    let program = command
        .as_std()
        .get_program()
        .to_string_lossy()
        .into_owned();
    let finished = tokio::time::timeout(TIMEOUT, command.output()).await;
    let finished =
        finished.with_context(|| format!("`{program}` did not end in {} s", TIMEOUT.as_secs()))?;
    finished.with_context(|| format!("could not run `{program}`"))
}

/// What a command prints, if it succeeds.
pub async fn stdout(command: &mut Command) -> anyhow::Result<String> {
    let output = output(command).await?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        let lines: Vec<_> = complaint
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty())
            .collect();
        let program = command.as_std().get_program().display();
        bail!(
            "`{program}` failed: {}",
            lines[lines.len().saturating_sub(4)..].join(" ")
        );
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Every program of this name on `PATH`, in order.
pub fn on_path(name: &str) -> Vec<PathBuf> {
    let folders = env::var_os("PATH").unwrap_or_default();
    let programs = env::split_paths(&folders)
        .filter(|folder| folder.is_absolute())
        .map(|folder| folder.join(name));
    programs.filter(|program| program.is_file()).collect()
}

/// pip's settings, by names such as `index-url`. Empty where there is no pip.
pub async fn pip_settings() -> BTreeMap<String, String> {
    for python in pythons() {
        if let Ok(listing) = stdout(command(python).args(["-m", "pip", "config", "list"])).await {
            return parse_pip_settings(&listing);
        }
    }
    BTreeMap::new()
}

/// Lines such as `global.index-url='…'`. The environment wins over `install`, and that over `global`.
fn parse_pip_settings(listing: &str) -> BTreeMap<String, String> {
    let in_section = |section| {
        listing
            .lines()
            .filter_map(move |line| line.strip_prefix(section)?.split_once('='))
    };
    let settings = ["global.", "install.", ":env:."]
        .into_iter()
        .flat_map(in_section);
    settings
        .map(|(name, value)| {
            (
                name.into(),
                value.trim_matches('\'').replace("\\n", " ").trim().into(),
            )
        })
        .collect()
}

/// The uv that was fetched before, or a recent one on `PATH`, or else one fetched now into the data folder.
pub async fn uv(settings: &Settings) -> anyhow::Result<PathBuf> {
    let folder = settings.data_dir.join("tools");
    let fetched = folder.join("uv");
    if fetched.is_file() {
        return Ok(fetched);
    }
    for installed in on_path("uv") {
        if stdout(command(&installed).arg("--version"))
            .await
            .is_ok_and(|version| is_recent_uv(&version))
        {
            return Ok(installed);
        }
    }
    settings.create_data_dir()?;
    fs::create_dir_all(&folder)
        .with_context(|| format!("could not create `{}`", folder.display()))?;
    let scratch = tempfile::tempdir_in(&folder)?;
    let mut pip = command(python_with_pip(scratch.path()).await?);
    pip.args([
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-input",
        "--only-binary=:all:",
        "--no-deps",
        "--no-user",
    ]);
    pip.arg("--target")
        .arg(scratch.path().join("uv"))
        .arg(UV_REQUIREMENT)
        .env("PIP_REQUIRE_VIRTUALENV", "0");
    if let Some(index) = &settings.package_index {
        pip.env("PIP_INDEX_URL", secrecy::ExposeSecret::expose_secret(index));
    }
    stdout(&mut pip)
        .await
        .context("could not fetch uv with pip; install uv, or check pip's index")?;
    // The rename is atomic, so a process that races this one sees a whole program or none.
    fs::rename(scratch.path().join("uv/bin/uv"), &fetched)
        .context("pip did not install uv's program")?;
    Ok(fetched)
}

/// A folder in `scratch` that holds `package`, made to run from `destination`. Absent without micromamba, or if it fails.
pub async fn from_conda_forge(
    package: &str,
    scratch: &Path,
    destination: &Path,
) -> Option<PathBuf> {
    let installed = scratch.join("installed");
    let mut micromamba = command(on_path("micromamba").first()?);
    micromamba.args([
        "create",
        "--yes",
        "--quiet",
        "--override-channels",
        "--channel=conda-forge",
        package,
    ]);
    micromamba
        .arg("--root-prefix")
        .arg(scratch.join("downloads"))
        .arg("--prefix")
        .arg(&installed);
    micromamba.arg("--relocate-prefix").arg(destination);
    let failed = |error: &anyhow::Error| {
        tracing::warn!("could not get `{package}` from conda-forge: {error:#}")
    };
    stdout(&mut micromamba)
        .await
        .inspect_err(failed)
        .ok()
        .map(|_| installed)
}

fn is_recent_uv(version: &str) -> bool {
    let mut numbers = version
        .split([' ', '.'])
        .filter_map(|word| word.parse::<u32>().ok());
    numbers
        .next()
        .zip(numbers.next())
        .is_some_and(|version| version >= OLDEST_UV)
}

fn pythons() -> Vec<PathBuf> {
    ["python3", "python"]
        .into_iter()
        .flat_map(on_path)
        .collect()
}

async fn python_with_pip(scratch: &Path) -> anyhow::Result<PathBuf> {
    for python in pythons() {
        if stdout(command(&python).args(["-m", "pip", "--version"]))
            .await
            .is_ok()
        {
            return Ok(python);
        }
    }
    // An interpreter without pip may still put one in a virtual environment.
    for python in pythons() {
        if stdout(
            command(python)
                .args(["-m", "venv"])
                .arg(scratch.join("venv")),
        )
        .await
        .is_ok()
        {
            return Ok(scratch.join("venv/bin/python"));
        }
    }
    bail!(
        "found neither uv nor a Python with pip to fetch it; install uv, or Python with pip (python3-pip)"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pips_environment_wins_over_its_files() {
        let listing = ":env:.index-url='http://env'\nglobal.index-url='http://file'\nglobal.extra-index-url='\\na\\nb'\n";
        let settings = parse_pip_settings(listing);
        assert_eq!(settings["index-url"], "http://env");
        assert_eq!(settings["extra-index-url"], "a b");
    }

    #[test]
    fn an_old_uv_is_passed_over() {
        assert!(is_recent_uv("uv 0.10.2 (x86_64-unknown-linux-gnu)") && is_recent_uv("uv 1.0.0"));
        assert!(!is_recent_uv("uv 0.4.30") && !is_recent_uv("something else"));
    }
}
