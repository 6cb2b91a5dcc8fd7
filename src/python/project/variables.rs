//! Stand-ins for the environment variables that a project cannot start without.

use crate::python::syntax::Codebase;

pub fn names_database(variable: &str) -> bool {
    let has = |words: &[&str]| {
        variable
            .to_uppercase()
            .split('_')
            .any(|word| words.contains(&word))
    };
    has(&["DATABASE", "DB", "SQLALCHEMY", "POSTGRES", "PG", "MYSQL"]) && has(&["URL", "URI", "DSN"])
}

/// Values for a variable, the likeliest first. None of them reaches anything real.
pub fn placeholders(
    name: &str,
    annotation: &str,
    code: &Codebase,
    packages: &std::collections::BTreeMap<String, String>,
) -> Vec<String> {
    let has = |words: &[&str]| {
        name.to_uppercase()
            .split('_')
            .any(|word| words.contains(&word))
    };
    let is_async = || {
        let (users, blocking) = (
            code.grep(&regex::escape(name)),
            code.grep(r"\bcreate_engine\("),
        );
        !code.grep("create_async_engine").is_empty()
            && !users.iter().any(|path| blocking.contains(path))
    };
    let postgres = |driver: &str| format!("postgresql{driver}://database.invalid/example");
    let mut found: Vec<String> = match () {
        () if names_database(name) => {
            // No test connects to it. SQLite needs no driver, but refuses the options of a pool.
            let needs_server = annotation.contains("Postgres")
                || !code.grep(r"max_overflow|pool_timeout").is_empty();
            let driver = [("asyncpg", "+asyncpg"), ("psycopg", "+psycopg")]
                .into_iter()
                .find(|(package, _)| packages.contains_key(*package));
            let has_psycopg2 = packages
                .keys()
                .any(|package| package.starts_with("psycopg2"));
            match driver {
                Some((_, driver))
                    if is_async() && (needs_server || !packages.contains_key("aiosqlite")) =>
                {
                    vec![postgres(driver)]
                }
                _ if is_async() => vec!["sqlite+aiosqlite://".into()],
                _ if needs_server && has_psycopg2 => vec![postgres("")],
                Some(_) if needs_server => vec![postgres("+psycopg")],
                _ => vec!["sqlite://".into(), postgres("")],
            }
        }
        () if has(&["BROKER", "AMQP"]) && !annotation.contains("Dsn") => vec!["memory://".into()],
        () if has(&["REDIS", "CACHE", "BROKER", "BACKEND"])
            && has(&["URL", "URI", "DSN", "BACKEND"]) =>
        {
            vec!["redis://redis.invalid".into()]
        }
        () if annotation.contains("Url") || has(&["URL", "URI", "ENDPOINT", "ORIGIN"]) => {
            vec!["https://example.invalid".into()]
        }
        () if annotation.contains("list") || annotation.contains("List") => vec!["[]".into()],
        () if ["'int'", "'float'", "'bool'", "Decimal"]
            .iter()
            .any(|kind| annotation.contains(kind)) =>
        {
            vec!["1".into()]
        }
        () if has(&[
            "PORT", "TIMEOUT", "SECONDS", "MINUTES", "DAYS", "SIZE", "LIMIT", "COUNT", "MAX", "TTL",
        ]) =>
        {
            vec!["1".into()]
        }
        () if has(&["HOST", "HOSTS", "DOMAIN"]) => vec!["example.invalid".into()],
        () if has(&["EMAIL"]) => vec!["user@example.com".into()],
        () if has(&["TZ", "TIMEZONE", "ZONE"]) => vec!["UTC".into()],
        () => Vec::new(),
    };
    found.extend(
        ["placeholder", "1"]
            .map(String::from)
            .into_iter()
            .filter(|value| !found.contains(value))
            .collect::<Vec<_>>(),
    );
    found
}
