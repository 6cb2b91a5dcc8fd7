//! The Postgres server that a CI workflow, a Compose file or an example `.env` describes.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use regex::Regex;
use serde_yaml_ng::Value;

use crate::python::project::files::{self, join};
use crate::python::project::shell::{self, Variables};
use crate::python::project::workflows::{self, CiJob};
use crate::repository::Snapshot;

const COMPOSE_FILES: [&str; 8] = [
    "docker-compose.test.yml",
    "compose.test.yaml",
    "compose.yaml",
    "compose.yml",
    "docker-compose.yml",
    "docker-compose.yaml",
    "docker-compose.dev.yml",
    "docker-compose.local.yml",
];
const VARIABLE_FILES: [&str; 9] = [
    ".env.test",
    ".env.ci",
    ".env.example",
    ".env.sample",
    ".env.template",
    ".env.dist",
    "example.env",
    "env.example",
    ".env",
];
const DATABASE_WORDS: [&str; 8] = [
    "DATABASE",
    "DB",
    "POSTGRES",
    "POSTGRESQL",
    "PG",
    "PSQL",
    "SQL",
    "SQLALCHEMY",
];
const LIBPQ_NAMES: [&str; 5] = ["PGHOST", "PGPORT", "PGUSER", "PGPASSWORD", "PGDATABASE"];
const MOST_VARIABLES: usize = 40;

static IMAGE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"postgres|postgis|pgvector|timescale").unwrap());
static STARTS_SERVER: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"compose\b.*\b(?:up|run)\b|(?:docker run|service|systemctl).*postgres").unwrap()
});
static OTHER_DATABASE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?i)sqlite|mysql|mariadb").unwrap());
static SERVICE_PORT: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\$\{\{[^}]*\.ports\[[^}]*\}\}").unwrap());
/// A secret, or a value that only the team's machine knows.
static UNKNOWN: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\$\{\{[^}]*\}\}|\$\{[^}]*\}|\$\w+|<[\w -]+>").unwrap());
static ENCRYPTION: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\b(?:require|verify-ca|verify-full)$").unwrap());

#[derive(Debug, Clone, Default)]
pub struct Description {
    pub source: Source,
    /// Only those of the database.
    pub variables: Variables,
    pub hosts: BTreeSet<String>,
    pub ports: BTreeSet<u16>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Source {
    Workflow,
    Compose,
    #[default]
    VariableFile,
}

impl Description {
    /// The most telling source decides, and the next gives the variables if it has none.
    pub fn of(snapshot: &Snapshot, root: &str) -> Option<Self> {
        let in_folders = |names: &'static [&str]| {
            files::upward(root)
                .flat_map(move |folder| names.iter().map(move |name| join(folder, name)))
        };
        let listed: Vec<Variables> = in_folders(&VARIABLE_FILES)
            .map(|path| read_variables(&files::text_or_empty(snapshot, &path)))
            .collect();
        let known: Variables = listed
            .iter()
            .rev()
            .flatten()
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect();

        let jobs = workflows::jobs(snapshot)
            .into_iter()
            .filter(|job| job.runs_tests(snapshot));
        let composed =
            in_folders(&COMPOSE_FILES).filter_map(|path| workflows::yaml(snapshot, &path));
        let mut found =
            (jobs.filter_map(|job| Self::in_job(&job)))
                .chain(composed.filter_map(|document| Self::in_compose(&document, &known)))
                .chain(listed.iter().filter_map(|variables| {
                    Self::new(Source::VariableFile, variables.clone(), false)
                }));
        let first = found.next()?;
        Some(found.fold(first, |mut all, next| {
            if all.variables.is_empty() {
                all.variables = next.variables;
            }
            all.hosts.extend(next.hosts);
            all.ports.extend(next.ports);
            all
        }))
    }

    fn in_job(job: &CiJob) -> Option<Self> {
        let service = job
            .services
            .iter()
            .find(|service| IMAGE.is_match(&service.image));
        let commands = job.steps.iter().flat_map(|it| {
            shell::commands(&it.script, &it.folder, &it.variables, &Variables::new())
        });
        let of_steps = job.steps.iter().flat_map(|step| step.variables.clone());
        let variables = of_steps
            .chain(commands.flat_map(|command| command.variables))
            .collect();
        let starts_one = job
            .steps
            .iter()
            .any(|step| STARTS_SERVER.is_match(&step.script) && IMAGE.is_match(&step.script));
        let mut found = Self::new(Source::Workflow, variables, service.is_some() || starts_one)?;
        found
            .hosts
            .extend(service.map(|service| service.name.clone()));
        found.ports.extend(
            service
                .iter()
                .flat_map(|service| &service.ports)
                .filter_map(|ports| published(ports)),
        );
        Some(found)
    }

    fn in_compose(document: &Value, known: &Variables) -> Option<Self> {
        let is_server = |service: &Value| {
            service["image"]
                .as_str()
                .is_some_and(|image| IMAGE.is_match(image))
        };
        let services = document["services"].as_mapping()?;
        let (name, server) = services.iter().find(|(_, service)| is_server(service))?;
        let expanded = |service: &Value| -> Variables {
            let written = workflows::variables(service.get("environment"));
            written
                .into_iter()
                .map(|(name, value)| (name, shell::expand(&value, known)))
                .collect()
        };
        // The project's own service is built, where a tool's is pulled.
        let mut clients: Vec<&Value> = services
            .values()
            .filter(|service| !is_server(service))
            .collect();
        clients.sort_by_key(|service| service.get("build").is_none());
        let mut described = clients
            .into_iter()
            .filter_map(|it| Self::new(Source::Compose, expanded(it), true));
        let mut found = described
            .find(|it| !it.variables.is_empty())
            .unwrap_or(Self {
                source: Source::Compose,
                ..Self::default()
            });
        found.hosts.extend(name.as_str().map(String::from));
        let ports = server["ports"]
            .as_sequence()
            .into_iter()
            .flatten()
            .filter_map(Value::as_str);
        found
            .ports
            .extend(ports.filter_map(|ports| published(&shell::expand(ports, known))));
        Some(found)
    }

    /// `None` unless these variables, or the server beside them, are of Postgres.
    fn new(source: Source, all: Variables, has_server: bool) -> Option<Self> {
        let is_ours = |(name, value): &(String, String)| {
            let is_named = LIBPQ_NAMES.contains(&&**name)
                || name.split('_').any(|word| DATABASE_WORDS.contains(&word));
            let is_of_other = ["REDIS", "MONGO", "INFLUX", "MYSQL"]
                .iter()
                .any(|word| name.contains(word));
            shell::is_variable_name(name)
                && (value.starts_with("postg") || is_named && !is_of_other)
                && !value.contains('\0')
        };
        let usable = |(name, value): (String, String)| {
            let stand_in = match () {
                () if name.ends_with("PORT") => "5432",
                () if name.ends_with("HOST") || name.ends_with("SERVER") => "localhost",
                () if crate::python::project::names_database(&name) && !value.contains("://") => {
                    "postgresql://postgres@localhost/tests"
                }
                () => "tests",
            };
            let value = UNKNOWN
                .replace_all(&SERVICE_PORT.replace_all(&value, "5432"), stand_in)
                .into_owned();
            (name, ENCRYPTION.replace(&value, "disable").into_owned())
        };
        let ours = all
            .into_iter()
            .filter(is_ours)
            .filter(|(_, value)| !value.is_empty());
        let variables: Variables = ours.take(MOST_VARIABLES).map(usable).collect();
        let names_it = |(name, value): (&String, &String)| {
            value.contains("postg") || name.starts_with("POSTGRES") || name.starts_with("PG")
        };
        let is_postgres = has_server || variables.iter().any(names_it);
        let named = |endings: &'static [&str]| {
            let ends_so = move |name: &String| endings.iter().any(|ending| name.ends_with(ending));
            variables
                .iter()
                .filter(move |(name, _)| ends_so(name))
                .map(|(_, value)| value)
        };
        let hosts = named(&["HOST", "HOSTNAME", "SERVER"]).cloned().collect();
        let ports = named(&["PORT"])
            .filter_map(|port| port.parse().ok())
            .collect();
        (is_postgres
            && !variables
                .values()
                .any(|value| OTHER_DATABASE.is_match(value)))
        .then_some(Self {
            source,
            variables,
            hosts,
            ports,
        })
    }
}

/// The outer port of `5544:5432` or `127.0.0.1:5544:5432`.
fn published(ports: &str) -> Option<u16> {
    ports.rsplit(':').nth(1)?.parse().ok()
}

/// Not through dotenvy, which would fill references from this process's own environment.
pub fn read_variables(text: &str) -> Variables {
    let mut found = Variables::new();
    for (name, value) in text
        .lines()
        .take(1000)
        .filter_map(|line| shell::assignment(line.trim().trim_start_matches("export ")))
    {
        let value = value
            .split(" #")
            .next()
            .unwrap_or_default()
            .trim()
            .trim_matches(['"', '\'']);
        found.insert(name, shell::expand(value, &found));
    }
    found
}
