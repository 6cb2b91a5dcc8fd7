//! The job queue: claims and leases.
//!
//! A claim gives the job a new lease id and moves its due time past the lease, so a dead worker's job simply falls
//! due again. Every later write names the lease, which shuts out a worker that lost it. All times are Postgres's.

use std::time::Duration;

use sqlx::types::Json;
use sqlx::{PgConnection, PgTransaction};
use uuid::Uuid;

use super::{Reason, Store};

pub const LEASE: Duration = Duration::from_secs(45);
/// The load benchmark times these two statements.
const TAKE_TURN: &str = include_str!("sql/take_turn.sql");
const LEASE_OLDEST: &str = include_str!("sql/lease_oldest.sql");

/// In order of service.
#[derive(Debug, Clone, Copy, sqlx::Type)]
#[repr(i32)]
pub enum Lane {
    Begun = 0,
    /// Served only while the installation is under its daily cap.
    Capped = 1,
    New = 3,
    /// Backfills, retries and upkeep.
    Last = 2,
}

/// The first two decide the run's status. Its other jobs are notices: they follow it, and fail on their own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub enum JobKind {
    Reproduce,
    Publish,
    Triage,
    Sentry,
    Slack,
    Follow,
    Bisect,
    Drata,
    Vanta,
    ModelTest,
    ModelFix,
    /// Runs the sealed test on the default branch.
    Recheck,
    /// Its subject is a set-up check, and not a run.
    CheckSetup,
    /// Its subject is a repository's default branch.
    Watch,
}

impl JobKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Reproduce => "reproduce",
            Self::Publish => "publish",
            Self::Triage => "triage",
            Self::Sentry => "sentry",
            Self::Slack => "slack",
            Self::Follow => "follow",
            Self::Bisect => "bisect",
            Self::Drata => "drata",
            Self::Vanta => "vanta",
            Self::ModelTest => "model_test",
            Self::ModelFix => "model_fix",
            Self::Recheck => "recheck",
            Self::CheckSetup => "check_setup",
            Self::Watch => "watch",
        }
    }

    pub fn is_about_run(self) -> bool {
        !matches!(self, Self::CheckSetup | Self::Watch)
    }

    pub fn is_notice(self) -> bool {
        self.is_about_run() && !matches!(self, Self::Reproduce | Self::Publish)
    }
}

#[derive(Debug, Clone, sqlx::FromRow)]
pub struct Job {
    /// The id of what it is about; its kind tells what that is.
    pub subject: Uuid,
    pub installation_id: Uuid,
    pub kind: JobKind,
    /// From 1, counting this one.
    pub attempt: i32,
    pub(super) lease: Uuid,
}

#[derive(Debug, thiserror::Error)]
#[error("another worker has taken the job over")]
pub struct LeaseLost;

#[derive(Debug, Clone, Copy, sqlx::FromRow)]
pub struct Backlog {
    pub due: i64,
    pub leased: i64,
    pub postponed: i64,
    pub capped: i64,
}

impl Store {
    /// Takes the oldest due job, in the first lane that has one, of the installation whose turn it is.
    pub async fn claim(&self) -> sqlx::Result<Option<Job>> {
        let mut transaction = self.begin().await?;
        let turn: Option<(Uuid, bool)> = sqlx::query_as(TAKE_TURN)
            .fetch_optional(&mut *transaction)
            .await?;
        let mut job = None;
        if let Some((installation, is_capped)) = turn {
            let lease = sqlx::query_as(LEASE_OLDEST)
                .bind(installation)
                .bind(is_capped)
                .bind(Uuid::now_v7())
                .bind(LEASE);
            job = lease.fetch_optional(&mut *transaction).await?;
        }
        transaction.commit().await?;
        Ok(job)
    }

    pub async fn renew(&self, job: &Job) -> anyhow::Result<()> {
        keep(&mut *self.pool.acquire().await?, job).await
    }

    /// Gives up the lease after a failed attempt, until `delay` has passed.
    pub async fn postpone(
        &self,
        job: &Job,
        delay: Duration,
        reason: &Reason,
    ) -> anyhow::Result<()> {
        self.requeue(job, job.attempt, delay, Some(reason)).await
    }

    /// Gives up the lease with no fault of the job's, so the attempt does not count.
    pub async fn hand_back(
        &self,
        job: &Job,
        delay: Duration,
        reason: Option<&Reason>,
    ) -> anyhow::Result<()> {
        self.requeue(job, job.attempt - 1, delay, reason).await
    }

    async fn requeue(
        &self,
        job: &Job,
        attempts: i32,
        delay: Duration,
        reason: Option<&Reason>,
    ) -> anyhow::Result<()> {
        let requeued = sqlx::query(
            "WITH job AS (
                 UPDATE jobs SET lease = NULL, attempt = $3, due_at = now() + make_interval(secs => $4)
                 WHERE subject = $1 AND lease = $2 RETURNING run_id, kind
             ), run AS (
                 UPDATE runs SET status = 'queued', reason = $5 FROM job WHERE id = job.run_id AND NOT $6
             ), notice AS (
                 UPDATE notices SET reason = $5 FROM job WHERE notices.run_id = job.run_id AND outlet = job.kind
             )
             SELECT FROM job",
        )
        .bind(job.subject)
        .bind(job.lease)
        .bind(attempts)
        .bind(delay.as_secs_f64())
        .bind(reason.map(Json))
        .bind(job.kind.is_notice())
        .fetch_optional(&self.pool)
        .await?;
        anyhow::ensure!(requeued.is_some(), LeaseLost);
        Ok(())
    }

    pub async fn backlog(&self) -> sqlx::Result<Backlog> {
        sqlx::query_as(
            "SELECT count(*) FILTER (WHERE due_at <= now() AND NOT held) AS due,
                    count(*) FILTER (WHERE due_at > now() AND lease IS NOT NULL) AS leased,
                    count(*) FILTER (WHERE due_at > now() AND lease IS NULL) AS postponed,
                    count(*) FILTER (WHERE held) AS capped
             FROM jobs, LATERAL (
                 SELECT lane = 1 AND installation_id = ANY(ARRAY(SELECT id FROM installations WHERE is_capped(installations)))
             ) AS _ (held)",
        )
        .fetch_one(&self.pool)
        .await
    }

    /// Deletes the job, in a transaction for its results.
    pub(super) async fn end(&self, job: &Job) -> anyhow::Result<PgTransaction<'static>> {
        let mut transaction = self.begin().await?;
        delete(&mut transaction, job).await?;
        Ok(transaction)
    }

    /// A worker that freezes or is cut off inside a transaction must not keep its locks.
    pub(super) async fn begin(&self) -> sqlx::Result<PgTransaction<'static>> {
        self.pool
            .begin_with("BEGIN; SET LOCAL idle_in_transaction_session_timeout = '15s'")
            .await
    }
}

/// Renews the lease. In a transaction, that also keeps the job from changing hands until the commit.
pub(super) async fn keep(connection: &mut PgConnection, job: &Job) -> anyhow::Result<()> {
    let renewal =
        sqlx::query("UPDATE jobs SET due_at = now() + $3 WHERE subject = $1 AND lease = $2");
    let renewed = renewal
        .bind(job.subject)
        .bind(job.lease)
        .bind(LEASE)
        .execute(connection)
        .await?;
    anyhow::ensure!(renewed.rows_affected() == 1, LeaseLost);
    Ok(())
}

pub(super) async fn delete(connection: &mut PgConnection, job: &Job) -> anyhow::Result<()> {
    let deletion = sqlx::query("DELETE FROM jobs WHERE subject = $1 AND lease = $2");
    let deleted = deletion
        .bind(job.subject)
        .bind(job.lease)
        .execute(connection)
        .await?;
    anyhow::ensure!(deleted.rows_affected() == 1, LeaseLost);
    Ok(())
}
