//! Figures over many runs: a backfill's report, and verdicts by day.

use std::collections::BTreeMap;

use chrono::{DateTime, Days, NaiveDate, Utc};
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

/// How many verdicts on one kind of crash were alike on one day in UTC.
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

    /// The first of the 30 days that end with `last`.
    pub fn first_day(last: NaiveDate) -> NaiveDate {
        let days = Days::new((Self::DAYS - 1).into());
        last.checked_sub_days(days).unwrap_or(last)
    }
}

impl Store {
    pub async fn backfill(&self, id: Uuid) -> sqlx::Result<Option<Backfill>> {
        let found: Option<(Uuid, DateTime<Utc>, Vec<Uuid>)> = sqlx::query_as(
            "SELECT installation_id, created_at, ARRAY(SELECT run_id FROM backfill_runs WHERE backfill_id = $1)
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
        // A live run that the cap holds back would keep the report waiting until tomorrow.
        let has_result = |run: &&Run| {
            run.finished_at.is_some()
                || run.reason.as_ref().is_some_and(|it| it.code == "daily_cap")
        };
        for reason in runs
            .iter()
            .filter(has_result)
            .filter_map(|run| run.reason.as_ref())
        {
            *reasons.entry(reason.code.clone()).or_default() += 1;
        }
        let waiting = runs.len() - runs.iter().filter(has_result).count();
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
    pub async fn tallies(
        &self,
        scope: Option<&[Uuid]>,
        from: NaiveDate,
        to: NaiveDate,
    ) -> sqlx::Result<Vec<Tally>> {
        sqlx::query_as(
            "SELECT (at AT TIME ZONE 'UTC')::date AS day, kind, outcome, count(*) AS runs FROM verdicts
             WHERE at >= $2::date::timestamp AT TIME ZONE 'UTC' AND at < ($3::date + 1)::timestamp AT TIME ZONE 'UTC'
                 AND ($1::uuid[] IS NULL OR installation_id = ANY($1))
             GROUP BY 1, 2, 3 ORDER BY 1, 2, 3",
        )
        .bind(scope)
        .bind(from)
.bind(to)
        .fetch_all(&self.pool)
        .await
    }
}
