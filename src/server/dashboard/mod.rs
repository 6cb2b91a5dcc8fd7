//! The dashboard: pages rendered here, with their assets in the binary. The templates escape every value.

mod cases;
mod chart;
mod form;
mod gate;
mod installations;
mod oidc;
mod people;
mod run_page;
mod runs;
mod sign_in;

use std::sync::Arc;

use askama::Template;
use axum::Router;
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::middleware::map_response;
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::{MethodRouter, get, post};
use chrono::{DateTime, Utc};
use tower_http::csrf::CsrfLayer;

pub use gate::Gate;

use super::access::Access;
use super::{App, Problem, api};
use crate::store::User;

type Page = Result<Response, Problem>;

/// What every page for a signed-in user shows around its content.
struct Shell {
    user: User,
    /// The link to mark as current.
    section: &'static str,
}

#[derive(Template)]
#[template(path = "problem.html")]
struct ProblemPage {
    heading: &'static str,
    message: String,
}

pub fn routes() -> Router<Arc<App>> {
    Router::new()
        .route("/", get(cases::inbox))
        .route("/cases/retry", post(cases::retry_many))
        .route("/cases/{id}", get(cases::show))
        .route("/cases/{id}/join", post(cases::join))
        .route("/cases/{id}/split", post(cases::split))
        .route("/cases/{id}/{action}", post(cases::act))
        .route("/runs", get(runs::list))
        .route("/runs/{id}", get(run_page::show))
        .route("/runs/{id}/files/{name}", get(api::get_file))
        .route("/runs/{id}/retry", post(runs::retry))
        .route("/runs/{id}/values", post(run_page::reveal))
        .route("/backfills/{id}", get(runs::backfill))
        .route("/insights", get(chart::insights))
        .route(
            "/installations",
            get(installations::list).post(installations::add),
        )
        .route(
            "/installations/{id}",
            get(installations::show).post(installations::change),
        )
        .route("/installations/{id}/checks", post(installations::check))
        .route(
            "/installations/{id}/test-crashes",
            post(installations::send_test_crash),
        )
        .route(
            "/installations/{id}/backfills",
            post(installations::start_backfill),
        )
        .route("/installations/{id}/export", get(api::get_export))
        .route("/installations/{id}/delete", post(installations::delete))
        .route("/users", get(people::users).post(people::add_user))
        .route("/users/{id}/delete", post(people::remove_user))
        .route("/tokens", get(people::tokens).post(people::add_token))
        .route("/tokens/{id}/delete", post(people::revoke_token))
        .route("/sign-in", get(sign_in::form).post(sign_in::with_password))
        .route("/sign-in/oidc", get(oidc::begin))
        .route("/sign-in/oidc/callback", get(oidc::finish))
        .route("/sign-out", post(sign_in::sign_out))
        .route(
            "/join/{secret}",
            get(sign_in::invitation).post(sign_in::join),
        )
        .route(
            "/assets/style.css",
            asset("text/css", include_str!("assets/style.css")),
        )
        .route(
            "/assets/live.js",
            asset("text/javascript", include_str!("assets/live.js")),
        )
        .route(
            "/assets/icon.svg",
            asset("image/svg+xml", include_str!("assets/icon.svg")),
        )
        .layer(map_response(as_page))
        .layer(CsrfLayer::new())
}

fn asset(kind: &'static str, content: &'static str) -> MethodRouter<Arc<App>> {
    get(async move || {
        (
            [(CONTENT_TYPE, kind), (CACHE_CONTROL, "max-age=300")],
            content,
        )
    })
}

async fn as_page(response: Response) -> Response {
    let Some(Problem {
        status, message, ..
    }) = response.extensions().get().cloned()
    else {
        return response;
    };
    if status == StatusCode::UNAUTHORIZED {
        return Redirect::to("/sign-in").into_response();
    }
    render_as(
        status,
        ProblemPage {
            heading: status.canonical_reason().unwrap_or_default(),
            message,
        },
    )
    .into_response()
}

fn shell(access: &Access, section: &'static str) -> Shell {
    Shell {
        user: access.user.clone(),
        section,
    }
}

fn render(page: impl Template) -> Page {
    render_as(StatusCode::OK, page)
}

fn render_as(status: StatusCode, page: impl Template) -> Page {
    // Escaping leaves the characters that reorder what a reader sees.
    let html = crate::support::text::printable(&page.render().map_err(anyhow::Error::new)?);
    Ok((status, Html(html)).into_response())
}

fn redirect(to: &str) -> Page {
    Ok(Redirect::to(to).into_response())
}

fn when(time: &DateTime<Utc>) -> String {
    time.format("%-d %b %Y, %H:%M UTC").to_string()
}

fn percent(part: impl TryInto<u32>, whole: impl TryInto<u32>) -> String {
    match (part.try_into(), whole.try_into()) {
        (Ok(part), Ok(whole @ 1..)) => {
            format!("{:.0}%", 100.0 * f64::from(part) / f64::from(whole))
        }
        _ => "–".into(),
    }
}
