//! The files that decide how a repository's tests are installed and run, wherever they lie.

use crate::repository::Snapshot;
use crate::support::digest::sha256;

const NAMES: [&str; 13] = [
    "crashcase.toml",
    "conftest.py",
    "factories.py",
    "fixtures.py",
    "pytest.ini",
    "tox.ini",
    "pyproject.toml",
    "setup.cfg",
    "setup.py",
    "Pipfile",
    "environment.yml",
    "pylock.toml",
    ".python-version",
];

pub fn is_setup_file(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or(path);
    let lists_packages = (path.contains("requirements") || name.starts_with("constraints"))
        && (name.ends_with(".txt") || name.ends_with(".in"));
    let is_test_settings =
        path.contains("settings") && path.contains("test") && name.ends_with(".py");
    NAMES.contains(&name) || name.ends_with(".lock") || lists_packages || is_test_settings
}

pub fn setup_digest(snapshot: &Snapshot) -> String {
    let files = snapshot
        .files
        .iter()
        .filter(|(path, _)| is_setup_file(path));
    let lines = files.map(|(path, file)| format!("{} {path}\n", sha256(&file.content)));
    sha256(lines.collect::<String>())
}
