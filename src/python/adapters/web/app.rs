//! Finds a project's Flask, FastAPI or Starlette application.

use crate::python::adapters::runtime::fixtures;
use crate::python::budget;
use crate::python::observed::trace::Trace;
use crate::python::plan::writer::{Doc, Writer};
use crate::python::syntax::{Codebase, Expr, Function, Module, ParameterKind, Symbol};

#[derive(Debug, Clone)]
pub struct App {
    pub is_flask: bool,
    source: Source,
    /// Modules that add routes to it as they are imported.
    extenders: Vec<String>,
    /// Modules that a factory imports only when it is called.
    models: Vec<String>,
}

#[derive(Debug, Clone)]
enum Source {
    Global(Symbol),
    /// With the argument that it needs, as Python.
    Factory(Symbol, Option<&'static str>),
    /// The project's own `app` fixture, which calls this factory with its settings for tests.
    Fixture(Symbol),
}

impl App {
    pub fn candidates(code: &Codebase, trace: &Trace, test_folder: &str) -> Vec<Self> {
        let ran_under = |package: &str| {
            trace.exception.frames.iter().any(|frame| {
                frame
                    .module
                    .as_deref()
                    .is_some_and(|module| module.starts_with(package))
            })
        };
        // It would be another service of the same repository.
        if ran_under("django.core.handlers") {
            return Vec::new();
        }
        let mut found = Vec::new();
        let modules = code
            .grep(r"= (?:\w+\.)?(?:Flask|FastAPI|Starlette)\(")
            .into_iter()
            .filter_map(|path| code.file(path));
        for module in modules.filter(|module| !is_framework(&module.name)) {
            for (name, is_flask) in module
                .assignments()
                .into_iter()
                .filter_map(|(name, value)| Some((name, makes_flask(value)?)))
            {
                let symbol = Symbol::new(&module.name, name);
                found.push(Self {
                    is_flask,
                    extenders: extenders(code, trace, &symbol),
                    models: Vec::new(),
                    source: Source::Global(symbol),
                });
            }
            for function in module
                .definitions()
                .iter()
                .filter_map(|scope| scope.function())
            {
                if let Some(is_flask) = function.expressions().into_iter().find_map(makes_flask) {
                    found.extend(from_factory(code, &module, function, is_flask, test_folder));
                }
            }
        }
        let nearness = |app: &Self| {
            let shared = |name: &str| {
                name.split('.')
                    .zip(app.symbol().module.split('.'))
                    .take_while(|(a, b)| a == b)
                    .count()
            };
            trace
                .frames
                .iter()
                .any(|frame| shared(&frame.module.name) > 0)
        };
        found.sort_by_key(|app| !nearness(app));
        found.truncate(budget::APPLICATIONS);
        found
    }

    fn symbol(&self) -> &Symbol {
        let (Source::Global(symbol) | Source::Factory(symbol, _) | Source::Fixture(symbol)) =
            &self.source;
        symbol
    }

    pub fn is_made_by_test(&self) -> bool {
        matches!(self.source, Source::Factory(..))
    }

    pub fn modules(&self) -> Vec<String> {
        [&self.symbol().module]
            .into_iter()
            .chain(&self.extenders)
            .chain(&self.models)
            .cloned()
            .collect()
    }

    /// The application's name in the test.
    pub fn write(&self, writer: &mut Writer) -> String {
        writer.once("app", |writer| match &self.source {
            Source::Global(symbol) => writer.name(symbol),
            Source::Factory(symbol, argument) => {
                let factory = writer.name(symbol);
                writer.bind(
                    "app",
                    Doc::call(
                        factory,
                        argument.iter().map(|text| Doc::from(*text)).collect(),
                    ),
                )
            }
            Source::Fixture(_) => writer.fixture("app"),
        })
    }

    /// Likewise, with all its routes.
    pub fn write_routed(&self, writer: &mut Writer) -> String {
        self.extenders
            .iter()
            .for_each(|module| writer.import_for_effect(module));
        self.write(writer)
    }
}

fn is_framework(module: &str) -> bool {
    matches!(
        module.split('.').next(),
        Some("flask" | "fastapi" | "starlette")
    )
}

fn makes_flask(value: &Expr) -> Option<bool> {
    let name = value
        .last_name()
        .filter(|_| matches!(value, Expr::Call(..)))?;
    matches!(name, "Flask" | "FastAPI" | "Starlette").then_some(name == "Flask")
}

fn from_factory(
    code: &Codebase,
    module: &Module,
    factory: &Function,
    is_flask: bool,
    test_folder: &str,
) -> Vec<App> {
    let symbol = Symbol::new(&module.name, &factory.name);
    let mut sources = Vec::new();
    if is_flask
        && fixtures::defined(code, test_folder)
            .iter()
            .any(|fixture| fixture.name == "app")
    {
        sources.push(Source::Fixture(symbol.clone()));
    }
    let users = code
        .grep(&format!(r"^\w+(?:: \w+)? = {}\(", factory.name))
        .into_iter()
        .take(budget::MODULES_WITH_CALL)
        .filter_map(|path| code.file(path));
    let made = users.flat_map(|user| {
        let made = user
            .assignments()
            .into_iter()
            .filter(|(_, value)| value.last_name() == Some(&factory.name));
        made.map(|(name, _)| Source::Global(Symbol::new(&user.name, name)))
            .collect::<Vec<_>>()
    });
    let argument = argument_for(code, factory).filter(|_| is_flask);
    let mut others = factory
        .parameters
        .iter()
        .skip(usize::from(argument.is_some()));
    let called = (!others.any(|parameter| parameter.is_required()))
        .then_some(Source::Factory(symbol, argument));
    // A module that calls a Flask factory is the production server's, and may do more.
    sources.extend(if is_flask {
        called.into_iter().chain(made).collect::<Vec<_>>()
    } else {
        made.chain(called).collect()
    });
    let models = code
        .grep(r"^class \w+\(.*(?:db\.Model|Base)\b")
        .into_iter()
        .take(budget::MODULES_WITH_MODELS)
        .filter_map(|path| code.name_of(path));
    let models: Vec<String> = models.map(Into::into).collect();
    sources
        .into_iter()
        .map(|source| App {
            is_flask,
            source,
            extenders: Vec::new(),
            models: models.clone(),
        })
        .collect()
}

/// Settings that name a database, where only a deployment's file does; or the name of the project's settings for tests.
fn argument_for(code: &Codebase, factory: &Function) -> Option<&'static str> {
    let first = factory
        .parameters
        .first()
        .filter(|parameter| parameter.kind != ParameterKind::Keyword)?;
    let is_merged = factory
        .expressions()
        .into_iter()
        .any(|expression| match expression {
            Expr::Call(callee, arguments)
                if matches!(callee.last_name(), Some("update" | "from_mapping")) =>
            {
                arguments
                    .iter()
                    .any(|(_, argument)| argument.mentions(&first.name))
            }
            _ => false,
        });
    let has = |pattern: &str| code.grep(pattern).iter().any(|path| !path.contains("test"));
    match () {
        () if first.is_variadic() => None,
        () if is_merged && has(r"\bSQLAlchemy\(") && !has("SQLALCHEMY_DATABASE_URI") => {
            Some(r#"{"SQLALCHEMY_DATABASE_URI": "sqlite://"}"#)
        }
        () if !first.is_required() => None,
        () if is_merged => Some("{}"),
        () if has(r#"["']testing["']\s*:"#) => Some(r#""testing""#),
        () => has(r#"["']test["']\s*:"#).then_some(r#""test""#),
    }
}

fn extenders(code: &Codebase, trace: &Trace, app: &Symbol) -> Vec<String> {
    let is_app = |module: &Module, name: &str| {
        module.name != app.module && code.resolve(module, name).as_ref() == Some(app)
    };
    let is_route = |module: &Module, decorator: &Expr| {
        decorator
            .flatten()
            .iter()
            .filter_map(|part| part.as_name())
            .any(|name| is_app(module, name))
    };
    let routed = trace.frames.iter().filter(|frame| {
        frame.function().is_some_and(|function| {
            function
                .decorators
                .iter()
                .any(|decorator| is_route(&frame.module, decorator))
        })
    });
    let registering = code
        .grep(r"^\w+\.(?:register_blueprint|include_router)\(")
        .into_iter()
        .filter_map(|path| code.file(path));
    let registering = registering.filter(|module| is_app(module, &app.name));
    let mut found: Vec<String> = routed
        .map(|frame| frame.module.clone())
        .chain(registering)
        .map(|module| module.name.clone())
        .collect();
    found.dedup();
    found
}
