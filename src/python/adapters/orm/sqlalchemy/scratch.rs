//! A Postgres database that one test makes and drops, on the server that the team's tests are given.

use crate::python::plan::writer::{Doc, Writer};
use crate::python::probe::Server;
use crate::python::scene::Scene;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;

#[derive(Debug, Clone)]
pub struct Scratch {
    address: Address,
    driver: &'static str,
    is_async: bool,
}

#[derive(Debug, Clone)]
enum Address {
    Variable(String),
    /// The application's own, whose settings put the address together.
    Engine(Symbol),
}

impl Scratch {
    /// `None` where no installed driver is of the kind that the test needs.
    pub fn new(
        scene: &Scene,
        server: &Server,
        engine: Option<&Symbol>,
        is_async: bool,
    ) -> Option<Self> {
        let drivers: &[&str] = if is_async {
            &["asyncpg", "psycopg"]
        } else {
            &["psycopg2", "psycopg", "pg8000"]
        };
        let is_installed = |name: &&str| {
            scene
                .packages
                .keys()
                .any(|it| it.trim_end_matches("-binary") == *name)
        };
        let mut usable = scene
            .observed
            .database
            .postgres_driver
            .into_iter()
            .chain(drivers.iter().copied());
        let address = match (server.teams_variable(), engine) {
            (None, Some(engine)) if !server.is_optional => Address::Engine(engine.clone()),
            (name, _) => Address::Variable(name.unwrap_or(Server::OWN_VARIABLE).to_owned()),
        };
        Some(Self {
            address,
            driver: usable.find(|name| drivers.contains(name) && is_installed(name))?,
            is_async,
        })
    }

    /// The one without which the test skips itself.
    pub fn variable(&self) -> Option<&str> {
        match &self.address {
            Address::Variable(name) => Some(name),
            Address::Engine(_) => None,
        }
    }

    /// The statements that make the database, and `engine` for it.
    pub fn write_start(&self, writer: &mut Writer) {
        let address = match &self.address {
            Address::Engine(engine) => format!("{}.url", writer.name(engine)),
            Address::Variable(name) => {
                skip_without(name, writer);
                let (os, parse) = (
                    writer.module("os"),
                    writer.named("sqlalchemy.engine", "make_url"),
                );
                format!("{parse}({os}.environ[{}])", Literal::str(name))
            }
        };
        let create = match self.is_async {
            true => writer.named("sqlalchemy.ext.asyncio", "create_async_engine"),
            false => writer.named("sqlalchemy", "create_engine"),
        };
        let pool = Doc::from(format!(
            "poolclass={}",
            writer.named("sqlalchemy.pool", "NullPool")
        ));
        let (driver, unique) = (
            format!("drivername=\"postgresql+{}\"", self.driver),
            writer.named("uuid", "uuid4"),
        );
        writer.line(Doc::call(
            format!("url = {address}.set"),
            vec![driver.into()],
        ));
        let arguments = vec![
            "url".into(),
            "isolation_level=\"AUTOCOMMIT\"".into(),
            pool.clone(),
        ];
        writer.line(Doc::call(format!("server = {create}"), arguments));
        writer.line(format!("name = f\"test_{{{unique}().hex}}\""));
        self.execute("CREATE DATABASE {name}", writer);
        writer.line(Doc::call(
            format!("engine = {create}"),
            vec!["url.set(database=name)".into(), pool],
        ));
    }

    pub fn write_end(&self, writer: &mut Writer) {
        self.execute("DROP DATABASE {name} WITH (FORCE)", writer);
    }

    fn execute(&self, statement: &str, writer: &mut Writer) {
        let (keyword, awaited) = if self.is_async {
            ("async ", "await ")
        } else {
            ("", "")
        };
        writer.open(format!("{keyword}with server.connect() as connection"));
        writer.line(Doc::call(
            format!("{awaited}connection.exec_driver_sql"),
            vec![format!("f\"{statement}\"").into()],
        ));
        writer.close();
    }
}

pub fn skip_without(variable: &str, writer: &mut Writer) {
    let os = writer.module("os");
    writer.open(format!(
        "if not {os}.getenv({}, \"\").startswith(\"postgres\")",
        Literal::str(variable)
    ));
    crate::python::adapters::orm::rows::skip(
        &format!("needs a Postgres server in {variable}"),
        writer,
    );
    writer.close();
}
