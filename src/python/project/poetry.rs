//! Poetry's tables and the Pipfile, which both write a dependency as `name = "range"` or `name = { … }`.

use std::sync::LazyLock;

use pep440_rs::Version;
use regex::Regex;
use toml::Value;

use super::dependencies::Manifest;
use super::files::{at, entries, strings};

static CLAUSE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"([\^~<>=!]*)\s*([^\s,\^~<>=]+)").expect("valid"));

pub fn add_tables(poetry: &Value, manifest: &mut Manifest) {
    manifest.declares |= poetry.get("dependencies").is_some();
    for (name, value) in entries(poetry.get("dependencies")) {
        if name == "python" {
            manifest.requires_python = manifest
                .requires_python
                .take()
                .or_else(|| value.as_str().map(versions));
        } else if value.get("optional").and_then(Value::as_bool) == Some(true) {
            let lists_it = |list: &Value| {
                strings(Some(list))
                    .iter()
                    .any(|listed| listed.eq_ignore_ascii_case(name))
            };
            for (extra, _) in entries(poetry.get("extras")).filter(|(_, list)| lists_it(list)) {
                manifest.add(extra, lines(name, value));
            }
        } else {
            manifest.add("", lines(name, value));
        }
    }
    add_all(manifest, "dev", poetry.get("dev-dependencies"));
    for (group, table) in entries(poetry.get("group")) {
        add_all(
            manifest,
            if group == "main" { "" } else { group },
            table.get("dependencies"),
        );
    }
}

pub fn pipfile(document: &Value) -> Manifest {
    let python =
        at(document, "requires.python_version").or(at(document, "requires.python_full_version"));
    let requires_python = python
        .and_then(Value::as_str)
        .map(|version| format!("=={version}.*"));
    let mut manifest = Manifest {
        declares: true,
        requires_python,
        ..Manifest::default()
    };
    add_all(&mut manifest, "", document.get("packages"));
    add_all(&mut manifest, "dev", document.get("dev-packages"));
    manifest
}

fn add_all(manifest: &mut Manifest, group: &str, table: Option<&Value>) {
    for (name, value) in entries(table) {
        manifest.add(group, lines(name, value));
    }
}

/// An array gives one line for each of its alternatives.
fn lines(name: &str, value: &Value) -> Vec<String> {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
        .iter()
        .map(|one| line(name, one))
        .collect()
}

fn line(name: &str, value: &Value) -> String {
    let text = |key| value.get(key).and_then(Value::as_str);
    let extras = strings(value.get("extras")).join(",");
    let extras = if extras.is_empty() {
        extras
    } else {
        format!("[{extras}]")
    };
    if let Some(path) =
        text("path").filter(|path| !path.ends_with(".whl") && !path.ends_with(".gz"))
    {
        return format!("./{path}{extras}");
    }
    let has_address = ["git", "url", "file", "path"]
        .iter()
        .any(|key| value.get(key).is_some());
    let range = if has_address {
        " @ elsewhere".into()
    } else {
        versions(value.as_str().or(text("version")).unwrap_or("*"))
    };

    let mut markers: Vec<String> = text("markers")
        .iter()
        .map(|marker| format!("({marker})"))
        .collect();
    markers.extend(text("platform").map(|platform| format!("sys_platform == '{platform}'")));
    markers.extend(text("sys_platform").map(|comparison| format!("sys_platform {comparison}")));
    for clause in CLAUSE.captures_iter(&versions(text("python").unwrap_or("*"))) {
        let variable = if clause[2].matches('.').count() > 1 {
            "python_full_version"
        } else {
            "python_version"
        };
        markers.push(format!("{variable} {} '{}'", &clause[1], &clause[2]));
    }
    let markers = if markers.is_empty() {
        String::new()
    } else {
        format!(" ; {}", markers.join(" and "))
    };
    format!("{name}{extras}{range}{markers}")
}

/// Poetry's range in the standard notation. That has no "or", so alternatives leave the choice to the lock file.
pub(super) fn versions(range: &str) -> String {
    if range.contains('|') {
        return String::new();
    }
    let clauses = CLAUSE
        .captures_iter(range)
        .filter(|clause| &clause[2] != "*")
        .map(|clause| {
            let (operator, version) = (&clause[1], &clause[2]);
            let release = version
                .parse::<Version>()
                .map(|version| version.release().to_vec())
                .unwrap_or_default();
            let last = release.len().saturating_sub(1);
            let raised = match operator {
                "^" if !release.is_empty() => {
                    release.iter().position(|part| *part != 0).unwrap_or(last)
                }
                "~" if !release.is_empty() => last.min(1),
                "^" | "~" | "" | "=" => return format!("=={version}"),
                _ => return format!("{operator}{version}"),
            };
            let mut bound = release[..=raised].to_vec();
            bound[raised] = bound[raised].saturating_add(1);
            format!(">={version},<{}", Version::new(bound))
        });
    clauses.collect::<Vec<_>>().join(",")
}
