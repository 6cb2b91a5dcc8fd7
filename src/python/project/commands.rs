//! What a command means: a run of the tests, or packages for them.

use std::sync::LazyLock;

use regex::Regex;

use super::files::{self, name_of};
use super::runner::{Runner, RunnerKind, relative};
use super::shell::{Command, is_literal, is_variable_name};
use super::tasks::{self, Task};
use super::workflows::CiJob;
use crate::repository::Snapshot;

pub const SETTINGS_VARIABLE: &str = "DJANGO_SETTINGS_MODULE";
const PYTEST_OPTIONS: [&str; 4] = ["-c", "-p", "--import-mode", "--asyncio-mode"];
const DJANGO_OPTIONS: [&str; 4] = [
    "--settings",
    "--configuration",
    "--testrunner",
    "--pythonpath",
];
/// Options of an installer whose value is the next word.
const VALUED_OPTIONS: [&str; 12] = [
    "-c",
    "--constraint",
    "-i",
    "--index-url",
    "--extra-index-url",
    "-f",
    "--find-links",
    "--python",
    "-p",
    "--target",
    "--no-binary",
    "--upgrade-strategy",
];
/// The sandbox's own, and those of the tools around a test run.
const RESERVED_NAMES: [&str; 6] = ["PATH", "HOME", "TMPDIR", "LANG", "PWD", "VIRTUAL_ENV"];
const RESERVED_STARTS: [&str; 4] = ["CRASHCASE_", "LD_", "PYTHON", "PYTEST_"];
const TOOL_STARTS: [&str; 12] = [
    "PIP_",
    "UV_",
    "POETRY_",
    "TOX",
    "COVERAGE",
    "COVERALLS",
    "CODECOV",
    "GITHUB_",
    "FORCE_COLOR",
    "PY_COLORS",
    "PG",
    "POSTGRES",
];

static DJANGO_SCRIPT: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"\b(?:DiscoverRunner|get_runner)\b|(?s:(?:call_command|execute_from_command_line)\b.*["']test["'])|(?s:["']test["'].*execute_from_command_line\()"#)
        .expect("valid")
});

/// What the tests' installation names.
#[derive(Debug, Default)]
pub struct Wanted {
    /// Extras and groups; `*` stands for every extra.
    pub groups: Vec<String>,
    /// From the repository's root.
    pub files: Vec<String>,
    pub packages: Vec<String>,
}

impl CiJob {
    pub fn runs_tests(&self, snapshot: &Snapshot) -> bool {
        let delegates = |words: &[String]| {
            words.iter().any(|word| {
                ["tox", "nox"].contains(&word.as_str()) || name_of(word).starts_with("test")
            })
        };
        let is_test = |command: &Command| {
            delegates(&command.words) || runner(snapshot, "", command).is_some()
        };
        tasks::of_job(self)
            .commands
            .iter()
            .any(|command| !installs(&command.words) && is_test(command))
    }
}

/// The runner that a command starts, as it would be started in the project's root.
pub fn runner(snapshot: &Snapshot, root: &str, command: &Command) -> Option<Runner> {
    let words = &command.words;
    if installs(words)
        || ["echo", "grep", "rm", "cp", "cat", "ruff", "black"].contains(&words.first()?.as_str())
    {
        return None;
    }
    let (mut runner, rest) = (0..words.len()).find_map(|index| {
        let rest = &words[index + 1..];
        let is_module = index > 0 && words[index - 1] == "-m";
        let is_test = rest.first().is_some_and(|word| word == "test");
        let runner = match name_of(&words[index]) {
            "pytest" | "py.test" => Runner::default(),
            "unittest" if is_module => Runner::new(RunnerKind::Unittest, &["-m", "unittest"]),
            "django-admin" | "django" if is_test => {
                Runner::new(RunnerKind::Django, &["-m", "django", "test"])
            }
            name if name.ends_with(".py") && is_run(&words[..index]) => {
                let in_container = || Some(files::join(root, name)).filter(|_| name == "manage.py");
                let path = files::resolve(&command.folder, &words[index])
                    .filter(|it| snapshot.files.contains_key(it));
                script_runner(snapshot, root, &path.or_else(in_container)?, is_test)?
            }
            _ => return None,
        };
        Some((runner, rest))
    })?;
    let variables = command
        .variables
        .iter()
        .filter(|(name, value)| is_for_tests(name) && is_literal(value));
    runner.variables = variables
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect();
    if runner.kind == RunnerKind::Pytest {
        for (option, variable) in [
            ("--ds", SETTINGS_VARIABLE),
            ("--dc", "DJANGO_CONFIGURATION"),
        ] {
            runner.variables.extend(
                values(rest, &[option])
                    .next()
                    .map(|value| (variable.into(), value.into())),
            );
        }
    } else if let Some(pattern) = values(rest, &["-p", "--pattern"]).next() {
        runner.patterns = vec![pattern.to_owned()];
    }
    let kept: &[&str] = match runner.kind {
        RunnerKind::Pytest => &PYTEST_OPTIONS,
        RunnerKind::Django => &DJANGO_OPTIONS,
        RunnerKind::Unittest => &[],
    };
    for option in kept {
        for value in values(rest, &[option]) {
            let is_long = option.starts_with("--");
            let words = if is_long {
                vec![format!("{option}={value}")]
            } else {
                vec![option.to_string(), value.into()]
            };
            runner.arguments.extend(words);
        }
    }
    Some(runner)
}

/// Whether the word after these is a program, and not a linter's input.
fn is_run(before: &[String]) -> bool {
    let runs = |word: &String| word.to_lowercase().contains("python") || word == "run";
    before.is_empty()
        || before.iter().any(runs) && !before.iter().any(|word| word == "-m")
        || before.iter().any(|word| word == "coverage")
}

/// The runner of a script in the repository. `is_told_to_test` where `test` follows it, as with `manage.py`.
pub fn script_runner(
    snapshot: &Snapshot,
    root: &str,
    path: &str,
    is_told_to_test: bool,
) -> Option<Runner> {
    let (text, script) = (files::text(snapshot, path).ok()??, relative(root, path));
    let mut runner = if is_told_to_test
        && text.contains("django") | (name_of(path) == "manage.py" && !text.contains("flask"))
    {
        Runner::new(RunnerKind::Django, &[&script, "test"])
    } else if name_of(path) != "manage.py"
        && text.contains("django")
        && DJANGO_SCRIPT.is_match(&text)
    {
        let takes_names = ["argv", "parse_args", "parse_known_args"]
            .iter()
            .any(|word| text.contains(word));
        Runner {
            takes_names,
            ..Runner::new(RunnerKind::Django, &[&script])
        }
    } else if text.contains("unittest.main(") || text.contains("TextTestRunner") {
        Runner::new(RunnerKind::Unittest, &["-m", "unittest"])
    } else {
        return None;
    };
    runner.source = Some(path.to_owned());
    Some(runner)
}

pub fn is_reserved(name: &str) -> bool {
    RESERVED_NAMES.contains(&name) || RESERVED_STARTS.iter().any(|start| name.starts_with(start))
}

/// A database's variables are set with its server.
fn is_for_tests(name: &str) -> bool {
    let is_tools = TOOL_STARTS.iter().any(|start| name.starts_with(start));
    is_variable_name(name) && !is_reserved(name) && !is_tools && !super::names_database(name)
}

fn installs(words: &[String]) -> bool {
    let is_installer =
        |word: &String| ["pip", "pip3", "uv", "poetry", "pdm", "pipenv"].contains(&name_of(word));
    words.windows(2).any(|pair| {
        ["install", "sync", "add"].contains(&pair[1].as_str()) && is_installer(&pair[0])
    })
}

/// The literal values of these options, written as `--name value` or `--name=value`.
fn values<'a>(words: &'a [String], options: &'a [&'a str]) -> impl Iterator<Item = &'a str> {
    let value = move |(index, word): (usize, &'a String)| match word.split_once('=') {
        Some((option, value)) if options.contains(&option) => Some(value),
        _ => words
            .get(index + 1)
            .map(String::as_str)
            .filter(|_| options.contains(&word.as_str())),
    };
    words
        .iter()
        .enumerate()
        .filter_map(value)
        .filter(|value| is_literal(value))
}

impl Wanted {
    pub fn add(&mut self, snapshot: &Snapshot, task: &Task) {
        for Command { folder, words, .. } in &task.commands {
            if !installs(words) && words.first().is_none_or(|first| first != "uv") {
                continue;
            }
            let named = values(
                words,
                &["--extra", "--extras", "-E", "--group", "-G", "--with"],
            );
            self.groups.extend(
                named
                    .flat_map(|names| names.split([',', ' ']))
                    .map(String::from),
            );
            self.groups.extend(
                words
                    .iter()
                    .any(|word| word == "--all-extras")
                    .then(|| "*".to_owned()),
            );
            let Some(start) = words
                .windows(2)
                .position(|pair| pair[0].contains("pip") && pair[1] == "install")
            else {
                continue;
            };
            for pair in words[start + 1..]
                .windows(2)
                .filter(|pair| is_literal(&pair[1]))
            {
                let (before, word) = (pair[0].as_str(), pair[1].as_str());
                let file = word
                    .strip_prefix("-r")
                    .or(["-r", "--requirement"].contains(&before).then_some(word));
                if let Some(file) = file {
                    self.files.extend(
                        files::resolve(folder, file)
                            .filter(|path| snapshot.files.contains_key(path)),
                    );
                } else if let Some((_, extras)) =
                    word.strip_prefix('.').and_then(|rest| rest.split_once('['))
                {
                    self.groups.extend(
                        extras
                            .trim_end_matches(']')
                            .split(',')
                            .map(|extra| extra.trim().to_owned()),
                    );
                } else if word.starts_with(char::is_alphabetic)
                    && !VALUED_OPTIONS.contains(&before)
                    && !["-e", "--editable", "--group", "--extra"].contains(&before)
                    && !word.contains('/')
                {
                    self.packages.push(word.to_owned());
                }
            }
        }
    }
}
