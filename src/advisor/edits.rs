//! The changes that an answer proposes. It names text to replace, since models miscount a diff's lines.

use std::collections::BTreeMap;

use similar::{ChangeTag, TextDiff};

use crate::repository::Snapshot;
use crate::support::text::{printable, shorten};

const MOST_CHANGED_LINES: usize = 60;

/// The new content of each file that is changed.
pub struct Edits(BTreeMap<String, String>);

/// Whether a fix may touch the file: not a test, what tests load, or what CI runs.
pub fn may_change(path: &str) -> bool {
    let is_off_limits = |part: &str| {
        let stem = part.strip_suffix(".py").unwrap_or(part);
        stem.starts_with('.')
            || stem
                .split(['_', '-'])
                .any(|word| matches!(word, "test" | "tests" | "testing"))
            || matches!(
                stem,
                "conftest" | "ci" | "noxfile" | "sitecustomize" | "usercustomize"
            )
    };
    path.ends_with(".py")
        && path != "setup.py"
        && !path.to_lowercase().split('/').any(is_off_limits)
}

impl Edits {
    /// `shown` are the files that the model has seen. An error is worded for the model.
    pub fn read(answer: &str, snapshot: &Snapshot, shown: &[String]) -> Result<Self, String> {
        let (mut edits, mut path) = (Self(BTreeMap::new()), "");
        let mut lines = answer.lines();
        while let Some(line) = lines.next() {
            if let Some(named) = line.trim().strip_prefix("FILE:") {
                path = named.trim().trim_matches('`');
            } else if line.starts_with("<<<<<<<") {
                if !may_change(path) || !shown.iter().any(|known| known == path) {
                    return Err(format!(
                        "`{}` is not among the files that may be changed",
                        shorten(path, 100)
                    ));
                }
                let old = until(&mut lines, "=======")?;
                edits.replace(snapshot, path, &old, &until(&mut lines, ">>>>>>>")?)?;
            }
        }
        let changed = |(path, new): (&String, &String)| {
            let old = original(snapshot, path);
            TextDiff::from_lines(old, new.as_str())
                .iter_all_changes()
                .filter(|it| it.tag() != ChangeTag::Equal)
                .count()
        };
        match edits.0.iter().map(changed).sum::<usize>() {
            0 => Err("the answer changes nothing".into()),
            1..=MOST_CHANGED_LINES => Ok(edits),
            count => Err(format!(
                "it changes {count} lines, and a minimal fix has at most {MOST_CHANGED_LINES}"
            )),
        }
    }

    fn replace(
        &mut self,
        snapshot: &Snapshot,
        path: &str,
        old: &str,
        new: &str,
    ) -> Result<(), String> {
        if printable(new) != new {
            return Err("the new text holds control characters".into());
        }
        let text = self
            .0
            .entry(path.to_owned())
            .or_insert_with(|| original(snapshot, path).to_owned());
        let ending = if text.contains("\r\n") { "\r\n" } else { "\n" };
        let [old, new] = [old, new].map(|part| part.replace('\n', ending));
        match text.matches(&old).count() {
            1 if !old.is_empty() => *text = text.replacen(&old, &new, 1),
            count => {
                return Err(format!(
                    "the text to search for must stand once in `{path}`, and stands {count} times"
                ));
            }
        }
        Ok(())
    }

    /// Each changed file's path, with its text before and after.
    pub fn files<'a>(
        &'a self,
        snapshot: &'a Snapshot,
    ) -> impl Iterator<Item = (&'a str, &'a str, &'a str)> {
        self.0
            .iter()
            .map(|(path, new)| (path.as_str(), original(snapshot, path), new.as_str()))
    }

    pub fn applied_to(&self, snapshot: &Snapshot) -> Snapshot {
        // With no tree's id, the content names the sandbox's copy.
        let mut changed = Snapshot {
            tree: String::new(),
            ..snapshot.clone()
        };
        for (path, text) in &self.0 {
            changed
                .files
                .entry(path.clone())
                .and_modify(|file| file.content = text.clone().into());
        }
        changed
    }

    pub fn patch(&self, snapshot: &Snapshot) -> String {
        let diff = |(path, old, new): (&str, &str, &str)| {
            let (before, after) = (format!("a/{path}"), format!("b/{path}"));
            TextDiff::from_lines(old, new)
                .unified_diff()
                .header(&before, &after)
                .to_string()
        };
        self.files(snapshot).map(diff).collect()
    }
}

/// Empty for a file that is not UTF-8, in which nothing is then found.
fn original<'a>(snapshot: &'a Snapshot, path: &str) -> &'a str {
    snapshot
        .read(path)
        .and_then(|bytes| str::from_utf8(bytes).ok())
        .unwrap_or_default()
}

fn until<'a>(lines: &mut impl Iterator<Item = &'a str>, mark: &str) -> Result<String, String> {
    let mut taken = Vec::new();
    for line in lines {
        if line.starts_with(mark) {
            return Ok(taken.join("\n"));
        }
        taken.push(line);
    }
    Err(format!("a block lacks its `{mark}` line"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::python::environment::testing::snapshot;
    use crate::support::seeded;

    const FILES: [(&str, &str); 3] = [
        ("saw.py", "a = 1\r\nb = 2\r\n"),
        ("kiln.py", "a = 1\n"),
        ("test_saw.py", "a = 1\n"),
    ];

    fn read(answer: &str) -> Result<Edits, String> {
        Edits::read(
            answer,
            &snapshot(&FILES),
            &["saw.py".into(), "test_saw.py".into()],
        )
    }

    fn block(path: &str, old: &str, new: &str) -> String {
        format!(
            "Here:\nFILE: {path}\n```\n<<<<<<< SEARCH\n{old}\n=======\n{new}\n>>>>>>> REPLACE\n```"
        )
    }

    #[test]
    fn a_change_keeps_the_files_line_endings() {
        let patch = read(&block("saw.py", "a = 1\nb = 2", "a = 1\nb = 3"))
            .unwrap()
            .patch(&snapshot(&FILES));
        assert_eq!(
            patch,
            "--- a/saw.py\n+++ b/saw.py\n@@ -1,2 +1,2 @@\n a = 1\r\n-b = 2\r\n+b = 3\r\n"
        );
    }

    #[test]
    fn tests_ci_and_unseen_files_are_off_limits() {
        for path in [
            "tests/a.py",
            "a/conftest.py",
            "a/saw_test.py",
            ".github/a.py",
            "ci/a.py",
            "tox.ini",
            "a/tests.py",
        ] {
            assert!(!may_change(path), "{path}");
        }
        assert!(may_change("contest/latest.py"));
        for path in ["test_saw.py", "kiln.py", "../saw.py"] {
            assert!(
                read(&block(path, "a = 1", "a = 2"))
                    .err()
                    .unwrap()
                    .contains("may be changed")
            );
        }
    }

    #[test]
    fn a_vague_or_sweeping_change_is_turned_down() {
        assert!(
            read(&block("saw.py", " = ", "="))
                .err()
                .unwrap()
                .contains("stands 2 times")
        );
        assert!(
            read(&block("saw.py", "a = 1", &"c = 1\n".repeat(70)))
                .err()
                .unwrap()
                .contains("minimal fix")
        );
    }

    proptest! {
        #![proptest_config(seeded::config(500))]

        #[test]
        fn no_answer_changes_another_file(
            answer in seeded::text_from(&[
                "FILE: saw.py\n", "FILE: kiln.py\n", "FILE: test_saw.py\n", "<<<<<<<\na = 1\n=======\nc\n>>>>>>>\n", "<<<<<<<\n",
            ]),
        ) {
            prop_assert!(read(&answer).iter().flat_map(|edits| edits.0.keys()).all(|path| path == "saw.py"));
        }
    }
}
