//! The pages for users and for one's own API tokens.

use askama::Template;
use axum::Form;
use axum::extract::Path;
use serde::Deserialize;
use uuid::Uuid;

use super::{Page, Shell, redirect, render, shell, when};
use crate::model::installation::Installation;
use crate::model::role::Role;
use crate::server::Problem;
use crate::server::access::{Access, Grant, Invitation};
use crate::store::{Token, User};

#[derive(Template)]
#[template(path = "users.html")]
struct UsersPage {
    shell: Shell,
    users: Vec<User>,
    installations: Vec<Installation>,
    invitation: Option<Invitation>,
}

#[derive(Template)]
#[template(path = "tokens.html")]
struct TokensPage {
    shell: Shell,
    tokens: Vec<Token>,
    fresh: Option<String>,
}

#[derive(Deserialize)]
pub struct NewToken {
    name: String,
}

impl UsersPage {
    fn reach(&self, user: &User) -> String {
        if user.installations.is_none() {
            return "All installations".into();
        }
        let own = self
            .installations
            .iter()
            .filter(|installation| user.sees(installation.id));
        own.map(|installation| installation.config.name.as_str())
            .collect::<Vec<_>>()
            .join(", ")
    }
}

pub async fn users(access: Access) -> Page {
    users_page(&access, None).await
}

async fn users_page(access: &Access, invitation: Option<Invitation>) -> Page {
    let (users, installations) = (access.users().await?, access.installations().await?);
    render(UsersPage {
        shell: shell(access, "users"),
        users,
        installations,
        invitation,
    })
}

pub async fn add_user(access: Access, Form(fields): Form<Vec<(String, String)>>) -> Page {
    access.require_admin_of_all()?;
    let values = |name: &'static str| {
        fields
            .iter()
            .filter(move |(key, _)| key == name)
            .map(|(_, value)| value.as_str())
    };
    let chosen: Vec<Uuid> = values("installation")
        .filter_map(|id| id.parse().ok())
        .collect();
    let sees_all = values("installation").any(|value| value == "all");
    if chosen.is_empty() && !sees_all {
        return Err(Problem::invalid("choose at least one installation"));
    }
    let grant = Grant {
        email: values("email").next().unwrap_or_default().to_owned(),
        role: if values("role").next() == Some("admin") {
            Role::Admin
        } else {
            Role::Viewer
        },
        installations: (!sees_all).then_some(chosen),
    };
    users_page(&access, Some(access.grant(grant).await?)).await
}

pub async fn remove_user(access: Access, Path(id): Path<Uuid>) -> Page {
    access.remove_user(id).await?;
    redirect("/users")
}

pub async fn tokens(access: Access) -> Page {
    render(TokensPage {
        shell: shell(&access, "tokens"),
        tokens: access.tokens().await?,
        fresh: None,
    })
}

pub async fn add_token(access: Access, Form(new): Form<NewToken>) -> Page {
    let fresh = Some(access.add_token(&new.name).await?);
    render(TokensPage {
        shell: shell(&access, "tokens"),
        tokens: access.tokens().await?,
        fresh,
    })
}

pub async fn revoke_token(access: Access, Path(id): Path<Uuid>) -> Page {
    access.revoke_token(id).await?;
    redirect("/tokens")
}
