//! The steps that a project takes before its tests, such as copying a settings file or migrating a database.

use super::files::{self, name_of};
use super::runner::relative;
use super::shell::{Command, is_literal};
use crate::repository::Snapshot;

/// `cp`, `mkdir`, `touch` or `python`, then its arguments. Paths start at the project's root.
pub type Step = Vec<String>;

/// The step, if the command is one that tests are known to depend on.
pub fn usual(snapshot: &Snapshot, root: &str, command: &Command) -> Option<Step> {
    let step = any(snapshot, root, command)?;
    let has = |word: &str| step.iter().any(|it| it == word);
    let is_usual = step[0] != "python"
        || has("upgrade") && (has("alembic") || has("flask"))
        || has("collectstatic");
    is_usual.then_some(step)
}

/// The step, if the sandbox can take it. It may have no shell.
pub fn any(snapshot: &Snapshot, root: &str, command: &Command) -> Option<Step> {
    let words = match &command.words[..] {
        [tool, run, rest @ ..]
            if ["uv", "poetry", "pipenv", "pdm"].contains(&tool.as_str()) && run == "run" =>
        {
            rest
        }
        all => all,
    };
    let (program, arguments) = words
        .split_first()
        .filter(|_| words.iter().all(|word| is_literal(word)))?;
    let paths = || -> Option<Vec<String>> {
        let written = arguments.iter().filter(|word| !word.starts_with('-'));
        written
            .map(|word| {
                files::resolve(&command.folder, word)
                    .filter(|it| !it.is_empty() && !it.contains('*'))
            })
            .collect()
    };
    let on_paths = |name: &str, paths: &[String]| {
        Some(
            [name.to_owned()]
                .into_iter()
                .chain(paths.iter().map(|path| relative(root, path)))
                .collect(),
        )
    };
    let python = |start: &[&str], rest: &[String]| {
        Some(
            ["python"]
                .iter()
                .chain(start)
                .map(ToString::to_string)
                .chain(rest.iter().cloned())
                .collect(),
        )
    };
    let script = |written: &str, rest: &[String]| {
        let path = files::resolve(&command.folder, written)
            .filter(|path| snapshot.files.contains_key(path))?;
        python(&[&relative(root, &path)], rest)
    };
    match (name_of(program), arguments) {
        ("cp" | "mv" | "ln", _) => on_paths(
            "cp",
            &paths().filter(|it| it.len() == 2 && snapshot.read(&it[0]).is_some())?,
        ),
        (name @ ("mkdir" | "touch"), [_, ..]) => on_paths(name, &paths()?),
        (name @ ("alembic" | "flask"), _) if command.folder == root => {
            python(&["-m", name], arguments)
        }
        ("python" | "python3", [option, _, ..]) if option == "-m" && command.folder == root => {
            python(&[], arguments)
        }
        ("python" | "python3", [written, rest @ ..]) => script(written, rest),
        (name, _) if name.ends_with(".py") => script(program, arguments),
        _ => None,
    }
}
