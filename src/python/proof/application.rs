//! Tests that only start the application, for a project that has none of its own.

use std::sync::LazyLock;

use regex::Regex;

use super::Samples;
use crate::python::project::Project;
use crate::python::syntax::literal::is_dotted_name;
use crate::repository::Snapshot;

const ENTRY_NAMES: [&str; 7] = [
    "wsgi",
    "asgi",
    "main",
    "app",
    "application",
    "server",
    "__init__",
];
const DEEPEST: usize = 4;

/// A name at a module's top that is given the result of a call.
static OBJECT: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?m)^(app|application|api|server|celery|celery_app)\s*(?::[^=\n]+)?=\s*[\w.]+\(")
        .expect("valid")
});
/// One that needs no arguments.
static FACTORY: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r"(?m)^def ((?:create|make|build|get)_app(?:lication)?)\(\s*(?:\)|\*|\w+\s*(?::[^=,)]+)?=)",
    )
    .expect("valid")
});

/// The application's name, and a test that starts it.
pub fn find(snapshot: &Snapshot, project: &Project) -> Option<(String, Samples)> {
    if let Some(settings) = project
        .django_settings(snapshot)
        .into_iter()
        .find(|module| is_dotted_name(module))
    {
        let lines = [
            &format!("import os; os.environ.setdefault('DJANGO_SETTINGS_MODULE', '{settings}')"),
            "import django; django.setup()",
            "from django.conf import settings; from django.urls import get_resolver",
            "getattr(settings, 'ROOT_URLCONF', None) and get_resolver().url_patterns",
        ];
        return Some((
            format!("Django with {settings}"),
            test_of(project, &lines.join("\n    ")),
        ));
    }
    let mut modules: Vec<(String, &str)> = project
        .sources(snapshot)
        .map(|path| (project.module_of(path), path))
        .collect();
    modules.retain(|(module, _)| is_dotted_name(module) && module.matches('.').count() < DEEPEST);
    modules.sort_by_key(|(module, path)| {
        let name = path
            .rsplit('/')
            .next()
            .unwrap_or(path)
            .trim_end_matches(".py");
        (
            ENTRY_NAMES
                .iter()
                .position(|entry| *entry == name)
                .unwrap_or(ENTRY_NAMES.len()),
            module.matches('.').count(),
        )
    });
    modules.iter().find_map(|(module, path)| {
        let text = String::from_utf8_lossy(snapshot.read(path)?);
        let object = OBJECT.captures(&text).map(|found| found[1].to_owned());
        let expression = object.or_else(|| Some(format!("{}()", &FACTORY.captures(&text)?[1])))?;
        let body = format!(
            "import importlib; assert importlib.import_module('{module}').{expression} is not None"
        );
        Some((format!("{module}:{expression}"), test_of(project, &body)))
    })
}

/// Shows whether pytest starts in the test folder.
pub fn empty_test(project: &Project) -> Samples {
    test_of(project, "pass")
}

fn test_of(project: &Project, body: &str) -> Samples {
    let path = format!("{}/test_crashcase_start.py", project.test_folder)
        .trim_start_matches('/')
        .to_owned();
    Samples {
        files: vec![path.clone()],
        sources: [(path, format!("def test_start():\n    {body}\n"))].into(),
    }
}
