//! The audit trails. An entry is written in the transaction of what it records, as that transaction's last step.

use sqlx::PgExecutor;
use uuid::Uuid;

use super::Store;
use crate::evidence::audit::Event;
use crate::evidence::{Checkpoint, Signer};

impl Store {
    /// For what has no transaction of its own, such as a call to a model.
    pub async fn record(&self, installation: Uuid, event: Event) -> sqlx::Result<()> {
        append(&self.pool, [(installation, event)]).await
    }

    /// Where each trail ends, those of deleted installations too.
    pub async fn trail_ends(&self, only: Option<Uuid>) -> sqlx::Result<Vec<Checkpoint>> {
        sqlx::query_as("SELECT id AS trail, length, sha256 FROM trails WHERE $1::uuid IS NULL OR id = $1 ORDER BY id")
            .bind(only)
            .fetch_all(&self.pool)
            .await
    }

    pub async fn trail_lines(&self, trail: Uuid) -> sqlx::Result<Vec<String>> {
        let lines =
            sqlx::query_scalar("SELECT line FROM trail_entries WHERE trail = $1 ORDER BY sequence");
        lines.bind(trail).fetch_all(&self.pool).await
    }

    /// The signed ones, oldest first.
    pub async fn checkpoints(&self, only: Option<Uuid>) -> sqlx::Result<Vec<String>> {
        sqlx::query_scalar(
            "SELECT envelope FROM trail_checkpoints WHERE $1::uuid IS NULL OR trail = $1 ORDER BY length",
        )
        .bind(only)
        .fetch_all(&self.pool)
        .await
    }

    /// Signs the end of each trail that has grown since its last checkpoint.
    pub async fn sign_checkpoints(&self, signer: &Signer) -> sqlx::Result<()> {
        let unsigned: Vec<Checkpoint> = sqlx::query_as(
            "SELECT id AS trail, length, sha256 FROM trails
             WHERE NOT EXISTS (SELECT FROM trail_checkpoints WHERE trail = id AND length >= trails.length)",
        )
        .fetch_all(&self.pool)
        .await?;
        for end in unsigned {
            let insert = sqlx::query(
                "INSERT INTO trail_checkpoints VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
            );
            insert
                .bind(end.trail)
                .bind(end.length)
                .bind(end.seal(signer))
                .execute(&self.pool)
                .await?;
        }
        Ok(())
    }
}

/// Each event with its installation.
pub(super) async fn append(
    executor: impl PgExecutor<'_>,
    events: impl IntoIterator<Item = (Uuid, Event)>,
) -> sqlx::Result<()> {
    let mut events: Vec<_> = events
        .into_iter()
        .map(|(trail, event)| (trail, event.to_json()))
        .collect();
    // In a fixed order, so that two transactions cannot wait for each other.
    events.sort_by_key(|(trail, _)| *trail);
    let (trails, events): (Vec<_>, Vec<_>) = events.into_iter().unzip();
    sqlx::query("SELECT append_to_trail(trail, event) FROM unnest($1::uuid[], $2::text[]) AS _ (trail, event)")
        .bind(trails)
        .bind(events)
        .execute(executor)
        .await
        .map(drop)
}
