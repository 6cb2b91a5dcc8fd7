//! What the engine knows of libraries, by their role.

pub mod edges;
pub mod orm;
pub mod runtime;
pub mod web;

use edges::{celery, django_cache, files, http, redis, stripe};
use orm::sqlalchemy;
use runtime::{clock, django_commands, fixtures, logged, settings, zone};
use web::{App, asgi, flask, signature};

use crate::python::probe::Survey;
use crate::python::scene::{Framework, Scene};

/// In the order in which their entries and repairs are tried.
pub fn in_use(
    scene: &Scene,
    survey: Survey,
    app: Option<App>,
    borrowing: Box<dyn Framework>,
) -> Vec<Box<dyn Framework>> {
    let mut found: Vec<Box<dyn Framework>> = vec![
        Box::new(logged::Logging),
        borrowing,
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
        let rows = orm::django::rows(scene, django);
        let requests = web::django::Requests {
            rows: rows.clone(),
            user_model: django.user_model.clone(),
            has_urls: django.has_urls,
        };
        found.extend([
            Box::new(requests) as Box<dyn Framework>,
            Box::new(django_commands::Commands),
            Box::new(django_cache::Cache),
            Box::new(rows),
        ]);
    }
    match app.clone() {
        Some(app) if app.is_flask => found.push(Box::new(flask::Flask { app })),
        Some(app) => found.push(Box::new(asgi::Asgi::new(app, &survey))),
        None => {}
    }
    let has_client = app
        .as_ref()
        .is_some_and(|app| app.is_flask || asgi::has_client(scene));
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
