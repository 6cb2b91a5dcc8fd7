//! The tests that a project has already.

use std::cmp::Reverse;
use std::sync::LazyLock;

use regex::bytes::Regex;

use super::files::{self, name_of, parent_of};
use super::{Project, commands, discovery, layout};
use crate::repository::Snapshot;

const MOST_FILES_READ: usize = 2000;
/// Tests in such folders need a browser or a running service.
const OUTSIDE_WORDS: [&str; 8] = [
    "e2e",
    "selenium",
    "playwright",
    "browser",
    "live",
    "load",
    "benchmark",
    "example",
];

static FUNCTION: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?m-u)^(?:async )?def test").expect("valid"));
static METHOD: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?m-u)^[ \t]+(?:async )?def test").expect("valid"));
static TEST_CASE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?m-u)^class \w+\([^)]*Test").expect("valid"));
static STARTS_APPLICATION: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?-u)client\b|\.fetch\(|\bdb\b|django_db|\.objects\.").expect("valid")
});

/// How a project's tests are written.
pub(super) struct Forms {
    pub has_functions: bool,
    /// Subclasses of `TestCase`, going by the names of their bases.
    pub has_classes: bool,
}

impl Forms {
    pub fn of(snapshot: &Snapshot, root: &str) -> Self {
        let paths = files::sources(snapshot, root).filter(|path| name_of(path).contains("test"));
        let sources: Vec<&[u8]> = paths
            .filter_map(|path| snapshot.read(path))
            .take(MOST_FILES_READ)
            .collect();
        let classes = sources
            .iter()
            .filter(|source| TEST_CASE.is_match(source) && METHOD.is_match(source))
            .count();
        let functions = sources
            .iter()
            .filter(|source| FUNCTION.is_match(source))
            .count();
        // A helper may be called `test_…` too.
        Self {
            has_functions: functions * 10 > classes,
            has_classes: classes > 0,
        }
    }
}

impl Project {
    /// The files in which the project's runner finds tests.
    pub fn test_files<'a>(&self, snapshot: &'a Snapshot) -> Vec<&'a str> {
        let holds_tests = |path: &&str| {
            snapshot
                .read(path)
                .is_some_and(|source| METHOD.is_match(source) || FUNCTION.is_match(source))
        };
        let named = files::sources(snapshot, &self.root).filter(|path| self.runner.collects(path));
        named.take(MOST_FILES_READ).filter(holds_tests).collect()
    }

    /// The Python files that are not tests.
    pub fn sources<'a>(&'a self, snapshot: &'a Snapshot) -> impl Iterator<Item = &'a str> {
        files::sources(snapshot, &self.root).filter(|path| !self.runner.collects(path))
    }

    /// The modules that may be its Django settings, those for tests first.
    pub fn django_settings(&self, snapshot: &Snapshot) -> Vec<String> {
        let says = |name| {
            files::text_or_empty(snapshot, &files::join(&self.root, name)).contains("django")
        };
        if !self.dependencies.names("django") && !says("manage.py") {
            return Vec::new();
        }
        let named = self
            .runner
            .variables
            .get(commands::SETTINGS_VARIABLE)
            .cloned();
        named
            .into_iter()
            .chain(discovery::settings_modules(
                snapshot,
                &self.root,
                &self.import_roots,
            ))
            .collect()
    }

    /// Whether the command that runs every test would come to a new file there. Only pytest looks outside packages.
    pub fn would_collect(&self, snapshot: &Snapshot, path: &str) -> bool {
        let folder = parent_of(path);
        let mut above = files::upward(folder)
            .take_while(|it| *it != self.root && !self.import_roots.iter().any(|root| root == it));
        let has_neighbour = || {
            self.test_files(snapshot)
                .iter()
                .any(|test| *test != path && parent_of(test) == folder)
        };
        self.runner.collects(path)
            && (!self.needs_test_case()
                || above.all(|it| files::has(snapshot, it, "__init__.py"))
                || has_neighbour())
    }

    /// The test files by how near they come to these files, the innermost of a crash first. Where that does not decide,
    /// those that start the application come first.
    pub fn tests_nearest<'a>(&self, snapshot: &'a Snapshot, paths: &[&str]) -> Vec<&'a str> {
        let modules: Vec<String> = paths
            .iter()
            .take(8)
            .map(|path| self.module_of(path))
            .collect();
        let mut tests = self.test_files(snapshot);
        // Those of a project inside this one need that project's packages.
        let mut homes = std::collections::BTreeMap::new();
        tests.retain(|test| {
            let home = homes
                .entry(parent_of(test))
                .or_insert_with(|| layout::home_of(snapshot, parent_of(test), None));
            home.len() <= self.root.len()
        });
        tests.sort_by_cached_key(|test| {
            let source = snapshot.read(test).unwrap_or_default();
            let imports =
                |module: &&String| memchr::memmem::find(source, module.as_bytes()).is_some();
            let words: Vec<&str> = test.split(['/', '_', '.', '-']).collect();
            let shared = modules
                .first()
                .into_iter()
                .flat_map(|it| it.split(['.', '_']))
                .filter(|it| words.contains(it));
            let is_outside = words
                .iter()
                .any(|word| OUTSIDE_WORDS.contains(&word.trim_end_matches('s')));
            let nearness = 2 * modules.iter().filter(imports).count() + shared.count();
            (
                is_outside,
                Reverse(nearness),
                !STARTS_APPLICATION.is_match(source),
                source.len(),
            )
        });
        tests
    }
}
