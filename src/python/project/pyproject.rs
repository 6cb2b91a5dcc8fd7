//! `pyproject.toml`: the standard tables, and those of the tools that came before them.

use toml::Value;

use super::dependencies::Manifest;
use super::distribution::add_entry_points;
use super::files::{at, entries, items, parent_of, strings};
use super::poetry;
use super::requirement::normalized;
use super::uv_sources::{self, Source};

pub fn manifest(document: &Value) -> Manifest {
    let text = |keys: &[&str]| {
        keys.iter()
            .find_map(|key| at(document, key)?.as_str())
            .map(String::from)
    };
    let of_uv = |key: &str| {
        let listed = strings(at(document, "tool.uv").and_then(|table| table.get(key)));
        listed.into_iter().map(String::from).collect()
    };
    let sources = uv_sources::read(document);
    let mut manifest = Manifest {
        name: text(&["project.name", "tool.poetry.name"]),
        version: text(&["project.version", "tool.poetry.version"]),
        requires_python: text(&["project.requires-python"]),
        declares: at(document, "project.dependencies").is_some(),
        constraints: of_uv("constraint-dependencies"),
        overrides: of_uv("override-dependencies"),
        exclusions: of_uv("exclude-dependencies"),
        sources: sources.clone(),
        ..Manifest::default()
    };
    // uv names a package in the usual place, and its address in a table of its own.
    let has_address = |line: &str| {
        let name = line
            .split(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c))
            .next()
            .unwrap_or_default();
        (*sources.get(&normalized(name)?)? == Source::Address)
            .then(|| format!("{name} @ elsewhere"))
    };
    let lines = |value| {
        strings(value)
            .into_iter()
            .map(|line| has_address(line).unwrap_or_else(|| line.to_owned()))
    };

    manifest.add("", lines(at(document, "project.dependencies")));
    for table in ["project.optional-dependencies", "tool.pdm.dev-dependencies"] {
        for (group, list) in entries(at(document, table)) {
            manifest.add(group, lines(Some(list)));
        }
    }
    for (group, _) in entries(document.get("dependency-groups")) {
        for list in with_included_groups(document, group) {
            manifest.add(group, lines(Some(list)));
        }
    }
    for key in [
        "tool.uv.dev-dependencies",
        "tool.rye.dev-dependencies",
        "tool.hatch.envs.default.dependencies",
        "tool.hatch.envs.test.dependencies",
        "tool.hatch.envs.hatch-test.extra-dependencies",
    ] {
        manifest.add("dev", lines(at(document, key)));
    }
    let included = |table: Option<&Value>| -> Vec<String> {
        strings(table.and_then(|table| table.get("file")))
            .iter()
            .map(|file| format!("-r {file}"))
            .collect()
    };
    manifest.add(
        "",
        included(at(document, "tool.setuptools.dynamic.dependencies")),
    );
    for (group, table) in entries(at(
        document,
        "tool.setuptools.dynamic.optional-dependencies",
    )) {
        manifest.add(group, included(Some(table)));
    }
    let scripts = ["project.scripts", "tool.poetry.scripts"]
        .map(|key| ("console_scripts", at(document, key)));
    let plugins = ["project.entry-points", "tool.poetry.plugins"]
        .into_iter()
        .flat_map(|key| entries(at(document, key)));
    for (group, table) in plugins
        .map(|(group, table)| (group.as_str(), Some(table)))
        .chain(scripts)
    {
        let lines: Vec<_> = entries(table)
            .filter_map(|(name, it)| Some(format!("{name} = {}", it.as_str()?)))
            .collect();
        add_entry_points(
            &mut manifest.entry_points,
            group,
            lines.iter().map(String::as_str),
        );
    }
    if let Some(table) = at(document, "tool.poetry") {
        poetry::add_tables(table, &mut manifest);
    }
    manifest
}

/// The lists of a dependency group and of all the groups that it includes.
fn with_included_groups<'a>(document: &'a Value, group: &'a str) -> Vec<&'a Value> {
    let (mut names, mut lists) = (vec![group], Vec::new());
    let mut next = 0;
    while let Some(name) = names.get(next) {
        next += 1;
        let list = document
            .get("dependency-groups")
            .and_then(|groups| groups.get(*name));
        lists.extend(list);
        for included in items(list).filter_map(|item| item.get("include-group")?.as_str()) {
            if !names.contains(&included) {
                names.push(included);
            }
        }
    }
    lists
}

/// The folders that the build backend takes packages from, as they are written.
pub fn package_folders(document: &Value) -> Vec<&str> {
    let mut folders = strings(at(document, "tool.setuptools.packages.find.where"));
    folders.extend(strings(
        at(document, "tool.setuptools.package-dir").and_then(|table| table.get("")),
    ));
    for key in [
        "tool.pdm.build.package-dir",
        "tool.uv.build-backend.module-root",
        "tool.maturin.python-source",
    ] {
        folders.extend(strings(at(document, key)));
    }
    folders.extend(
        items(at(document, "tool.poetry.packages"))
            .filter_map(|package| package.get("from")?.as_str()),
    );
    folders.extend(
        strings(at(document, "tool.hatch.build.targets.wheel.packages"))
            .into_iter()
            .map(parent_of),
    );
    folders
}
