//! Calls uv to resolve and unpack wheels. It never builds, reads no configuration, and sees only files that we wrote.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use tokio::process::Command;

use super::index::Indexes;
use super::interpreter::{self, Facts};
use super::unavailable;
use super::wanted::Wanted;
use crate::config::settings::Settings;
use crate::config::tools;
use crate::support::text::{printable, shorten};

/// Versions by normalized name.
pub type Pins = BTreeMap<String, String>;

pub struct Uv {
    program: PathBuf,
    python: String,
    cache: PathBuf,
    pub indexes: Indexes,
}

impl Uv {
    pub async fn new(settings: &Settings, cache: PathBuf) -> anyhow::Result<Self> {
        let (program, python, indexes) = tokio::join!(
            tools::uv(settings),
            interpreter::any(),
            Indexes::new(settings)
        );
        let python = python
            .context("uv needs a Python on this machine, and there is none on PATH")?
            .executable;
        Ok(Self {
            program: program?,
            python,
            cache,
            indexes,
        })
    }

    /// The inner error is uv's explanation of why there is no solution.
    pub async fn resolve(
        &self,
        target: &Facts,
        wanted: &Wanted,
        wheels: &[PathBuf],
    ) -> anyhow::Result<Result<Pins, String>> {
        let folder = tempfile::tempdir()?;
        for (name, text) in wanted.files() {
            fs::write(folder.path().join(name), text)?;
        }
        let mut command = self.command("compile", target, wheels, folder.path());
        command.args([
            "requirements.in",
            "--constraint=constraints.txt",
            "--override=overrides.txt",
        ]);
        // uv prefers the versions that its output file already holds.
        command.args(["--output-file=resolved.txt", "--no-header", "--no-annotate"]);
        command.args(
            wanted
                .before
                .iter()
                .map(|date| format!("--exclude-newer={date}")),
        );
        let output = tools::output(&mut command).await?;
        if !output.status.success() {
            let complaint = one_line(&output.stderr);
            // uv words a refused sign-in as a missing package, and tells them apart only in a hint.
            return if complaint.contains("No solution found") && denial(&complaint).is_none() {
                Ok(Err(complaint))
            } else {
                Err(failure(&complaint))
            };
        }
        let resolved = fs::read_to_string(folder.path().join("resolved.txt"))?;
        let pins = resolved
            .lines()
            .filter_map(|line| line.split(';').next()?.trim().split_once("=="));
        Ok(Ok(pins
            .map(|(name, version)| (name.to_owned(), version.to_owned()))
            .collect()))
    }

    /// Unpacks exactly these wheels into `folder/packages`. Bytecode would need an interpreter, so it is left for later.
    pub async fn unpack(
        &self,
        target: &Facts,
        pins: &Pins,
        wheels: &[PathBuf],
        folder: &Path,
    ) -> anyhow::Result<PathBuf> {
        let lines: String = pins
            .iter()
            .map(|(name, version)| format!("{name}=={version}\n"))
            .collect();
        fs::write(folder.join("pins.txt"), lines)?;
        fs::create_dir(folder.join("packages"))?;
        let mut command = self.command("install", target, wheels, folder);
        let output = tools::output(command.args([
            "--requirement=pins.txt",
            "--no-deps",
            "--target=packages",
        ]))
        .await?;
        if output.status.success() {
            Ok(folder.join("packages"))
        } else {
            Err(failure(&one_line(&output.stderr)))
        }
    }

    /// The address of the index that uv asks when none is set.
    pub async fn default_index(&self, target: &Facts) -> anyhow::Result<String> {
        let mut command = self.command("compile", target, &[], Path::new("/"));
        let printed = tools::stdout(command.args(["-", "--emit-index-url"])).await?;
        match printed
            .lines()
            .find_map(|line| line.strip_prefix("--index-url "))
        {
            Some(address) => Ok(address.trim().to_owned()),
            None => bail!("uv did not name its default index"),
        }
    }

    fn command(&self, verb: &str, target: &Facts, wheels: &[PathBuf], folder: &Path) -> Command {
        let mut command = tools::command(&self.program);
        command.args([
            "pip",
            verb,
            "--no-config",
            "--no-progress",
            "--color=never",
            "--no-python-downloads",
        ]);
        command.args(["--only-binary=:all:", "--python", &self.python]);
        command.arg(format!("--python-version={}", target.full_version()));
        command.arg(format!("--python-platform={}", target.platform()));
        for folder in wheels.iter().filter_map(|wheel| wheel.parent()) {
            command.arg("--find-links").arg(folder);
        }
        // The second is the first's name in older versions.
        command.envs([
            ("UV_SYSTEM_CERTS", "1"),
            ("UV_NATIVE_TLS", "1"),
            ("UV_NO_WRAP", "1"),
            ("UV_HTTP_TIMEOUT", "120"),
        ]);
        command.env("UV_CACHE_DIR", &self.cache).current_dir(folder);
        self.indexes.apply_to(&mut command);
        command
    }
}

fn one_line(stderr: &[u8]) -> String {
    let text = String::from_utf8_lossy(stderr);
    let lines = text
        .lines()
        .filter(|line| !line.starts_with("warning:") && !line.starts_with("Using "));
    printable(
        &lines
            .flat_map(str::split_whitespace)
            .collect::<Vec<_>>()
            .join(" "),
    )
}

fn denial(complaint: &str) -> Option<&'static str> {
    ["401 Unauthorized", "403 Forbidden"]
        .into_iter()
        .find(|status| complaint.contains(status))
}

/// Trouble on the way to an index may pass. A package that uv rejects will be rejected again.
fn failure(complaint: &str) -> anyhow::Error {
    if let Some(status) = denial(complaint) {
        let detail = shorten(complaint.rsplit("hint: ").next().unwrap_or(complaint), 300);
        return anyhow::anyhow!(
            "a package index answered {status}, so renew the index's credentials: {detail}"
        );
    }
    let message = format!(
        "uv could not install the packages: {}",
        shorten(complaint.trim_start_matches("error: "), 600)
    );
    let is_rejection = ["URL dependenc", "wheel is invalid", "Failed to parse"]
        .iter()
        .any(|words| complaint.contains(words));
    if is_rejection {
        unavailable(
            message,
            "pin another version of that package, or name an `image` that has it in crashcase.toml",
        )
    } else {
        anyhow::Error::msg(message)
    }
}
