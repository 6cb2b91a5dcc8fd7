//! Erasing what is kept of production's values. The run stays, with its status and its pull request's address.

use serde::Serialize;
use sqlx::PgConnection;
use sqlx::types::Json;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Reason, Store, trail};
use crate::evidence::audit::{Actor, Event};
use crate::support::digest::sha256;

#[derive(Debug, Clone)]
pub struct Erasure {
    pub installation: Uuid,
    pub run: Option<Uuid>,
    /// The tracker's id or its short id.
    pub issue: Option<String>,
    /// Also the verdicts that were written without production's values.
    pub all_verdicts: bool,
    pub by: Actor,
}

#[derive(Debug, Default, Serialize, ToSchema)]
pub struct Erased {
    /// How many runs were named.
    pub runs: u64,
    /// How many of those still had something to erase.
    pub erased: u64,
}

impl Store {
    /// A transaction for each run, so it can be cut short and asked for again.
    pub async fn erase(&self, erasure: &Erasure) -> anyhow::Result<Erased> {
        let runs: Vec<(Uuid, bool)> = sqlx::query_as(
            "SELECT id, verdicts_with_values > 0
                 OR EXISTS (SELECT FROM events WHERE run_id = runs.id)
                 OR EXISTS (SELECT FROM advice WHERE run_id = runs.id)
                 OR EXISTS (SELECT FROM withheld_reasons WHERE run_id = runs.id)
                 OR $4 AND EXISTS (SELECT FROM run_files WHERE run_id = runs.id)
             FROM runs WHERE installation_id = $1 AND ($2::uuid IS NULL OR id = $2) AND ($3::text IS NULL OR issue = $3
                 OR issue IN (SELECT issue FROM runs WHERE installation_id = $1 AND lower(short_id) = lower($3)))
             ORDER BY id",
        )
        .bind(erasure.installation)
        .bind(erasure.run)
        .bind(erasure.issue.as_ref().map(|issue| issue.replace('\0', " ")))
        .bind(erasure.all_verdicts)
        .fetch_all(&self.pool)
        .await?;
        let mut count = Erased {
            runs: runs.len() as u64,
            erased: 0,
        };
        for (run, _) in runs.into_iter().filter(|(_, is_due)| *is_due) {
            self.erase_run(run, erasure).await?;
            count.erased += 1;
        }
        Ok(count)
    }

    async fn erase_run(&self, run: Uuid, erasure: &Erasure) -> anyhow::Result<()> {
        let erased = Reason::new(
            "erased",
            "what was stored of the crash has been erased",
            "nothing, or retry the run",
        );
        let mut transaction = self.begin().await?;
        // Jobs before the run, which is the order in which a worker that ends one locks them.
        sqlx::query("SELECT FROM jobs WHERE run_id = $1 FOR UPDATE")
            .bind(run)
            .execute(&mut *transaction)
            .await?;
        let (last, is_latest): (i32, bool) = sqlx::query_as(
            "SELECT last, last = verdicts AND last > 0
             FROM runs, LATERAL (SELECT CASE WHEN $2 THEN verdicts ELSE verdicts_with_values END) AS _ (last)
             WHERE id = $1 FOR NO KEY UPDATE OF runs",
        )
        .bind(run)
        .bind(erasure.all_verdicts)
        .fetch_one(&mut *transaction)
        .await?;
        sqlx::query(
            "WITH event AS (DELETE FROM events WHERE run_id = $1),
                 advice AS (DELETE FROM advice WHERE run_id = $1),
                 reason AS (DELETE FROM withheld_reasons WHERE run_id = $1),
                 proposal AS (DELETE FROM proposals WHERE run_id = $1 AND verdict <= $2),
                 push AS (DELETE FROM pushes WHERE run_id = $1 AND verdict <= $2 AND status IN ('queued', 'failed'))
             UPDATE runs SET verdicts_with_values = 0, reason = CASE
                 WHEN reason ? 'is_withheld' OR $4 AND status = 'refused' THEN $3 || jsonb_build_object('code', reason -> 'code')
                 ELSE reason END
             WHERE id = $1",
        )
        .bind(run)
        .bind(last)
        .bind(Json(&erased))
        .bind(is_latest)
        .execute(&mut *transaction)
        .await?;
        // After the proposals, whose lock keeps a new check out.
        let files: Vec<(String, Vec<u8>)> = sqlx::query_as(
            "WITH checked AS (UPDATE checks SET content = NULL WHERE run_id = $1 AND $2 > 0)
             DELETE FROM run_files WHERE run_id = $1 AND verdict <= $2 RETURNING name, content",
        )
        .bind(run)
        .bind(last)
        .fetch_all(&mut *transaction)
        .await?;
        if is_latest {
            abandon_work(&mut transaction, run, &erased).await?;
        }
        let sealed = files
            .iter()
            .filter(|(name, _)| name == "evidence.json" || name.starts_with("fix-"));
        // A file that no longer decrypts must not stand in the way.
        let opened = sealed.filter_map(|(_, stored)| self.vault.decrypt_record(run, stored).ok());
        let event = Event::ValuesErased {
            by: erasure.by,
            run,
            evidence_sha256: opened.map(sha256).collect(),
        };
        trail::append(&mut *transaction, [(erasure.installation, event)]).await?;
        Ok(transaction.commit().await?)
    }
}

/// Ends all that needed the latest verdict. A new search goes on, since it needs none.
async fn abandon_work(
    connection: &mut PgConnection,
    run: Uuid,
    reason: &Reason,
) -> sqlx::Result<()> {
    sqlx::query(
        "WITH job AS (DELETE FROM jobs WHERE run_id = $1 AND kind <> 'reproduce' RETURNING kind),
             notice AS (UPDATE notices SET status = 'failed', reason = $2 WHERE run_id = $1 AND status IN ('queued', 'sending')),
             followed AS (UPDATE pull_requests SET due_at = NULL WHERE run_id = $1),
             publishing (is_cut) AS (SELECT EXISTS (SELECT FROM job WHERE kind = 'publish'))
         UPDATE runs SET unpublished = false, status = CASE WHEN is_cut THEN 'failed' ELSE status END,
             reason = CASE WHEN is_cut THEN $2 ELSE reason END, finished_at = CASE WHEN is_cut THEN now() ELSE finished_at END
         FROM publishing WHERE id = $1",
    )
    .bind(run)
    .bind(Json(reason))
    .execute(connection)
    .await
    .map(drop)
}
