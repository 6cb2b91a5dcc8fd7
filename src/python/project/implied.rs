//! Packages that the tests cannot run without, and that the project leaves to its developers to install.

use super::files::{self, name_of};
use super::{Dependencies, Requirement, Role, imports, layout};
use crate::repository::Snapshot;

/// Pytest refuses an option of a plugin that it lacks. By the start of the option.
const PLUGINS: [(&str, &str); 16] = [
    ("--ds", "pytest-django"),
    ("--reuse-db", "pytest-django"),
    ("--nomigrations", "pytest-django"),
    ("--no-migrations", "pytest-django"),
    ("--cov", "pytest-cov"),
    ("-n", "pytest-xdist"),
    ("--numprocesses", "pytest-xdist"),
    ("--dist", "pytest-xdist"),
    ("--timeout", "pytest-timeout"),
    ("--asyncio-mode", "pytest-asyncio"),
    ("--reruns", "pytest-rerunfailures"),
    ("--benchmark", "pytest-benchmark"),
    ("--disable-socket", "pytest-socket"),
    ("--randomly", "pytest-randomly"),
    ("--html", "pytest-html"),
    ("--instafail", "pytest-instafail"),
];
/// By module. A list, since the name of an import is no safe guess at a package on an index.
const LIBRARIES: [(&str, &str); 12] = [
    ("factory", "factory-boy"),
    ("faker", "faker"),
    ("fakeredis", "fakeredis"),
    ("freezegun", "freezegun"),
    ("httpx", "httpx"),
    ("mock", "mock"),
    ("model_bakery", "model-bakery"),
    ("pytest_asyncio", "pytest-asyncio"),
    ("pytest_django", "pytest-django"),
    ("pytest_factoryboy", "pytest-factoryboy"),
    ("requests_mock", "requests-mock"),
    ("responses", "responses"),
];

/// Adds what pytest's settings and the conftests need, and the optional packages that tests import.
pub fn add(
    snapshot: &Snapshot,
    root: &str,
    import_roots: &[String],
    dependencies: &mut Dependencies,
) {
    let option = |key| {
        files::upward(root)
            .find_map(|it| layout::pytest_option(snapshot, it, key))
            .unwrap_or_default()
    };
    let options = option("addopts");
    let plugins = PLUGINS
        .iter()
        .filter(|(start, _)| options.iter().any(|word| word.starts_with(start)));
    let mut needed: Vec<Requirement> = plugins
        .map(|(_, plugin)| Requirement::named(plugin))
        .collect();
    needed.extend(
        option("DJANGO_SETTINGS_MODULE")
            .first()
            .map(|_| Requirement::named("pytest-django")),
    );
    needed.extend(
        option("required_plugins")
            .iter()
            .filter_map(|line| line.parse().ok()),
    );

    let tops = |is_read: fn(&str) -> bool| -> Vec<String> {
        let imported = imports::sample(
            snapshot,
            files::sources(snapshot, root).filter(|path| is_read(name_of(path))),
        );
        let tops = imported
            .iter()
            .filter_map(|module| module.split('.').next());
        let mut tops: Vec<String> = tops.map(str::to_lowercase).collect();
        tops.dedup();
        tops
    };
    let by_conftests = tops(|name| name == "conftest.py");
    let is_own = |module: &str| {
        import_roots
            .iter()
            .any(|root| files::has_module(snapshot, root, module))
    };
    let libraries = LIBRARIES
        .iter()
        .filter(|(module, _)| by_conftests.iter().any(|it| it == module) && !is_own(module));
    needed.extend(libraries.map(|(_, package)| Requirement::named(package)));

    let by_tests = [by_conftests, tops(|name| name.starts_with("test"))].concat();
    for (requirement, role) in dependencies
        .requirements
        .iter_mut()
        .filter(|(_, role)| *role == Role::Optional)
    {
        let is_needed = needed.iter().any(|one| one.name == requirement.name);
        if is_needed || by_tests.contains(&requirement.name.replace('-', "_")) {
            *role = Role::Development;
        }
    }
    for requirement in needed {
        let is_wanted = |(known, role): &(Requirement, Role)| {
            known.name == requirement.name && *role < Role::Optional
        };
        if !dependencies.requirements.iter().any(is_wanted) {
            dependencies
                .requirements
                .push((requirement, Role::Development));
        }
    }
}
