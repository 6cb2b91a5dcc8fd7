//! Whether a change of the default branch can matter to a sealed test.

use std::collections::BTreeSet;
use std::path::Path;

use crate::python::is_setup_file;
use crate::repository::Snapshot;

/// The paths that were added, removed or edited.
pub fn changed_files(before: &Snapshot, now: &Snapshot) -> BTreeSet<String> {
    let paths = before.files.keys().chain(now.files.keys());
    let differs = |path: &&String| {
        let [was, is] = [before, now].map(|it| it.files.get(*path).map(|file| &file.content));
        was != is
    };
    paths.filter(differs).cloned().collect()
}

/// `reached` holds the files whose functions the test runs, and is empty where they are not known. A file of
/// constants or data has no function to run, so one that a reached file names counts too.
pub fn is_touched(reached: &BTreeSet<String>, changed: &BTreeSet<String>, now: &Snapshot) -> bool {
    if reached.is_empty() {
        return !changed.is_empty();
    }
    let sources = reached.iter().filter_map(|path| now.read(path));
    let words: BTreeSet<&[u8]> = sources
        .flat_map(|source| {
            source.split(|byte| !byte.is_ascii_alphanumeric() && !b"_-".contains(byte))
        })
        .collect();
    let is_named = |path: &str| {
        // A package's own file goes by the name of its folder.
        let mut stems = Path::new(path)
            .ancestors()
            .filter_map(|it| it.file_stem()?.to_str());
        let name = stems.find(|stem| !stem.starts_with("__"));
        name.is_some_and(|name| words.contains(name.as_bytes()))
    };
    changed
        .iter()
        .any(|path| reached.contains(path) || is_setup_file(path) || is_named(path))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::environment::testing::snapshot;

    #[test]
    fn only_what_the_test_reaches_names_or_runs_under_counts() {
        let base = [("mill/tax.py", "from mill.rates import RATES\n")];
        let touches = |path, reached: &[&str]| {
            let (before, now) = (snapshot(&base), snapshot(&[base[0], (path, "# new\n")]));
            let reached = reached.iter().map(|path| path.to_string()).collect();
            is_touched(&reached, &changed_files(&before, &now), &now)
        };

        for path in [
            "mill/tax.py",
            "mill/rates.py",
            "mill/__init__.py",
            "uv.lock",
            "tests/conftest.py",
        ] {
            assert!(touches(path, &["mill/tax.py"]), "{path}");
        }
        for path in ["README.md", "mill/invoices.py"] {
            assert!(
                !touches(path, &["mill/tax.py"]) && touches(path, &[]),
                "{path}"
            );
        }
    }
}
