//! The commands that a repository has written down: in tox, nox, Hatch, a Makefile, shell scripts and CI workflows.

use std::sync::LazyLock;

use regex::Regex;

use super::files::{self, at, entries, join, name_of, strings};
use super::ini::Ini;
use super::shell::{self, Command, Variables, assignment};
use super::{setuptools, workflows};
use crate::repository::Snapshot;

const SCRIPT_FOLDERS: [&str; 6] = ["", "scripts", "script", "bin", "tests", "ci"];
const SHELLS: [&str; 5] = ["bash", "sh", "source", ".", "run"];
const DEEPEST_CALL: usize = 3;
const MOST_COMMANDS: usize = 300;

/// tox's `{env:NAME:default}` and `{posargs:default}`, and Hatch's `{args:default}`.
static DEFAULTED: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\{(?:env:\w+:|posargs:?|args:?)([^{}]*)\}").expect("valid"));
static ROOT: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\{(?:toxinidir|tox_root|root)\}").expect("valid"));
/// A line that holds only for some of tox's environments, as in `django42: Django<5`.
static CONDITIONAL: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^[\w{},.!-]+:\s").expect("valid"));
static MAKE_VARIABLE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^(export\s+)?(\w+)\s*[:?]?=\s*(.*)$").expect("valid"));

/// Commands that run one after another, in one environment.
#[derive(Debug, Clone)]
pub struct Task {
    pub file: String,
    pub commands: Vec<Command>,
}

/// Those in the project's root and the folders above it, then those of CI.
pub fn all(snapshot: &Snapshot, root: &str) -> Vec<Task> {
    let mut tasks = Vec::new();
    for folder in files::upward(root) {
        let mut add = |name: &str, read: fn(&str, &str) -> Vec<Vec<Command>>| {
            let file = join(folder, name);
            let found = read(&files::text_or_empty(snapshot, &file), folder);
            tasks.extend(found.into_iter().map(|commands| Task {
                file: file.clone(),
                commands,
            }));
        };
        add("tox.ini", tox);
        add("setup.cfg", tox);
        add("pyproject.toml", pyproject);
        add("noxfile.py", nox);
        for name in ["Makefile", "justfile", "Justfile"] {
            add(name, make);
        }
        for side in SCRIPT_FOLDERS {
            let scripts =
                files::directly_in(snapshot, &files::resolve(folder, side).unwrap_or_default());
            for name in scripts
                .into_iter()
                .map(name_of)
                .filter(|name| is_test_script(name))
            {
                add(&join(side, name), |text, folder| {
                    vec![plain(text, folder, &Variables::new())]
                });
            }
        }
    }
    tasks.extend(workflows::jobs(snapshot).iter().map(of_job));
    for task in &mut tasks {
        for _ in 0..DEEPEST_CALL {
            let inner = task
                .commands
                .drain(..)
                .flat_map(|command| called(snapshot, &command).unwrap_or(vec![command]));
            task.commands = inner.take(MOST_COMMANDS).collect();
        }
    }
    tasks
}

/// The commands of the shell script or the Makefile's targets that this one runs.
fn called(
    snapshot: &Snapshot,
    Command {
        folder,
        variables,
        words,
    }: &Command,
) -> Option<Vec<Command>> {
    if let [make, targets @ ..] = &words[..]
        && make == "make"
    {
        let recipes = recipes(
            &files::text(snapshot, &join(folder, "Makefile")).ok()??,
            folder,
            variables,
        );
        let named = targets.iter().flat_map(|target| {
            recipes
                .iter()
                .filter(move |recipe| recipe.target == *target)
        });
        let with_needs = named.flat_map(|recipe| {
            let needs = Command {
                folder: folder.clone(),
                variables: variables.clone(),
                words: [&words[..1], &recipe.needs].concat(),
            };
            [needs]
                .into_iter()
                .filter(|_| !recipe.needs.is_empty())
                .chain(recipe.commands.clone())
        });
        return Some(with_needs.take(MOST_COMMANDS).collect());
    }
    let is_script = |index: &usize| {
        words[*index].ends_with(".sh") && (*index == 0 || SHELLS.contains(&&*words[index - 1]))
    };
    let path = files::resolve(folder, &words[(0..words.len()).find(is_script)?])?;
    Some(plain(
        &files::text(snapshot, &path).ok()??,
        folder,
        variables,
    ))
}

pub fn of_job(job: &workflows::CiJob) -> Task {
    let commands = job
        .steps
        .iter()
        .flat_map(|step| plain(&step.script, &step.folder, &step.variables));
    Task {
        file: job.file.clone(),
        commands: commands.collect(),
    }
}

fn is_test_script(name: &str) -> bool {
    name.contains("test") && (name.ends_with(".sh") || !name.contains('.'))
}

fn plain(script: &str, folder: &str, variables: &Variables) -> Vec<Command> {
    shell::commands(script, folder, variables, &Variables::new())
}

/// What tox and Hatch declare for an environment, as the commands that they stand for.
#[derive(Default)]
struct Declared {
    requirements: Vec<String>,
    extras: Vec<String>,
    groups: Vec<String>,
    variables: Variables,
    folder: String,
    script: String,
}

impl Declared {
    fn commands(self, home: &str) -> Vec<Command> {
        let mut words = vec!["pip".to_owned(), "install".to_owned()];
        for line in self.requirements.iter().map(|line| substituted(line)) {
            let is_option = line.starts_with('-');
            words.extend(if is_option {
                line.split_whitespace().map(String::from).collect()
            } else {
                vec![line]
            });
        }
        words.extend(self.extras.iter().map(|extra| format!("--extra={extra}")));
        words.extend(self.groups.iter().map(|group| format!("--group={group}")));
        let variables = self
            .variables
            .into_iter()
            .map(|(name, value)| (name, substituted(&value)))
            .collect();
        let folder =
            files::resolve(home, &substituted(&self.folder)).unwrap_or_else(|| home.to_owned());
        let mut commands = vec![Command {
            folder: home.to_owned(),
            words,
            ..Command::default()
        }];
        commands.extend(plain(&substituted(&self.script), &folder, &variables));
        commands
    }
}

fn substituted(text: &str) -> String {
    ROOT.replace_all(&DEFAULTED.replace_all(text, "$1"), ".")
        .into_owned()
}

fn tox(text: &str, folder: &str) -> Vec<Vec<Command>> {
    let ini = Ini::parse(text);
    let named = ini
        .sections()
        .filter(|name| name.starts_with("testenv:") && name[8..].contains("test"));
    let environment = |section: &str| {
        let lines = |keys: &[&str]| -> Vec<String> {
            let value = [section, "testenv"]
                .iter()
                .find_map(|from| keys.iter().find_map(|key| ini.get(from, key)));
            let lines = value
                .unwrap_or_default()
                .lines()
                .map(|line| line.split(" #").next().unwrap_or_default());
            lines
                .filter(|line| !CONDITIONAL.is_match(line))
                .map(String::from)
                .collect()
        };
        let names = |key| {
            lines(&[key])
                .iter()
                .flat_map(|line| line.split(','))
                .map(|it| it.trim().into())
                .collect()
        };
        let declared = Declared {
            requirements: lines(&["deps"]),
            extras: names("extras"),
            groups: names("dependency_groups"),
            variables: lines(&["setenv", "set_env"])
                .iter()
                .filter_map(|line| assignment(line))
                .collect(),
            folder: lines(&["changedir", "change_dir"]).concat(),
            script: lines(&["commands"]).join("\n"),
        };
        declared.commands(folder)
    };
    ini.section("testenv")
        .map(|_| "testenv")
        .into_iter()
        .chain(named)
        .map(environment)
        .collect()
}

fn pyproject(text: &str, folder: &str) -> Vec<Vec<Command>> {
    let Ok(document) = toml::from_str(text).map(toml::Value::Table) else {
        return Vec::new();
    };
    let legacy = at(&document, "tool.tox.legacy_tox_ini").and_then(toml::Value::as_str);
    let mut found = tox(legacy.unwrap_or_default(), folder);
    let hatch = entries(at(&document, "tool.hatch.envs"))
        .filter(|(name, _)| name.contains("test") || *name == "default");
    let others = [
        "tool.tox.env_run_base",
        "tool.pdm",
        "tool.poe",
        "tool.taskipy",
        "tool.rye",
    ];
    let tables = hatch.map(|(name, table)| (name == "hatch-test", table));
    for (runs_pytest, table) in tables.chain(
        others
            .iter()
            .filter_map(|key| Some((false, at(&document, key)?))),
    ) {
        let list = |keys: &[&str]| {
            keys.iter()
                .flat_map(|key| strings(table.get(key)))
                .map(String::from)
                .collect()
        };
        let tables = |keys: [&'static str; 2]| {
            keys.into_iter()
                .flat_map(move |key| entries(table.get(key)))
        };
        let scripts =
            tables(["scripts", "tasks"]).map(|(_, script)| script.get("cmd").unwrap_or(script));
        let mut script: Vec<String> = scripts
            .flat_map(|script| strings(Some(script)))
            .map(String::from)
            .collect();
        script.extend(
            files::items(table.get("commands")).map(|words| strings(Some(words)).join(" ")),
        );
        script.extend(runs_pytest.then(|| "pytest".to_owned()));
        let declared = Declared {
            requirements: list(&["deps", "dependencies", "extra-dependencies"]),
            extras: list(&["extras", "features"]),
            groups: list(&["dependency_groups", "dependency-groups"]),
            variables: tables(["env-vars", "set_env"])
                .filter_map(|(name, value)| Some((name.clone(), value.as_str()?.to_owned())))
                .collect(),
            folder: String::new(),
            script: script.join("\n"),
        };
        found.push(declared.commands(folder));
    }
    found
}

/// Each session's calls of `install` and `run`, with the arguments that are literals.
fn nox(text: &str, folder: &str) -> Vec<Vec<Command>> {
    let session = |body: &str| {
        let tokens = setuptools::tokens(body);
        let (mut commands, mut variables) = (Vec::new(), Variables::new());
        for start in 0..tokens.len() {
            let (mut words, call) = match tokens[start..] {
                [".", "env", "[", name, "]", "=", value, ..] => {
                    variables.extend(setuptools::literal(name).zip(setuptools::literal(value)));
                    continue;
                }
                [".", "install", "(", ..] => (
                    vec!["pip".to_owned(), "install".to_owned()],
                    &tokens[start + 2..],
                ),
                [".", "run" | "run_install" | "run_always", "(", ..] => {
                    (Vec::new(), &tokens[start + 2..])
                }
                _ => continue,
            };
            let mut own = variables.clone();
            for argument in setuptools::bracketed(call).split(|token| *token == ",") {
                match argument {
                    [word] | ["f", word] => words.extend(setuptools::literal(word)),
                    [.., name, ":", value] | [.., name, ":", value, "}"] => {
                        own.extend(setuptools::literal(name).zip(setuptools::literal(value)));
                    }
                    _ => {}
                }
            }
            commands.push(Command {
                folder: folder.to_owned(),
                variables: own,
                words,
            });
        }
        commands
    };
    text.split("\ndef ").map(session).collect()
}

fn make(text: &str, folder: &str) -> Vec<Vec<Command>> {
    recipes(text, folder, &Variables::new())
        .into_iter()
        .map(|recipe| recipe.commands)
        .collect()
}

struct Recipe {
    target: String,
    needs: Vec<String>,
    commands: Vec<Command>,
}

/// Each line runs in a shell of its own. `given` is the environment that Make is started in.
fn recipes(text: &str, folder: &str, given: &Variables) -> Vec<Recipe> {
    let (mut exported, mut known) = (given.clone(), Variables::new());
    let mut written: Vec<(&str, Vec<&str>)> = Vec::new();
    let text = text.replace("\\\n", " ");
    for line in text
        .lines()
        .take(2000)
        .filter(|line| !line.trim().is_empty() && !line.starts_with('#'))
    {
        if let (true, Some((_, lines))) = (line.starts_with(['\t', ' ']), written.last_mut()) {
            lines.push(line.trim_start_matches(['\t', ' ', '@', '-']));
        } else if let Some(found) = MAKE_VARIABLE.captures(line) {
            let value = shell::expand(found[3].trim().trim_matches('"'), &known);
            exported.extend(found.get(1).map(|_| (found[2].to_owned(), value.clone())));
            known.insert(found[2].to_owned(), value);
        } else {
            written.push((line.split('#').next().unwrap_or_default(), Vec::new()));
        }
    }
    let recipe = |(head, lines): (&str, Vec<&str>)| {
        let (target, needs) = head.split_once(':').unwrap_or_default();
        Recipe {
            target: target.trim().to_owned(),
            needs: needs.split_whitespace().map(String::from).collect(),
            commands: lines
                .iter()
                .flat_map(|line| shell::commands(line, folder, &exported, &known))
                .collect(),
        }
    };
    written.into_iter().map(recipe).collect()
}
