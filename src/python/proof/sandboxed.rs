//! Set-ups that are proved in the real sandbox.

use std::sync::Arc;

use super::check::{ProjectCheck, check_setup};
use crate::python::environment::testing::{Silent, settings, snapshot};
use crate::sandbox::Sandbox;

const DJANGO: (&str, &str) = ("requirements.txt", "django==4.2.25\npytest==8.4.2");

async fn check(files: &[(&str, &str)]) -> ProjectCheck {
    let settings = settings();
    let sandbox = Sandbox::connect(&settings).await.unwrap();
    check_setup(&Arc::new(snapshot(files)), &sandbox, &settings, &Silent)
        .await
        .unwrap()
        .projects
        .remove(0)
}

#[tokio::test]
async fn a_script_sets_django_up_and_the_variables_that_fail_are_dropped() {
    let script = "
import os, sys, django
from django.conf import settings
from django.test.runner import DiscoverRunner

class Runner(DiscoverRunner):
    def setup_test_environment(self):
        super().setup_test_environment()
        settings.IS_PREPARED = True

open('local.ini')
database = {'ENGINE': 'django.db.backends.' + os.environ.get('ENGINE', 'sqlite3')}
settings.configure(INSTALLED_APPS=['django.contrib.contenttypes', 'django.contrib.auth'], DATABASES={'default': database})
django.setup()
sys.exit(Runner(parallel=4).run_tests(sys.argv[1:]))
";
    let test = "
import importlib.metadata, subprocess
from django.conf import settings
from django.contrib.auth.models import Group
from django.test import TestCase

class GroupTests(TestCase):
    def test_as_installed(self):
        Group.objects.create(name='readers')
        assert settings.IS_PREPARED and importlib.metadata.version('shelf') == '1.4'
        assert subprocess.check_output('shelf-admin') == b'hello\\n'
        open('shelf/__init__.py', 'w').close()
        assert open('/source/shelf/__init__.py').read()
";
    let check = check(&[
        DJANGO,
        (
            "pyproject.toml",
            "[project]\nname = 'shelf'\nversion = '1.4'\nscripts = {shelf-admin = 'shelf:main'}",
        ),
        ("shelf/__init__.py", "def main(): print('hello')"),
        ("shelf/tests.py", test),
        ("runtests.py", script),
        (
            "Makefile",
            "test:\n\tcp ci.ini local.ini\n\tENGINE=oracle python runtests.py",
        ),
        ("ci.ini", ""),
    ])
    .await;

    assert_eq!(
        check.test.as_deref(),
        Some("shelf/tests.py::GroupTests::test_as_installed"),
        "{check:?}"
    );
    assert_eq!(check.command.as_deref(), Some("python runtests.py"));
}

#[tokio::test]
async fn without_tests_the_application_must_start() {
    let factory = |body: &str| {
        format!("import os\n\ndef create_app(name=None):\n    {body}\n    return print")
    };

    let prepared = [
        ("crashcase.toml", "before_tests = ['python seed.py']"),
        ("seed.py", "import os; os.mkdir('var')"),
    ];
    let started = check(&[
        DJANGO,
        ("web.py", &factory("os.mkdir('var/logs')")),
        prepared[0],
        prepared[1],
    ])
    .await;
    assert!(
        started.passed && started.message.contains("`web:create_app()` started"),
        "{started:?}"
    );

    let failed = check(&[DJANGO, ("web.py", &factory("open('/etc/web.ini')"))]).await;
    assert!(
        !failed.passed
            && failed
                .message
                .ends_with("'/etc/web.ini'` at web.py, line 4"),
        "{failed:?}"
    );
}

#[tokio::test]
async fn tests_that_are_all_skipped_prove_nothing() {
    let test = "import pytest\n\n@pytest.mark.skip(reason='needs a GPU')\ndef test_it(): pass";
    let check = check(&[DJANGO, ("tests/test_it.py", test)]).await;

    assert!(
        !check.passed && check.message.contains("needs a GPU"),
        "{check:?}"
    );
}
