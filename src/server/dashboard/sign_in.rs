//! Signing in with a password, choosing one through an invitation, and signing out.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use askama::Template;
use axum::Form;
use axum::extract::{ConnectInfo, Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect};
use axum_extra::extract::CookieJar;
use axum_extra::extract::cookie::{Cookie, SameSite};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use uuid::Uuid;

use super::{Page, render, render_as};
use crate::server::{App, Problem, SESSION_COOKIE};
use crate::store::{Credential, User};

const PASSWORD_LENGTHS: RangeInclusive<usize> = 12..=256;

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignInPage {
    has_oidc: bool,
    has_users: bool,
    error: Option<&'static str>,
}

#[derive(Template)]
#[template(path = "join.html")]
struct JoinPage {
    email: String,
    has_oidc: bool,
    error: Option<String>,
}

#[derive(Deserialize)]
pub struct Credentials {
    #[serde(default)]
    email: String,
    password: SecretString,
}

pub async fn form(State(app): State<Arc<App>>) -> Page {
    form_with(&app, StatusCode::OK, None).await
}

pub async fn form_with(app: &App, status: StatusCode, error: Option<&'static str>) -> Page {
    let has_users = !app.services.store.users().await?.is_empty();
    render_as(
        status,
        SignInPage {
            has_oidc: app.services.settings.oidc.is_some(),
            has_users,
            error,
        },
    )
}

pub async fn with_password(
    State(app): State<Arc<App>>,
    ConnectInfo(client): ConnectInfo<SocketAddr>,
    jar: CookieJar,
    Form(given): Form<Credentials>,
) -> Page {
    let email = User::check_email(&given.email).unwrap_or_default();
    if !app.gate.admits(client.ip(), &email) {
        return form_with(
            &app,
            StatusCode::TOO_MANY_REQUESTS,
            Some("Too many attempts. Wait a minute."),
        )
        .await;
    }
    let (user, hash) = app.services.store.password_hash(&email).await?.unzip();
    match (app.gate.matches(given.password, hash).await?, user) {
        (true, Some(user)) => begin_session(&app, jar, user).await,
        _ => {
            form_with(
                &app,
                StatusCode::FORBIDDEN,
                Some("The address or the password is wrong."),
            )
            .await
        }
    }
}

/// Looking does not use the link up, since chat programs fetch every link that they see.
pub async fn invitation(State(app): State<Arc<App>>, Path(secret): Path<String>) -> Page {
    render(join_page(&app, &secret).await?)
}

pub async fn join(
    State(app): State<Arc<App>>,
    Path(secret): Path<String>,
    jar: CookieJar,
    Form(Credentials { password, .. }): Form<Credentials>,
) -> Page {
    let page = join_page(&app, &secret).await?;
    if !PASSWORD_LENGTHS.contains(&password.expose_secret().chars().count()) {
        let (least, most) = PASSWORD_LENGTHS.into_inner();
        let error = Some(format!(
            "The password must have {least} to {most} characters."
        ));
        return render_as(StatusCode::BAD_REQUEST, JoinPage { error, ..page });
    }
    let user = app
        .services
        .store
        .set_password(&secret, &app.gate.hash(password).await?)
        .await?;
    begin_session(&app, jar, user.ok_or_else(used_up)?).await
}

async fn join_page(app: &App, secret: &str) -> Result<JoinPage, Problem> {
    let user = app
        .services
        .store
        .holder(Credential::Invitation, secret)
        .await?
        .ok_or_else(used_up)?;
    Ok(JoinPage {
        email: user.email,
        has_oidc: app.services.settings.oidc.is_some(),
        error: None,
    })
}

fn used_up() -> Problem {
    Problem::new(
        StatusCode::NOT_FOUND,
        "not_found",
        "this link has been used or has expired; ask an admin for another",
    )
}

pub async fn sign_out(State(app): State<Arc<App>>, jar: CookieJar) -> Page {
    if let Some(session) = jar.get(SESSION_COOKIE) {
        app.services.store.end_session(session.value()).await?;
    }
    Ok((
        jar.remove(cookie(&app, SESSION_COOKIE, String::new())),
        Redirect::to("/sign-in"),
    )
        .into_response())
}

pub async fn begin_session(app: &App, jar: CookieJar, user: Uuid) -> Page {
    let secret = app
        .services
        .store
        .issue(user, Credential::Session, "")
        .await?;
    tracing::info!(%user, "signed in");
    Ok((
        jar.add(cookie(app, SESSION_COOKIE, secret)),
        Redirect::to("/"),
    )
        .into_response())
}

pub fn cookie(app: &App, name: &'static str, value: String) -> Cookie<'static> {
    let is_https = app.services.settings.public_url().starts_with("https:");
    Cookie::build((name, value))
        .path("/")
        .http_only(true)
        .same_site(SameSite::Lax)
        .secure(is_https)
        .build()
}
