//! The test's database. Every session of the application is pointed at it, so no configured one is touched.

use super::awaiting::{awaits_sessions, is_async_crash};
use super::scratch::{Scratch, skip_without};
use crate::python::adapters::runtime::fixtures;
use crate::python::adapters::web::{App, flask};
use crate::python::plan::writer::{BorrowedSession, Doc, Writer};
use crate::python::probe::matching::Target;
use crate::python::probe::{Handles, Server, SqlAlchemySurvey};
use crate::python::scene::Scene;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::is_dotted_name;

const POSTGRES_TYPES: &[&str] = &["ARRAY", "CITEXT", "INET", "JSONB", "TSVECTOR", "UUID"];
const SESSION_FIXTURES: &[&str] = &["db_session", "session", "dbsession", "async_session", "db"];

#[derive(Debug)]
pub struct Database {
    home: Home,
    /// In place of SQLite in memory.
    scratch: Option<Scratch>,
    /// Whether only Postgres crashes, and the team's tests do not always have one.
    may_skip: bool,
    has_server: bool,
    /// The project's own for a session, and whether it is awaited.
    fixture: Option<(String, bool)>,
    base: Symbol,
    handles: Handles,
    /// Whether the code awaits its sessions.
    is_awaited: bool,
    /// Whether the test does. Without an async driver for SQLite, the code's sessions run on the plain one.
    is_async: bool,
    /// The modules that define tables.
    modules: Vec<String>,
    postgres_types: Vec<String>,
    /// SQLite checks foreign keys only when told to.
    checks_keys: bool,
    /// Whether the code asks a session for its `bind`.
    reads_bind: bool,
    flushes_itself: bool,
    is_sqlmodel: bool,
}

#[derive(Debug)]
enum Home {
    /// A database of the test's own.
    Own,
    /// Likewise, under Flask-SQLAlchemy's `db`.
    Flask(App, Symbol),
    /// The project's own session fixture, on Postgres.
    Fixture(String),
}

enum Lender<'a> {
    Borrowed(BorrowedSession),
    Fixture(&'a str),
    /// Flask-SQLAlchemy's `db`.
    Extension(&'a Symbol),
    Maker(&'a Symbol),
}

impl Database {
    pub fn new(scene: &Scene, survey: &SqlAlchemySurvey, base: Symbol, app: Option<App>) -> Self {
        let mentions = |pattern: &str| !scene.code.grep(pattern).is_empty();
        let is_nameable =
            |symbol: &Symbol| is_dotted_name(&symbol.module) && is_dotted_name(&symbol.name);
        let is_awaited = awaits_sessions(scene, survey);
        let mut handles = if is_awaited {
            survey.awaited.clone()
        } else {
            survey.blocking.clone()
        };
        for symbols in [
            &mut handles.makers,
            &mut handles.scoped,
            &mut handles.engines,
        ] {
            symbols.retain(is_nameable);
        }
        let engine = handles.engines.first().cloned();
        // An engine that only feeds sessions needs no replacing.
        handles.engines.retain(|Symbol { name, .. }| {
            mentions(&format!(
                r"\b{name}\.(?:begin|connect|execute|raw_connection)\b|(?:read_sql\w*|_all)\(.*\b{name}\b"
            ))
        });
        let postgres_types: Vec<String> = survey
            .column_types
            .iter()
            .filter(|kind| POSTGRES_TYPES.contains(&kind.as_str()))
            .cloned()
            .collect();
        let fixtures = fixtures::defined(scene.code, scene.test_folder);
        let wants_async = is_awaited && is_async_crash(scene) && scene.style.async_plugin.is_some();
        let gives_session = |name: &&str| {
            let is_session = |name: &str| name.to_lowercase().contains("session");
            let found = fixtures.iter().find(|fixture| fixture.name == *name)?;
            let names = found
                .expressions()
                .into_iter()
                .filter_map(|expression| expression.last_name());
            names
                .into_iter()
                .any(is_session)
                .then(|| (found.name.clone(), found.is_async))
        };
        let fixture = SESSION_FIXTURES.iter().find_map(gives_session);
        let is_needed = survey
            .server
            .as_ref()
            .is_some_and(|server| !server.is_optional);
        let own = fixture
            .as_ref()
            .filter(|(_, is_async)| is_needed && *is_async == wants_async);
        let extension = survey
            .extensions
            .iter()
            .find(|symbol| is_nameable(symbol))
            .cloned();
        let home = match (own, app.filter(|app| app.is_flask).zip(extension)) {
            (_, Some((app, extension))) => Home::Flask(app, extension),
            (Some((name, _)), _) => Home::Fixture(name.clone()),
            _ => Home::Own,
        };
        let needs_postgres = scene.observed.database.needs_postgres();
        let prefers_postgres =
            is_needed && (scene.observed.database.is_postgres || !postgres_types.is_empty());
        let server = survey
            .server
            .as_ref()
            .filter(|_| !matches!(home, Home::Fixture(_)));
        let scratch =
            server.and_then(|server| Scratch::new(scene, server, engine.as_ref(), wants_async));
        // A crash that SQLite shows too must not be skipped where the tests have no such variable.
        let is_given = |it: &Scratch| it.variable() != Some(Server::OWN_VARIABLE);
        let scratch = scratch.filter(|it| needs_postgres || (prefers_postgres && is_given(it)));
        let mut modules: Vec<String> = survey
            .models
            .iter()
            .map(|model| model.symbol.module.clone())
            .collect();
        modules.retain(|module| is_dotted_name(module));
        modules.dedup();
        let has_driver = matches!(home, Home::Fixture(_))
            || scratch.is_some()
            || scene.packages.contains_key("aiosqlite");
        let message = scene.trace.exception.message.clone();
        Self {
            is_async: wants_async && has_driver,
            may_skip: needs_postgres
                && !scratch
                    .as_ref()
                    .map_or(is_needed, |it| is_needed && is_given(it)),
            scratch,
            checks_keys: Target {
                message,
                ..Target::default()
            }
            .is_dangling_key(),
            has_server: survey.server.is_some(),
            fixture,
            reads_bind: mentions(r"(?:session|db)\.bind\b"),
            flushes_itself: !mentions("autoflush=False"),
            is_sqlmodel: scene.packages.contains_key("sqlmodel"),
            home,
            base,
            handles,
            is_awaited,
            modules,
            postgres_types,
        }
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self.home, Home::Fixture(_)) || self.scratch.is_some()
    }

    /// The variable that must name a Postgres server for the test to run.
    pub fn skips_without(&self) -> Option<&str> {
        self.scratch.as_ref().filter(|_| self.may_skip)?.variable()
    }

    /// Whether a sequence hands out the ids, here or in a test that is borrowed from.
    pub fn may_be_postgres(&self) -> bool {
        self.has_server
    }

    pub fn awaited(&self, writer: &Writer) -> &'static str {
        if self
            .lender(writer)
            .map_or(self.is_async, |(_, is_async)| is_async)
        {
            "await "
        } else {
            ""
        }
    }

    /// Where a test that borrows has its session from, and whether that is awaited.
    fn lender(&self, writer: &Writer) -> Option<(Lender<'_>, bool)> {
        let fixture = self.fixture.as_ref().filter(|_| !writer.is_test_case());
        let is_best = |it: &BorrowedSession| !it.is_maker || fixture.is_none();
        if let Some(session) = writer.borrowed_session().filter(is_best) {
            let is_async = session.is_async;
            return Some((Lender::Borrowed(session), is_async));
        }
        let lender = match (&self.home, fixture, self.handles.makers.first()) {
            (Home::Flask(_, extension), ..) => (Lender::Extension(extension), false),
            (_, Some((name, is_async)), _) => (Lender::Fixture(name), *is_async),
            (.., maker) => (Lender::Maker(maker.filter(|_| !self.is_awaited)?), false),
        };
        writer.is_borrowing().then_some(lender)
    }

    /// The session that writes the test's rows.
    pub fn session(&self, writer: &mut Writer) -> String {
        writer.once("session", |writer| {
            if !self.awaited(writer).is_empty() && !writer.is_async() {
                writer.make_async();
            }
            match self.lender(writer) {
                Some((Lender::Borrowed(session), _)) => {
                    if let Some(import) = &session.import {
                        writer.borrow_import(import, false);
                    }
                    match session.is_maker {
                        true => made_by(&session.name, session.is_async, writer),
                        false => session.name,
                    }
                }
                Some((Lender::Fixture(name), _)) => writer.fixture(name),
                Some((Lender::Extension(extension), _)) => {
                    format!("{}.session", writer.name(extension))
                }
                Some((Lender::Maker(maker), _)) => made_by(&writer.name(maker), false, writer),
                None => self.own_session(writer),
            }
        })
    }

    fn own_session(&self, writer: &mut Writer) -> String {
        self.teach_types(writer);
        match &self.home {
            Home::Fixture(name) => {
                let session = writer.fixture(name);
                redirect_to(&session, writer);
                session
            }
            Home::Flask(app, extension) => {
                flask::enter(app, writer);
                let db = writer.name(extension);
                let engine = match &self.scratch {
                    Some(scratch) => writer.own_fixture("scratch_engine", true, |writer| {
                        scratch.write_start(writer);
                        writer.line("yield engine");
                        scratch.write_end(writer);
                    }),
                    None => writer.named("sqlalchemy", "create_engine") + "(\"sqlite://\")",
                };
                writer.set_item(&format!("{db}.engines"), "None", engine);
                writer.line(format!("{db}.create_all(bind_key=None)"));
                format!("{db}.session")
            }
            Home::Own => {
                let name = if self.scratch.is_some() {
                    "scratch_db"
                } else {
                    "memory_db"
                };
                match self.is_async {
                    true => writer.own_async_fixture(name, |writer| self.write_fixture(writer)),
                    false => writer.own_fixture(name, true, |writer| self.write_fixture(writer)),
                }
            }
        }
    }

    pub fn share(&self, writer: &mut Writer) {
        redirect_to(&self.session(writer), writer);
    }

    pub fn session_for_code(&self, writer: &mut Writer) -> String {
        let own = self.session(writer);
        if self.is_awaited == self.is_async || self.lender(writer).is_some() {
            own
        } else {
            self.new_session(true, writer)
        }
    }

    /// What comes before the rows. True if it has opened a block that must end after them.
    pub fn begin(&self, has_rows: bool, writer: &mut Writer) -> bool {
        if !writer.is_borrowing() {
            self.session(writer);
            return false;
        }
        self.skips_without()
            .into_iter()
            .for_each(|name| skip_without(name, writer));
        let Some((lender, _)) = self.lender(writer) else {
            return false;
        };
        let client = writer.root.children[0]
            .child("client")
            .filter(|_| has_rows && matches!(lender, Lender::Extension(_)));
        if let Some(client) = client {
            let client = writer.expression(client).flat();
            writer.open(format!("with {client}.application.app_context()"));
        }
        client.is_some()
    }

    pub fn maker(&self, writer: &mut Writer) -> Doc {
        self.session(writer);
        let (module, name) = if self.is_awaited {
            ("sqlalchemy.ext.asyncio", "async_sessionmaker")
        } else {
            ("sqlalchemy.orm", "sessionmaker")
        };
        Doc::call(
            writer.named(module, name),
            vec!["expire_on_commit=False".into()],
        )
    }

    /// What follows the rows.
    pub fn finish(&self, writer: &mut Writer) {
        if writer.is_borrowing() {
            return;
        }
        if self.checks_keys && !self.is_postgres() {
            let (session, text) = (self.session(writer), writer.named("sqlalchemy", "text"));
            writer.line(format!(
                "{}{session}.execute({text}(\"PRAGMA foreign_keys = ON\"))",
                self.awaited(writer)
            ));
        }
        // One module's tables may refer to another's.
        self.modules
            .iter()
            .filter(|_| self.modules.len() > 1)
            .for_each(|module| writer.import_for_effect(module));
    }

    fn new_session(&self, is_async: bool, writer: &mut Writer) -> String {
        let (module, class) = match (self.is_sqlmodel, is_async) {
            (true, true) => ("sqlmodel.ext.asyncio.session", "AsyncSession"),
            (true, false) => ("sqlmodel", "Session"),
            (false, true) => ("sqlalchemy.ext.asyncio", "AsyncSession"),
            (false, false) => ("sqlalchemy.orm", "Session"),
        };
        let flushing = if self.flushes_itself {
            ""
        } else {
            "autoflush=False, "
        };
        format!(
            "{}({flushing}expire_on_commit=False)",
            writer.named(module, class)
        )
    }

    /// Postgres's own column types, as SQLite can store them.
    fn teach_types(&self, writer: &mut Writer) {
        for kind in self.postgres_types.iter().filter(|_| !self.is_postgres()) {
            let compiles = writer.named("sqlalchemy.ext.compiler", "compiles");
            let is_generic = kind == "ARRAY";
            let class = writer.named(
                if is_generic {
                    "sqlalchemy"
                } else {
                    "sqlalchemy.dialects.postgresql"
                },
                kind,
            );
            writer.helper(|writer| {
                writer.line(format!("@{compiles}({class}, \"sqlite\")"));
                writer.open(format!(
                    "def {}_in_sqlite(element, compiler, **kwargs)",
                    kind.to_lowercase()
                ));
                writer.line(if kind == "JSONB" {
                    "return \"JSON\""
                } else {
                    "return \"TEXT\""
                });
            });
        }
    }

    fn write_fixture(&self, writer: &mut Writer) {
        let (base, keyword) = (
            writer.name(&self.base),
            if self.is_async { "async " } else { "" },
        );
        if let Some(scratch) = &self.scratch {
            scratch.write_start(writer);
        } else if self.is_async {
            let create = writer.named("sqlalchemy.ext.asyncio", "create_async_engine");
            writer.line(format!("engine = {create}(\"sqlite+aiosqlite://\")"));
        } else {
            let (create, pool) = (
                writer.named("sqlalchemy", "create_engine"),
                writer.named("sqlalchemy.pool", "StaticPool"),
            );
            let arguments = vec![
                "\"sqlite://?check_same_thread=false\"".into(),
                format!("poolclass={pool}").into(),
            ];
            writer.line(Doc::call(format!("engine = {create}"), arguments));
        }
        if self.is_async {
            writer.open("async with engine.begin() as connection");
            writer.line(format!(
                "await connection.run_sync({base}.metadata.create_all)"
            ));
            writer.close();
        } else {
            writer.line(format!("{base}.metadata.create_all(engine)"));
        }
        redirect(
            if self.is_async {
                "engine.sync_engine"
            } else {
                "engine"
            },
            writer,
        );
        let (is_alike, awaited) = (self.is_async == self.is_awaited, self.awaited(writer));
        for maker in self
            .handles
            .makers
            .iter()
            .filter(|_| is_alike && self.reads_bind)
        {
            let options = format!("{}.kw", writer.name(maker));
            writer.set_item(&options, "\"bind\"", "engine");
        }
        for Symbol { module, name, .. } in self.handles.engines.iter().filter(|_| is_alike) {
            writer.replace(&format!("{module}.{name}"), "engine");
        }
        let session = self.new_session(self.is_async, writer);
        writer.open(format!("{keyword}with {session} as session"));
        writer.line("yield session");
        writer.close();
        for scoped in self.handles.scoped.iter().filter(|_| is_alike) {
            let scoped = writer.name(scoped);
            writer.line(format!("{awaited}{scoped}.remove()"));
        }
        match &self.scratch {
            Some(scratch) => scratch.write_end(writer),
            None => writer.line(format!("{awaited}engine.dispose()")),
        }
    }
}

fn made_by(maker: &str, is_async: bool, writer: &mut Writer) -> String {
    if is_async {
        let session = writer.fresh("session");
        writer.open(format!("async with {maker}() as {session}"));
        return session;
    }
    let session = writer.bind("session", format!("{maker}()").into());
    writer.on_exit(&format!("{session}.close"));
    session
}

fn redirect_to(session: &str, writer: &mut Writer) {
    let bind = writer.bind("bind", format!("{session}.get_bind()").into());
    redirect(&bind, writer);
}

/// However the application makes its sessions, each asks this method where to send a statement.
fn redirect(bind: &str, writer: &mut Writer) {
    let class = writer.named("sqlalchemy.orm", "Session");
    writer.set_attribute(&class, "get_bind", format!("lambda *_, **__: {bind}"));
}
