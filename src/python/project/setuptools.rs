//! `setup.cfg`, and as much of `setup.py` as can be read without running it: its literals.

use std::sync::LazyLock;

use regex::Regex;

use super::dependencies::Manifest;
use super::distribution::add_entry_points;
use super::ini::Ini;

static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r##"#[^\n]*|"""(?s:.*?)"""|'''(?s:.*?)'''|"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|[A-Za-z0-9_]+|\S"##)
        .expect("valid")
});

pub fn from_cfg(text: &str) -> Manifest {
    let ini = Ini::parse(text);
    let value = |section, key| ini.get(section, key).map(String::from);
    let mut manifest = Manifest {
        name: value("metadata", "name"),
        version: value("metadata", "version"),
        requires_python: value("options", "python_requires"),
        declares: value("options", "install_requires").is_some(),
        ..Manifest::default()
    };
    manifest.add(
        "",
        cfg_list(ini.get("options", "install_requires").unwrap_or_default()),
    );
    manifest.add(
        "test",
        cfg_list(ini.get("options", "tests_require").unwrap_or_default()),
    );
    for (extra, list) in ini.section("options.extras_require").into_iter().flatten() {
        // `%(name)s` stands for another extra.
        let included = list
            .lines()
            .filter_map(|line| line.trim().strip_prefix("%(")?.strip_suffix(")s"));
        let included =
            included.filter_map(|name| ini.get("options.extras_require", &name.replace('-', "_")));
        manifest.add(extra, included.chain([list.as_str()]).flat_map(cfg_list));
    }
    for (group, list) in ini.section("options.entry_points").into_iter().flatten() {
        add_entry_points(&mut manifest.entry_points, group, list.lines());
    }
    manifest
}

/// A value on the key's own line is split at `;`, and one on several lines by line.
fn cfg_list(value: &str) -> Vec<String> {
    if let Some(files) = value.trim().strip_prefix("file:") {
        return files
            .split(',')
            .map(|file| format!("-r {}", file.trim()))
            .collect();
    }
    let separator = if value.contains(['\n', '\'', '"']) {
        '\n'
    } else {
        ';'
    };
    let items = value
        .split(separator)
        .map(|item| item.split(" #").next().unwrap_or_default().trim());
    items
        .filter(|item| !item.is_empty() && !item.starts_with('%'))
        .map(String::from)
        .collect()
}

pub fn from_script(text: &str) -> Manifest {
    let tokens = tokens(text);
    let Some(call) = tokens.windows(2).rposition(|pair| pair == ["setup", "("]) else {
        return Manifest::default();
    };
    let argument =
        |name| value_of(&tokens[call..], name).map(|value| follow(&tokens[..call], value));
    let single = |name| argument(name).and_then(|value| literal(value.first()?));
    let required = argument("install_requires").and_then(list);
    let mut manifest = Manifest {
        name: single("name"),
        version: single("version"),
        requires_python: single("python_requires"),
        declares: required.is_some(),
        ..Manifest::default()
    };
    manifest.add("", required.unwrap_or_default());
    manifest.add(
        "test",
        argument("tests_require").and_then(list).unwrap_or_default(),
    );
    let extras = argument("extras_require")
        .map(bracketed)
        .unwrap_or_default();
    for (index, pair) in extras
        .windows(2)
        .enumerate()
        .filter(|(_, pair)| pair[1] == ":")
    {
        if let Some(extra) = literal(pair[0]).filter(|extra| !extra.contains(':')) {
            manifest.add(
                &extra,
                list(follow(&tokens[..call], &extras[index + 2..])).unwrap_or_default(),
            );
        }
    }
    let written = argument("entry_points").unwrap_or_default();
    let groups = bracketed(written);
    for (index, pair) in groups
        .windows(2)
        .enumerate()
        .filter(|(_, pair)| pair[1] == ":")
    {
        let lines =
            list(&groups[index + 2..]).or_else(|| Some(vec![literal(groups.get(index + 2)?)?]));
        let (group, lines) = (
            literal(pair[0]).unwrap_or_default(),
            lines.unwrap_or_default(),
        );
        add_entry_points(
            &mut manifest.entry_points,
            &group,
            lines.iter().map(String::as_str),
        );
    }
    // They may also be one text, in the form of `entry_points.txt`.
    let mut group = "";
    for line in written
        .first()
        .into_iter()
        .flat_map(|text| text.trim_matches(['"', '\'']).lines())
        .map(str::trim)
    {
        group = line
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
            .unwrap_or(group);
        add_entry_points(&mut manifest.entry_points, group, [line]);
    }
    manifest
}

/// Python source as strings, words and signs, without its comments.
pub fn tokens(text: &str) -> Vec<&str> {
    TOKEN
        .find_iter(text)
        .map(|token| token.as_str())
        .filter(|token| !token.starts_with('#'))
        .collect()
}

/// The tokens from the value in `name = value` onward.
fn value_of<'a>(tokens: &'a [&'a str], name: &str) -> Option<&'a [&'a str]> {
    tokens
        .windows(2)
        .position(|pair| pair == [name, "="])
        .map(|at| &tokens[at + 2..])
}

/// Where the value is a variable, what was assigned to that.
fn follow<'a>(earlier: &'a [&'a str], value: &'a [&'a str]) -> &'a [&'a str] {
    value
        .first()
        .and_then(|name| value_of(earlier, name))
        .unwrap_or(value)
}

/// What stands between the first token, a bracket, and its partner.
pub fn bracketed<'a>(tokens: &'a [&'a str]) -> &'a [&'a str] {
    let mut depth = 0;
    let end = tokens.iter().position(|token| {
        depth += i32::from(matches!(*token, "[" | "(" | "{"))
            - i32::from(matches!(*token, "]" | ")" | "}"));
        depth <= 0
    });
    end.and_then(|end| tokens.get(1..end)).unwrap_or_default()
}

/// The strings of a list that holds nothing else.
fn list(tokens: &[&str]) -> Option<Vec<String>> {
    matches!(tokens.first(), Some(&"[" | &"(")).then_some(())?;
    bracketed(tokens)
        .iter()
        .filter(|token| **token != ",")
        .map(|token| literal(token))
        .collect()
}

pub fn literal(token: &str) -> Option<String> {
    let quote = token.chars().next().filter(|c| matches!(c, '"' | '\''))?;
    Some(
        token
            .strip_prefix(quote)?
            .strip_suffix(quote)?
            .replace('\\', ""),
    )
}
