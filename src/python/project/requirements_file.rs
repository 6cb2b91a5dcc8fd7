//! pip's requirements files: what each line asks for. Options that choose an index are recognised and never obeyed.

use std::sync::LazyLock;

use regex::Regex;

use super::requirement::{Requirement, normalized, without_addresses};

static COMMENT: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"(^|\s)#.*").expect("valid"));
static OPTION: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^(--[a-z-]+|-[a-zA-Z])[\s=]*(.*)$").expect("valid"));
static TRAILING_OPTIONS: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\s--[a-z].*").expect("valid"));
static NAME_IN_ADDRESS: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"[#&]egg=([\w.-]+)|(?:^|/)([A-Za-z][\w.-]*?)(?:-\d[^/]*\.(?:whl|zip|tar\.gz)|\.git)(?:[@#?].*)?$")
        .expect("valid")
});

#[derive(Debug, Clone, PartialEq)]
pub enum Line {
    Package(Requirement),
    /// `-r`, with the path as written.
    Include(String),
    /// `-c`.
    Constraints(String),
    /// A project in the repository, such as `-e .[test]`.
    Folder {
        path: String,
        extras: Vec<String>,
    },
    /// What was passed over, in words.
    Ignored(String),
}

/// Each line that says something, with its number.
pub fn parse(text: &str) -> Vec<(usize, Result<Line, String>)> {
    let mut lines = Vec::new();
    let (mut pending, mut first) = (String::new(), 1);
    for (index, physical) in text.lines().chain([""]).enumerate() {
        // Files that were joined with `cat` keep their byte-order marks.
        let physical = COMMENT.replace(physical.trim_start_matches('\u{feff}'), "");
        if let Some(start) = physical.trim_end().strip_suffix('\\') {
            pending.push_str(start);
            continue;
        }
        pending.push_str(&physical);
        if !pending.trim().is_empty() {
            lines.push((first, parse_line(pending.trim())));
        }
        (pending, first) = (String::new(), index + 2);
    }
    lines
}

pub fn parse_line(line: &str) -> Result<Line, String> {
    let Some(parts) = OPTION.captures(line) else {
        return target(&TRAILING_OPTIONS.replace(line, ""));
    };
    let value = parts[2].trim().trim_matches(['"', '\'']);
    match &parts[1] {
        "-r" | "--requirement" | "-c" | "--constraint" if value.contains("://") => {
            Ok(Line::Ignored("a file at an address is not fetched".into()))
        }
        "-r" | "--requirement" => Ok(Line::Include(value.to_owned())),
        "-c" | "--constraint" => Ok(Line::Constraints(value.to_owned())),
        "-e" | "--editable" if value.contains(['/', '.']) => {
            target(&TRAILING_OPTIONS.replace(value, ""))
        }
        "-e" | "--editable" => target(&format!("./{value}")),
        option => Ok(Line::Ignored(format!(
            "the option `{}` is not used",
            without_addresses(option)
        ))),
    }
}

fn target(text: &str) -> Result<Line, String> {
    let text = text.trim();
    let parsed = text.parse::<Requirement>();
    let location = text.split(';').next().unwrap_or_default().trim();
    let is_archive = [".whl", ".zip", ".tar.gz"]
        .iter()
        .any(|ending| location.ends_with(ending));
    match parsed {
        Ok(requirement) => Ok(Line::Package(requirement)),
        Err(_) if is_archive || location.contains("://") => {
            let name = NAME_IN_ADDRESS
                .captures(location)
                .and_then(|found| normalized(found.get(1).or(found.get(2))?.as_str()));
            Ok(match name {
                Some(name) => Line::Package(Requirement {
                    from_url: true,
                    ..Requirement::named(&name)
                }),
                None => Line::Ignored("a package at an address is not fetched".into()),
            })
        }
        Err(_)
            if location.starts_with('.')
                || location.contains(['/', '\\'])
                || location.starts_with("file:") =>
        {
            let location = location
                .trim_start_matches("file:")
                .split('#')
                .next()
                .unwrap_or_default();
            let (path, extras) = location.split_once('[').unwrap_or((location, ""));
            let extras = extras
                .trim_end_matches(']')
                .split(',')
                .filter_map(normalized)
                .collect();
            Ok(Line::Folder {
                path: path.trim().to_owned(),
                extras,
            })
        }
        Err(problem) => Err(problem),
    }
}
