//! The files on the tests' side that a test leans on: conftests, base classes, factories and fixture files.
//!
//! Changing one can turn the test green with the crash still there, so their digests are sealed with it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;

use super::nearby::is_test;
use crate::python::project::Project;
use crate::python::syntax::{Expr, Module, Statement, StatementKind, decode, in_scope};
use crate::repository::Snapshot;
use crate::support::digest::sha256;

const MOST_FILES: usize = 300;
/// A folder or a module with one of these words in its name belongs to the tests.
const TEST_WORDS: [&str; 8] = [
    "test",
    "tests",
    "testing",
    "conftest",
    "testutils",
    "fixtures",
    "factories",
    "recipes",
];
const DATA_ENDINGS: [&str; 6] = ["json", "jsonl", "yaml", "yml", "xml", "sql"];

/// The syntax tree keeps only the first part of such a name.
static PLAIN_IMPORT: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?m)^\s*import\s+(\w+\.[\w.]+)").unwrap());

/// SHA-256 by path. `crashing` is the file under test, which a fix is meant to change.
pub fn digests(
    snapshot: &Snapshot,
    test: &str,
    source: &str,
    crashing: Option<&str>,
) -> BTreeMap<String, String> {
    let folders = Path::new(test)
        .ancestors()
        .skip(1)
        .map(|folder| folder.to_string_lossy().into_owned());
    let mut roots = Project::containing(snapshot, crashing.unwrap_or(test))
        .map(|it| it.import_roots)
        .unwrap_or_default();
    roots.extend(folders.clone());
    let tree = Tree { snapshot, roots };

    let mut waiting = tree.used_by(test, source.as_bytes());
    waiting.extend(
        folders.flat_map(|folder| ["conftest.py", "__init__.py"].map(|name| joined(&folder, name))),
    );
    let mut found = BTreeMap::new();
    while let Some(path) = waiting.pop() {
        let is_new =
            found.len() < MOST_FILES && !found.contains_key(&path) && Some(&*path) != crashing;
        let is_module = path.ends_with(".py");
        if let Some(content) = snapshot
            .read(&path)
            .filter(|_| is_new && (!is_module || is_test_side(&path)))
        {
            waiting.extend(
                is_module
                    .then(|| tree.used_by(&path, content))
                    .into_iter()
                    .flatten(),
            );
            found.insert(path, sha256(content));
        }
    }
    found
}

fn is_test_side(path: &str) -> bool {
    is_test(path)
        || path
            .split(['/', '_', '.'])
            .any(|word| TEST_WORDS.contains(&word))
}

fn joined(folder: &str, name: &str) -> String {
    if folder.is_empty() {
        name.to_owned()
    } else {
        format!("{folder}/{name}")
    }
}

struct Tree<'a> {
    snapshot: &'a Snapshot,
    roots: Vec<String>,
}

impl Tree<'_> {
    fn used_by(&self, path: &str, content: &[u8]) -> Vec<String> {
        let (module, text) = (Module::parse(path, String::new(), content), decode(content));
        let mut modules: BTreeSet<String> = PLAIN_IMPORT
            .captures_iter(&text)
            .map(|it| it[1].to_owned())
            .collect();
        let mut data = BTreeSet::new();
        for statement in all_statements(&module.body) {
            if let StatementKind::Import(imports) = &statement.kind {
                for import in imports {
                    let joint = if import.module.ends_with('.') {
                        ""
                    } else {
                        "."
                    };
                    modules.insert(import.module.clone());
                    modules.extend(
                        import
                            .name
                            .iter()
                            .map(|name| format!("{}{joint}{name}", import.module)),
                    );
                }
            }
            let texts: Vec<&str> = statement
                .expressions()
                .into_iter()
                .filter_map(Expr::as_str)
                .collect();
            if statement.binds("pytest_plugins") {
                modules.extend(texts.iter().map(|name| (*name).to_owned()));
            }
            let loads = statement.binds("fixtures") || texts.contains(&"loaddata");
            let is_data = |name: &&str| {
                name.rsplit_once('.')
                    .is_some_and(|(_, it)| DATA_ENDINGS.contains(&it))
            };
            data.extend(
                texts
                    .into_iter()
                    .filter(|name| loads || is_data(name))
                    .map(|name| (name, loads)),
            );
        }
        let modules = modules
            .iter()
            .flat_map(|name| self.module_files(path, name));
        modules
            .chain(
                data.into_iter()
                    .flat_map(|(name, loads)| self.data_files(path, name, loads)),
            )
            .collect()
    }

    /// The module, with the packages that importing it runs.
    fn module_files(&self, importer: &str, name: &str) -> Vec<String> {
        let absolute = name.trim_start_matches('.');
        let own = Path::new(importer)
            .ancestors()
            .nth((name.len() - absolute.len()).max(1));
        let own = own.map(|folder| folder.to_string_lossy().into_owned());
        let roots = self.roots.iter().filter(|_| absolute == name).chain(&own);
        let found = roots.filter_map(|root| {
            let stem = joined(root, &absolute.replace('.', "/"));
            let files = [
                format!("{stem}.py"),
                joined(stem.trim_end_matches('/'), "__init__.py"),
            ];
            let file = files
                .iter()
                .filter_map(|it| self.snapshot.real_path(it))
                .find(|it| self.snapshot.read(it).is_some())?;
            let packages = Path::new(&file)
                .ancestors()
                .skip(1)
                .map(|it| joined(&it.to_string_lossy(), "__init__.py"));
            Some(packages.chain([file.clone()]).collect::<Vec<_>>())
        });
        found.take(1).flatten().collect()
    }

    /// Django looks a fixture up in every application, and with every ending. Other data lies beside its user.
    fn data_files(&self, user: &str, name: &str, is_fixture: bool) -> Vec<String> {
        let folder = user.rsplit_once('/').map_or("", |(folder, _)| folder);
        let tail = format!("/{}", name.trim_start_matches("./"));
        let is_named = |path: &&String| {
            let whole = format!("/{path}");
            let stem = whole
                .trim_end_matches(".gz")
                .rsplit_once('.')
                .filter(|(_, it)| DATA_ENDINGS.contains(it));
            stem.is_some_and(|(stem, _)| {
                whole.ends_with(&tail) || is_fixture && stem.ends_with(&tail)
            })
        };
        let is_near = |path: &&String| {
            is_fixture || Path::new(path).starts_with(folder) && is_test_side(path)
        };
        self.snapshot
            .files
            .keys()
            .filter(is_near)
            .filter(is_named)
            .cloned()
            .collect()
    }
}

fn all_statements(body: &[Statement]) -> Vec<&Statement> {
    let with_inner = |statement| {
        let Statement { kind, .. }: &Statement = statement;
        let inner = match kind {
            StatementKind::Function(function) => all_statements(&function.body),
            StatementKind::Class(class) => all_statements(&class.body),
            _ => Vec::new(),
        };
        [vec![statement], inner].concat()
    };
    in_scope(body).into_iter().flat_map(with_inner).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::environment::testing::snapshot;

    #[test]
    fn what_a_test_leans_on_is_followed_through_the_tests_side_only() {
        let borrowed = [
            ("conftest.py", "pytest_plugins = ['mill.testing.plugin']"),
            ("mill/factories.py", "from mill.saw import Saw"),
            ("mill/fixtures/timber.json", "[]"),
            (
                "mill/testing/plugin.py",
                "def log():\n    import mill.testing.logs\n",
            ),
            ("mill/testing/logs.py", ""),
            (
                "mill/tests/base.py",
                "from ..factories import *\nclass Base:\n    fixtures = ['timber']\n    read('cuts.yaml')",
            ),
            ("mill/tests/data/cuts.yaml", ""),
        ];
        let others = [
            "mill/saw.py",
            "mill/kiln.py",
            "mill/fixtures/other.json",
            "mill/tests/test_far.py",
            "far/conftest.py",
        ];
        let files = snapshot(&[&borrowed[..], &others.map(|path| (path, ""))].concat());

        let found = digests(
            &files,
            "mill/tests/test_new.py",
            "from mill import kiln\nfrom .base import Base",
            None,
        );

        assert_eq!(
            found,
            borrowed
                .map(|(path, text)| (path.to_owned(), sha256(text)))
                .into()
        );
    }
}
