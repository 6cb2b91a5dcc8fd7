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
    /// Of those, the ones whose event brought a recording.
    pub with_recording: i64,
}

/// How many verdicts were reproductions.
pub struct Rate {
    pub label: &'static str,
    pub reproduced: i64,
    pub total: i64,
}

impl Tally {
    pub const DAYS: u16 = 30;

    pub fn rates_by_recorder(tallies: &[Self]) -> [Rate; 2] {
        let rate = |label, count: fn(&Self) -> i64| Rate {
            label,
            reproduced: tallies
                .iter()
                .filter(|it| it.outcome == "reproduced")
                .map(count)
                .sum(),
            total: tallies.iter().map(count).sum(),
        };
        [
            rate("With the recorder", |it| it.with_recording),
            rate("Without it", |it| it.runs - it.with_recording),
        ]
    }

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
            "SELECT (at AT TIME ZONE 'UTC')::date AS day, kind, outcome, count(*) AS runs,
                 count(*) FILTER (WHERE has_recording) AS with_recording FROM verdicts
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_verdict_counts_either_with_the_recorder_or_without() {
        let tally = |(outcome, runs, with_recording): (&str, i64, i64)| Tally {
            day: NaiveDate::MIN,
            kind: "task".into(),
            outcome: outcome.into(),
            runs,
            with_recording,
        };
        let tallies = [("reproduced", 5, 3), ("no_crash", 4, 1)].map(tally);

        let rates = Tally::rates_by_recorder(&tallies);

        assert_eq!(rates.map(|it| (it.reproduced, it.total)), [(3, 4), (2, 5)]);
    }
}
