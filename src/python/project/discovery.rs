//! Finds the ways in which a project may run its tests, the likeliest first. Only a run can tell which one works.

use std::sync::LazyLock;

use regex::Regex;

use super::commands::{self, SETTINGS_VARIABLE, Wanted};
use super::files::{self, join, name_of};
use super::runner::{Runner, RunnerKind, inside};
use super::{Dependencies, layout, preparation, suite, tasks};
use crate::repository::Snapshot;

const MOST_RUNNERS: usize = 6;
const MOST_STEPS: usize = 10;

static NAMED_SETTINGS: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"DJANGO_SETTINGS_MODULE["']\s*(?:,|\]\s*=)\s*["']([\w.]+)["']"#).expect("valid")
});

/// What the repository's own commands say of the project's tests.
#[derive(Default)]
pub struct Written {
    runners: Vec<Runner>,
    pub wanted: Wanted,
    /// What they put on `PYTHONPATH`.
    pub import_roots: Vec<String>,
}

impl Written {
    pub fn read(snapshot: &Snapshot, root: &str) -> Self {
        let mut written = Self::default();
        for task in tasks::all(snapshot, root) {
            let before = written.runners.len();
            for (index, command) in task.commands.iter().enumerate() {
                // In a monorepo, a command that is run elsewhere belongs to the project only if it names it.
                let names_root = |word: &String| {
                    let path = files::resolve(&command.folder, word).unwrap_or_default();
                    path == root || inside(root, &path).is_some()
                };
                let is_within = command.folder == root || inside(root, &command.folder).is_some();
                let is_ours = if is_within {
                    layout::home_of(snapshot, &command.folder, None).len() <= root.len()
                } else {
                    command.words.iter().any(names_root)
                };
                let Some(runner) = commands::runner(snapshot, root, command).filter(|_| is_ours)
                else {
                    continue;
                };
                let earlier = task.commands[..index]
                    .iter()
                    .filter_map(|it| preparation::usual(snapshot, root, it));
                let runner = Runner {
                    source: Some(task.file.clone()),
                    ..runner
                };
                let prepared = Runner {
                    preparation: earlier.take(MOST_STEPS).collect(),
                    ..runner.clone()
                };
                written.runners.extend([runner, prepared]);
                let entries = command
                    .variables
                    .get("PYTHONPATH")
                    .into_iter()
                    .flat_map(|path| path.split(':'));
                let folders = entries.filter_map(|entry| files::resolve(&command.folder, entry));
                written.import_roots.extend(
                    folders.filter(|folder| files::sources(snapshot, folder).next().is_some()),
                );
            }
            if written.runners.len() > before {
                written.wanted.add(snapshot, &task);
            }
        }
        written
    }

    fn of_kind(&self, kind: RunnerKind) -> Vec<Runner> {
        self.runners
            .iter()
            .filter(|runner| runner.kind == kind)
            .cloned()
            .collect()
    }
}

/// Never empty. A project without tests gets pytest.
pub fn runners(
    snapshot: &Snapshot,
    root: &str,
    import_roots: &[String],
    written: &Written,
    packages: &Dependencies,
) -> Vec<Runner> {
    let forms = suite::Forms::of(snapshot, root);
    let named_pytest = written.of_kind(RunnerKind::Pytest);
    let has_conftest = files::sources(snapshot, root).any(|path| name_of(path) == "conftest.py");
    let is_configured = files::upward(root)
        .any(|folder| layout::pytest_option(snapshot, folder, "addopts").is_some());
    let has_plugin = packages.names("pytest-django");
    let settings = settings_modules(snapshot, root, import_roots);
    let pytest = pytest_runners(
        snapshot,
        root,
        named_pytest.clone(),
        has_plugin.then_some(&settings),
    );
    let django = if forms.has_classes {
        django_runners(snapshot, root, written, &settings)
    } else {
        Vec::new()
    };

    let prefers_pytest = !named_pytest.is_empty()
        || has_plugin
        || written.of_kind(RunnerKind::Django).is_empty() && (has_conftest || is_configured);
    // Plain unittest makes no database for Django, so that is never a guess.
    let is_django = files::sources(snapshot, root).any(|path| {
        name_of(path) == "settings.py"
            && files::text_or_empty(snapshot, path).contains("INSTALLED_APPS")
    });
    let is_unittest = forms.has_classes
        && !forms.has_functions
        && ((!packages.names("pytest") && !is_django)
            || !written.of_kind(RunnerKind::Unittest).is_empty());
    let mut found = match () {
        () if prefers_pytest => [pytest, django].concat(),
        () if !django.is_empty() => [django, vec![pytest[0].clone()]].concat(),
        () if is_unittest => {
            let named = written.of_kind(RunnerKind::Unittest);
            let bare = named
                .first()
                .cloned()
                .unwrap_or(Runner::new(RunnerKind::Unittest, &["-m", "unittest"]));
            [
                vec![Runner {
                    variables: Default::default(),
                    ..bare
                }],
                named,
            ]
            .concat()
        }
        () => pytest,
    };
    let mut seen = Vec::new();
    found.retain(|runner| {
        let key = (
            runner.arguments.clone(),
            runner.variables.clone(),
            runner.preparation.clone(),
        );
        !seen.contains(&key) && {
            seen.push(key);
            true
        }
    });
    found.truncate(MOST_RUNNERS);
    found
}

/// Plain pytest comes first, since a test that needs no variable runs anywhere. `settings` is for pytest-django.
fn pytest_runners(
    snapshot: &Snapshot,
    root: &str,
    named: Vec<Runner>,
    settings: Option<&Vec<String>>,
) -> Vec<Runner> {
    let option =
        |key| files::upward(root).find_map(|folder| layout::pytest_option(snapshot, folder, key));
    let plain = Runner {
        source: named.first().and_then(|runner| runner.source.clone()),
        ..Runner::default()
    };
    let mut found = [vec![plain], named].concat();
    let names_settings = |text: &str| {
        ["--ds", SETTINGS_VARIABLE, "settings.configure"]
            .iter()
            .any(|it| text.contains(it))
    };
    let mut conftests =
        files::sources(snapshot, root).filter(|path| name_of(path) == "conftest.py");
    let is_set_up = option(SETTINGS_VARIABLE).is_some_and(|words| !words.is_empty())
        || ["addopts", "env"]
            .into_iter()
            .filter_map(option)
            .flatten()
            .any(|word| names_settings(&word))
        || conftests.any(|path| names_settings(&files::text_or_empty(snapshot, path)));
    if let Some(settings) = settings.filter(|_| !is_set_up) {
        // Without settings, pytest-django skips every test that needs Django.
        found.sort_by_key(|runner| !runner.variables.contains_key(SETTINGS_VARIABLE));
        found.extend(
            settings
                .iter()
                .map(|module| with_settings(Runner::default(), module)),
        );
    }
    found
        .into_iter()
        .map(|runner| with_patterns(snapshot, root, runner))
        .collect()
}

/// Pytest's settings may name other files than the usual ones.
pub fn with_patterns(snapshot: &Snapshot, root: &str, runner: Runner) -> Runner {
    let named = files::upward(root)
        .find_map(|folder| layout::pytest_option(snapshot, folder, "python_files"));
    match named.filter(|patterns| !patterns.is_empty() && runner.kind == RunnerKind::Pytest) {
        Some(patterns) => Runner { patterns, ..runner },
        None => runner,
    }
}

fn django_runners(
    snapshot: &Snapshot,
    root: &str,
    written: &Written,
    settings: &[String],
) -> Vec<Runner> {
    let mut found = written.of_kind(RunnerKind::Django);
    // CI's variables may name services that the sandbox lacks.
    let mut plainer: Vec<Runner> = found.iter().take(2).cloned().collect();
    plainer
        .iter_mut()
        .for_each(|runner| runner.variables.retain(|name, _| name == SETTINGS_VARIABLE));
    found.splice(plainer.len()..plainer.len(), plainer);
    let folders =
        ["", "tests", "scripts"].map(|folder| files::resolve(root, folder).unwrap_or_default());
    let beside = folders
        .iter()
        .flat_map(|folder| files::directly_in(snapshot, folder));
    let scripts = beside.filter(|path| path.ends_with(".py") && name_of(path).contains("test"));
    let scripts = scripts
        .filter(|path| !name_of(path).starts_with("test_") && name_of(path) != "conftest.py");
    let scripts = scripts.filter_map(|path| commands::script_runner(snapshot, root, path, false));
    found.extend(scripts.filter(|runner| runner.kind == RunnerKind::Django));

    let manage = folders.iter().find_map(|folder| {
        commands::script_runner(snapshot, root, &join(folder, "manage.py"), true)
    });
    let manage = manage.filter(|runner| runner.kind == RunnerKind::Django);
    found.extend(manage.clone());
    let base = manage.unwrap_or(Runner::new(RunnerKind::Django, &["-m", "django", "test"]));
    found.extend(
        settings
            .iter()
            .filter(|module| module.contains("test"))
            .map(|module| Runner {
                arguments: [base.arguments.clone(), vec![format!("--settings={module}")]].concat(),
                ..base.clone()
            }),
    );
    found
}

fn with_settings(mut runner: Runner, module: &str) -> Runner {
    runner
        .variables
        .insert(SETTINGS_VARIABLE.into(), module.into());
    runner
}

/// Django settings that are named for tests, then those of `manage.py`.
pub fn settings_modules(snapshot: &Snapshot, root: &str, import_roots: &[String]) -> Vec<String> {
    let is_settings = |path: &&str| {
        let rest = inside(root, path).unwrap_or(path);
        let is_named =
            rest.contains("settings") && rest.contains("test") && rest.matches('/').count() <= 3;
        is_named && {
            let text = files::text_or_empty(snapshot, path);
            (text.contains("\nINSTALLED_APPS") || text.contains("import *"))
                && !text.contains("def test")
        }
    };
    let module = |path: &str| {
        let rest = import_roots
            .iter()
            .filter_map(|root| inside(root, path))
            .min_by_key(|rest| rest.len())?;
        Some(
            rest.trim_end_matches(".py")
                .trim_end_matches("/__init__")
                .replace('/', "."),
        )
    };
    let mut found: Vec<String> = files::sources(snapshot, root)
        .filter(is_settings)
        .filter_map(module)
        .take(2)
        .collect();
    let manage = files::text_or_empty(snapshot, &join(root, "manage.py"));
    found.extend(
        NAMED_SETTINGS
            .captures(&manage)
            .map(|named| named[1].to_owned()),
    );
    found
}
