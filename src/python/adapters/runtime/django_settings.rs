//! Finds a Django project's settings in its source.

use crate::python::budget;
use crate::python::observed::trace::Trace;
use crate::python::syntax::Codebase;

/// The modules that could be the project's settings, those for tests first.
pub fn settings_modules(code: &Codebase, trace: &Trace, root: &str) -> Vec<String> {
    let is_django =
        |name: &str| matches!(name.split('.').next(), Some("django" | "rest_framework"));
    let runs_under_django = trace
        .exception
        .frames
        .iter()
        .any(|frame| frame.module.as_deref().is_some_and(is_django));
    let imports_django = trace.frames.iter().any(|frame| {
        frame
            .module
            .imports()
            .iter()
            .any(|import| is_django(&import.module))
    });
    let has_project = code
        .snapshot
        .files
        .contains_key(format!("{root}/manage.py").trim_start_matches('/'));
    if !runs_under_django && !imports_django && !has_project {
        return Vec::new();
    }
    let is_settings = |path: &&String| {
        let text = String::from_utf8_lossy(code.snapshot.read(path).unwrap_or_default());
        let names = [
            "INSTALLED_APPS",
            "DATABASES",
            "ROOT_URLCONF",
            "SECRET_KEY =",
        ];
        text.lines().any(|line| {
            names.iter().any(|name| line.starts_with(name))
                || (path.contains("settings") && line.contains("import *"))
        })
    };
    let paths = code.snapshot.files.keys().filter(|path| {
        path.ends_with(".py") && (path.contains("settings") || path.contains("conf"))
    });
    let mut found: Vec<&str> = paths
        .filter(is_settings)
        .filter_map(|path| code.name_of(path))
        .filter(|name| !is_django(name))
        .collect();
    let words = ["test", "ci", "dev", "local", "settings", "base", "common"];
    found.sort_by_key(|name| {
        words
            .iter()
            .position(|word| {
                name.rsplit('.')
                    .next()
                    .is_some_and(|last| last.contains(word))
            })
            .unwrap_or(words.len())
    });
    found
        .into_iter()
        .take(budget::SETTINGS_MODULES)
        .map(Into::into)
        .collect()
}
