//! As much of a shell script as tells which commands it runs, where, and with which variables. Nothing is run.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::files;

const LONGEST_LINE: usize = 4096;
const MOST_LINES: usize = 2000;
const MOST_VARIABLES: usize = 200;

/// `$A`, `${A}`, `${A:-default}` and Make's `$(A)`.
static REFERENCE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"\$(?:(\w+)|\{(\w+)(?::?[-=]([^}]*))?\}|\((\w+)\))").expect("valid")
});

pub type Variables = BTreeMap<String, String>;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Command {
    /// From the repository's root.
    pub folder: String,
    pub variables: Variables,
    pub words: Vec<String>,
}

/// `exported` is the environment that the script starts with, and `known` are further names that it may refer to.
pub fn commands(
    script: &str,
    folder: &str,
    exported: &Variables,
    known: &Variables,
) -> Vec<Command> {
    let (mut folder, mut exported, mut known) =
        (folder.to_owned(), exported.clone(), known.clone());
    known.extend(exported.clone());
    let mut found = Vec::new();
    for line in script
        .replace("\\\n", " ")
        .lines()
        .take(MOST_LINES)
        .filter(|line| line.len() <= LONGEST_LINE)
    {
        let line = expand(line, &known)
            .replace("&&", " && ")
            .replace("; ", " ; ");
        let words = shlex::split(&line).unwrap_or_default();
        for words in words.split(|word| ["&&", "||", ";", "|"].contains(&word.as_str())) {
            let is_export = words.first().is_some_and(|first| first == "export");
            let words = &words
                [usize::from(is_export || words.first().is_some_and(|first| first == "env"))..];
            let own: Vec<_> = words.iter().map_while(|word| assignment(word)).collect();
            match &words[own.len()..] {
                [] if known.len() < MOST_VARIABLES => {
                    known.extend(own.clone());
                    exported.extend(own.into_iter().filter(|_| is_export));
                }
                [] => {}
                [cd, target] if cd == "cd" => {
                    folder = files::resolve(&folder, target).unwrap_or(folder)
                }
                rest => found.push(Command {
                    folder: folder.clone(),
                    variables: exported.clone().into_iter().chain(own).collect(),
                    words: rest.to_vec(),
                }),
            }
        }
    }
    found
}

pub fn assignment(word: &str) -> Option<(String, String)> {
    let (name, value) = word.split_once('=')?;
    is_variable_name(name.trim()).then(|| (name.trim().to_owned(), value.trim().to_owned()))
}

pub fn is_variable_name(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

/// A reference to what is not known stays as it is written.
pub fn expand(text: &str, known: &Variables) -> String {
    let expanded = REFERENCE.replace_all(text, |found: &Captures| {
        let name = found
            .get(1)
            .or(found.get(2))
            .or(found.get(4))
            .map_or("", |name| name.as_str());
        let value = known
            .get(name)
            .map(String::as_str)
            .or(found.get(3).map(|default| default.as_str()));
        value
            .or(["PWD", "CURDIR"].contains(&name).then_some("."))
            .unwrap_or(&found[0])
            .to_owned()
    });
    if expanded.len() > LONGEST_LINE {
        text.to_owned()
    } else {
        expanded.into_owned()
    }
}

/// Whether a value has no reference left in it, of the shell's, tox's or a workflow's.
pub fn is_literal(value: &str) -> bool {
    let is_json = value.starts_with("{\"");
    (is_json || !value.contains('{')) && !value.contains(['$', '`', '\0', '\n'])
}
