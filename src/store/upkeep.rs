//! Forgetting what has expired, and moving what is encrypted to a new master key.

use std::time::Duration;

use uuid::Uuid;

use super::intake::event_purpose;
use super::{Store, Vault, trail};
use crate::evidence::audit::Event;

const EVENTS_PER_BATCH: i64 = 20;

impl Store {
    /// Drops expired credentials, and the unredacted events of runs that ended longer ago than `retention`.
    pub async fn expire(&self, retention: Duration) -> sqlx::Result<()> {
        sqlx::query(
            "WITH expired AS (DELETE FROM credentials WHERE expires_at < now())
             DELETE FROM events USING runs WHERE id = run_id AND finished_at < now() - make_interval(secs => $1)",
        )
        .bind(retention.as_secs_f64())
        .execute(&self.pool)
        .await
        .map(drop)
    }

    /// Encrypts anew what is under the previous key, and counts it. It can be cut short and run again. A value that
    /// changes meanwhile is left alone, since it is then under the current key.
    pub async fn rotate_key(&self, vault: &Vault) -> anyhow::Result<u64> {
        let current = vault.headers()[0];
        let renew = |installation, purpose: &str, stored: &[u8]| {
            vault.encrypt(
                installation,
                purpose,
                &vault.decrypt(installation, purpose, stored)?,
            )
        };
        let (mut count, mut last) = (0, Uuid::nil());
        loop {
            let events: Vec<(Uuid, Uuid, Vec<u8>)> = sqlx::query_as(
                "SELECT run_id, installation_id, encrypted FROM events JOIN runs ON id = run_id
                 WHERE run_id > $2 AND substr(encrypted, 1, length($1)) <> $1 ORDER BY run_id LIMIT $3",
            )
            .bind(current)
            .bind(last)
            .bind(EVENTS_PER_BATCH)
            .fetch_all(&self.pool)
            .await?;
            if events.is_empty() {
                break;
            }
            for (run, installation, stored) in events {
                let update = sqlx::query(
                    "UPDATE events SET encrypted = $3 WHERE run_id = $1 AND encrypted = $2",
                );
                let update = update.bind(run).bind(&stored).bind(renew(
                    installation,
                    &event_purpose(run),
                    &stored,
                )?);
                count += update.execute(&self.pool).await?.rows_affected();
                last = run;
            }
        }
        // Last, so that no process starts without the previous key while anything is still under it.
        let secrets: Vec<(Uuid, String, Vec<u8>)> = sqlx::query_as(
            "SELECT installation_id, purpose, encrypted FROM secrets WHERE substr(encrypted, 1, length($1)) <> $1",
        )
        .bind(current)
        .fetch_all(&self.pool)
        .await?;
        for (installation, purpose, stored) in secrets {
            let update = sqlx::query(
                "UPDATE secrets SET encrypted = $3 WHERE installation_id = $1 AND encrypted = $2",
            );
            let update = update.bind(installation).bind(&stored).bind(renew(
                installation,
                &purpose,
                &stored,
            )?);
            count += update.execute(&self.pool).await?.rows_affected();
        }
        let installations = self.installations(None).await?;
        let events: Vec<_> = installations
            .iter()
            .map(|it| (it.id, Event::MasterKeyRotated))
            .collect();
        trail::append(&self.pool, events).await?;
        Ok(count)
    }
}
