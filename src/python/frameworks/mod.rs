//! What the engine knows of frameworks and libraries: one file for each, behind [`Framework`].

mod app;
pub mod asgi;
mod celery;
mod clock;
pub mod django;
mod files;
mod fixtures;
pub mod flask;
mod http;
mod logged;
mod redis;
pub mod request;
mod rows;
mod settings;
mod signature;
mod sqlalchemy;
mod stripe;
mod zone;

pub use app::App;
pub use django::settings_modules as django_settings;

use super::adapters::web;
use super::build::Wish;
use super::harness::Borrowing;
use super::matching::Target;
use super::plan::{Edit, Node, Plan, Repair};
use super::probe::{Report, Survey};
use super::repr::Seen;
use super::scene::{Scene, Vocabulary};
use crate::finding::Refusal;

/// A repair with its cost. The cheapest is tried first; 0 is near certain, and 14 a shot in the dark.
pub type Ranked = (usize, Repair);

/// Each method is one step of the search at which a framework can help.
pub trait Framework {
    /// Why no test can show this crash, where that is plain before any search.
    fn objection(&self, _: &Scene) -> Option<Refusal> {
        None
    }

    /// Ways in from outside, such as the request or the task. They are tried before any frame.
    fn entries(&self, _: &Scene) -> Vec<Plan> {
        Vec::new()
    }

    /// Nodes for a value of its own kinds, such as a row or a session.
    fn values(&self, _: &Scene, _: &Wish) -> Vec<Node> {
        Vec::new()
    }

    /// Adds to a fresh plan what it is sure to need.
    fn prepare(&self, _: &Scene, _: &mut Plan) {}

    /// Adds what the plan's nodes refer to. It must leave the nodes that are there in their places.
    fn complete(&self, _: &Scene, _: &mut Plan) {}

    /// For what the run asked for in vain.
    fn repairs(&self, _: &Scene, _: &Target, _: &Plan, _: &Report) -> Vec<Repair> {
        Vec::new()
    }

    /// For a local, named so, that was `recorded` in production and `actual` in the run.
    fn sources(&self, _: &Scene, _: &Plan, _name: &str, _recorded: &Seen, _actual: &Seen) -> Vec<Ranked> {
        Vec::new()
    }

    /// For a run that went another way than production, and asked for nothing.
    fn guesses(&self, _: &Scene, _: &Plan, _: &Report, _: &Vocabulary) -> Vec<Ranked> {
        Vec::new()
    }

    /// Edits that may take the crash away.
    fn cures(&self, _: &Scene, _: &Plan, _: &Report, _: &Vocabulary) -> Vec<Ranked> {
        Vec::new()
    }

    /// What the code past the crash may need, where no healthy twin could show it.
    fn precautions(&self, _: &Scene, _: &Plan) -> Vec<Edit> {
        Vec::new()
    }

    /// Edits that make a finished plan rely on less, such as on no row's id.
    fn loosenings(&self, _: &Scene, _: &Plan) -> Vec<Repair> {
        Vec::new()
    }

    /// What the test needs on a developer's machine, though not in the sandbox.
    fn safeguards(&self, _: &Scene, _: &Plan, _: &Report) -> Vec<Edit> {
        Vec::new()
    }

    /// A sentence that whoever runs the test must have read.
    fn remark(&self) -> Option<String> {
        None
    }

    /// Whether crashes here depend on rows or replies, which takes a longer search.
    fn holds_state(&self) -> bool {
        false
    }
}

/// In the order in which their entries and repairs are tried.
pub fn in_use(scene: &Scene, survey: Survey, app: Option<App>) -> Vec<Box<dyn Framework>> {
    let mut found: Vec<Box<dyn Framework>> = vec![
        Box::new(logged::Logging),
        Box::new(Borrowing { route: scene.route.clone() }),
        Box::new(signature::Signatures),
        Box::new(web::Sessions),
    ];
    found.extend([
        Box::new(http::Http::new(scene)) as Box<dyn Framework>,
        Box::new(redis::Redis),
        Box::new(stripe::Stripe),
        Box::new(celery::Celery),
    ]);
    let settings = settings::Settings { app: app.clone() };
    found.push(Box::new(settings.clone()));
    if let Some(django) = &survey.django {
        found.extend(django::frameworks(scene, django));
    }
    match app.clone() {
        Some(app) if app.is_flask => found.push(Box::new(flask::Flask { app })),
        Some(app) => found.push(Box::new(asgi::Asgi::new(app, &survey))),
        None => {}
    }
    let has_client = app.as_ref().is_some_and(|app| app.is_flask || asgi::has_client(scene));
    if !has_client && !survey.django.as_ref().is_some_and(|django| django.has_urls) {
        found.push(Box::new(web::Protocols));
    }
    if let Some(sqlalchemy) = survey.sqlalchemy {
        found.extend(sqlalchemy::frameworks(scene, sqlalchemy, app));
    }
    found.extend([
        Box::new(files::Files(settings)) as Box<dyn Framework>,
        Box::new(clock::Clocks),
        Box::new(zone::Zones),
        Box::new(fixtures::Fixtures::new(scene)),
    ]);
    found
}
