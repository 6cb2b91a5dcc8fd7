//! Settings from a `.env` file in the current folder.
//!
//! They choose the database, the Docker daemon and the keys, and people run crashcase in checkouts that have a `.env`
//! of their own. So a file counts only if it is meant for crashcase and nothing suggests that a stranger wrote it.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use super::settings::SettingError;

const FILE: &str = ".env";
const OWN_PREFIX: &str = "CRASHCASE_";
/// Never `LD_PRELOAD` or `PATH`, which would reach the programs that we start.
const PREFIXES: [&str; 7] = [
    OWN_PREFIX,
    "DATABASE_URL",
    "DOCKER_HOST",
    "SENTRY_",
    "GITHUB_",
    "GITLAB_",
    "SLACK_WEBHOOK_URL",
];

/// Adds the file's settings to the environment, which wins where both have one. Returns why a file that holds some
/// was passed over. `under_test` is the repository that the command reads.
///
/// # Safety
/// No other thread may be running.
pub unsafe fn load(under_test: Option<&Path>) -> Result<Option<&'static str>, SettingError> {
    // A virtual environment is often called `.env` too.
    if !Path::new(FILE).is_file() {
        return Ok(None);
    }
    let text = read();
    let names = |prefixes: &[&str]| {
        text.as_ref()
            .is_ok_and(|text| lines_naming(text, prefixes).next().is_some())
    };
    if under_test.is_some_and(holds_current_folder) {
        return Ok(names(&[OWN_PREFIX]).then_some("it lies in the repository under test"));
    }
    if is_tracked() {
        return Ok(names(&PREFIXES).then_some("git tracks it"));
    }
    if text.is_ok() && !names(&[OWN_PREFIX]) {
        return Ok(names(&PREFIXES)
            .then_some("it has no CRASHCASE_ line, and so seems to be another program's"));
    }
    for (name, value) in settings(&text?)? {
        if env::var_os(&name).is_none() {
            // SAFETY: the caller promises that this is the only thread.
            unsafe { env::set_var(name, value) };
        }
    }
    Ok(None)
}

fn read() -> Result<String, SettingError> {
    let unreadable = |cause: String| {
        SettingError::new(
            format!("could not read `{FILE}`: {cause}"),
            "make it a readable UTF-8 file",
        )
    };
    let bytes = fs::read(FILE).map_err(|error| unreadable(error.to_string()))?;
    let text =
        crate::support::text::decode(&bytes).map_err(|error| unreadable(error.to_string()))?;
    Ok(text.replace("\r\n", "\n"))
}

/// Any folder of a working tree stands for the whole of it.
fn holds_current_folder(repository: &Path) -> bool {
    let (Ok(folder), Ok(current)) = (repository.canonicalize(), env::current_dir()) else {
        return false;
    };
    current.starts_with(
        folder
            .ancestors()
            .find(|above| above.join(".git").exists())
            .unwrap_or(&folder),
    )
}

fn is_tracked() -> bool {
    let mut git = Command::new("git");
    git.env_clear()
        .envs(env::var_os("PATH").map(|path| ("PATH", path)));
    // Whoever owns the checkout: with the monitor off, listing files runs nothing that its config names.
    git.args([
        "-c",
        "safe.directory=*",
        "-c",
        "core.fsmonitor=",
        "ls-files",
        "--error-unmatch",
        "--",
        FILE,
    ]);
    git.stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status()
        .is_ok_and(|status| status.success())
}

/// With their numbers, from 1.
fn lines_naming<'a>(text: &'a str, prefixes: &'a [&str]) -> impl Iterator<Item = (usize, &'a str)> {
    (1..)
        .zip(text.split(['\n', '\r']).map(str::trim))
        .filter(|(_, line)| {
            let name = line
                .strip_prefix("export ")
                .unwrap_or(line)
                .trim_start()
                .to_ascii_uppercase();
            prefixes.iter().any(|prefix| name.starts_with(prefix))
        })
}

/// The last value of each of our names. Other programs' lines are skipped, even malformed ones.
fn settings(text: &str) -> Result<BTreeMap<String, String>, SettingError> {
    // The parser's own error quotes the line, which may hold a secret.
    let parse = |(number, line): (usize, &str)| match dotenvy::from_read_iter(line.as_bytes())
        .next()
    {
        Some(Ok((name, value))) if !value.contains('\0') => Ok((name.to_ascii_uppercase(), value)),
        _ => Err(SettingError::new(
            format!("line {number} of `{FILE}` is not NAME=value"),
            "put a value that holds spaces, quotes or `$` between single quotes, on one line",
        )),
    };
    lines_naming(text, &PREFIXES).map(parse).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_settings_are_taken() {
        let text = "Shop settings\nLD_PRELOAD=x.so\nGREETING=it's\n\nexport crashcase_workers = '3' # few\n";
        assert_eq!(
            Vec::from_iter(settings(text).unwrap()),
            [("CRASHCASE_WORKERS".into(), "3".into())]
        );
    }

    #[test]
    fn a_malformed_line_is_named_but_not_shown() {
        let error = settings("\nGITHUB_TOKEN='hunter2").unwrap_err();
        assert_eq!(error.to_string(), "line 2 of `.env` is not NAME=value");
    }
}
