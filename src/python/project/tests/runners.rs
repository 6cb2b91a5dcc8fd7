//! How a project's test command is found.

use super::{read, wanted};
use crate::python::environment::testing::snapshot;
use crate::python::project::{Project, Runner, RunnerKind, Share, workflows};

const CASE: &str = "class ShelfTests(TestCase):\n    def test_empty(self): pass";
const MANAGE: &str =
    "import os, django\nos.environ.setdefault('DJANGO_SETTINGS_MODULE', 'site.settings')";
pub(super) const DJANGO: [(&str, &str); 5] = [
    ("shelf/views.py", ""),
    ("shelf/__init__.py", ""),
    ("shelf/tests.py", CASE),
    ("manage.py", MANAGE),
    ("requirements.txt", "django"),
];
const PYTEST: [(&str, &str); 3] = [
    ("app.py", ""),
    ("tests/test_app.py", "def test_it(): pass"),
    ("requirements.txt", "django\npytest-django"),
];

pub(super) fn with(base: &[(&str, &str)], more: &[(&str, &str)]) -> Project {
    read(&[base, more].concat()).unwrap()
}

/// Each command that would be tried, in order.
fn commands(project: &Project) -> Vec<String> {
    let runners = [&project.runner].into_iter().chain(&project.other_runners);
    runners
        .map(|runner| {
            Project {
                runner: runner.clone(),
                ..project.clone()
            }
            .suite_command()
        })
        .collect()
}

#[test]
fn test_cases_beside_manage_py_run_under_django() {
    let (project, files) = (with(&DJANGO, &[]), snapshot(&DJANGO));

    assert!(project.needs_test_case());
    assert_eq!(project.test_folder, "shelf");
    assert_eq!(
        project.command("shelf/test_new.py"),
        "python manage.py test shelf.test_new"
    );
    let collected = [
        "shelf/test_new.py",
        "shelf/new_test.py",
        "tests/test_new.py",
    ];
    assert_eq!(
        collected.map(|path| project.would_collect(&files, path)),
        [true, false, false]
    );
    assert!(
        !with(&DJANGO, &[("shelf/tests.py", "")]).needs_test_case(),
        "with no tests, any runner is new"
    );
    assert!(!with(&DJANGO, &[("requirements.txt", "pytest-django")]).needs_test_case());
}

#[test]
fn a_workflow_gives_the_settings_and_variables_but_no_secret_or_database() {
    let workflow = "
env: {MODE: ci, TOKEN: '${{ secrets.TOKEN }}', PATH: /evil}
jobs:
  test:
    strategy: {matrix: {flavour: [lean, full]}}
    services: {db: {image: 'postgres:16', env: {POSTGRES_USER: shelf}, ports: ['5432:5432']}}
    steps:
      - run: pip install -r ci/pins.txt freezegun flake8
      - run: flake8 manage.py && coverage run manage.py test --parallel --settings site.${{ matrix.flavour }}
        env: {DATABASE_URL: 'postgres://db/shelf', RETRIES: 0}
";
    let files = [
        (".github/workflows/ci.yml", workflow),
        ("ci/pins.txt", "responses"),
    ];
    let project = with(&DJANGO, &files);

    let expected = [
        "MODE=ci RETRIES=0 python manage.py test --settings=site.lean",
        "python manage.py test --settings=site.lean",
        "python manage.py test",
        "python -m pytest",
    ];
    assert_eq!(commands(&project), expected);
    assert_eq!(
        wanted(&project)[1..3],
        ["Development responses", "Development freezegun"]
    );
    let service = &workflows::jobs(&snapshot(&files))[0].services[0];
    assert_eq!(
        [&service.name, &service.image, &service.ports[0]],
        ["db", "postgres:16", "5432:5432"]
    );
}

#[test]
fn each_tool_may_name_the_settings_of_pytest_django() {
    for (path, text) in [
        (
            "tox.ini",
            "[testenv]\nsetenv =\n  DJANGO_SETTINGS_MODULE = {env:DS:site.ci}\ncommands = pytest {posargs}",
        ),
        (
            "noxfile.py",
            "@nox.session\ndef tests(session):\n    session.run('pytest', '--ds=site.ci', *session.posargs)",
        ),
        (
            "noxfile.py",
            "\ndef tests(s):\n    s.run('pytest', env={'DJANGO_SETTINGS_MODULE': 'site.ci'})",
        ),
        (
            "pyproject.toml",
            "[tool.hatch.envs.hatch-test.env-vars]\nDJANGO_SETTINGS_MODULE = 'site.ci'",
        ),
        (
            "Makefile",
            "DS ?= site.ci\ntest:\n\t@DJANGO_SETTINGS_MODULE=$(DS) uv run pytest \\\n\t  -q",
        ),
        (
            "scripts/test.sh",
            "export DJANGO_SETTINGS_MODULE=${DS:-site.ci}\npython -m pytest \"$@\"",
        ),
        (
            ".gitlab-ci.yml",
            "variables: {DJANGO_SETTINGS_MODULE: site.ci}\nunit: {script: [pytest]}",
        ),
        (
            ".circleci/config.yml",
            "jobs: {unit: {steps: [checkout, run: {command: pytest --ds site.ci}]}}",
        ),
        ("crashcase.toml", "test_command = 'pytest --ds=site.ci'"),
        (
            "crashcase.toml",
            "[variables]\nDJANGO_SETTINGS_MODULE = 'site.ci'",
        ),
    ] {
        let command = with(&PYTEST, &[(path, text)]).suite_command();
        assert_eq!(
            command, "DJANGO_SETTINGS_MODULE=site.ci python -m pytest",
            "{path}: {text}"
        );
    }
}

#[test]
fn plain_pytest_is_tried_before_the_variables_of_ci() {
    let files = [
        ("pytest.ini", "[pytest]\npython_files = check_*.py"),
        ("Makefile", "test:\n\tKEY='a b' pytest"),
    ];
    let project = with(&PYTEST, &files);

    assert_eq!(
        commands(&project),
        ["python -m pytest", "KEY='a b' python -m pytest"]
    );
    assert!(
        project.runner.collects("tests/check_it.py")
            && !project.runner.collects("tests/test_it.py")
    );
}

#[test]
fn what_ci_does_before_the_tests_is_tried_next() {
    let files = [
        (
            ".github/workflows/ci.yml",
            "jobs: {unit: {env: {MODE: ci}, steps: [run: uv run bash bin/ready.sh, run: make check]}}",
        ),
        (
            "bin/ready.sh",
            "cp .env.ci .env\ncp /etc/passwd .\npython bin/wait.py\nalembic upgrade head",
        ),
        (
            "Makefile",
            "folders:\n\tmkdir -p var/log\ncheck: folders\n\tpytest",
        ),
        ("bin/wait.py", ""),
        (".env.ci", ""),
    ];
    let steps = |runner: &Runner| {
        runner
            .preparation
            .iter()
            .map(|step| step.join(" "))
            .collect::<Vec<_>>()
    };

    let project = with(&PYTEST, &files);
    let last = project.other_runners.last().unwrap();
    assert_eq!(
        steps(last),
        [
            "cp .env.ci .env",
            "python -m alembic upgrade head",
            "mkdir var/log"
        ]
    );
    assert!(last.variables["MODE"] == "ci" && project.runner.preparation.is_empty());

    let project = with(
        &[&PYTEST[..], &files].concat(),
        &[("crashcase.toml", "before_tests = ['python bin/wait.py']")],
    );
    assert!(
        [&project.runner]
            .into_iter()
            .chain(&project.other_runners)
            .all(|it| steps(it) == ["python bin/wait.py"])
    );
}

#[test]
fn a_runner_script_and_unittest_are_known_by_what_they_hold() {
    let library = [
        ("lib/__init__.py", ""),
        ("tests/__init__.py", ""),
        ("tests/test_lib.py", CASE),
    ];
    let script = "from django.test.utils import get_runner\nget_runner(settings)().run_tests(";

    assert_eq!(
        with(&library, &[]).command("tests/test_new.py"),
        "python -m unittest tests.test_new"
    );
    assert_eq!(
        with(&library, &[("requirements.txt", "pytest")])
            .runner
            .kind,
        RunnerKind::Pytest
    );
    for (labels, command) in [
        ("sys.argv[1:])", "python runtests.py tests.test_new"),
        ("[])", "python runtests.py"),
    ] {
        let project = with(&library, &[("runtests.py", &format!("{script}{labels}"))]);
        assert_eq!(project.command("tests/test_new.py"), command);
    }
}

#[test]
fn a_service_of_a_monorepo_takes_only_its_own_job() {
    let workflow = "
jobs:
  api: {defaults: {run: {working-directory: api}}, steps: [run: SIDE=api PYTHONPATH=vendored pytest]}
  web: {steps: [run: cd web && SIDE=web pytest]}
";
    let files = [
        ("api/app.py", ""),
        ("api/requirements.txt", "flask"),
        ("api/vendored/one.py", ""),
    ];
    let project = with(
        &files,
        &[
            ("web/requirements.txt", ""),
            (".github/workflows/ci.yaml", workflow),
        ],
    );

    assert_eq!(
        commands(&project)[1..],
        ["cd api && PYTHONPATH=vendored SIDE=api python -m pytest"]
    );
}

#[test]
fn the_tests_get_the_extras_and_plugins_that_they_need() {
    let manifest = "
[project]
name = 'shelf'
dependencies = []
optional-dependencies = {pdf = ['reportlab'], search = ['whoosh'], cloud = ['boto3']}
[tool.pytest.ini_options]
addopts = '--cov=shelf'
DJANGO_SETTINGS_MODULE = 'site.ci'
";
    let files = [
        ("shelf.py", ""),
        ("pyproject.toml", manifest),
        (
            "tox.ini",
            "[testenv]\nextras = pdf\ndeps =\n  old: six<1\ncommands = pytest",
        ),
        (
            "tests/conftest.py",
            "import factory\nimport company_internal",
        ),
        ("tests/test_search.py", "from whoosh import index"),
    ];
    let mut names = wanted(&with(&files, &[]));
    names.retain(|line| line != "Optional boto3");

    let expected = [
        "reportlab",
        "whoosh",
        "pytest-cov",
        "pytest-django",
        "factory-boy",
    ];
    assert_eq!(names, expected.map(|name| format!("Development {name}")));
}

#[test]
fn entry_points_are_read_from_each_kind_of_manifest() {
    for (path, text) in [
        (
            "pyproject.toml",
            "[project]\nname = 'shelf'\nentry-points = {'shelf.stores' = {disk = 'shelf:Disk'}}",
        ),
        (
            "pyproject.toml",
            "[tool.poetry]\nname = 'shelf'\nplugins = {'shelf.stores' = {disk = 'shelf:Disk'}}",
        ),
        (
            "setup.cfg",
            "[metadata]\nname = shelf\n[options.entry_points]\nshelf.stores =\n  disk = shelf:Disk",
        ),
        (
            "setup.py",
            "import setuptools\nsetup(name='shelf', entry_points={'shelf.stores': ['disk=shelf:Disk [x]']})",
        ),
        (
            "setup.py",
            "import setuptools\nsetup(name='shelf', entry_points='''\n [shelf.stores]\n disk = shelf:Disk''')",
        ),
    ] {
        let project = with(
            &[("shelf/__init__.py", "__version__ = '2.1'")],
            &[(path, text)],
        );
        let own = &project.dependencies.installable["shelf"];
        assert_eq!(
            own.entry_points_text(),
            "[shelf.stores]\ndisk = shelf:Disk\n",
            "{text}"
        );
        assert_eq!(own.version.as_deref(), Some("2.1"));
    }
}

#[test]
fn a_wrong_command_or_variable_is_an_error_that_names_it() {
    for (text, problem) in [
        (
            "test_command = 'make test'",
            "wrong `test_command`: it must run pytest",
        ),
        (
            "before_tests = ['npm run build']",
            "\"npm run build\" is not `python`",
        ),
        ("[variables]\nPORT = 80", "the value of `PORT` as text"),
        ("[variables]\n'A B' = ''", "is not a variable's name"),
        (
            "[variables]\nLD_PRELOAD = 'x.so'",
            "the sandbox sets `LD_PRELOAD` itself",
        ),
    ] {
        let error = read(&[("app.py", ""), ("crashcase.toml", text)])
            .unwrap_err()
            .to_string();
        assert!(error.contains(problem), "{error}");
    }
}

#[test]
fn a_release_gets_the_set_up_of_the_branch_and_keeps_its_code_and_packages() {
    let paths = [
        "app.py",
        "testing/exam.py",
        "tests/conftest.py",
        "conf/settings/test.py",
        "conf/settings/base.py",
    ];
    let files = |age, more: &[_]| snapshot(&[&paths.map(|path| (path, age))[..], more].concat());
    let release = files(
        "old",
        &[
            ("requirements.txt", "flask==2.0"),
            ("tests/test_gone.py", ""),
        ],
    );
    let added = [
        ("requirements-dev.txt", "freezegun"),
        ("crashcase.toml", "[variables]\nKEY = 'k'"),
    ];
    let head = files(
        "new",
        &[("requirements.txt", "flask==3.0"), added[0], added[1]],
    );
    let on_head = Project::containing(&head, "app.py").unwrap();
    let sharing = |share| {
        on_head
            .on_release(&head, &release, &["testing/exam.py", "app.py"], share)
            .unwrap()
    };

    let (mixed, project) = sharing(Share::Tests);
    assert_eq!(
        paths.map(|path| mixed.read(path).unwrap()),
        [b"old", b"old", b"new", b"new", b"old"]
    );
    assert!(mixed.read("tests/test_gone.py").is_none());
    assert_eq!(
        wanted(&project),
        ["Runtime flask==2.0", "Development freezegun"]
    );
    let (mixed, project) = sharing(Share::OnlyOverrides);
    assert_eq!(
        (
            mixed.read(paths[2]).unwrap(),
            &*project.runner.variables["KEY"]
        ),
        (&b"old"[..], "k")
    );
}
