//! Where a project begins, where its imports start and where it keeps its tests.
//!
//! A project's *home* is the nearest folder that marks one. Its *root*, where pytest is run, is the same folder unless
//! the tests of a folder above are its tests.

use std::collections::BTreeSet;

use super::dependencies::Dependencies;
use super::dependency_files::requirements_files;
use super::files::{self, has, has_module, join, name_of, parent_of};
use super::ini::Ini;
use super::{Runner, RunnerKind, imports, overrides, pyproject};
use crate::repository::Snapshot;

const TEST_FOLDERS: [&str; 3] = ["tests", "test", "testing"];
const NEVER_HOMES: [&str; 5] = ["tests", "test", "docs", "doc", "requirements"];
/// Folders that are often put on `sys.path` by a Dockerfile or an editor.
const USUAL_IMPORT_ROOTS: [&str; 8] = [
    "src", "lib", "app", "apps", "backend", "server", "source", "python",
];

pub fn home_of(snapshot: &Snapshot, folder: &str, listed: Option<&[String]>) -> String {
    let marks = |folder: &&str| {
        listed.map_or_else(
            || is_home(snapshot, folder),
            |all| all.iter().any(|one| one == folder),
        )
    };
    files::upward(folder)
        .find(marks)
        .unwrap_or_default()
        .to_owned()
}

pub fn may_be_home(folder: &str) -> bool {
    files::is_own(folder) && !folder.split('/').any(|part| NEVER_HOMES.contains(&part))
}

pub fn is_home(snapshot: &Snapshot, folder: &str) -> bool {
    // A package may well have a `requirements.txt` among its files; a service with a stray `__init__.py` is deployed.
    let is_package =
        || has(snapshot, folder, "__init__.py") && !has(snapshot, folder, "Dockerfile");
    has(snapshot, folder, overrides::FILE)
        || may_be_home(folder)
            && (has_manifest(snapshot, folder)
                || has(snapshot, folder, "manage.py") && !is_package()
                || pytest_option(snapshot, folder, "testpaths").is_some()
                || !is_package() && !requirements_files(snapshot, folder).is_empty())
}

fn has_manifest(snapshot: &Snapshot, folder: &str) -> bool {
    let says = |name, words: &[&str]| {
        let text = files::text_or_empty(snapshot, &join(folder, name));
        words.iter().any(|word| text.contains(word))
    };
    ["Pipfile", "Pipfile.lock", "uv.lock", "poetry.lock"]
        .iter()
        .any(|name| has(snapshot, folder, name))
        || says(
            "pyproject.toml",
            &[
                "[project",
                "[tool.poetry",
                "[dependency-groups]",
                "[tool.uv",
            ],
        )
        || says("setup.cfg", &["[options]", "[metadata]"])
        || says("setup.py", &["setuptools", "distutils"])
}

pub fn root_for(snapshot: &Snapshot, home: &str) -> String {
    let has_tests = |folder: &str| {
        TEST_FOLDERS
            .iter()
            .any(|name| holds_tests(snapshot, &join(folder, name)))
    };
    if has_tests(home)
        || has(snapshot, home, overrides::FILE)
        || pytest_option(snapshot, home, "testpaths").is_some()
    {
        return home.to_owned();
    }
    let tests_home = |folder: &&str| {
        let paths = pytest_paths(snapshot, folder, "pythonpath");
        let tests = TEST_FOLDERS
            .iter()
            .flat_map(|name| files::sources(snapshot, &join(folder, name)));
        let is_in_home = |module: &String| {
            let path = join(folder, &module.replace('.', "/"));
            path.starts_with(&join(home, ""))
                || [home, &join(home, "src")]
                    .iter()
                    .any(|root| has_module(snapshot, root, module))
        };
        paths.iter().any(|path| path == home)
            || imports::sample(snapshot, tests).iter().any(is_in_home)
    };
    files::upward(home)
        .skip(1)
        .find(tests_home)
        .unwrap_or(home)
        .to_owned()
}

pub fn import_roots(
    snapshot: &Snapshot,
    root: &str,
    home: &str,
    file: Option<&str>,
    dependencies: &Dependencies,
    on_path: &[String],
) -> Vec<String> {
    let configured =
        files::upward(root).find(|folder| pytest_option(snapshot, folder, "pythonpath").is_some());
    let mut roots = configured
        .map(|folder| pytest_paths(snapshot, folder, "pythonpath"))
        .unwrap_or_default();
    // Settings that a monorepo shares may list every service, and their modules' names may clash.
    roots.sort_by_key(|path| !files::upward(path).any(|folder| folder == home));
    for folder in [home, root] {
        roots.extend(package_folders(snapshot, folder));
        // A package is imported from the folder above it.
        if folder == root
            || !has(snapshot, folder, "__init__.py")
            || has(snapshot, folder, "manage.py")
        {
            roots.push(folder.to_owned());
        }
    }
    roots.extend_from_slice(on_path);
    for folder in &dependencies.local_folders {
        let declared = package_folders(snapshot, folder);
        roots.extend(if declared.is_empty() {
            vec![folder.clone()]
        } else {
            declared
        });
    }

    let usual = USUAL_IMPORT_ROOTS.map(|name| join(home, name));
    let around = files::upward(file.map_or(home, parent_of))
        .collect::<Vec<_>>()
        .into_iter()
        .rev();
    let mut candidates: Vec<&str> = usual.iter().map(String::as_str).chain(around).collect();
    candidates.retain(|folder| {
        let is_package = has(snapshot, folder, "__init__.py") && name_of(folder) != "src";
        !is_package
            && !roots.iter().any(|root| root == folder)
            && files::sources(snapshot, folder).next().is_some()
    });
    if !candidates.is_empty() {
        let imported = imports::sample(
            snapshot,
            file.into_iter().chain(files::sources(snapshot, home)),
        );
        for folder in candidates {
            if is_needed(snapshot, folder, &roots, &imported, dependencies) {
                roots.push(folder.to_owned());
            }
        }
    }
    let mut seen = BTreeSet::new();
    roots.retain(|root| seen.insert(root.clone()));
    roots
}

/// Whether the code imports something that only this folder has.
fn is_needed(
    snapshot: &Snapshot,
    folder: &str,
    roots: &[String],
    imported: &BTreeSet<String>,
    dependencies: &Dependencies,
) -> bool {
    let inside = join(folder, "");
    let enters = |module: &String, root: &String| {
        folder.len() > root.len()
            && format!("{}/", join(root, &module.replace('.', "/"))).starts_with(&inside)
    };
    // A namespace package's `email.py` or `redis.py` is not what `import email` means.
    let is_namespace = name_of(folder) != "apps"
        && imported
            .iter()
            .any(|module| roots.iter().any(|root| enters(module, root)));
    !is_namespace
        && imported.iter().any(|module| {
            let top = module.split('.').next().unwrap_or_default();
            has_module(snapshot, folder, module)
                && !roots.iter().any(|root| has_module(snapshot, root, top))
                && !dependencies
                    .requirements
                    .iter()
                    .any(|(wanted, _)| wanted.name == top)
        })
}

/// Where the project's build takes packages from: what it declares, or else a `src` that is no package.
fn package_folders(snapshot: &Snapshot, folder: &str) -> Vec<String> {
    let document = files::toml(snapshot, &join(folder, "pyproject.toml"))
        .ok()
        .flatten();
    let cfg = Ini::parse(&files::text_or_empty(snapshot, &join(folder, "setup.cfg")));
    let mut written = document
        .as_ref()
        .map(pyproject::package_folders)
        .unwrap_or_default();
    written.extend(cfg.get("options.packages.find", "where"));
    written.extend(
        cfg.get("options", "package_dir")
            .and_then(|map| map.lines().find_map(|line| line.strip_prefix('='))),
    );
    if written.is_empty() && !has(snapshot, folder, "src/__init__.py") {
        written.push("src");
    }
    let paths = written
        .iter()
        .filter_map(|written| files::resolve(folder, written.trim()));
    paths
        .filter(|path| files::sources(snapshot, path).next().is_some())
        .collect()
}

pub fn test_folder(snapshot: &Snapshot, root: &str, file: Option<&str>, runner: &Runner) -> String {
    let mut collected = pytest_paths(snapshot, root, "testpaths");
    collected.retain(|path| files::under(snapshot, path).next().is_some());
    let is_collected = |folder: &String| {
        collected.is_empty()
            || files::upward(folder).any(|above| collected.iter().any(|path| path == above))
    };
    let named = collected
        .iter()
        .filter(|path| path[root.len().min(path.len())..].contains("test"))
        .cloned();
    let is_inside = |folder: &&str| files::upward(folder).any(|above| above == root);
    let near_file = files::upward(file.map_or(root, parent_of)).take_while(is_inside);
    let beside = [root]
        .into_iter()
        .chain(near_file)
        .flat_map(|folder| TEST_FOLDERS.map(|name| join(folder, name)));
    let anywhere = || {
        let folders = files::sources(snapshot, root)
            .filter(|path| is_test(path))
            .flat_map(files::upward);
        let own =
            folders.filter(|folder| TEST_FOLDERS.contains(&name_of(folder)) && is_inside(folder));
        let shallowest = own
            .map(String::from)
            .filter(is_collected)
            .min_by_key(|folder| folder.matches('/').count());
        shallowest.filter(|folder| home_of(snapshot, folder, None).len() <= root.len())
    };
    // Only pytest would find tests in a new folder, so other runners' go beside a `tests.py`.
    let by_module = || {
        let holds = |folder: &&str| {
            files::directly_in(snapshot, folder)
                .iter()
                .any(|path| runner.collects(path))
        };
        let near = files::upward(file.map_or(root, parent_of)).take_while(is_inside);
        let found = near
            .chain(
                files::sources(snapshot, root)
                    .filter(|path| runner.collects(path))
                    .map(parent_of),
            )
            .find(holds);
        found
            .filter(|_| runner.kind != RunnerKind::Pytest)
            .map(String::from)
    };
    named
        .chain(beside.filter(|folder| holds_tests(snapshot, folder) && is_collected(folder)))
        .next()
        .or_else(|| {
            snapshot
                .real_path(&join(root, "tests"))
                .filter(|it| holds_tests(snapshot, it))
        })
        .or_else(anywhere)
        .or_else(by_module)
        .unwrap_or_else(|| join(collected.first().map_or(root, String::as_str), "tests"))
}

fn holds_tests(snapshot: &Snapshot, folder: &str) -> bool {
    files::sources(snapshot, folder).any(is_test)
}

fn is_test(path: &str) -> bool {
    let name = name_of(path);
    name.starts_with("test_") || name.ends_with("_test.py") || name == "conftest.py"
}

fn pytest_paths(snapshot: &Snapshot, folder: &str, key: &str) -> Vec<String> {
    let written = pytest_option(snapshot, folder, key).unwrap_or_default();
    written
        .iter()
        .filter_map(|path| files::resolve(folder, path))
        .collect()
}

/// A list from the pytest settings in a folder: empty if they lack it, and `None` if the folder has no such settings.
pub fn pytest_option(snapshot: &Snapshot, folder: &str, key: &str) -> Option<Vec<String>> {
    let words = |values: Vec<&str>| {
        values
            .iter()
            .flat_map(|value| value.split_whitespace())
            .map(String::from)
            .collect()
    };
    let from_toml = |name, tables: &[&str]| {
        let document = files::toml(snapshot, &join(folder, name)).ok()??;
        tables
            .iter()
            .find_map(|table| files::at(&document, table))
            .map(|table| words(files::strings(table.get(key))))
    };
    let from_ini = |name, section| {
        let ini = Ini::parse(&files::text(snapshot, &join(folder, name)).ok()??);
        let counts = ini.section(section).is_some() || name == "pytest.ini";
        counts.then(|| words(ini.get(section, key).into_iter().collect()))
    };
    from_toml("pytest.toml", &["pytest"])
        .or_else(|| from_ini("pytest.ini", "pytest"))
        .or_else(|| from_ini(".pytest.ini", "pytest"))
        .or_else(|| {
            from_toml(
                "pyproject.toml",
                &["tool.pytest.ini_options", "tool.pytest"],
            )
        })
        .or_else(|| from_ini("tox.ini", "pytest"))
        .or_else(|| from_ini("setup.cfg", "tool:pytest"))
}
