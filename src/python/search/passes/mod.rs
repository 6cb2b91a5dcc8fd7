//! Every adapter and pass, in the order in which they are asked. A new one is a file, and a line in [`everything`].

mod corrections;
mod cures;
mod cycles;
mod errors;
mod guesses;
mod objects;
mod operands;
mod registry;
mod shapes;

use std::rc::Rc;

pub use registry::{Installed, Proposal, Step};

use crate::python::adapters::Findings;
use crate::python::adapters::edges::{clients, django_cache, files, http, redis, stripe};
use crate::python::adapters::orm::sqlalchemy;
use crate::python::adapters::runtime::{
    celery, click, clock, django_commands, fixtures, logged, recorded_settings::RecordedSettings,
    settings, zone,
};
use crate::python::adapters::web::{self, asgi, django, flask, path, signature, token};
use crate::python::harness::{Borrowing, Route};
use crate::python::scene::Adapters;
use registry::{Line, edge, orm, passes, runtime, web};

/// Those that give a made-up dict what it was found to lack.
pub const FILLING: &[&str] = &["missing-key", "missing-argument"];

fn everything(route: Option<Rc<Route>>) -> Vec<Line> {
    vec![
        passes(|_| Some(errors::Errors)),
        passes(|_| Some(shapes::Shapes)),
        passes(|_| Some(objects::Objects)),
        passes(|_| Some(cycles::Cycles)),
        passes(|_| Some(corrections::Corrections)),
        passes(|_| Some(operands::Operands)),
        passes(|_| Some(guesses::Guesses)),
        passes(|_| Some(cures::Cures)),
        passes(|_| Some(logged::Logging)),
        passes(|_| Some(Borrowing { route })),
        passes(|_| Some(signature::Signatures)),
        passes(|_| Some(token::Tokens)),
        passes(|_| Some(web::Sessions)),
        edge(http::Http::new),
        edge(|it| it.allows(&["redis"]).then_some(redis::Redis)),
        passes(|it| it.allows(&["stripe"]).then_some(stripe::Stripe)),
        passes(|_| Some(clients::Clients)),
        runtime(|it| it.allows(&["celery"]).then_some(celery::Celery)),
        runtime(click::Click::new),
        passes(|it| Some(settings::Settings::new(it))),
        passes(|it| Some(RecordedSettings(settings::Settings::new(it)))),
        passes(|_| Some(path::Prefixes)),
        web(django::Requests::new),
        runtime(|it| it.survey.django.as_ref().map(|_| django_commands::Commands)),
        passes(|it| it.survey.django.as_ref().map(|_| django_cache::Cache)),
        orm(|it| it.django_rows()),
        web(flask::Flask::new),
        web(asgi::Asgi::new),
        web(web::Protocols::new),
        orm(sqlalchemy::rows),
        passes(|it| Some(files::Files(settings::Settings::new(it)))),
        runtime(|_| Some(clock::Clocks)),
        passes(|_| Some(zone::Zones)),
        passes(|it| Some(fixtures::Fixtures::new(it.scene))),
    ]
}

/// Each pass's name, and the obstacle that it answers.
pub fn catalogue() -> Vec<(&'static str, &'static str)> {
    let mut all = Vec::new();
    for pass in everything(None).into_iter().flat_map(|line| line.passes) {
        all.extend((!all.contains(&pass)).then_some(pass));
    }
    all
}

/// Those that fit the project.
pub fn install(project: &Findings, route: Option<Rc<Route>>) -> (Adapters, Installed) {
    let (mut adapters, mut installed) = Default::default();
    for line in everything(route) {
        (line.install)(project, &mut adapters, &mut installed);
    }
    (adapters, installed)
}
