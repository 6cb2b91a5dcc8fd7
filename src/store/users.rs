//! The people who may use the dashboard and the API, and what they prove it with.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::Serialize;
use sqlx::PgConnection;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Store, trail};
use crate::config::settings::random_key;
use crate::evidence::audit::{Actor, Event};
use crate::model::role::Role;
use crate::support::digest::sha256;

const DAY: Duration = Duration::from_secs(24 * 3600);
const LONGEST_EMAIL: usize = 254;

#[derive(Debug, Clone, Serialize, ToSchema, sqlx::FromRow)]
pub struct User {
    pub id: Uuid,
    pub email: String,
    pub role: Role,
    /// Null for all of them, present and future.
    pub installations: Option<Vec<Uuid>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum Credential {
    /// In a link that sets a password, once.
    Invitation,
    Session,
    /// For the API.
    Token,
}

#[derive(Debug, Clone, sqlx::FromRow)]
pub struct Token {
    pub id: Uuid,
    pub name: String,
    pub expires_at: DateTime<Utc>,
}

impl Credential {
    pub fn lifetime(self) -> Duration {
        match self {
            Self::Invitation => 3 * DAY,
            Self::Session => 7 * DAY,
            Self::Token => 365 * DAY,
        }
    }
}

impl User {
    /// As it is stored.
    pub fn check_email(text: &str) -> Result<String, &'static str> {
        let is_plain = text
            .trim()
            .chars()
            .all(|character| !character.is_control() && !character.is_whitespace());
        let has_parts = text
            .trim()
            .split_once('@')
            .is_some_and(|(name, host)| !name.is_empty() && !host.is_empty());
        let fits = is_plain && has_parts && text.len() <= LONGEST_EMAIL;
        fits.then(|| text.trim().to_ascii_lowercase())
            .ok_or("is not an e-mail address")
    }

    pub fn sees(&self, installation: Uuid) -> bool {
        self.installations
            .as_ref()
            .is_none_or(|own| own.contains(&installation))
    }

    pub fn is_admin(&self) -> bool {
        self.role == Role::Admin
    }

    /// Only these add installations and users.
    pub fn is_admin_of_all(&self) -> bool {
        self.is_admin() && self.installations.is_none()
    }
}

impl Store {
    /// Adds the user, or sets the access of the one who has that address.
    pub async fn save_user(
        &self,
        email: &str,
        role: Role,
        installations: Option<&[Uuid]>,
        by: Actor,
    ) -> sqlx::Result<User> {
        let mut transaction = self.pool.begin().await?;
        let known = sqlx::query_scalar("SELECT id FROM users WHERE email = $1").bind(email);
        let id = known
            .fetch_optional(&mut *transaction)
            .await?
            .unwrap_or_else(Uuid::now_v7);
        let before = seen_by(&mut transaction, id).await?;
        let user: User = sqlx::query_as(
            "INSERT INTO users (id, email, role, installations) VALUES ($1, $2, $3, $4)
             ON CONFLICT (email) DO UPDATE SET role = $3, installations = $4 RETURNING *",
        )
        .bind(id)
        .bind(email)
        .bind(role)
        .bind(installations)
        .fetch_one(&mut *transaction)
        .await?;
        let (granted, withdrawn) = (
            Event::AccessGranted {
                by,
                user: user.id,
                role,
            },
            Event::AccessWithdrawn { by, user: user.id },
        );
        let mut events = in_each(seen_by(&mut transaction, user.id).await?, &granted);
        events.extend(
            in_each(before, &withdrawn)
                .into_iter()
                .filter(|(installation, _)| !user.sees(*installation)),
        );
        trail::append(&mut *transaction, events).await?;
        transaction.commit().await.map(|()| user)
    }

    pub async fn users(&self) -> sqlx::Result<Vec<User>> {
        sqlx::query_as("SELECT * FROM users ORDER BY email")
            .fetch_all(&self.pool)
            .await
    }

    pub async fn delete_user(&self, id: Uuid, by: Actor) -> sqlx::Result<bool> {
        let mut transaction = self.pool.begin().await?;
        let events = in_each(
            seen_by(&mut transaction, id).await?,
            &Event::AccessWithdrawn { by, user: id },
        );
        let deleted = sqlx::query("DELETE FROM users WHERE id = $1")
            .bind(id)
            .execute(&mut *transaction)
            .await?;
        trail::append(&mut *transaction, events).await?;
        transaction
            .commit()
            .await
            .map(|()| deleted.rows_affected() == 1)
    }

    pub async fn password_hash(&self, email: &str) -> sqlx::Result<Option<(Uuid, String)>> {
        sqlx::query_as(
            "SELECT id, password_hash FROM users WHERE email = $1 AND password_hash IS NOT NULL",
        )
        .bind(email)
        .fetch_optional(&self.pool)
        .await
    }

    /// Uses the invitation up, and ends the user's sessions and other invitations. Absent if it is not valid.
    pub async fn set_password(&self, invitation: &str, hash: &str) -> sqlx::Result<Option<Uuid>> {
        sqlx::query_scalar(
            "WITH used AS (
                 DELETE FROM credentials WHERE sha256 = $1 AND kind = 'invitation' AND expires_at > now() RETURNING user_id
             ), ended AS (
                 DELETE FROM credentials WHERE user_id IN (TABLE used) AND kind <> 'token' AND sha256 <> $1
             )
             UPDATE users SET password_hash = $2 WHERE id IN (TABLE used) RETURNING id",
        )
        .bind(sha256(invitation))
        .bind(hash)
        .fetch_optional(&self.pool)
        .await
    }

    /// The address counts only the first time, since a provider may later give it to someone else.
    pub async fn user_by_oidc(
        &self,
        identity: &str,
        verified_email: Option<&str>,
    ) -> sqlx::Result<Option<Uuid>> {
        sqlx::query_scalar(
            "UPDATE users SET oidc_identity = $1 WHERE id = (
                 SELECT id FROM users WHERE oidc_identity = $1 OR oidc_identity IS NULL AND email = $2
                 ORDER BY oidc_identity NULLS LAST LIMIT 1
             ) RETURNING id",
        )
        .bind(identity)
        .bind(verified_email)
        .fetch_optional(&self.pool)
        .await
    }

    /// Returns the secret, which is not kept.
    pub async fn issue(&self, user: Uuid, kind: Credential, name: &str) -> anyhow::Result<String> {
        let secret = format!("crashcase_{}", hex::encode(*random_key()?));
        let mut transaction = self.pool.begin().await?;
        sqlx::query(
            "INSERT INTO credentials (id, sha256, user_id, kind, name, expires_at) VALUES ($1, $2, $3, $4, $5, now() + $6)",
        )
        .bind(Uuid::now_v7())
        .bind(sha256(&secret))
        .bind(user)
        .bind(kind)
        .bind(name)
        .bind(kind.lifetime())
        .execute(&mut *transaction)
        .await?;
        let event = match kind {
            Credential::Invitation => None,
            Credential::Session => Some(Event::SignedIn { user }),
            Credential::Token => Some(Event::TokenIssued { user }),
        };
        if let Some(event) = event {
            let events = in_each(seen_by(&mut transaction, user).await?, &event);
            trail::append(&mut *transaction, events).await?;
        }
        transaction.commit().await?;
        Ok(secret)
    }

    pub async fn holder(&self, kind: Credential, secret: &str) -> sqlx::Result<Option<User>> {
        sqlx::query_as(
            "SELECT users.* FROM credentials JOIN users ON users.id = user_id
             WHERE sha256 = $1 AND kind = $2 AND expires_at > now()",
        )
        .bind(sha256(secret))
        .bind(kind)
        .fetch_optional(&self.pool)
        .await
    }

    pub async fn end_session(&self, secret: &str) -> sqlx::Result<()> {
        let delete = sqlx::query("DELETE FROM credentials WHERE sha256 = $1 AND kind = 'session'");
        delete
            .bind(sha256(secret))
            .execute(&self.pool)
            .await
            .map(drop)
    }

    pub async fn tokens(&self, user: Uuid) -> sqlx::Result<Vec<Token>> {
        sqlx::query_as("SELECT id, name, expires_at FROM credentials WHERE user_id = $1 AND kind = 'token' ORDER BY id")
            .bind(user)
            .fetch_all(&self.pool)
            .await
    }

    pub async fn revoke_token(&self, user: Uuid, id: Uuid) -> sqlx::Result<bool> {
        let delete = sqlx::query(
            "DELETE FROM credentials WHERE user_id = $1 AND id = $2 AND kind = 'token'",
        );
        Ok(delete
            .bind(user)
            .bind(id)
            .execute(&self.pool)
            .await?
            .rows_affected()
            == 1)
    }
}

/// The installations in whose trails a user's doings belong.
async fn seen_by(connection: &mut PgConnection, user: Uuid) -> sqlx::Result<Vec<Uuid>> {
    sqlx::query_scalar(
        "SELECT seen.id FROM installations AS seen, users
         WHERE users.id = $1 AND (users.installations IS NULL OR seen.id = ANY(users.installations))",
    )
    .bind(user)
    .fetch_all(connection)
    .await
}

fn in_each(installations: Vec<Uuid>, event: &Event) -> Vec<(Uuid, Event)> {
    installations
        .into_iter()
        .map(|installation| (installation, event.clone()))
        .collect()
}
