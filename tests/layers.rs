//! Data goes one way: a folder imports only from rows below its own. Tests may import from anywhere.

use std::path::{Path, PathBuf};

use regex::Regex;

type Rows = &'static [&'static [&'static str]];

const CRATE: Rows = &[
    &["cli"],
    &["server", "worker"],
    &["app"],
    &["store", "remote"],
    &["cases", "advisor"],
    &["followup"],
    &["pipeline"],
    &["python"],
    &["evidence"],
    &["model"],
    &["sandbox", "repository", "http"],
    &["privacy"],
    &["crash"],
    &["config"],
    &["support"],
];

const ENGINE: Rows = &[
    &["engine", "rerun"],
    &["confirm", "search"],
    &["harness"],
    &["adapters"],
    &["values"],
    &["scene", "proof"],
    &["environment"],
    &["probe"],
    &["render"],
    &["plan"],
    &["observed", "project"],
    &["syntax"],
    &["stop", "budget"],
];

fn sources(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    let found = paths.flat_map(|path| {
        if path.is_dir() {
            sources(&path)
        } else {
            vec![path]
        }
    });
    found
        .filter(|path| path.extension().is_some_and(|it| it == "rs"))
        .collect()
}

/// The paths from the crate's root that a module names outside its tests.
fn imports(module: &[&str], source: &str) -> Vec<Vec<String>> {
    let inline_tests = Regex::new(r"#\[cfg\(test\)\]\n(pub )?mod \w+ \{").unwrap();
    let code = inline_tests.split(source).next().unwrap();
    let code = Regex::new("//.*").unwrap().replace_all(code, "");
    let paths = Regex::new(r"\b((?:crate|super)(?:::\w+)*)(?:::\{([^;]*)\};)?").unwrap();
    let mut found = Vec::new();
    for path in paths.captures_iter(&code) {
        let group = path.get(2).map_or("", |group| group.as_str());
        for member in group.split(',') {
            let mut resolved: Vec<String> = module.iter().map(|&name| name.into()).collect();
            for name in path[1].split("::").chain(member.trim().split("::")) {
                match name {
                    "crate" => resolved.clear(),
                    "super" => drop(resolved.pop()),
                    "" | "self" => {}
                    name => resolved.push(name.into()),
                }
            }
            found.push(resolved);
        }
    }
    found
}

/// What is wrong with one file, whose path is from `src/`.
fn faults(path: &str, source: &str) -> Vec<String> {
    let module: Vec<&str> = path
        .trim_end_matches(".rs")
        .split('/')
        .filter(|name| *name != "mod")
        .collect();
    let is_test = |name: &&str| ["tests", "testing", "sandboxed"].contains(name);
    if ["lib.rs", "main.rs"].contains(&path) || module.iter().any(is_test) {
        return Vec::new();
    }
    let mut faults = Vec::new();
    for (depth, rows) in [CRATE, ENGINE].into_iter().enumerate() {
        let Some(own) = module
            .get(depth)
            .filter(|_| depth == 0 || module[0] == "python")
        else {
            continue;
        };
        let row = |name: &str| rows.iter().position(|row| row.contains(&name));
        let Some(own_row) = row(own).filter(|_| path.contains('/')) else {
            return vec![format!("{path} is in no layer")];
        };
        for import in imports(&module, source) {
            let is_beside = import.len() > depth && import[..depth] == module[..depth];
            if is_beside
                && import[depth] != *own
                && row(&import[depth]).is_some_and(|row| row <= own_row)
            {
                faults.push(format!("{path} imports {}", import.join("::")));
            }
        }
    }
    faults
}

#[test]
fn no_import_runs_against_the_order() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let of_file = |file: PathBuf| {
        let path = file.strip_prefix(&root).unwrap().to_str().unwrap();
        faults(path, &std::fs::read_to_string(&file).unwrap())
    };
    let found: Vec<String> = sources(&root).into_iter().flat_map(of_file).collect();
    assert!(found.is_empty(), "{}", found.join("\n"));
}

#[test]
fn an_import_from_above_or_beside_is_found_in_any_spelling() {
    for (path, source) in [
        ("crash/a.rs", "use crate::store::Store;"),
        ("crash/a.rs", "use crate::{config, store};"),
        ("store/mod.rs", "fn a() { super::remote::b() }"),
        ("python/plan/a.rs", "use super::super::search::{self};"),
        ("python/plan/a.rs", "use crate::python::{syntax, render};"),
        ("loose.rs", ""),
    ] {
        assert_eq!(faults(path, source).len(), 1, "{source}");
    }
    assert!(faults("store/a.rs", "use crate::crash::Crash;\nuse super::b;").is_empty());
}
