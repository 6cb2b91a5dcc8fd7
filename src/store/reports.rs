//! Figures over many runs: a backfill's report, and verdicts by day.

use std::collections::BTreeMap;

use chrono::{DateTime, NaiveDate, Utc};
use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Run, Status, Store};

#[derive(Debug, Serialize, ToSchema)]
pub struct Backfill {
    pub id: Uuid,
    pub installation_id: Uuid,
    pub created_at: DateTime<Utc>,
    /// How many issues are still to be tried.
    pub waiting: usize,
    pub reproduced: usize,
    /// The refusals and failures, by their codes.
    pub reasons: BTreeMap<String, usize>,
    pub runs: Vec<Run>,
}

/// How many runs of one kind ended alike on one day in UTC.
#[derive(Debug, Clone, Serialize, ToSchema, sqlx::FromRow)]
pub struct Tally {
    pub day: NaiveDate,
    /// `request`, `task` or `other`.
    pub kind: String,
    /// `reproduced`, or a refusal's code.
    pub outcome: String,
    pub runs: i64,
}

impl Tally {
    pub const DAYS: u16 = 30;
}

impl Store {
    pub async fn backfill(&self, id: Uuid) -> sqlx::Result<Option<Backfill>> {
        let found: Option<(Uuid, DateTime<Utc>, Vec<Uuid>)> = sqlx::query_as(
            "SELECT installation_id, created_at, ARRAY(SELECT id FROM runs WHERE backfill_id = $1)
             FROM backfills WHERE id = $1",
        )
        .bind(id)
        .fetch_optional(&self.pool)
        .await?;
        let Some((installation_id, created_at, ids)) = found else {
            return Ok(None);
        };
        let mut runs = self.runs_by_id(&ids).await?;
        runs.reverse();
        let mut reasons = BTreeMap::new();
        for reason in runs
            .iter()
            .filter(|run| run.finished_at.is_some())
            .filter_map(|run| run.reason.as_ref())
        {
            *reasons.entry(reason.code.clone()).or_default() += 1;
        }
        let waiting = runs.iter().filter(|run| run.finished_at.is_none()).count();
        let reproduced = runs
            .iter()
            .filter(|run| run.status == Status::Reproduced)
            .count();
        Ok(Some(Backfill {
            id,
            installation_id,
            created_at,
            waiting,
            reproduced,
            reasons,
            runs,
        }))
    }

    /// The ten newest.
    pub async fn backfills(&self, installation: Uuid) -> sqlx::Result<Vec<(Uuid, DateTime<Utc>)>> {
        sqlx::query_as("SELECT id, created_at FROM backfills WHERE installation_id = $1 ORDER BY id DESC LIMIT 10")
            .bind(installation)
            .fetch_all(&self.pool)
            .await
    }

    /// Test crashes and filtered issues say nothing about the engine, and are left out.
    pub async fn tallies(&self, scope: Option<&[Uuid]>) -> sqlx::Result<Vec<Tally>> {
        sqlx::query_as(
            "SELECT (finished_at AT TIME ZONE 'UTC')::date AS day, kind,
                 coalesce(reason ->> 'code', 'reproduced') AS outcome, count(*) AS runs
             FROM runs
             WHERE finished_at >= date_trunc('day', now(), 'UTC') - make_interval(hours => 24 * ($2 - 1))
                 AND status IN ('reproduced', 'refused') AND origin <> 'test' AND kind IS NOT NULL
                 AND reason ->> 'code' IS DISTINCT FROM 'filtered'
                 AND ($1::uuid[] IS NULL OR installation_id = ANY($1))
             GROUP BY 1, 2, 3 ORDER BY 1, 2, 3",
        )
        .bind(scope)
        .bind(i32::from(Tally::DAYS))
        .fetch_all(&self.pool)
        .await
    }
}
