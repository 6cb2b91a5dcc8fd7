use proptest::prelude::*;

use super::description::read_variables;
use super::{Postgres, Reliance};
use crate::python::environment::testing::snapshot;
use crate::python::project::Project;
use crate::support::seeded;

const NAMED: (&str, &str) = (
    "pytest.ini",
    "[pytest]\nDJANGO_SETTINGS_MODULE = conf.testing",
);
const A_TEST: (&str, &str) = ("tests/test_app.py", "def test_it(): pass");
const FROM_VARIABLE: (&str, &str) = ("conf/testing.py", "DATABASES = {'default': env.db()}");
const WITH_FALLBACK: (&str, &str) = (
    "conf/testing.py",
    "DATABASES = {'default': env.db(default='sqlite://')}",
);
const WORKFLOW: (&str, &str) = (
    ".github/workflows/ci.yml",
    "jobs:
  test:
    services: {pg: {image: 'postgres:16', ports: ['6543:5432']}}
    steps:
      - run: pytest
        env: {DATABASE_URL: 'postgres://ci:${{ secrets.WORD }}@pg:6543/ci?sslmode=require', REDIS_DB: '3'}",
);

fn postgres(more: &[(&str, &str)]) -> Postgres {
    let files = [
        ("app.py", ""),
        ("requirements.txt", "pg8000\npytest"),
        (
            "conf/base.py",
            "DATABASES = {'default': {'ENGINE': 'django.db.backends.postgresql'}}",
        ),
    ];
    Project::containing(&snapshot(&[&files, more].concat()), "app.py")
        .unwrap()
        .postgres
}

#[test]
fn the_settings_that_pytest_names_decide() {
    assert_eq!(
        postgres(&[NAMED, ("conf/testing.py", "from .base import *")]).reliance,
        Reliance::Needed
    );
    let on_sqlite = (
        "conf/testing.py",
        "from .base import *\nENGINE = 'django.db.backends.sqlite3'",
    );
    assert_eq!(postgres(&[NAMED, on_sqlite]).reliance, Reliance::Possible);
    assert_eq!(
        postgres(&[]).reliance,
        Reliance::Possible,
        "production's settings say nothing of the tests"
    );
}

#[test]
fn a_conftest_or_the_team_can_say_so() {
    let conftest = (
        "tests/conftest.py",
        "URL = 'postgresql+asyncpg://store.internal:7432/tests'",
    );
    let found = postgres(&[conftest]);
    assert_eq!(found.reliance, Reliance::Needed);
    assert!(found.hosts.contains("store.internal") && found.ports.contains(&7432));
    assert_eq!(
        postgres(&[conftest, ("crashcase.toml", "tests_use_postgres = false")]).reliance,
        Reliance::Never
    );
}

#[test]
fn a_workflow_s_service_gives_the_variable_host_and_port() {
    let found = postgres(&[NAMED, A_TEST, FROM_VARIABLE, WORKFLOW]);

    assert_eq!(found.reliance, Reliance::Needed);
    assert_eq!(
        Vec::from_iter(found.variables.values()),
        ["postgres://ci:tests@pg:6543/ci?sslmode=disable"]
    );
    assert!(found.hosts.contains("pg") && found.ports.contains(&6543));
}

#[test]
fn settings_that_fall_back_to_sqlite_get_postgres_as_far_as_ci_has_it() {
    let example = (
        ".env.example",
        "export DATABASE_URL=\"postgres://db/app\" # local",
    );

    assert_eq!(
        postgres(&[NAMED, A_TEST, WITH_FALLBACK, WORKFLOW]).reliance,
        Reliance::Usual
    );
    let found = postgres(&[NAMED, A_TEST, WITH_FALLBACK, example]);
    assert_eq!(
        (found.reliance, &*found.variables["DATABASE_URL"]),
        (Reliance::Possible, "postgres://db/app")
    );
}

#[test]
fn a_compose_file_gives_the_variables_of_the_service_that_is_built() {
    let compose = "services:
  admin: {image: adminer, environment: {DB_HOST: other}}
  store: {image: 'postgis/postgis'}
  web: {build: ., environment: ['DB_HOST=store', 'DB_NAME=${NAME:-shop}', 'DB_USER=${OWNER}']}";

    let found = postgres(&[
        A_TEST,
        ("compose.yaml", compose),
        (".env.example", "OWNER=ada"),
        ("alembic.ini", ""),
    ]);

    assert_eq!(
        Vec::from_iter(found.variables.values()),
        ["store", "shop", "ada"]
    );
    assert!(found.hosts.contains("store"));
    assert_eq!(
        found.migration.unwrap().arguments,
        ["alembic", "upgrade", "head"]
    );
}

proptest! {
    #![proptest_config(seeded::config(128))]

    #[test]
    fn a_variable_file_never_reads_this_process_s_variables(text in seeded::text_from(&["A=", "$PATH", "${PATH}", "\n", "\"", " #"])) {
        let own = std::env::var("PATH").unwrap();
        prop_assert!(read_variables(&text).values().all(|value| !value.contains(&own)));
    }
}
