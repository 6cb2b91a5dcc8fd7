//! What the engine knows of libraries, by their role. `search/passes/mod.rs` lists them all, a line each.

pub mod branches;
pub mod edges;
pub mod orm;
pub mod pass;
pub mod runtime;
pub mod web;

use std::cell::OnceCell;

use crate::python::probe::Survey;
use crate::python::scene::Scene;
use orm::rows::Rows;
use web::App;

/// What was found when the project was started, by which an adapter tells whether it fits.
pub struct Findings<'a> {
    pub scene: &'a Scene<'a>,
    pub survey: Survey,
    pub app: Option<App>,
    /// Those that `crashcase.toml` names, if it names any.
    chosen: Option<&'a [String]>,
    django_rows: OnceCell<Option<Rows>>,
}

impl<'a> Findings<'a> {
    pub fn new(
        scene: &'a Scene<'a>,
        survey: Survey,
        app: Option<App>,
        chosen: Option<&'a [String]>,
    ) -> Self {
        let all = Self {
            scene,
            survey: Survey::default(),
            app: None,
            chosen,
            django_rows: OnceCell::new(),
        };
        let serves = |app: &App| {
            all.allows(if app.is_flask {
                &["flask"]
            } else {
                &["fastapi", "starlette"]
            })
        };
        Self {
            app: app.filter(serves),
            survey: Survey {
                django: survey
                    .django
                    .filter(|_| all.allows(&["django", "djangorestframework"])),
                sqlalchemy: survey.sqlalchemy.filter(|_| all.allows(&["sqlalchemy"])),
                ..survey
            },
            ..all
        }
    }

    /// Whether the project's own list of frameworks, if it has one, names one of these.
    pub fn allows(&self, distributions: &[&str]) -> bool {
        self.chosen
            .is_none_or(|chosen| chosen.iter().any(|name| distributions.contains(&&**name)))
    }

    /// One set, since a request signs in a user that is among them.
    pub fn django_rows(&self) -> Option<Rows> {
        let rows = || Some(orm::django::rows(self.scene, self.survey.django.as_ref()?));
        self.django_rows.get_or_init(rows).clone()
    }
}
