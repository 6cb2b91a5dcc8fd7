//! What was done to a sealed test's file, and which other files decide how it is run.

use std::path::Path;

use crate::model::check::TestState;
use crate::python::project::test_file::Mark;

/// An installation may publish the test marked as an expected failure. That mark may stay or go.
pub fn state_of(sealed: &str, held: &str) -> TestState {
    let is_as_published = |mark: Mark| {
        mark.add_to(sealed)
            .is_some_and(|it| held == it || held == mark.remove_from(&it))
    };
    let skips = |text: &str| {
        ["skip", "xfail", "expectedfailure"].map(|word| text.to_lowercase().matches(word).count())
    };
    if held == sealed || Mark::ALL.into_iter().any(is_as_published) {
        TestState::Intact
    } else if skips(
        &Mark::ALL
            .iter()
            .fold(held.to_owned(), |text, mark| mark.remove_from(&text)),
    ) > skips(sealed)
    {
        TestState::Skipped
    } else {
        TestState::Changed
    }
}

/// Whether all that was added is `with pytest.raises(…)` or `assertRaises` for this exception, imports and comments.
pub fn only_expects(sealed: &str, held: &str, exception: &str) -> bool {
    let mut kept = sealed
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .peekable();
    let added: Vec<&str> = held
        .lines()
        .map(str::trim)
        .filter(|line| kept.next_if_eq(line).is_none())
        .collect();
    let expects = |line: &&str| {
        let named = ["with pytest.raises(", "with self.assertRaises("]
            .iter()
            .find_map(|start| line.strip_prefix(start))
            .and_then(|rest| rest.split([',', ')']).next());
        line.ends_with(':') && named.is_some_and(|name| name.rsplit('.').next() == Some(exception))
    };
    let is_aside = |line: &&str| {
        line.is_empty()
            || line.starts_with('#')
            || ["import ", "from "].iter().any(|it| line.starts_with(it)) && !line.contains(';')
    };
    kept.peek().is_none()
        && added.iter().any(expects)
        && added.iter().all(|line| expects(line) || is_aside(line))
}

/// Pytest's options may also stand in files that change for other reasons, so those count only once a test is skipped.
pub fn setup_files(test: &str, is_skipped: bool) -> Vec<String> {
    let names = [
        "conftest.py",
        "pytest.ini",
        "pyproject.toml",
        "setup.cfg",
        "tox.ini",
    ];
    let names = &names[..if is_skipped { names.len() } else { 2 }];
    let folders = Path::new(test).ancestors().skip(1);
    folders
        .flat_map(|folder| {
            names
                .iter()
                .map(|name| folder.join(name).to_string_lossy().into_owned())
        })
        .collect()
}
