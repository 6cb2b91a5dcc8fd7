//! Projects that have tests of their own, from which a new one starts.

use super::story::{SERVICE, Story};
use crate::model::finding::RefusalCode;

const FLASK: &[(&str, &str)] = &[
    ("pantry/__init__.py", ""),
    (
        "pantry/web.py",
        r#"
import os, secrets, subprocess
from flask import Flask, abort, request, session

def create_app():
    app = Flask(__name__)
    app.secret_key = "key"
    shelves = {}
    os.access(".", os.W_OK) and os.makedirs("logs", exist_ok=True)

    @app.post("/shelves")
    def add_shelf():
        key = secrets.token_hex(8)
        shelves[key] = {"jars": [1, 2]}
        session["owns"] = key
        return {"key": key}

    @app.get("/shelves/<key>/jars")
    def jars(key):
        if session.get("owns") != key:
            abort(404)
        if "label" in request.args:
            subprocess.run(["true"])
        app.config["IS_SPOILT"] = True
        found = shelves[key]["jars"][: int(request.args.get("most", "9"))]
        app.config["IS_SPOILT"] = False
        return {"jars": found}

    return app
"#,
    ),
    (
        "tests/web/conftest.py",
        r#"
import subprocess, sys
import pytest
from pantry.web import create_app

@pytest.fixture
def client():
    subprocess.run([sys.executable, "-V"], check=True)
    app = create_app()
    app.testing = True
    yield app.test_client()
    assert not app.config.get("IS_SPOILT")

@pytest.fixture
def spoon():
    return "wooden"
"#,
    ),
    (
        "tests/web/shelves_test.py",
        r#"
import pytest


@pytest.mark.parametrize("most", ["1", "2"])
def test_jars(client, spoon, most):
    unrelated = client.get("/")
    assert unrelated.status_code == 404
    key = client.post("/shelves").json["key"]
    response = client.get(f"/shelves/{key}/jars?most={most}")
    assert len(response.json["jars"]) == int(most)
"#,
    ),
];

fn visit(query: &str) -> String {
    format!(
        "os.chdir('/tmp'); sys.path.insert(0, '/repo')\nfrom pantry.web import create_app\nclient = create_app().test_client()
client.get('/shelves/' + client.post('/shelves').json['key'] + '/jars?{query}')"
    )
}

#[tokio::test]
async fn a_test_takes_its_neighbours_fixture_and_the_key_that_it_makes_and_nothing_more() {
    let story = Story::of(SERVICE, FLASK, &visit("most=all")).await;

    let test = story
        .goes_green(
            r#"int(request.args.get("most", "9"))"#,
            r#"request.args.get("most", 9, int)"#,
        )
        .await;

    let expected = r#"def test_jars_with_unusual_most(client):
    # Set up as in test_jars.
    key = client.post("/shelves").json["key"]

    response = client.get(f"/shelves/{key}/jars", query_string={"most": "all"})

    assert response.status_code < 500
"#;
    assert!(test.test_source.ends_with(expected), "{}", test.test_source);
    assert!(
        test.test_path.starts_with("tests/web/") && test.test_path.ends_with("_jars_test.py"),
        "{}",
        test.test_path
    );
}

#[tokio::test]
async fn a_neighbour_that_waits_for_a_busy_process_is_not_taken_for_stuck() {
    let busy = "import subprocess, sys
    subprocess.run([sys.executable, '-c', 'import time\\nwhile time.process_time() < 1.5: pass'])
    unrelated =";
    let story = Story::of(SERVICE, FLASK, &visit("most=all"))
        .await
        .changed("unrelated =", busy);

    let test = story.reproduce().await.unwrap().test_source;

    assert!(test.contains("# Set up as in test_jars."), "{test}");
}

#[tokio::test]
async fn a_process_that_a_fixture_may_start_is_refused_with_its_line_when_the_request_starts_it() {
    let trigger = format!(
        "import subprocess; subprocess.run = print\n{}",
        visit("most=all&label=1")
    );
    let story = Story::of(SERVICE, FLASK, &trigger)
        .await
        .changed(r#"if "label" in request.args:"#, "if key:");

    let refusal = story.refusal().await;

    assert_eq!(refusal.code, RefusalCode::UnsafeSideEffects, "{refusal:?}");
    assert!(
        refusal
            .message
            .contains("starts a process at pantry/web.py:22"),
        "{refusal:?}"
    );
}

#[tokio::test]
async fn a_factory_may_make_its_folder_for_logs_though_no_test_calls_it() {
    let source = FLASK[1]
        .1
        .replace("session.get(\"owns\") != key", "not key")
        .replace("shelves[key][\"jars\"]", "[1]");
    let story = Story::of(
        SERVICE,
        &[FLASK[0], (FLASK[1].0, &source)],
        &visit("most=all"),
    )
    .await;

    let test = story.reproduce().await.expect("a reproduction");

    assert!(
        test.test_source.contains("app = create_app()"),
        "{}",
        test.test_source
    );
}

const DJANGO: &[(&str, &str)] = &[
    (
        "manage.py",
        r#"
import os, sys
from django.core.management import execute_from_command_line

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "choir.settings")
execute_from_command_line(sys.argv)
"#,
    ),
    ("choir/__init__.py", ""),
    (
        "choir/settings.py",
        r#"
SECRET_KEY = "key"
ALLOWED_HOSTS = ["*"]
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions", "choir"]
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
]
ROOT_URLCONF = "choir.urls"
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}}
"#,
    ),
    (
        "choir/models.py",
        r#"
from django.conf import settings
from django.db import models

class Song(models.Model):
    title = models.CharField(max_length=40)
    singer = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
"#,
    ),
    (
        "choir/urls.py",
        r#"
import logging
from django.contrib.auth.decorators import login_required
from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path
from django.views.generic import DetailView
from choir.models import Song

@login_required
def transpose(request, number):
    song = get_object_or_404(Song, pk=number, singer=request.user)
    try:
        steps = int(request.POST["steps"])
    except Exception:
        logging.getLogger("choir").exception("not transposed")
        steps = 0
    return HttpResponse(f"{song.title} {steps}")

def resume(request):
    draft = request.session.get("draft")
    return HttpResponse(draft["title"] if draft else "")

urlpatterns = [
    path("songs/<int:number>/transpose/", transpose, name="transpose"),
    path("resume/", resume),
    path("sheets/<str:pk>/", DetailView.as_view(model=Song)),
]
"#,
    ),
    ("choir/tests/__init__.py", ""),
    (
        "choir/tests/test_songs.py",
        r#"
from django.contrib.auth.models import User
from django.test import TestCase
from django.urls import reverse

from choir.models import Song


class SongTests(TestCase):
    def setUp(self):
        self.singer = User.objects.create_user("alto")
        self.listener = User.objects.create_user("listener")
        self.song = Song.objects.create(title="Round", singer=self.singer)

    def test_transpose(self):
        self.client.force_login(self.singer)
        url = reverse("transpose", args=[self.song.pk])
        response = self.client.post(url, {"steps": "2"})
        self.assertContains(response, "Round 2")
"#,
    ),
];

const SINGER: &str = r#"
os.environ["DJANGO_SETTINGS_MODULE"] = "choir.settings"
import django; django.setup()
from django.core.management import call_command; call_command("migrate", run_syncdb=True, verbosity=0)
from django.contrib.auth.models import User
from django.core.wsgi import get_wsgi_application
from werkzeug.test import Client
from django.test import Client as SignIn
from choir.models import Song
singer = User.objects.create_user("soprano")
Song.objects.create(pk=77, title="Hymn", singer=singer)
browser = SignIn(); browser.force_login(singer)
session = browser.session; session["draft"] = {"key": "C"}; session.save()
client = Client(get_wsgi_application())
client.set_cookie("sessionid", browser.cookies["sessionid"].value)
"#;

/// The test, which `manage.py test` must find red, and green once `old` becomes `new`.
async fn under_manage(request: &str, old: &str, new: &str) -> String {
    let story = Story::of(SERVICE, DJANGO, &format!("{SINGER}{request}")).await;
    let test = story.reproduce().await.expect("a reproduction");
    let story = story.with_file(&test.test_path, &test.test_source);
    let (red, green) = (story.clone(), story.changed(old, new));
    let (red, green) = tokio::join!(
        red.python(&["manage.py", "test"]),
        green.python(&["manage.py", "test"])
    );
    assert!(
        red.stderr.contains("Ran 2 tests") && red.code == 1,
        "{}\n{}",
        test.test_source,
        red.stderr
    );
    assert_eq!(green.code, 0, "{}\n{}", test.test_source, green.stderr);
    assert!(
        test.command
            .starts_with("python manage.py test choir.tests.test_"),
        "{}",
        test.command
    );
    story.satisfies_ruff(&test).await;
    test.test_source
}

#[tokio::test]
async fn on_djangos_runner_a_logged_error_fails_a_test_case_that_keeps_only_the_set_up_it_needs() {
    let request = r#"client.post("/songs/77/transpose/", data={"steps": "up"})"#;

    let source = under_manage(
        request,
        r#"int(request.POST["steps"])"#,
        r#"request.POST["steps"]"#,
    )
    .await;

    assert!(
        source.contains("class TransposeWithUnusualStepsTests(TestCase):"),
        "{source}"
    );
    assert!(
        source.contains("self.client.force_login(self.singer)") && source.contains("self.song.pk"),
        "{source}"
    );
    assert!(
        !["listener", "77", "pytest"]
            .iter()
            .any(|word| source.contains(word)),
        "{source}"
    );
}

#[tokio::test]
async fn what_an_earlier_request_left_in_the_session_is_put_there() {
    let source = under_manage(
        r#"client.get("/resume/")"#,
        r#"draft["title"]"#,
        r#"draft.get("title", "")"#,
    )
    .await;

    assert!(
        source.contains(r#"session.update({"draft": {"key": "C"}})"#),
        "{source}"
    );
}

#[tokio::test]
async fn a_crash_in_a_stock_view_is_driven_by_its_request() {
    let source = under_manage(r#"client.get("/sheets/first/")"#, "<str:pk>", "<int:pk>").await;

    assert!(
        source.contains(r#"self.client.get("/sheets/first/")"#),
        "{source}"
    );
}
