//! Django with no pytest-django: the test sets everything up itself.

use super::story::{SERVICE, Story};

const FILES: &[(&str, &str)] = &[
    (
        "site_config/settings.py",
        r#"
import os

SECRET_KEY = os.environ["SECRET_KEY"]
HOOK_SECRET = os.environ["HOOK_SECRET"]
ALLOWED_HOSTS = ["*"]
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "library"]
ROOT_URLCONF = "library.views"
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": os.environ.get("DATABASE_FILE", "/var/db")}}
USE_TZ = True
"#,
    ),
    ("library/__init__.py", ""),
    (
        "library/models.py",
        r#"
from django.conf import settings
from django.db import models

class Book(models.Model):
    isbn = models.CharField(max_length=13, unique=True)
    pages = models.IntegerField()

class Loan(models.Model):
    reader = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
    book = models.ForeignKey(Book, models.SET_NULL, null=True)
    is_returned = models.BooleanField(default=True)
    lent_at = models.DateTimeField(null=True)
"#,
    ),
    (
        "library/views.py",
        r#"
import hmac, json
from django.conf import settings
from django.http import HttpResponse
from django.urls import path
from rest_framework.decorators import api_view, permission_classes
from rest_framework.permissions import IsAuthenticated
from rest_framework.response import Response
from library.models import Book, Loan

@api_view()
@permission_classes([IsAuthenticated])
def loans(request):
    found = []
    for loan in Loan.objects.filter(reader=request.user, is_returned=False):
        found.append(loan.book.isbn)
    return Response(found)

def acquired(request):
    expected = "sha256=" + hmac.new(settings.HOOK_SECRET.encode(), request.body, "sha256").hexdigest()
    if not hmac.compare_digest(expected, request.headers.get("X-Signature", "")):
        return HttpResponse(status=400)
    Book.objects.create(isbn=json.loads(request.body)["isbn"], pages=1)
    return HttpResponse()

def upload(request):
    raw = request.FILES["list"].read()
    return HttpResponse(raw.decode())

def monthly(request, year, month):
    lent = Loan.objects.filter(lent_at__year=year, lent_at__month=month)
    return HttpResponse(sum(loan.book.pages for loan in lent))

urlpatterns = [path("<int:year>/<int:month>/", monthly), path("loans/", loans), path("acquired/", acquired), path("upload/", upload)]
"#,
    ),
    (
        "library/management/commands/pace.py",
        r#"
from django.core.management.base import BaseCommand
from library.models import Book

class Command(BaseCommand):
    def add_arguments(self, parser):
        parser.add_argument("isbn")

    def handle(self, isbn, **options):
        book = Book.objects.get(isbn=isbn)
        return str(book.pages)
"#,
    ),
];

async fn crash(steps: &str) -> Story {
    let start = "
os.environ.update(DJANGO_SETTINGS_MODULE='site_config.settings', SECRET_KEY='s', HOOK_SECRET='live', DATABASE_FILE=':memory:')
import django, hmac
django.setup()
from django.core.management import call_command
from django.contrib.auth.models import User
from django.core.wsgi import get_wsgi_application
from library.models import *
from werkzeug.test import Client
call_command('migrate', run_syncdb=True, verbosity=0)
client = Client(get_wsgi_application())
";
    Story::of(SERVICE, FILES, &format!("{start}{steps}")).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_signed_in_request_meets_a_deleted_relation() {
    let story = crash("Loan.objects.create(reader=User.objects.create_user('r', password='p'), is_returned=False)\nclient.get('/loans/', auth=('r', 'p'))").await;

    let test = story
        .goes_green("loan.book.isbn", "loan.book and loan.book.isbn")
        .await;

    assert_eq!(test.entry_point, "GET /loans/");
    assert!(
        test.test_source.contains("force_authenticate"),
        "{}",
        test.test_source
    );
    assert!(test.cause.unwrap().contains("Loan.book"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_webhook_is_signed_anew_and_meets_its_duplicate() {
    let steps = r#"Book.objects.create(isbn='b7', pages=1)
body = b'{"isbn":"b7"}'
client.post('/acquired/', data=body, content_type='application/json', headers={'X-Signature': 'sha256=' + hmac.new(b'live', body, 'sha256').hexdigest()})"#;

    let test = crash(steps)
        .await
        .goes_green(
            "objects.create(isbn=json.loads(request.body)[\"isbn\"], pages=1)",
            "objects.filter(pages=0).exists()",
        )
        .await;

    assert!(
        test.test_source.contains("settings.HOOK_SECRET") && !test.test_source.contains("live"),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_comes_from_the_locals_and_a_command_is_called_by_name() {
    let story =
        crash("import io\nclient.post('/upload/', data={'list': (io.BytesIO(b'Bront\\xeb\\n'), 'list.txt')})").await;
    assert_eq!(
        story
            .goes_green("raw.decode()", "raw.decode('latin-1')")
            .await
            .entry_point,
        "POST /upload/"
    );

    let story = crash("call_command('pace', 'b7')").await;
    let test = story
        .goes_green("Book.objects.get(isbn=isbn)", "Book(pages=0)")
        .await;
    assert!(
        test.test_source.contains(r#"call_command("pace", "b7")"#),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn pytest_django_s_database_is_used_where_the_project_has_it() {
    let story = crash("call_command('pace', 'b7')").await;
    let story = story.with_file(
        "requirements.txt",
        &format!("{SERVICE}pytest-django==4.11.1\n"),
    );
    let story = story.with_file(
        "pytest.ini",
        "[pytest]\nDJANGO_SETTINGS_MODULE = site_config.testing\n",
    );
    let story = story.with_file(
        "site_config/testing.py",
        "import os\nos.environ.update(SECRET_KEY='t', HOOK_SECRET='t')\nfrom .settings import *\n",
    );

    let test = story
        .goes_green("Book.objects.get(isbn=isbn)", "Book(pages=0)")
        .await;

    assert!(
        test.test_source.contains("(db):") && !test.test_source.contains("django.setup"),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_falls_in_the_year_and_month_that_a_query_names() {
    let loan =
        "Loan.objects.create(reader=User.objects.create_user('r'), lent_at='2023-11-02T09:00Z')";
    let story = crash(&format!("{loan}\nclient.get('/2023/11/')")).await;

    let test = story
        .goes_green("for loan in lent", "for loan in lent if loan.book")
        .await;

    assert!(
        test.test_source.contains("datetime(2023, 11, 15"),
        "{}",
        test.test_source
    );
}
