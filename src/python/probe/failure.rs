//! Words why a project did not start or a module was not imported, and what mends it.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;

use super::{Error, Unset};
use crate::model::finding::{Refusal, RefusalCode};
use crate::python::project::{Project, names_database, placeholders};
use crate::python::syntax::Codebase;
use crate::python::syntax::literal::{is_dotted_name, is_identifier};
use crate::repository::Snapshot;
use crate::sandbox::Exit;
use crate::support::text::{printable, shorten};

/// How the probe begins the line on its standard error.
const MARK: &str = "crashcase-startup: ";
const DROPPED_MODULES: [&str; 10] = [
    "asynchat",
    "asyncore",
    "audioop",
    "cgi",
    "crypt",
    "distutils",
    "imghdr",
    "imp",
    "smtpd",
    "telnetlib",
];
const NETWORK_WORDS: [&str; 6] = [
    "Connection refused",
    "Network is unreachable",
    "name resolution",
    "Name or service",
    "connect to",
    "gaierror",
];

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Failure {
    /// The exception, then its causes.
    pub errors: Vec<Error>,
    #[serde(flatten)]
    pub unset: Unset,
}

impl Failure {
    pub fn at_start(exit: &Exit) -> Option<Self> {
        serde_json::from_str(
            exit.stderr
                .lines()
                .rev()
                .find_map(|line| line.strip_prefix(MARK))?,
        )
        .ok()
    }

    pub fn hangs(&self) -> bool {
        self.errors.iter().any(|error| error.type_name == "Hang")
    }

    /// `subject` is what went wrong, such as "`app` cannot be imported".
    pub fn refusal(&self, subject: &str) -> Refusal {
        Refusal::new(
            RefusalCode::EnvironmentFailed,
            format!("{subject}: {}", self.cause()),
            self.remedy(),
        )
    }

    fn cause(&self) -> String {
        let Some(error) = self.errors.first() else {
            return "its process ended or hung in compiled code, with no exception".into();
        };
        let place = self.errors.iter().find_map(|error| error.frames.last());
        let place =
            place.map(|place| format!(" at {}, line {}", one_line(&place.file, 120), place.line));
        let (message, place) = (one_line(error.message(), 400), place.unwrap_or_default());
        match &*error.type_name {
            "Hang" => format!("it hangs{place}, where {message}"),
            name => format!("`{}: {message}`{place}", one_line(name, 60)),
        }
    }

    /// The unset variables that the error itself names.
    fn named_variables(&self) -> Vec<(String, String)> {
        let is_named = |name: &str| {
            self.errors
                .iter()
                .any(|error| error.message().contains(name))
        };
        let mut found = blamed(&self.unset, &self.errors);
        found.retain(|(name, _)| !self.unset.required.is_empty() || is_named(name));
        found
    }

    fn remedy(&self) -> String {
        let says = |words: &str| {
            self.errors
                .iter()
                .any(|it| it.message().contains(words) || it.type_name == words)
        };
        let missing = self
            .errors
            .iter()
            .find_map(|error| error.message().strip_prefix("No module named '"));
        let missing = missing
            .and_then(|rest| rest.split('\'').next())
            .filter(|name| is_dotted_name(name));
        let variables = self.named_variables();
        match missing {
            _ if self.hangs() || NETWORK_WORDS.into_iter().any(says) => {
                "the sandbox has no network: make that line wait or connect on first use and not at the start, or set the \
                 variable that turns it off for tests in crashcase.toml's `[variables]`"
                    .into()
            }
            Some(module) if DROPPED_MODULES.contains(&module) => {
                format!("newer Pythons lack `{module}`: name the service's version in crashcase.toml, such as `python = \"3.11\"`")
            }
            Some("pkg_resources") => "add `packages = [\"setuptools<80\"]` to crashcase.toml".into(),
            Some(module) if module.contains('.') => format!(
                "if `{module}` is a file that git does not hold, make it with `before_tests` in crashcase.toml; if it is \
                 part of a package, name a version that has it under `packages` there"
            ),
            Some(module) => format!(
                "declare the package that has `{module}`, for example under `packages` in crashcase.toml; \
                 if the module is the repository's own, add its folder to `import_roots` there"
            ),
            None if !variables.is_empty() => {
                let lines = variables.into_iter().map(|(name, _)| (name, "placeholder".to_owned()));
                set_variables("crashcase.toml", &lines.collect::<Vec<_>>())
            }
            None if says("settings are not configured") || says("AppRegistryNotReady") => {
                "name the tests' command in crashcase.toml, such as `test_command = \"python manage.py test\"` or \
                 `test_command = \"pytest --ds=PROJECT.settings\"`"
                    .into()
            }
            None if says("no such table") || says("unable to open database") || says("UndefinedTable") || says("FileNotFoundError") => {
                "list what makes that before the tests in crashcase.toml, such as `before_tests = [\"alembic upgrade head\"]` \
                 or `before_tests = [\"mkdir data\"]`"
                    .into()
            }
            None if says("unrecognized arguments") => {
                "declare the pytest plugin that has this option, for example under `packages` in crashcase.toml".into()
            }
            None if says("cannot open shared object") || says("failed to find lib") => {
                "name an `image` that has this system library in crashcase.toml".into()
            }
            None => "say in crashcase.toml how the tests run (`test_command`, `[variables]`, `packages` with versions \
                     that work, `python`), and try it with `crashcase scan --check`"
                .into(),
        }
    }
}

/// Why the probe's container ended before pytest got to a test.
pub fn cannot_start(exit: &Exit) -> Refusal {
    let failure = Failure::at_start(exit).unwrap_or_else(|| {
        let mut last: Vec<&str> = exit
            .stderr
            .lines()
            .rev()
            .filter(|line| !line.trim().is_empty())
            .take(3)
            .collect();
        last.reverse();
        let error = Error {
            type_name: format!("exit code {}", exit.code),
            ..Error::default()
        };
        Failure {
            errors: vec![Error {
                messages: vec![last.join(" | ")],
                ..error
            }],
            ..Failure::default()
        }
    });
    failure.refusal("the project's tests do not start")
}

pub fn asks_for_variables(refusal: &Refusal) -> bool {
    refusal.code == RefusalCode::EnvironmentFailed && refusal.next_step.contains("`[variables]`")
}

pub fn is_lasting(refusal: &Refusal) -> bool {
    refusal.code == RefusalCode::EnvironmentFailed
}

/// Variables that are tried in the place of those that the project goes without.
#[derive(Default)]
pub struct Additions {
    pub variables: Vec<(String, String)>,
    /// How many of them an error named.
    named: usize,
}

impl Additions {
    /// Whether there is anything new to try.
    pub fn mend(
        &mut self,
        failure: &Failure,
        snapshot: &Arc<Snapshot>,
        project: &Project,
        packages: &BTreeMap<String, String>,
    ) -> bool {
        let code = Codebase::new(snapshot.clone(), &project.import_roots);
        let named = failure.named_variables();
        let is_quoted = |value: &str| {
            failure
                .errors
                .iter()
                .any(|error| error.message().contains(value))
        };
        // The value that was added last may be of the wrong kind.
        if let Some((name, value)) = self
            .variables
            .last_mut()
            .filter(|(_, value)| named.is_empty() && is_quoted(value))
        {
            let mut later = placeholders(name, "", &code, packages)
                .into_iter()
                .skip_while(|it| it != value)
                .skip(1);
            return later.next().map(|next| *value = next).is_some();
        }
        // One guess is worth a run, as where `os.getenv` gave `None` to something that fails later.
        let may_guess = self.named == self.variables.len() && !failure.hangs();
        let wanted = if named.is_empty() && may_guess {
            blamed(&failure.unset, &failure.errors)
        } else {
            named.clone()
        };
        let before = self.variables.len();
        for (name, annotation) in wanted
            .into_iter()
            .filter(|(name, _)| !project.runner.variables.contains_key(name))
        {
            let value = placeholders(&name, &annotation, &code, packages).remove(0);
            self.variables.push((name, value));
        }
        if !named.is_empty() {
            self.named = self.variables.len();
        }
        self.variables.len() > before
    }

    pub fn remedy(&self, project: &Project, has_passed: bool) -> Option<String> {
        let variables = if has_passed {
            &self.variables[..]
        } else {
            &self.variables[..self.named]
        };
        let file = format!("{}/crashcase.toml", project.root);
        (!variables.is_empty()).then(|| set_variables(file.trim_start_matches('/'), variables))
    }
}

fn set_variables(file: &str, variables: &[(String, String)]) -> String {
    let plain = variables.iter().filter(|(name, _)| is_identifier(name));
    let lines: Vec<_> = plain
        .map(|(name, value)| format!("`{} = {value:?}`", shorten(name, 80)))
        .collect();
    format!("under `[variables]` in {file}, add {}", lines.join(", "))
}

fn one_line(text: &str, most: usize) -> String {
    shorten(
        &printable(&text.split_whitespace().collect::<Vec<_>>().join(" ")).replace('`', "'"),
        most,
    )
}

/// The variables whose absence is the likeliest cause of these errors, each with its annotation.
pub fn blamed(unset: &Unset, errors: &[Error]) -> Vec<(String, String)> {
    let is_plain = |name: &&String| is_identifier(name) && !name.contains("SENTRY");
    if !unset.required.is_empty() {
        let required = unset
            .required
            .iter()
            .filter(|variable| is_plain(&&variable.name));
        return required
            .map(|variable| (variable.name.clone(), variable.annotation.clone()))
            .collect();
    }
    let mut missed = unset.missed.iter().rev().filter(is_plain);
    let named = missed.clone().find(|name| {
        errors
            .iter()
            .any(|error| error.message().contains(name.as_str()))
    });
    let database = missed.clone().find(|name| names_database(name));
    named
        .or(database)
        .or_else(|| missed.next())
        .map(|name| (name.clone(), String::new()))
        .into_iter()
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_remedy_for_a_missing_module_depends_on_whose_it_is() {
        for (module, advice) in [
            ("yaml", "declare the package"),
            ("shop.local", "`before_tests`"),
            ("imp", "`python = "),
        ] {
            let messages = vec![format!("No module named '{module}'")];
            let errors = vec![Error {
                type_name: "ModuleNotFoundError".into(),
                messages,
                ..Error::default()
            }];
            let remedy = Failure {
                errors,
                ..Failure::default()
            }
            .remedy();
            assert!(remedy.contains(advice), "{remedy}");
        }
    }
}
