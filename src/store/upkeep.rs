//! Forgetting what has expired, and bringing all that is to be encrypted under the current master key.

use std::time::Duration;

use sqlx::AssertSqlSafe;
use uuid::Uuid;

use super::intake::event_purpose;
use super::{Store, keys, trail};
use crate::evidence::audit::Event;

const ROWS_PER_BATCH: i64 = 20;
/// The tables whose `content` is one of a run's encrypted records.
const RECORDS: [&str; 5] = [
    "run_files",
    "proposals",
    "checks",
    "advice",
    "withheld_reasons",
];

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

    /// Encrypts the records that an earlier release left in the clear. It can be cut short and run again.
    pub async fn encrypt_clear_records(&self) -> anyhow::Result<()> {
        self.renew_records(&self.vault.headers()[0][..1])
            .await
            .map(drop)
    }

    /// Encrypts anew what is under the previous key, and counts it. It can be cut short and run again. A value that
    /// changes meanwhile is left alone, since it is then under the current key.
    pub async fn rotate_key(&self) -> anyhow::Result<u64> {
        let current = self.vault.headers()[0];
        let mut count = self.renew_events(current).await? + self.renew_records(current).await?;
        // Last, so that no process starts without the previous key while anything is still under it.
        count += self.renew_keys_and_secrets(current).await?;
        let installations = self.installations(None).await?;
        let events: Vec<_> = installations
            .iter()
            .map(|it| (it.id, Event::MasterKeyRotated))
            .collect();
        trail::append(&self.pool, events).await?;
        Ok(count)
    }

    async fn renew_events(&self, current: &[u8]) -> anyhow::Result<u64> {
        let (mut count, mut last) = (0, Uuid::nil());
        loop {
            let events: Vec<(Uuid, Uuid, Vec<u8>)> = sqlx::query_as(
                "SELECT run_id, installation_id, encrypted FROM events JOIN runs ON id = run_id
                 WHERE run_id > $2 AND substr(encrypted, 1, length($1)) <> $1 ORDER BY run_id LIMIT $3",
            )
            .bind(current)
            .bind(last)
            .bind(ROWS_PER_BATCH)
            .fetch_all(&self.pool)
            .await?;
            if events.is_empty() {
                return Ok(count);
            }
            for (run, installation, stored) in events {
                let renewed = self
                    .vault
                    .renew(installation, &event_purpose(run), &stored)?;
                let update = sqlx::query(
                    "UPDATE events SET encrypted = $3 WHERE run_id = $1 AND encrypted = $2",
                );
                let update = update.bind(run).bind(stored).bind(renewed);
                count += update.execute(&self.pool).await?.rows_affected();
                last = run;
            }
        }
    }

    /// Encrypts each record that does not begin with `start`.
    async fn renew_records(&self, start: &[u8]) -> anyhow::Result<u64> {
        // Written out, or Postgres could not tell that the indexes of clear records apply.
        let is_due = format!(
            "substr(content, 1, {}) <> '\\x{}'",
            start.len(),
            hex::encode(start)
        );
        let mut count = 0;
        for table in RECORDS {
            let select = format!(
                "SELECT run_id, content FROM {table} WHERE run_id >= $1 AND {is_due} ORDER BY run_id LIMIT $2"
            );
            let update =
                format!("UPDATE {table} SET content = $3 WHERE run_id = $1 AND content = $2");
            let mut last = Uuid::nil();
            loop {
                let records: Vec<(Uuid, Vec<u8>)> = sqlx::query_as(AssertSqlSafe(select.as_str()))
                    .bind(last)
                    .bind(ROWS_PER_BATCH)
                    .fetch_all(&self.pool)
                    .await?;
                if records.is_empty() {
                    break;
                }
                for (run, stored) in records {
                    let plain = self.vault.decrypt_record(run, &stored)?;
                    let update = sqlx::query(AssertSqlSafe(update.as_str()))
                        .bind(run)
                        .bind(stored);
                    let update = update.bind(self.vault.encrypt_record(run, &plain)?);
                    count += update.execute(&self.pool).await?.rows_affected();
                    last = run;
                }
            }
        }
        Ok(count)
    }

    async fn renew_keys_and_secrets(&self, current: &[u8]) -> anyhow::Result<u64> {
        let rows: Vec<(Uuid, String, Vec<u8>)> = sqlx::query_as(
            "SELECT * FROM (
                 SELECT $2, purpose, encrypted FROM keys UNION ALL SELECT installation_id, purpose, encrypted FROM secrets
             ) AS _ WHERE substr(encrypted, 1, length($1)) <> $1",
        )
        .bind(current)
        .bind(keys::OWNER)
        .fetch_all(&self.pool)
        .await?;
        let mut count = 0;
        for (owner, purpose, stored) in rows {
            let update = sqlx::query(match owner {
                keys::OWNER => {
                    "UPDATE keys SET encrypted = $3 WHERE purpose = $1 AND encrypted = $2"
                }
                _ => "UPDATE secrets SET encrypted = $3 WHERE purpose = $1 AND encrypted = $2",
            });
            let renewed = self.vault.renew(owner, &purpose, &stored)?;
            let update = update.bind(purpose).bind(stored).bind(renewed);
            count += update.execute(&self.pool).await?.rows_affected();
        }
        Ok(count)
    }
}
