//! The list of installations, and each one's guided set-up.

use askama::Template;
use axum::Form;
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use chrono::{DateTime, Days, NaiveDate, Utc};
use serde::Deserialize;
use uuid::Uuid;

use super::form::{self, Filled, Kind, Rejected, Submitted, TRACKERS};
use super::{Page, Shell, redirect, render, render_as, shell, when};
use crate::model::installation::Installation;
use crate::model::installation::TrackerKind;
use crate::model::setup_check::Check;
use crate::server::access::Access;
use crate::server::api::BackfillRequest;
use crate::server::{InstallationView, Problem};
use crate::store::Spending;

#[derive(Template)]
#[template(path = "installations.html")]
struct ListPage {
    shell: Shell,
    views: Vec<InstallationView>,
    rejected: Option<Rejected>,
}

#[derive(Template)]
#[template(path = "installation.html")]
struct SetupPage {
    shell: Shell,
    installation: Installation,
    view: InstallationView,
    backfills: Vec<(Uuid, DateTime<Utc>)>,
    spending: Vec<Spending>,
    checks: Vec<Check>,
    rejected: Option<Rejected>,
    /// The form that has just been saved.
    saved: String,
}

#[derive(Deserialize)]
pub struct Saved {
    #[serde(default)]
    saved: String,
}

#[derive(Deserialize)]
pub struct Confirmation {
    confirmation: String,
}

impl ListPage {
    fn form(&self) -> Filled<'_> {
        form::fill("basics", &Installation::blank(), self.rejected.as_ref())
    }

    async fn of(access: &Access) -> Result<Self, Problem> {
        let mut views = Vec::new();
        for installation in access.installations().await? {
            views.push(access.view(installation).await?);
        }
        Ok(Self {
            shell: shell(access, "installations"),
            views,
            rejected: None,
        })
    }
}

fn days_ago(days: u64) -> NaiveDate {
    Utc::now().date_naive() - Days::new(days)
}

impl SetupPage {
    fn form(&self, name: &'static str) -> Filled<'_> {
        form::fill(name, &self.installation, self.rejected.as_ref())
    }

    async fn of(access: &Access, id: Uuid) -> Result<Self, Problem> {
        let installation = access.installation(id).await?;
        Ok(Self {
            shell: shell(access, "installations"),
            view: access.view(installation.clone()).await?,
            backfills: access.backfills(&installation).await?,
            spending: access.advisor_spending(&installation).await?,
            installation,
            checks: Vec::new(),
            rejected: None,
            saved: String::new(),
        })
    }
}

/// What the person can correct in the form is shown there. Any other problem gets a page of its own.
fn rejection(problem: Problem, submitted: Submitted) -> Result<Option<Rejected>, Problem> {
    match problem.status {
        StatusCode::BAD_REQUEST => Ok(Some(Rejected {
            submitted,
            message: form::in_labels(&problem.message),
        })),
        _ => Err(problem),
    }
}

pub async fn list(access: Access) -> Page {
    render(ListPage::of(&access).await?)
}

pub async fn add(access: Access, Form(submitted): Form<Submitted>) -> Page {
    match async { access.add_installation(form::read(&submitted)?).await }.await {
        Ok(installation) => redirect(&format!("/installations/{}", installation.id)),
        Err(problem) => {
            let rejected = rejection(problem, submitted)?;
            render_as(
                StatusCode::BAD_REQUEST,
                ListPage {
                    rejected,
                    ..ListPage::of(&access).await?
                },
            )
        }
    }
}

pub async fn show(
    access: Access,
    Path(id): Path<Uuid>,
    Query(Saved { saved }): Query<Saved>,
) -> Page {
    render(SetupPage {
        saved,
        ..SetupPage::of(&access, id).await?
    })
}

pub async fn change(
    access: Access,
    Path(id): Path<Uuid>,
    Form(submitted): Form<Submitted>,
) -> Page {
    match async {
        access
            .change_installation(id, form::read(&submitted)?)
            .await
    }
    .await
    {
        Ok(_) => {
            let form = crate::http::encode(submitted.get("form").map_or("", String::as_str));
            redirect(&format!("/installations/{id}?saved={form}#{form}"))
        }
        Err(problem) => {
            let rejected = rejection(problem, submitted)?;
            render_as(
                StatusCode::BAD_REQUEST,
                SetupPage {
                    rejected,
                    ..SetupPage::of(&access, id).await?
                },
            )
        }
    }
}

pub async fn check(access: Access, Path(id): Path<Uuid>) -> Page {
    render(SetupPage {
        checks: access.check(id).await?,
        ..SetupPage::of(&access, id).await?
    })
}

pub async fn send_test_crash(access: Access, Path(id): Path<Uuid>) -> Page {
    redirect(&format!("/runs/{}", access.send_test_crash(id).await?.id))
}

pub async fn start_backfill(
    access: Access,
    Path(id): Path<Uuid>,
    Form(request): Form<BackfillRequest>,
) -> Page {
    redirect(&format!(
        "/backfills/{}",
        access.start_backfill(id, request.issues).await?.id
    ))
}

pub async fn delete(access: Access, Path(id): Path<Uuid>, Form(typed): Form<Confirmation>) -> Page {
    if typed.confirmation.trim() != access.administered(id).await?.config.name {
        return Err(Problem::invalid(
            "that is not the installation's name, so nothing was deleted",
        ));
    }
    access.delete_installation(id).await?;
    redirect("/installations")
}
