use super::{read, wanted};
use crate::python::environment::testing::snapshot;
use crate::python::project::Project;

/// The root, the import roots and the test folder.
fn layout(files: &[(&str, &str)]) -> String {
    let project = read(files).unwrap();
    format!(
        "{:?} {:?} {}",
        project.root, project.import_roots, project.test_folder
    )
}

#[test]
fn a_src_folder_is_an_import_root_unless_it_is_imported_itself() {
    assert_eq!(
        layout(&[("src/shop/cart.py", ""), ("tests/test_cart.py", "")]),
        r#""" ["src", ""] tests"#
    );
    assert_eq!(
        layout(&[
            ("src/cart.py", "from src.tax import x"),
            ("src/__init__.py", "")
        ]),
        r#""" [""] tests"#
    );
    let stray = [
        ("src/shop/cart.py", "import shop.tax"),
        ("src/shop/tax.py", ""),
        ("src/__init__.py", ""),
    ];
    assert_eq!(layout(&stray), r#""" ["", "src"] tests"#);
}

#[test]
fn import_roots_are_learned_from_how_the_code_imports_itself() {
    assert_eq!(
        layout(&[("web/main.py", "import models"), ("web/models.py", "")]),
        r#""" ["", "web"] tests"#
    );
    let namespace = [
        ("acme/main.py", "import email\nimport acme.email"),
        ("acme/email.py", ""),
    ];
    assert_eq!(layout(&namespace), r#""" [""] tests"#);
    let shared = [
        ("api/main.py", "from shared.money import x"),
        ("api/requirements.txt", ""),
        ("shared/money.py", ""),
    ];
    assert_eq!(layout(&shared), r#""api" ["api", ""] api/tests"#);
}

#[test]
fn pytests_settings_say_where_imports_start_and_tests_live() {
    let files = [
        ("code/shop/cart.py", ""),
        (
            "tox.ini",
            "[pytest]\npythonpath = code\ntestpaths =\n    qa/unit_tests\n    qa/e2e",
        ),
        ("qa/unit_tests/test_cart.py", ""),
    ];
    assert_eq!(layout(&files), r#""" ["code", ""] qa/unit_tests"#);
}

#[test]
fn tests_that_live_beside_the_code_are_found() {
    let files = [
        ("shop/carts/views.py", ""),
        ("shop/auth/tests/test_a.py", ""),
        ("shop/carts/tests/test_b.py", ""),
    ];
    assert_eq!(layout(&files), r#""" [""] shop/carts/tests"#);
    assert_eq!(
        layout(&[("shop/views.py", ""), ("shop/test/client.py", "")]),
        r#""" [""] tests"#
    );
}

#[test]
fn pytest_runs_above_the_code_only_where_the_tests_there_are_its_tests() {
    let with_test = |source| {
        let files = [
            ("site/shop/views.py", ""),
            ("site/manage.py", ""),
            ("requirements.txt", "django"),
            ("tests/test_a.py", source),
        ];
        assert_eq!(wanted(&read(&files).unwrap()), ["Runtime django"]);
        layout(&files)
    };
    assert_eq!(
        with_test("from shop import views"),
        r#""" ["site", ""] tests"#
    );
    assert_eq!(
        with_test("import selenium"),
        r#""site" ["site"] site/tests"#
    );
}

#[test]
fn each_service_of_a_monorepo_is_a_project_of_its_own() {
    let files = [
        ("billing/app/main.py", ""),
        ("billing/requirements.txt", "flask"),
        (
            "billing/Dockerfile",
            "FROM --platform=linux/amd64 python:3.10-slim AS base",
        ),
        ("orders/app/main.py", ""),
        (
            "orders/pyproject.toml",
            "[project]\ndependencies = ['django']",
        ),
        ("orders/docs/requirements.txt", "furo"),
        ("orders/docs/conf.py", ""),
        (".python-version", "3.12.4\n"),
        ("scripts/release.py", ""),
    ];
    let describe = |project: Project| {
        format!(
            "{} {:?} {}",
            project.root,
            project.frameworks,
            project.python.unwrap().version
        )
    };

    let projects: Vec<_> = Project::all(&snapshot(&files))
        .unwrap()
        .into_iter()
        .map(describe)
        .collect();

    assert_eq!(
        projects,
        [r#"billing ["flask"] 3.10"#, r#"orders ["django"] 3.12"#]
    );
}

#[test]
fn crashcase_toml_overrides_everything() {
    let own = "dependency_files = ['ops/live.list']\npackages = ['faker']\nimport_roots = ['x']\n\
               test_folder = 'checks'\nframeworks = ['Flask']";
    let files = [
        ("api/x/main.py", ""),
        ("api/x/requirements.txt", "ignored"),
        ("api/ops/live.list", "django"),
        ("api/crashcase.toml", own),
        (
            "crashcase.toml",
            "projects = ['api']\npython = '3.10'\nimage = 'team/api:1'",
        ),
    ];
    let project = read(&files).unwrap();

    assert_eq!(layout(&files), r#""api" ["api/x"] api/checks"#);
    assert_eq!(wanted(&project), ["Runtime django", "Runtime faker"]);
    assert_eq!(
        (project.frameworks, project.image),
        (vec!["flask".into()], Some("team/api:1".into()))
    );
    assert!(
        project
            .python
            .is_some_and(|python| python.is_override && python.minors == [10])
    );
}

#[test]
fn a_fault_in_crashcase_toml_is_named() {
    for (text, words) in [
        ("python = 3.10", "write a version in quotes"),
        ("\ntest_dir = 'x'", "line 2: unknown field `test_dir`"),
        ("test_folder = '../x'", "outside the repository"),
        ("import_roots = ['lib']", "\"lib\" is not in the repository"),
        ("packages = ['-i x']", "wrong `packages`"),
    ] {
        let error = read(&[("app.py", ""), ("crashcase.toml", text)])
            .unwrap_err()
            .to_string();
        assert!(
            error.starts_with("`crashcase.toml`") && error.contains(words),
            "{error}"
        );
    }
}

#[test]
fn plain_unittest_is_not_guessed_for_a_django_project() {
    let case = (
        "kit/testing.py",
        "class Base(TestCase):\n    def test(self): ...\n",
    );
    let settings = (
        "settings.py",
        "SECRET_KEY = 'key'\nINSTALLED_APPS = ['kit']\nDATABASES = {}\n",
    );
    let needs_test_case = |files: &[(&str, &str)]| {
        let snapshot = crate::python::environment::testing::snapshot(files);
        crate::python::project::Project::containing(&snapshot, case.0)
            .unwrap()
            .needs_test_case()
    };

    assert!(needs_test_case(&[case]));
    assert!(!needs_test_case(&[case, settings]));
}
