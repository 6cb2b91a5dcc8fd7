//! Django's rows as real applications have them, and what other tests leave behind.

use super::postgres::PACKAGES;
use super::story::Story;
use crate::model::finding::RefusalCode;

const SETTINGS: &str = r#"
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "club"]
ROOT_URLCONF, SECRET_KEY, ALLOWED_HOSTS, AUTH_USER_MODEL = "club.views", "x", ["*"], "club.Member"
DATABASES = {alias: {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"} for alias in ("default", "archive")}
"#;

const MODELS: &str = r#"
from django.contrib.auth.base_user import AbstractBaseUser
from django.db import models
from django.dispatch import receiver

class Admissions(models.Manager):
    def create(self, sponsor, **fields):
        return super().create(**fields)

class Badge(models.Model):
    code = models.CharField(max_length=9)
    catalogue = models.Manager()

class Member(AbstractBaseUser):
    USERNAME_FIELD = "handle"
    handle = models.CharField(max_length=9, unique=True)
    badges = models.ManyToManyField(Badge)
    objects = Admissions()

class Card(models.Model):
    member = models.OneToOneField(Member, models.CASCADE)
    visits = models.IntegerField(default=1)

class Season(models.Model):
    year = models.IntegerField()

@receiver(models.signals.post_save, sender=Member)
def issue_card(instance, created, **_):
    if created:
        Card.objects.create(member=instance)
"#;

const VIEWS: &str = r#"
from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path
from club.models import Card, Member, Season

def rate(request, pk):
    member = get_object_or_404(Member, pk=pk)
    if not member.badges.filter(code="gold").exists():
        return HttpResponse(status=404)
    if not Season.objects.using("archive").filter(year=1999).exists():
        return HttpResponse(status=404)
    visits = Card.objects.get(member=member).visits
    return HttpResponse(100 / visits)

urlpatterns = [path("members/<int:pk>/rate", rate)]
"#;

const CLUB: &[(&str, &str)] = &[
    (
        "tox.ini",
        "[pytest]\nDJANGO_SETTINGS_MODULE = club.settings\n",
    ),
    ("club/__init__.py", ""),
    ("club/settings.py", SETTINGS),
    ("club/models.py", MODELS),
    ("club/views.py", VIEWS),
];

const START: &str = "
os.environ['DJANGO_SETTINGS_MODULE'] = 'club.settings'
import django, django.test
django.setup()
for alias in ('default', 'archive'):
    django.core.management.call_command('migrate', run_syncdb=True, verbosity=0, database=alias)
from club.models import *
member = Member.objects.create(None, id=40, handle='ada')
member.badges.create(code='gold')
Season.objects.using('archive').create(year=1999)
Card.objects.update(visits=0)
";
const REQUEST: &str = "django.test.Client().get('/members/40/rate')";

#[tokio::test(flavor = "multi_thread")]
async fn rows_go_through_the_right_manager_link_and_database_and_meet_those_of_signals() {
    let story = Story::of(PACKAGES, CLUB, &format!("{START}{REQUEST}")).await;

    let source = story
        .goes_green("100 / visits", "100 / (visits or 1)")
        .await
        .test_source;

    let expected = [
        "Member._base_manager.create(",
        "Badge.catalogue.create(",
        "member.badges.add(badge)",
        r#".using("archive")"#,
    ];
    for text in expected
        .into_iter()
        .chain(["update_or_create(", "/members/{member.pk}/rate"])
    {
        assert!(source.contains(text), "`{text}` in {source}");
    }
}

const FIXTURES: &str = r#"
import pytest
from club.models import Member, Season

@pytest.fixture
def member(db):
    member = Member.objects.create(None, handle="bob")
    member.badges.create(code="gold")
    return member
"#;

const OWN_TEST: &str = r#"
def test_rate(client, member):
    assert client.get(f"/members/{member.pk}/rate").status_code == 200
"#;

#[tokio::test(flavor = "multi_thread")]
async fn a_row_that_a_fixture_made_is_changed_and_not_made_again() {
    let story = Story::of(PACKAGES, CLUB, &format!("{START}{REQUEST}")).await;
    let story = story.changed(
        r#"not Season.objects.using("archive").filter(year=1999).exists()"#,
        "not member",
    );
    let story = story
        .with_file("tests/conftest.py", FIXTURES)
        .with_file("tests/test_rate.py", OWN_TEST);

    let source = story
        .goes_green("100 / visits", "100 / (visits or 1)")
        .await
        .test_source;

    assert!(
        source.contains("visits=0") && !source.contains("create("),
        "{source}"
    );
}

const ADDING_VISITS: &str = r#"
from django.db import migrations, models

class Migration(migrations.Migration):
    operations = [migrations.AddField("card", "visits", models.IntegerField(default=1))]
"#;

#[tokio::test(flavor = "multi_thread")]
async fn a_column_that_only_production_lacks_names_its_migration() {
    let dropping = "django.db.connection.cursor().execute('ALTER TABLE club_card RENAME COLUMN visits TO old')\n";
    let story = Story::of(PACKAGES, CLUB, &format!("{START}{dropping}{REQUEST}")).await;

    let refusal = story
        .with_file("history/migrations/0002_visits.py", ADDING_VISITS)
        .refusal()
        .await;

    assert_eq!(refusal.code, RefusalCode::SchemaMismatch);
    assert!(
        refusal
            .message
            .contains("`club_card.visits`, which `history/migrations/0002_visits.py` adds")
    );
}

/// Fails in any container but the one that keeps the databases.
const ONLY_ONCE: &str = r#"
import os
from django.db import migrations

def check(*_):
    assert os.access("/migrated", os.W_OK)

class Migration(migrations.Migration):
    dependencies = EARLIER
    operations = [migrations.RunPython(check)]
"#;

#[tokio::test(flavor = "multi_thread")]
async fn many_migrations_run_once_for_the_search_and_both_confirmations() {
    let story = Story::of(PACKAGES, CLUB, &format!("{START}{REQUEST}")).await;
    let mut story = story
        .changed(r#""club"]"#, r#""club", "history"]"#)
        .with_file("history/__init__.py", "");
    story = story.with_file("history/migrations/__init__.py", "");
    for number in 1..=12 {
        let earlier = if number == 1 {
            "[]".into()
        } else {
            format!("[('history', '{:04}_step')]", number - 1)
        };
        let path = format!("history/migrations/{number:04}_step.py");
        story = story.with_file(&path, &ONLY_ONCE.replace("EARLIER", &earlier));
    }

    assert_eq!(story.reproduce().await.unwrap().observations.len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_test_that_passes_after_its_neighbours_is_no_claim() {
    let story = Story::plain(
        "SEEN = []\n\ndef latest():\n    return SEEN[-1]\n",
        "latest()",
    )
    .await;
    let neighbour =
        "import app\n\ndef test_latest():\n    app.SEEN.append(1)\n    assert app.latest()\n";

    let refusal = story
        .with_file("tests/test_app.py", neighbour)
        .refusal()
        .await;

    assert_eq!(refusal.code, RefusalCode::NotDeterministic);
    assert!(
        refusal
            .message
            .contains("after `tests/test_app.py` it passes"),
        "{}",
        refusal.message
    );
}
