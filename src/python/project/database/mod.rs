//! Whether a project's own tests expect a Postgres server, and under which names.

mod description;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use regex::Regex;

use super::files::{self, join, name_of, parent_of};
use super::{Project, RunnerKind};
use crate::repository::Snapshot;
use description::{Description, Source};

const DRIVERS: [&str; 7] = [
    "asyncpg",
    "pg8000",
    "psycopg",
    "psycopg-binary",
    "psycopg-c",
    "psycopg2",
    "psycopg2-binary",
];
const PYTEST_FILES: [&str; 4] = ["pytest.ini", "pyproject.toml", "tox.ini", "setup.cfg"];
const MOST_SETTINGS_FILES: usize = 4;
const USUAL_PORTS: [u16; 2] = [5432, 5433];
const USUAL_HOSTS: [&str; 4] = ["db", "database", "postgres", "postgresql"];
/// A container's user may not listen below this.
const FIRST_FREE_PORT: u16 = 1024;

static POSTGRES: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"postgres(?:ql)?(?:\+\w+)?://|backends\.postg(?:resql|is)").unwrap()
});
static SQLITE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"sqlite(?:\+\w+)?:/|backends\.sqlite3").unwrap());
static POSTGRES_ONLY: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"django\.contrib\.postgres\.fields").unwrap());
static READS_URL: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\bDATABASE_URL\b|dj_database_url|\.db(?:_url)?\(").unwrap());
static MAKES_TABLES: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"create_all|upgrade").unwrap());
static ADDRESS: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"postg[\w+]+://(?:[^@/\s]*@)?([\w.-]+)(?::(\d+))?").unwrap());
static SETTINGS: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"(?:DJANGO_SETTINGS_MODULE\s*=\s*["']?|--ds[= ])([\w.]+)"#).unwrap()
});
static STAR_IMPORT: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?m)^from (\.?)([\w.]+) import \*").unwrap());

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Postgres {
    pub reliance: Reliance,
    pub variables: BTreeMap<String, String>,
    pub hosts: BTreeSet<String>,
    pub ports: BTreeSet<u16>,
    /// What makes the tables before the tests, where those do not.
    pub migration: Option<Migration>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reliance {
    /// The project has no driver, or the team said no.
    #[default]
    Never,
    /// The tests run on another database, though one test could run on Postgres.
    Possible,
    /// The team's tests get one, but do without it too.
    Usual,
    Needed,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Migration {
    pub folder: String,
    /// What follows `python -m`.
    pub arguments: Vec<String>,
}

impl Postgres {
    /// `said` is the team's word in `crashcase.toml`.
    pub fn of(snapshot: &Snapshot, project: &Project, said: Option<bool>) -> Self {
        if !said.unwrap_or_else(|| {
            DRIVERS
                .iter()
                .any(|driver| project.dependencies.names(driver))
        }) {
            return Self::default();
        }
        let set_up = set_up_texts(snapshot, project);
        let sources =
            files::sources(snapshot, &project.root).filter(|path| !path.contains("migrations/"));
        let sources = sources.filter_map(|path| std::str::from_utf8(snapshot.read(path)?).ok());
        let sources: Vec<&str> = sources
            .filter(|text| !text.contains("Written by crashcase"))
            .collect();
        let anywhere = |pattern: &Regex| sources.iter().any(|text| pattern.is_match(text));
        let described = Description::of(snapshot, &project.root);
        let source = described.as_ref().map(|description| description.source);

        let deciding = set_up
            .iter()
            .find(|text| SQLITE.is_match(text) || POSTGRES.is_match(text));
        // Django's settings are all in one place; an engine of SQLAlchemy's can be made anywhere.
        let has_fallback = deciding.map_or(set_up.len() == 1 && anywhere(&SQLITE), |text| {
            SQLITE.is_match(text)
        });
        let has_tests = !project.test_files(snapshot).is_empty() || !set_up[0].is_empty();
        let reliance = match (has_fallback, source) {
            _ if said == Some(true) => Reliance::Needed,
            (false, _) if deciding.is_some() => Reliance::Needed,
            (false, Some(_)) if has_tests => Reliance::Needed,
            (true, Some(_)) if anywhere(&POSTGRES_ONLY) => Reliance::Needed,
            (true, Some(Source::Workflow)) => Reliance::Usual,
            _ => Reliance::Possible,
        };

        let Description {
            mut variables,
            mut hosts,
            mut ports,
            ..
        } = described.unwrap_or_default();
        // A team that asks for Postgres need not describe one.
        if variables.is_empty()
            && (said.is_some() || deciding.is_none_or(|it| SQLITE.is_match(it)))
            && anywhere(&READS_URL)
        {
            variables.insert(
                "DATABASE_URL".into(),
                "postgresql://postgres@localhost/tests".into(),
            );
        }
        // Tests that are made for SQLite may not bear another address. Django's settings choose by it.
        if reliance == Reliance::Possible && set_up.len() == 1 {
            variables.clear();
        }
        for found in variables
            .values()
            .chain(&set_up)
            .flat_map(|text| ADDRESS.captures_iter(text))
        {
            hosts.insert(found[1].to_owned());
            ports.extend(
                found
                    .get(2)
                    .and_then(|port| port.as_str().parse::<u16>().ok()),
            );
        }
        hosts.extend(USUAL_HOSTS.map(String::from));
        let ports = ports
            .into_iter()
            .filter(|port| *port >= FIRST_FREE_PORT)
            .take(8)
            .chain(USUAL_PORTS)
            .collect();
        let leaves_tables =
            reliance >= Reliance::Usual && has_tests && !makes_tables(snapshot, project);
        let is_prepared = project
            .runner
            .preparation
            .iter()
            .flatten()
            .any(|word| word == "upgrade");
        let migration = (leaves_tables && !is_prepared)
            .then(|| migration(snapshot, &project.root))
            .flatten();
        Self {
            reliance,
            variables,
            hosts,
            ports,
            migration,
        }
    }
}

/// All the conftests as one, then Django's settings for the tests, each before the one that it builds on.
fn set_up_texts(snapshot: &Snapshot, project: &Project) -> Vec<String> {
    let Project {
        root,
        import_roots,
        runner,
        ..
    } = project;
    let read = |path: &str| files::text_or_empty(snapshot, path);
    let conftests = files::under(snapshot, root).filter(|path| name_of(path) == "conftest.py");
    let mut texts = vec![conftests.map(read).collect::<String>()];

    let configured = || {
        PYTEST_FILES
            .iter()
            .find_map(|name| Some(SETTINGS.captures(&read(&join(root, name)))?[1].to_owned()))
    };
    let by_script = || {
        project
            .django_settings(snapshot)
            .into_iter()
            .find(|_| runner.kind == RunnerKind::Django)
    };
    let named = runner
        .variables
        .get("DJANGO_SETTINGS_MODULE")
        .cloned()
        .or_else(configured)
        .or_else(by_script);
    let mut settings = named.and_then(|module| file_of(snapshot, import_roots, &module));
    while let Some(path) = settings
        .take()
        .filter(|_| texts.len() <= MOST_SETTINGS_FILES)
    {
        let text = read(&path);
        settings = STAR_IMPORT
            .captures(&text)
            .and_then(|found| match &found[1] {
                "" => file_of(snapshot, import_roots, &found[2]),
                _ => file_of(snapshot, &[parent_of(&path).to_owned()], &found[2]),
            });
        texts.push(text);
    }
    texts
}

fn file_of(snapshot: &Snapshot, folders: &[String], module: &str) -> Option<String> {
    let stems = folders
        .iter()
        .map(|folder| join(folder, &module.replace('.', "/")));
    let mut paths = stems.flat_map(|stem| [format!("{stem}.py"), format!("{stem}/__init__.py")]);
    paths.find(|path| snapshot.files.contains_key(path))
}

fn makes_tables(snapshot: &Snapshot, project: &Project) -> bool {
    let mut of_tests = files::sources(snapshot, &project.root).filter(|path| path.contains("test"));
    of_tests.any(|path| {
        let text = files::text_or_empty(snapshot, path);
        MAKES_TABLES.is_match(&text) && !text.contains("Written by crashcase")
    })
}

fn migration(snapshot: &Snapshot, root: &str) -> Option<Migration> {
    let ways = [
        ("alembic.ini", "alembic upgrade head"),
        ("migrations/alembic.ini", "flask db upgrade"),
    ];
    let (_, command) = ways
        .into_iter()
        .find(|(file, _)| files::has(snapshot, root, file))?;
    Some(Migration {
        folder: root.to_owned(),
        arguments: command.split(' ').map(String::from).collect(),
    })
}
