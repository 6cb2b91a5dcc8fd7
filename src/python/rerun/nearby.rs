//! Which of a project's own tests are near a change, and how they ended.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use crate::model::check::Others;
use crate::repository::Snapshot;
use crate::support::text::shorten;

const MOST_FILES: usize = 20;

/// Tests as `PATH::NAME`, from the repository's root. A file that cannot be imported fails as just its path.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Results {
    pub passed: BTreeSet<String>,
    failed: BTreeSet<String>,
    /// Those of `failed` that did so outside their own body.
    errors: BTreeSet<String>,
    skipped: BTreeSet<String>,
    causes: BTreeMap<String, String>,
}

impl Results {
    pub fn fails(&self, test: &str) -> bool {
        self.failed.contains(test) || self.failed.contains(file_of(test))
    }

    /// What became of those that do not pass, and did not on the `earlier` commit either.
    pub fn others(&self, earlier: &Self) -> Others {
        let broke = |test: &String| {
            earlier
                .passed
                .iter()
                .any(|passed| passed == test || file_of(passed) == test)
        };
        let failing: Vec<&String> = self.failed.iter().filter(|test| !broke(test)).collect();
        let (errors, failures): (Vec<&String>, Vec<_>) = failing
            .iter()
            .partition(|test| self.errors.contains(**test));
        let failed_before = failures.iter().filter(|test| earlier.fails(test)).count();
        let mut counts = BTreeMap::<&String, usize>::new();
        for cause in failing
            .into_iter()
            .chain(&self.skipped)
            .filter_map(|test| self.causes.get(test))
        {
            *counts.entry(cause).or_default() += 1;
        }
        let commonest = counts.into_iter().max_by_key(|(_, count)| *count);
        Others {
            failed_before,
            new_and_failing: failures.len() - failed_before,
            errors: errors.len(),
            skipped: self.skipped.len(),
            commonest_cause: commonest.map(|(cause, _)| shorten(cause, 300)),
            with_that_cause: commonest.map_or(0, |(_, count)| count),
        }
    }

    pub fn fails_in(&self, file: &str) -> bool {
        self.failed.iter().any(|test| file_of(test) == file)
    }
}

fn file_of(test: &str) -> &str {
    test.split("::").next().unwrap_or(test)
}

/// Nearest first: changed ones, those named after a changed module, those that mention one, and then its package.
pub fn test_files(before: &Snapshot, now: &Snapshot, root: &str, sealed_test: &str) -> Vec<String> {
    let paths = before
        .files
        .keys()
        .chain(now.files.keys())
        .map(String::as_str);
    let is_changed = |path: &&str| {
        path.ends_with(".py") && *path != sealed_test && before.read(path) != now.read(path)
    };
    let changed: BTreeSet<&str> = paths.filter(is_changed).collect();
    let (mut modules, mut packages) = (BTreeSet::new(), BTreeSet::new());
    for path in changed.iter().filter(|path| !is_test(path)) {
        let mut parts = path
            .trim_end_matches(".py")
            .rsplit('/')
            .filter(|part| *part != "__init__");
        modules.extend(parts.next());
        packages.extend(parts.next());
    }
    let nearness = |path: &str| {
        let text = String::from_utf8_lossy(now.read(path)?);
        let words: BTreeSet<&str> = text
            .split(|it: char| !it.is_alphanumeric() && it != '_')
            .collect();
        let name = path.rsplit('/').next()?.trim_end_matches(".py");
        let subject = name.trim_start_matches("test_").trim_end_matches("_test");
        let signs = [
            changed.contains(path),
            modules.contains(subject),
            !words.is_disjoint(&modules),
            !words.is_disjoint(&packages)
                || path
                    .split('/')
                    .chain([subject])
                    .any(|part| packages.contains(part)),
        ];
        signs.contains(&true).then_some(signs)
    };
    let is_ours = |path: &&String| {
        root.is_empty()
            || path
                .strip_prefix(root)
                .is_some_and(|rest| rest.starts_with('/'))
    };
    let tests = now
        .files
        .keys()
        .filter(is_ours)
        .filter(|path| is_test(path) && *path != sealed_test);
    let mut ranked: Vec<_> = tests
        .filter_map(|path| Some((Reverse(nearness(path)?), path)))
        .collect();
    ranked.sort();
    ranked
        .into_iter()
        .take(MOST_FILES)
        .map(|(_, path)| path.clone())
        .collect()
}

pub fn is_test(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or(path);
    name.ends_with(".py")
        && (name.starts_with("test_") || name.ends_with("_test.py") || name == "tests.py")
}
