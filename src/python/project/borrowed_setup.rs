//! A release's code under the default branch's test set-up, so that a team can act on advice without a new release.

use super::files::{self, name_of, parent_of, resolve};
use super::{Project, Role, overrides};
use crate::repository::Snapshot;

const FOLDERS: [&str; 5] = ["tests", "test", "testing", ".github", ".circleci"];
const FILES: [&str; 10] = [
    "conftest.py",
    "tests.py",
    "factories.py",
    "pytest.ini",
    ".pytest.ini",
    "pytest.toml",
    "tox.ini",
    "noxfile.py",
    ".gitlab-ci.yml",
    ".env.example",
];
/// They hold pytest's settings, but also the packages that the release was deployed with.
const MANIFESTS: [&str; 2] = ["pyproject.toml", "setup.cfg"];

/// How much of the default branch is taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Share {
    Tests,
    /// For where those tests need code that the release lacks.
    OnlyOverrides,
}

impl Project {
    /// `self` is the project on `head`. `crashed` are the release's files that the crash went through, the outermost
    /// last; they are the application's code wherever they lie. `None` where the set-up names what the release lacks.
    pub fn on_release(
        &self,
        head: &Snapshot,
        release: &Snapshot,
        crashed: &[&str],
        share: Share,
    ) -> Option<(Snapshot, Self)> {
        let script = self
            .runner
            .arguments
            .first()
            .and_then(|script| resolve(&self.root, script));
        let is_setup = |path: &str| {
            let has_crashed = |folder: &str| {
                crashed
                    .iter()
                    .any(|file| files::upward(file).any(|above| above == folder))
            };
            let in_tests = files::upward(parent_of(path))
                .any(|it| FOLDERS.contains(&name_of(it)) && !has_crashed(it));
            let is_script = script.as_deref() == Some(path) && name_of(path) != "manage.py";
            let is_for_tests =
                (in_tests || is_script || is_named_for_tests(path)) && !crashed.contains(&path);
            name_of(path) == overrides::FILE || share == Share::Tests && is_for_tests
        };
        let mut snapshot = overlaid(release, head, is_setup);
        let mut project = Self::containing(&snapshot, crashed.last()?).ok()?;
        if share == Share::Tests && project.root == self.root {
            snapshot = overlaid(&snapshot, head, |path| MANIFESTS.contains(&name_of(path)));
            (project.runner, project.other_runners) = (self.runner.clone(), Vec::new());
            let own = &mut project.dependencies.requirements;
            let is_new = |name: &str| {
                !own.iter()
                    .any(|(known, role)| known.name == name && *role < Role::Optional)
            };
            let tools = self
                .dependencies
                .requirements
                .iter()
                .filter(|(it, role)| *role == Role::Development && is_new(&it.name));
            own.extend(tools.cloned().collect::<Vec<_>>());
        }
        Some((snapshot, project))
    }
}

fn is_named_for_tests(path: &str) -> bool {
    let name = name_of(path);
    let words: Vec<&str> = name.split(['_', '.', '-']).collect();
    let is_module =
        name.ends_with(".py") && (name.starts_with("test_") || name.ends_with("_test.py"));
    let is_settings = path.contains("settings") || name.starts_with(".env");
    FILES.contains(&name)
        || is_module
        || is_settings
            && words
                .iter()
                .any(|word| ["test", "testing", "ci"].contains(word))
}

/// It keeps the commit of `below`, and its tree too if no file differs.
fn overlaid(below: &Snapshot, above: &Snapshot, is_taken: impl Fn(&str) -> bool) -> Snapshot {
    let mut snapshot = below.clone();
    snapshot.files.retain(|path, _| !is_taken(path));
    for (path, file) in above.files.iter().filter(|(path, _)| is_taken(path)) {
        let is_blocked = files::upward(path).any(|folder| snapshot.files.contains_key(folder));
        if !is_blocked && files::under(&snapshot, path).next().is_none() {
            snapshot.files.insert(path.clone(), file.clone());
        }
    }
    let is_same = snapshot.files.len() == below.files.len()
        && snapshot
            .files
            .iter()
            .zip(&below.files)
            .all(|(new, old)| new.0 == old.0 && new.1.content == old.1.content);
    if !is_same {
        snapshot.tree.clear();
    }
    snapshot
}
