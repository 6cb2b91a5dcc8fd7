//! A project whose tests run under `manage.py test`, where a pytest function would silently never run.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::support::github::GitHub;
use crate::support::{Finished, World, eventually, git, ledger};

const DJANGO: &str = "django==4.2.25";
const VIEWS: &str = "from django.contrib.auth.decorators import login_required
from django.http import JsonResponse


@login_required
def share(request):
    guests = int(request.GET[\"guests\"])
    return JsonResponse({\"share\": 4200 // guests})
";
const BASE: &str = "from django.contrib.auth.models import User
from django.test import TestCase


class SignedInTestCase(TestCase):
    def setUp(self):
        self.client.force_login(User.objects.create(username=\"host\"))
";
const FILES: [(&str, &str); 8] = [
    ("requirements.txt", DJANGO),
    (
        "manage.py",
        "import os\nimport sys\n\nfrom django.core.management import execute_from_command_line\n\n\
         os.environ.setdefault('DJANGO_SETTINGS_MODULE', 'ledger.settings')\nexecute_from_command_line(sys.argv)\n",
    ),
    (
        "ledger/settings.py",
        "SECRET_KEY = 'tests'\nROOT_URLCONF = 'ledger.urls'\nUSE_TZ = True
DATABASES = {'default': {'ENGINE': 'django.db.backends.sqlite3', 'NAME': ':memory:'}}
INSTALLED_APPS = ['django.contrib.auth', 'django.contrib.contenttypes', 'django.contrib.sessions', 'ledger']
MIDDLEWARE = [
    'django.contrib.sessions.middleware.SessionMiddleware',
    'django.contrib.auth.middleware.AuthenticationMiddleware',
]\n",
    ),
    (
        "ledger/urls.py",
        "from django.urls import path\n\nfrom . import views\n\nurlpatterns = [path('share/', views.share)]\n",
    ),
    ("ledger/views.py", VIEWS),
    ("ledger/tests/__init__.py", ""),
    ("ledger/tests/base.py", BASE),
    (
        "ledger/tests/test_share.py",
        "from ledger.tests.base import SignedInTestCase\n\n\nclass ShareTests(SignedInTestCase):
    def test_two_guests(self):
        self.assertEqual(self.client.get('/share/?guests=2').json(), {'share': 2100})\n",
    ),
];

fn commit(world: &World, files: &[(&str, &str)]) -> String {
    for (path, content) in files {
        let path = world.repository.join(path);
        fs::create_dir_all(path.parent().unwrap())
            .and_then(|()| fs::write(path, content))
            .unwrap();
    }
    git(&world.repository, &["add", "."]);
    git(
        &world.repository,
        &["commit", "--quiet", "--message=Change"],
    );
    git(&world.repository, &["rev-parse", "HEAD"])
}

fn crash() -> Value {
    let (mut webhook, lines) = (ledger::crash(1), Vec::from_iter(VIEWS.lines()));
    webhook["data"]["event"]["request"] =
        json!({"method": "GET", "url": "https://ledger.test/share/", "query_string": "guests=0"});
    *ledger::frame_of(&mut webhook) = json!({
        "function": "share",
        "module": "ledger.views",
        "abs_path": "/srv/ledger/ledger/views.py",
        "lineno": 8,
        "pre_context": lines[2..7],
        "context_line": lines[7],
        "vars": {"request": "<WSGIRequest: GET '/share/?guests=0'>", "guests": "0"},
    });
    webhook
}

/// The programs of a virtual environment with Django, and with neither pytest nor anything of crashcase's.
fn teams_programs() -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(DJANGO.replace("==", "-"));
    let lock = File::create(folder.with_extension("lock")).unwrap();
    lock.lock().unwrap();
    if !folder.join("bin/django-admin").exists() {
        assert!(
            Command::new("python3")
                .args(["-m", "venv"])
                .arg(&folder)
                .status()
                .unwrap()
                .success()
        );
        assert!(
            Command::new(folder.join("bin/pip"))
                .args(["install", "--quiet", DJANGO])
                .status()
                .unwrap()
                .success()
        );
    }
    folder.join("bin")
}

async fn assert_shell_says(folder: &Path, line: &str, code: i32, text: &str) {
    let mut shell = Command::new("/bin/sh");
    shell
        .args(["-c", line])
        .current_dir(folder)
        .env("PATH", teams_programs())
        .env("PYTHONDONTWRITEBYTECODE", "1");
    let finished = Finished::of(&mut shell).await;
    assert!(
        finished.code == Some(code) && finished.stderr.contains(text),
        "`{line}`: {finished:#?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_webhook_ends_in_a_draft_pull_request_whose_test_the_projects_own_command_finds_red() {
    let world = World::new();
    commit(&world, &FILES);
    let github = GitHub::start(&world).await;
    let (mut server, installation) = (world.serve(1).await, world.install_on(&github).await);

    let run = server.deliver(&installation, &crash()).await;
    world.ends_as(&run, "reproduced").await;

    let pull_request = github.only_pull_request();
    let body = pull_request["body"].as_str().unwrap();
    let command = body
        .lines()
        .find(|line| line.starts_with("python manage.py test "))
        .expect(body);
    assert_eq!(pull_request["draft"], true);
    let checkout = world.path("checkout");
    github.check_out("crashcase/sentry-1", &checkout);
    assert_shell_says(&checkout, "python manage.py test", 1, "ZeroDivisionError").await;
    assert_shell_says(&checkout, command, 1, "Ran 1 test").await;

    let database = world.database();
    eventually("the worker is free", async || {
        (database.count("jobs").await == 0).then_some(())
    })
    .await;
    let checked = world
        .run(&["installation", "check", &installation])
        .await
        .stdout;
    assert!(
        checked.contains("ok      Test acme/ledger: `ledger/tests/test_share.py::"),
        "{checked}"
    );
    server.terminate().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_test_case_can_be_marked_bundled_checked_and_bisected() {
    let world = World::new();
    let fixed = VIEWS.replace("// guests", "// (guests or 1)");
    commit(
        &world,
        &[&FILES[..], &[("ledger/views.py", &fixed)]].concat(),
    );
    let culprit = commit(&world, &[("ledger/views.py", VIEWS)]);
    fs::write(world.path("event.json"), crash().to_string()).unwrap();
    let crashcase = async |line: &str| world.run(&Vec::from_iter(line.split(' '))).await;

    crashcase("run event.json --repo ledger --out out --xfail --apply --bundle")
        .await
        .success();

    assert_shell_says(
        &world.repository,
        "python manage.py test",
        0,
        "expected failures=1",
    )
    .await;
    assert_shell_says(
        &world.path("out/bundle"),
        "python reproduce.py --no-install",
        1,
        "ZeroDivisionError",
    )
    .await;
    let origin = crashcase("bisect out/evidence.json --repo ledger --json --good HEAD^")
        .await
        .json();
    assert_eq!(origin["first_red"], culprit);

    commit(
        &world,
        &[
            ("ledger/views.py", &fixed),
            ("ledger/tests/base.py", &BASE.replace("host", "guest")),
        ],
    );
    assert_shell_says(
        &world.repository,
        "python manage.py test",
        1,
        "unexpected successes=1",
    )
    .await;
    let check = crashcase("check out/evidence.json --repo ledger --json --base HEAD")
        .await
        .json();
    assert_eq!(
        json!([check["result"], check["changed_setup"]]),
        json!(["green", ["ledger/tests/base.py"]])
    );
    assert!(
        check["diff"]
            .as_str()
            .unwrap()
            .contains("username=\"guest\""),
        "{check:#}"
    );
}
