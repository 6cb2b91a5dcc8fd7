//! The CI job that sweeps on a schedule, and checks each fix on its pull request.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::anyhow;

use crate::cli::Failure;

const COMPONENT: &str = include_str!("../../../templates/crashcase.yml");
/// The job holds the team's secrets, so it never falls back on a name that anyone could register on PyPI.
const FROM_VARIABLE: &str =
    r#""${CRASHCASE_PACKAGE:?set this variable to the address of a crashcase wheel}""#;

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Ci {
    Github,
    Gitlab,
    None,
}

/// `package` is what pip installs, and `flags` are for `sweep`. Says what is left for a person to do.
pub fn write(
    ci: Ci,
    root: &Path,
    package: Option<&str>,
    flags: &[String],
) -> Result<Option<String>, Failure> {
    let (path, template, steps) = match ci {
        Ci::None => return Ok(None),
        Ci::Github => (
            ".github/workflows/crashcase.yml",
            include_str!("github.yml"),
            "Add the secrets SENTRY_AUTH_TOKEN and CRASHCASE_MASTER_KEY and the variable CRASHCASE_PUBLIC_KEY, and let \
             Actions create pull requests (Settings > Actions > General).",
        ),
        Ci::Gitlab => (
            ".gitlab/crashcase.yml",
            COMPONENT.split_once("\n---\n").unwrap_or_default().1,
            "Include it from .gitlab-ci.yml, add a pipeline schedule, and add the variables SENTRY_AUTH_TOKEN, \
             GITLAB_TOKEN and CRASHCASE_MASTER_KEY (masked and protected) and CRASHCASE_PUBLIC_KEY.",
        ),
    };
    let words = |words: &[&str]| {
        // Both CI systems expand `$` before any shell sees it.
        let is_plain = words
            .iter()
            .all(|word| !word.contains(|it: char| it == '$' || it.is_control()));
        let joined = shlex::try_join(words.iter().copied())
            .ok()
            .filter(|_| is_plain);
        joined.ok_or_else(|| {
            Failure::input(anyhow!("a setting for the job holds `$` or a line break"))
        })
    };
    let flags = Vec::from_iter(flags.iter().map(String::as_str));
    let (package, naming) = match package {
        Some(package) => (words(&[package])?, ""),
        None => (
            FROM_VARIABLE.to_owned(),
            "\nSet the variable CRASHCASE_PACKAGE to the address of a release's wheel for Linux.",
        ),
    };
    let text = template
        .replace("$[[ inputs.package ]]", &package)
        .replace("$[[ inputs.flags ]]", &words(&flags)?);
    let file = root.join(path);
    let created = fs::create_dir_all(file.parent().unwrap_or(root))
        .and_then(|()| fs::File::create_new(&file));
    match created.and_then(|mut file| file.write_all(text.as_bytes())) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(Failure::machine(
            anyhow!(error).context(format!("could not write `{path}`")),
        )),
        Err(_) if fs::read(&file).is_ok_and(|held| held != text.as_bytes()) => Err(Failure::input(
            anyhow!("`{path}` already exists, with other content"),
        )
        .hint("move it away, or use --ci none")),
        _ => Ok(Some(format!(
            "Wrote {path}. {steps}{naming}\nMake the master key with `head -c 32 /dev/urandom | base64`; under it, \
             `crashcase key public` prints the public key."
        ))),
    }
}
