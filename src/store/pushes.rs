//! Which evidence has yet to go to Drata and Vanta. A row stays for ever, so that nothing goes twice.

use sqlx::PgConnection;
use uuid::Uuid;

use super::{Job, Store, trail};
use crate::evidence::audit::Event;
use crate::support::digest::sha256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum PushStatus {
    Queued,
    Sending,
    Sent,
    /// Tried again with the run's next evidence, or when the run is retried.
    Failed,
    /// It may have arrived, and there is no way to look.
    Unconfirmed,
}

#[derive(Debug, sqlx::FromRow)]
pub struct Push {
    verdict: i32,
    pub name: String,
    pub content: Vec<u8>,
    pub status: PushStatus,
}

impl Store {
    /// Makes a notice and its job for each run that has evidence waiting, once its last such job has ended.
    pub async fn queue_pushes(&self) -> sqlx::Result<()> {
        sqlx::query(
            "WITH notice AS (
                 INSERT INTO notices (run_id, outlet)
                 SELECT DISTINCT run_id, outlet FROM pushes
                 WHERE status = 'queued' AND NOT EXISTS (SELECT FROM jobs WHERE jobs.run_id = pushes.run_id AND kind = outlet)
                 ORDER BY run_id, outlet LIMIT 100
                 ON CONFLICT (run_id, outlet) DO UPDATE SET status = 'queued', reason = NULL
                 WHERE notices.status IN ('sent', 'failed') RETURNING run_id, outlet
             )
             INSERT INTO jobs (run_id, installation_id, kind, lane)
             SELECT id, installation_id, outlet, 2 FROM notice JOIN runs ON id = run_id ON CONFLICT DO NOTHING",
        )
        .execute(&self.pool)
        .await
        .map(drop)
    }

    /// Those of the job's run and outlet that are not settled.
    pub async fn pushes(&self, job: &Job) -> anyhow::Result<Vec<Push>> {
        let mut pushes: Vec<Push> = sqlx::query_as(
            "SELECT verdict, name, content, status FROM pushes JOIN run_files USING (run_id, verdict, name)
             WHERE run_id = $1 AND outlet = $2 AND status IN ('queued', 'sending', 'failed') ORDER BY verdict, name",
        )
        .bind(job.subject)
        .bind(job.kind).fetch_all(&self.pool).await?;
        for push in &mut pushes {
            push.content = self.vault.decrypt_record(job.subject, &push.content)?;
        }
        Ok(pushes)
    }

    /// False if another worker has moved it on since it was read.
    pub async fn mark_push(
        &self,
        job: &Job,
        push: &mut Push,
        status: PushStatus,
    ) -> sqlx::Result<bool> {
        let mut transaction = self.begin().await?;
        let marked = sqlx::query(
            "UPDATE pushes SET status = $6 WHERE run_id = $1 AND outlet = $2 AND verdict = $3 AND name = $4 AND status = $5",
        );
        let marked = marked
            .bind(job.subject)
            .bind(job.kind)
            .bind(push.verdict)
            .bind(&push.name)
            .bind(push.status);
        let is_marked = marked
            .bind(status)
            .execute(&mut *transaction)
            .await?
            .rows_affected()
            == 1;
        if is_marked && status == PushStatus::Sent {
            let (run, outlet) = (job.subject, job.kind.name().to_owned());
            let event = Event::EvidencePushed {
                run,
                outlet,
                evidence_sha256: sha256(&push.content),
            };
            trail::append(&mut *transaction, [(job.installation_id, event)]).await?;
        }
        transaction.commit().await?;
        push.status = status;
        Ok(is_marked)
    }
}

/// For each outlet that the installation has now. Trials and dry runs go nowhere.
pub(super) async fn add(
    connection: &mut PgConnection,
    run: Uuid,
    verdict: i32,
    name: &str,
) -> sqlx::Result<()> {
    sqlx::query(
        "INSERT INTO pushes (run_id, verdict, name, outlet)
         SELECT $1, $2, $3, outlet FROM runs JOIN secrets USING (installation_id)
         JOIN (VALUES ('drata_api_key', 'drata'), ('vanta_client_secret', 'vanta')) AS _ (purpose, outlet) USING (purpose)
         JOIN installations ON installations.id = runs.installation_id
         JOIN cases ON cases.id = case_id
         WHERE runs.id = $1 AND NOT is_held AND config -> 'dry_run' IS DISTINCT FROM 'true' ON CONFLICT DO NOTHING",
    )
    .bind(run)
    .bind(verdict)
    .bind(name)
    .execute(connection)
    .await
    .map(drop)
}
