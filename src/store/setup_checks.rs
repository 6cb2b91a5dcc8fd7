//! Whether each of an installation's repositories works in the sandbox. Only a worker has Docker, so it is a job.

use chrono::{DateTime, Utc};
use serde::Serialize;
use sqlx::types::Json;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Job, Store};
use crate::model::installation::Installation;
use crate::model::setup_check::Check;

/// What `scan --check` last found on a worker.
#[derive(Debug, Clone, Serialize, ToSchema, sqlx::FromRow)]
pub struct RepositoryCheck {
    pub repository: String,
    /// A new check waits for a worker.
    pub is_queued: bool,
    pub is_running: bool,
    pub checked_at: Option<DateTime<Utc>>,
    pub commit: Option<String>,
    /// One for each project.
    #[sqlx(json)]
    pub findings: Vec<Check>,
}

impl Store {
    /// A check that is already queued or running stands for the new one.
    pub async fn request_setup_checks(&self, installation: &Installation) -> sqlx::Result<()> {
        let repositories = installation.config.repositories();
        let ids: Vec<_> = repositories.iter().map(|_| Uuid::now_v7()).collect();
        let request = sqlx::query(
            "WITH asked AS (
                 INSERT INTO setup_checks (id, installation_id, repository)
                 SELECT id, $1, repository FROM unnest($2::uuid[], $3::text[]) AS _ (id, repository)
                 ON CONFLICT (installation_id, repository) DO UPDATE SET repository = excluded.repository RETURNING id
             )
             INSERT INTO jobs (setup_check_id, installation_id, kind, lane)
             SELECT id, $1, 'check_setup', 0 FROM asked ON CONFLICT DO NOTHING",
        );
        request
            .bind(installation.id)
            .bind(ids)
            .bind(repositories)
            .execute(&self.pool)
            .await
            .map(drop)
    }

    pub async fn setup_checks(
        &self,
        installation: &Installation,
    ) -> sqlx::Result<Vec<RepositoryCheck>> {
        let listing = sqlx::query_as(
            "SELECT repository, checked_at, commit, findings,
                    subject IS NOT NULL AND NOT is_running AS is_queued, is_running
             FROM setup_checks LEFT JOIN jobs ON setup_check_id = id,
                 LATERAL (SELECT lease IS NOT NULL AND due_at > now()) AS _ (is_running)
             WHERE setup_checks.installation_id = $1 AND repository = ANY($2) ORDER BY repository",
        );
        listing
            .bind(installation.id)
            .bind(installation.config.repositories())
            .fetch_all(&self.pool)
            .await
    }

    pub async fn repository_to_check(&self, job: &Job) -> sqlx::Result<String> {
        let name = sqlx::query_scalar("SELECT repository FROM setup_checks WHERE id = $1");
        name.bind(job.subject).fetch_one(&self.pool).await
    }

    pub async fn finish_setup_check(
        &self,
        job: &Job,
        commit: Option<&str>,
        findings: &[Check],
    ) -> anyhow::Result<()> {
        let mut transaction = self.end(job).await?;
        let update = sqlx::query(
            "UPDATE setup_checks SET checked_at = now(), commit = $2, findings = $3 WHERE id = $1",
        );
        update
            .bind(job.subject)
            .bind(commit)
            .bind(Json(findings))
            .execute(&mut *transaction)
            .await?;
        Ok(transaction.commit().await?)
    }
}
