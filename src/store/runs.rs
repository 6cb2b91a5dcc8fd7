//! Reading runs and what they have stored, and queueing one again.

use std::fmt;

use anyhow::Context;
use chrono::{DateTime, Utc};
use clap::ValueEnum;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::intake::event_purpose;
use super::queue::Lane;
use super::{FollowUp, Store};
use crate::cases::Happening;
use crate::model::sighting::Event;
use crate::model::sighting::Origin;
use crate::pipeline::Proposal;

/// The load benchmark times this statement.
const LIST: &str = include_str!("sql/list_runs.sql");

#[derive(Debug, Clone, Serialize, ToSchema, sqlx::FromRow)]
pub struct Run {
    pub id: Uuid,
    pub installation_id: Uuid,
    pub origin: Origin,
    /// Sentry's id for the issue.
    pub issue: String,
    pub short_id: Option<String>,
    pub repository: String,
    /// The exception and where it was raised, once the crash has been read.
    pub title: Option<String>,
    pub status: Status,
    #[sqlx(json(nullable))]
    pub reason: Option<Reason>,
    /// How many it has had. A retry or a regression adds one.
    pub verdicts: i32,
    pub branch: Option<String>,
    pub pull_request_url: Option<String>,
    #[sqlx(json)]
    pub notices: Vec<Notice>,
    #[sqlx(json(nullable))]
    pub follow_up: Option<FollowUp>,
    /// 1, and one more each time that the issue has crashed after a fix.
    pub round: i32,
    /// Absent for a test crash, and for a crash that a filter turned away.
    pub case_id: Option<Uuid>,
    /// The run whose result it took, since they are one bug.
    pub joined_run: Option<Uuid>,
    /// The run that began when the issue crashed again.
    pub next_run: Option<Uuid>,
    pub created_at: DateTime<Utc>,
    pub finished_at: Option<DateTime<Utc>>,
    #[serde(skip)]
    pub pull_request_number: Option<i64>,
    #[serde(skip)]
    unpublished: bool,
    #[serde(skip)]
    pub project: Vec<String>,
    /// How many of its first verdicts an earlier release wrote, with production's values in them.
    #[serde(skip)]
    pub verdicts_with_values: i32,
    /// Encrypted.
    #[serde(skip)]
    withheld_reason: Option<Vec<u8>>,
}

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema, ValueEnum, sqlx::Type,
)]
#[serde(rename_all = "lowercase")]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum Status {
    Queued,
    Running,
    Reproduced,
    Refused,
    Failed,
}

impl fmt::Display for Status {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&format!("{self:?}").to_lowercase())
    }
}

/// Why a run was refused, failed, or waits.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Reason {
    pub code: String,
    pub message: String,
    pub next_step: String,
}

impl Reason {
    pub fn new(code: &str, message: &str, next_step: &str) -> Self {
        // Postgres cannot hold a NUL in JSON, and a terminal obeys the other control characters.
        let printable = |text: &str| text.replace(char::is_control, " ");
        Self {
            code: code.to_owned(),
            message: printable(message),
            next_step: printable(next_step),
        }
    }
}

/// What follows a publication.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Notice {
    /// `triage` (labels, assignees and reviewers), `sentry`, `slack`, `drata` or `vanta`.
    pub outlet: String,
    /// `queued`, `sending`, `sent` or `failed`.
    pub status: String,
    pub reason: Option<Reason>,
}

#[derive(Debug, Clone, Default, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct RunFilter {
    /// Only this installation's runs.
    #[arg(long, value_name = "ID")]
    pub installation: Option<Uuid>,
    /// Only runs with this status.
    #[arg(long)]
    #[param(inline)]
    pub status: Option<Status>,
    /// Only runs that were refused, failed or were put off with this code.
    #[arg(long, value_name = "CODE")]
    pub reason: Option<String>,
    /// Only runs older than this one: the last of the page before.
    #[arg(long, value_name = "ID")]
    pub before: Option<Uuid>,
}

impl Run {
    /// Whether its reason or its latest verdict may quote production's values.
    pub fn holds_values(&self) -> bool {
        self.withheld_reason.is_some() || (1..=self.verdicts_with_values).contains(&self.verdicts)
    }

    pub fn can_be_retried(&self) -> bool {
        let has_failed_notice = self.notices.iter().any(|notice| notice.status == "failed");
        self.finished_at.is_some()
            && (self.status != Status::Reproduced || self.unpublished || has_failed_notice)
    }
}

impl Store {
    /// Newest first. `scope` is the installations that may be seen; all of them without it.
    pub async fn runs(
        &self,
        scope: Option<&[Uuid]>,
        filter: &RunFilter,
        limit: u32,
    ) -> sqlx::Result<Vec<Run>> {
        let ids: Vec<Uuid> = sqlx::query_scalar(LIST)
            .bind(narrowed(scope, filter.installation))
            .bind(
                filter
                    .status
                    .map_or_else(|| Status::value_variants().to_vec(), |status| vec![status]),
            )
            .bind(filter.before.unwrap_or(Uuid::max()))
            .bind(i64::from(limit))
            .bind(filter.reason.as_ref().map(|code| code.replace('\0', " ")))
            .fetch_all(&self.pool)
            .await?;
        self.runs_by_id(&ids).await
    }

    pub async fn run(&self, id: Uuid) -> sqlx::Result<Option<Run>> {
        Ok(self.runs_by_id(&[id]).await?.pop())
    }

    pub async fn runs_by_id(&self, ids: &[Uuid]) -> sqlx::Result<Vec<Run>> {
        let mut runs: Vec<Run> = sqlx::query_as(
            "SELECT runs.id, installation_id, origin, issue, short_id, repository, title, status, verdicts, branch,
                 pull_request_url, runs.created_at, finished_at, unpublished, project, round, next_run, verdicts_with_values,
                 (SELECT content FROM withheld_reasons WHERE run_id = runs.id AND reason ? 'is_withheld') AS withheld_reason,
                 (SELECT number FROM pull_requests WHERE run_id = coalesce(joined_run, runs.id)) AS pull_request_number,
                 (SELECT jsonb_build_object(
                     'state', state, 'merged_at', merged_at, 'problem', problem,
                     'result', (SELECT result FROM checks WHERE run_id = runs.id ORDER BY position DESC LIMIT 1)
                 ) FROM pull_requests WHERE run_id = runs.id) AS follow_up,
                 reason, case_id, joined_run,
                 (SELECT coalesce(jsonb_agg(notices ORDER BY outlet), '[]') FROM notices WHERE run_id = runs.id) AS notices
             FROM runs WHERE runs.id = ANY($1) ORDER BY runs.id DESC",
        )
        .bind(ids).fetch_all(&self.pool).await?;
        for run in &mut runs {
            // Without the master key the run is still listed, with a reason that says so.
            let stored = run.withheld_reason.as_ref();
            let plain = stored.and_then(|stored| self.vault.decrypt_record(run.id, stored).ok());
            let reason = plain.and_then(|plain| serde_json::from_slice(&plain).ok());
            run.reason = reason.or(run.reason.take());
        }
        Ok(runs)
    }

    pub async fn move_run(&self, id: Uuid, repository: &str) -> sqlx::Result<()> {
        let update = sqlx::query(
            "WITH run AS (UPDATE runs SET repository = $2 WHERE id = $1 RETURNING case_id)
             UPDATE cases SET repository = $2 FROM run WHERE id = case_id",
        );
        update
            .bind(id)
            .bind(repository)
            .execute(&self.pool)
            .await
            .map(drop)
    }

    /// The webhook's body, if one came and is still kept.
    pub async fn event(&self, run: &Run) -> anyhow::Result<Option<Event>> {
        let stored: Option<Vec<u8>> =
            sqlx::query_scalar("SELECT encrypted FROM events WHERE run_id = $1")
                .bind(run.id)
                .fetch_optional(&self.pool)
                .await?;
        stored
            .map(|stored| {
                self.vault
                    .decrypt(run.installation_id, &event_purpose(run.id), &stored)
            })
            .transpose()
    }

    /// The latest, and those of earlier verdicts.
    pub async fn proposals(&self, run: Uuid) -> anyhow::Result<(Proposal, Vec<Proposal>)> {
        let stored: Vec<Vec<u8>> =
            sqlx::query_scalar("SELECT content FROM proposals WHERE run_id = $1 ORDER BY verdict")
                .bind(run)
                .fetch_all(&self.pool)
                .await?;
        let read = stored.iter().map(|content| self.read_record(run, content));
        let mut proposals = read.collect::<anyhow::Result<Vec<_>>>()?;
        Ok((proposals.pop().context("the run has no test")?, proposals))
    }

    /// Those of one verdict, counted from 1, by name.
    pub async fn files(&self, run: Uuid, verdict: i32) -> anyhow::Result<Vec<(String, Vec<u8>)>> {
        let files = sqlx::query_as(
            "SELECT name, content FROM run_files WHERE run_id = $1 AND verdict = $2 ORDER BY name",
        )
        .bind(run)
        .bind(verdict)
        .fetch_all(&self.pool)
        .await?;
        self.decrypt_each(run, files)
    }

    /// All that is sealed of these runs: the run, the verdict, and the file's name and content.
    pub async fn artifacts(
        &self,
        runs: &[Uuid],
    ) -> anyhow::Result<Vec<(Uuid, i32, String, Vec<u8>)>> {
        let mut files: Vec<(Uuid, i32, String, Vec<u8>)> = sqlx::query_as(
            "SELECT run_id, verdict, name, content FROM run_files
             WHERE run_id = ANY($1) AND (name = 'evidence.json' OR name LIKE 'fix-%')",
        )
        .bind(runs)
        .fetch_all(&self.pool)
        .await?;
        for (run, .., content) in &mut files {
            *content = self.vault.decrypt_record(*run, content)?;
        }
        Ok(files)
    }

    /// One of the run's records that hold JSON.
    pub(super) fn read_record<T: DeserializeOwned>(
        &self,
        run: Uuid,
        stored: &[u8],
    ) -> anyhow::Result<T> {
        // The parser's own error could quote the record.
        let read = serde_json::from_slice(&self.vault.decrypt_record(run, stored)?).ok();
        read.context("a stored record of the run is damaged")
    }

    pub(super) fn decrypt_each<K>(
        &self,
        run: Uuid,
        records: Vec<(K, Vec<u8>)>,
    ) -> anyhow::Result<Vec<(K, Vec<u8>)>> {
        let decrypt =
            |(key, stored): (K, Vec<u8>)| Ok((key, self.vault.decrypt_record(run, &stored)?));
        records.into_iter().map(decrypt).collect()
    }

    /// Queues whatever is left to do: the search, the publication or failed notices. False if nothing is.
    pub async fn retry(&self, run: &Run) -> sqlx::Result<bool> {
        let mut books = self.books(run.installation_id).await?;
        let mut is_queued = false;
        if matches!(run.status, Status::Refused | Status::Failed) && !run.unpublished {
            if let Some(mut record) = books.case_of(run.id).await?.filter(|it| !it.is_busy) {
                let steps = books
                    .apply(&mut record, Happening::RetryAsked, run.id, None)
                    .await?;
                is_queued = !steps.is_empty();
            }
            is_queued |= books.reopen(run.id, Lane::Begun).await?;
        }
        let others = sqlx::query(
            "WITH run AS (
                 UPDATE runs SET status = 'queued', reason = NULL, finished_at = NULL, needs_place = false
                 WHERE id = $1 AND finished_at IS NOT NULL AND unpublished RETURNING 'publish' AS kind
             ), notice AS (
                 UPDATE notices SET status = 'queued', reason = NULL WHERE run_id = $1 AND status = 'failed' RETURNING outlet
             )
             INSERT INTO jobs (run_id, installation_id, kind, lane)
             SELECT id, installation_id, steps.kind, 0 FROM runs, (TABLE run UNION ALL TABLE notice) AS steps WHERE id = $1",
        );
        is_queued |= others
            .bind(run.id)
            .execute(books.db())
            .await?
            .rows_affected()
            > 0;
        books.commit().await?;
        Ok(is_queued)
    }
}

/// The installations to read: the `wanted` one if it may be seen, or else all that may be.
pub(super) fn narrowed(scope: Option<&[Uuid]>, wanted: Option<Uuid>) -> Option<Vec<Uuid>> {
    match wanted {
        Some(id) => Some(Vec::from_iter(
            scope.is_none_or(|scope| scope.contains(&id)).then_some(id),
        )),
        None => scope.map(<[Uuid]>::to_vec),
    }
}
