//! Installations and their secrets.

use anyhow::Context;
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};
use sqlx::types::Json;
use uuid::Uuid;

use super::{Store, trail};
use crate::config::settings::SettingError;
use crate::evidence::audit::{Actor, Event};
use crate::model::installation::{Installation, Revised, Secret};

/// So that no statement holds its locks for long.
const RUNS_PER_DELETE: i64 = 1000;

impl Store {
    /// Adds the installation, or replaces the revision that it was made from. Absent if another came between.
    pub async fn save_installation(
        &self,
        revised: Revised,
        by: Actor,
    ) -> anyhow::Result<Option<Installation>> {
        let Revised {
            installation,
            secrets,
        } = revised;
        let id = installation.id;
        let mut transaction = self.pool.begin().await?;
        let before: Option<Value> =
            sqlx::query_scalar("SELECT config FROM installations WHERE id = $1")
                .bind(id)
                .fetch_optional(&mut *transaction)
                .await?;
        let event = change_event(&before.unwrap_or_default(), &installation, &secrets, by);
        let statement = match installation.revision {
            0 => {
                "INSERT INTO installations (id, config, trusted_origins, revision) VALUES ($1, $2, $3, $4 + 1)"
            }
            _ => {
                "UPDATE installations SET config = $2, trusted_origins = $3, revision = $4 + 1 WHERE id = $1 AND revision = $4"
            }
        };
        let saved = sqlx::query(statement)
            .bind(id)
            .bind(Json(&installation.config))
            .bind(&installation.trusted_origins)
            .bind(installation.revision)
            .execute(&mut *transaction)
            .await?;
        if saved.rows_affected() == 0 {
            return Ok(None);
        }
        // A poll that has never run starts from now, and not from a time when the installation did not poll.
        sqlx::query(
            "INSERT INTO activity (installation_id) VALUES ($1) ON CONFLICT (installation_id) DO UPDATE
             SET poll_due_at = now(), polled_until = CASE WHEN activity.polled_at IS NULL THEN now() ELSE activity.polled_until END",
        )
        .bind(id)
        .execute(&mut *transaction)
        .await?;
        for (secret, value) in secrets {
            let encrypted = value.map(|value| {
                self.vault
                    .encrypt(id, secret.name(), value.expose_secret().as_bytes())
            });
            let query = match encrypted.transpose()? {
                Some(encrypted) => sqlx::query(
                    "INSERT INTO secrets (encrypted, installation_id, purpose) VALUES ($1, $2, $3)
                     ON CONFLICT (installation_id, purpose) DO UPDATE SET encrypted = $1",
                )
                .bind(encrypted),
                None => {
                    sqlx::query("DELETE FROM secrets WHERE installation_id = $1 AND purpose = $2")
                }
            };
            query
                .bind(id)
                .bind(secret)
                .execute(&mut *transaction)
                .await?;
        }
        trail::append(&mut *transaction, [(id, event)]).await?;
        transaction.commit().await?;
        Ok(Some(Installation {
            revision: installation.revision + 1,
            ..installation
        }))
    }

    /// By name; all of them without `only`.
    pub async fn installations(&self, only: Option<&[Uuid]>) -> sqlx::Result<Vec<Installation>> {
        sqlx::query_as(
            "SELECT id, config, trusted_origins, revision,
                 ARRAY(SELECT purpose FROM secrets WHERE installation_id = id ORDER BY purpose) AS secrets
             FROM installations WHERE $1::uuid[] IS NULL OR id = ANY($1) ORDER BY config ->> 'name', id",
        )
        .bind(only)
        .fetch_all(&self.pool)
        .await
    }

    pub async fn installation(&self, id: Uuid) -> sqlx::Result<Option<Installation>> {
        Ok(self.installations(Some(&[id])).await?.pop())
    }

    /// Only as of the installation's revision, so that a secret never goes to an address that it was not entered for.
    pub async fn secret(
        &self,
        installation: &Installation,
        secret: Secret,
    ) -> anyhow::Result<SecretString> {
        let stored: Option<Vec<u8>> = sqlx::query_scalar(
            "SELECT encrypted FROM secrets JOIN installations ON id = installation_id
             WHERE id = $1 AND revision = $2 AND purpose = $3",
        )
        .bind(installation.id)
        .bind(installation.revision)
        .bind(secret)
        .fetch_optional(&self.pool)
        .await?;
        let plain = self.vault.decrypt(
            installation.id,
            secret.name(),
            &stored.context("the installation has just changed")?,
        )?;
        Ok(str::from_utf8(&plain)
            .context("a stored secret is not text")?
            .into())
    }

    /// With all but its audit trail. The secrets go first, so that nothing new comes in meanwhile.
    pub async fn delete_installation(&self, id: Uuid, by: Actor) -> sqlx::Result<()> {
        self.record(id, Event::InstallationDeleted { by }).await?;
        sqlx::query(
            "WITH gone AS (DELETE FROM secrets WHERE installation_id = $1)
             UPDATE installations SET revision = revision + 1 WHERE id = $1",
        )
        .bind(id)
        .execute(&self.pool)
        .await?;
        let some_runs = "WITH gone AS (
                 DELETE FROM runs WHERE id IN (SELECT id FROM runs WHERE installation_id = $1 LIMIT $2) RETURNING case_id
             ), their_cases AS (DELETE FROM cases WHERE id IN (TABLE gone))
             SELECT FROM gone";
        while sqlx::query(some_runs)
            .bind(id)
            .bind(RUNS_PER_DELETE)
            .execute(&self.pool)
            .await?
            .rows_affected()
            > 0
        {}
        sqlx::query(
            "WITH gone AS (DELETE FROM installations WHERE id = $1)
             UPDATE users SET installations = array_remove(installations, $1) WHERE $1 = ANY(installations)",
        )
        .bind(id)
        .execute(&self.pool)
        .await
        .map(drop)
    }

    /// Fails if this database's secrets are under a key that the vault lacks.
    pub async fn check_key(&self) -> anyhow::Result<()> {
        let foreign: bool = sqlx::query_scalar(
            "SELECT EXISTS (
                 SELECT FROM (SELECT encrypted FROM secrets UNION ALL SELECT encrypted FROM keys) AS _
                 WHERE substr(encrypted, 1, length(($1::bytea[])[1])) <> ALL($1)
             )",
        )
        .bind(self.vault.headers())
        .fetch_one(&self.pool)
        .await?;
        anyhow::ensure!(
            !foreign,
            SettingError::new(
                "this database's secrets are encrypted under another master key",
                "set CRASHCASE_MASTER_KEY to that key; it is in master.key in the first machine's data folder",
            )
        );
        Ok(())
    }
}

fn change_event(
    before: &Value,
    after: &Installation,
    secrets: &[(Secret, Option<SecretString>)],
    by: Actor,
) -> Event {
    let config = json!(after.config);
    let changed = config
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(name, value)| before[name] != **value);
    let named = |is_stored: bool| {
        let given = secrets
            .iter()
            .filter(|(_, value)| value.is_some() == is_stored);
        given.map(|(secret, _)| secret.name().to_owned()).collect()
    };
    Event::SettingsChanged {
        by,
        revision: after.revision + 1,
        settings: changed.map(|(name, _)| name.clone()).collect(),
        secrets_stored: named(true),
        secrets_removed: named(false),
    }
}
