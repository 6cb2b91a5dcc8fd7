//! A pull request after it is opened: when to look at it, the checks of its commits, and its end.
//!
//! A webhook or the clock only makes a pull request due, and a job is made of that once it has none. So a push that
//! comes while a job runs is never lost.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Job, Reason, Store, pushes};
use crate::evidence::audit::Event;
use crate::model::check::{Check, Standing};
use crate::model::publication::{Followed, StoredCheck};
use crate::support::digest::sha256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema, sqlx::Type)]
#[serde(rename_all = "lowercase")]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum PullRequestState {
    Open,
    Closed,
    Merged,
}

/// What has become of a run's pull request.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct FollowUp {
    pub state: PullRequestState,
    /// Of the latest commit that was checked.
    pub result: Option<Standing>,
    pub merged_at: Option<DateTime<Utc>>,
    /// Why the last look at it failed.
    pub problem: Option<Reason>,
}

impl Store {
    /// The longer a pull request has lain untouched, the less often it is polled.
    pub async fn queue_follow_ups(&self) -> sqlx::Result<()> {
        sqlx::query(
            "WITH due AS (
                 SELECT run_id, due_at = '-infinity' AS is_woken FROM pull_requests
                 WHERE due_at <= now() AND EXISTS (SELECT FROM proposals WHERE proposals.run_id = pull_requests.run_id)
                     AND NOT EXISTS (SELECT FROM jobs WHERE jobs.run_id = pull_requests.run_id AND kind = 'follow')
                 ORDER BY due_at LIMIT 100 FOR UPDATE SKIP LOCKED
             ), put_off AS (
                 UPDATE pull_requests
                 SET due_at = now() + greatest(interval '5 minutes', least((now() - changed_at) / 24, interval '6 hours'))
                 WHERE run_id IN (SELECT run_id FROM due)
             )
             INSERT INTO jobs (run_id, installation_id, kind, lane)
             SELECT id, installation_id, 'follow', CASE WHEN is_woken THEN 0 ELSE 2 END FROM due JOIN runs ON id = run_id
             ON CONFLICT DO NOTHING",
        )
        .execute(&self.pool)
        .await
        .map(drop)
    }

    /// False if the installation has opened no pull request of that number.
    pub async fn wake_pull_request(&self, installation: Uuid, number: i64) -> sqlx::Result<bool> {
        let woken = sqlx::query(
            "UPDATE pull_requests SET due_at = '-infinity' FROM runs
             WHERE id = run_id AND installation_id = $1 AND number = $2",
        );
        Ok(woken
            .bind(installation)
            .bind(number)
            .execute(&self.pool)
            .await?
            .rows_affected()
            > 0)
    }

    pub async fn followed(&self, run: Uuid) -> sqlx::Result<Followed> {
        sqlx::query_as("SELECT * FROM pull_requests WHERE run_id = $1")
            .bind(run)
            .fetch_one(&self.pool)
            .await
    }

    /// The number of an open pull request that another run of the same case has.
    pub async fn pull_request_beside(&self, run: Uuid) -> sqlx::Result<Option<i64>> {
        sqlx::query_scalar(
            "SELECT number FROM runs AS own JOIN runs USING (case_id) JOIN pull_requests ON run_id = runs.id
             WHERE own.id = $1 AND runs.id <> $1 AND state = 'open'",
        )
        .bind(run)
        .fetch_optional(&self.pool)
        .await
    }

    /// The evidence of each verdict that has a test, the latest first.
    pub async fn reproductions(&self, run: Uuid) -> anyhow::Result<Vec<(i32, Vec<u8>)>> {
        let files = sqlx::query_as(
            "SELECT verdict, run_files.content FROM run_files JOIN proposals USING (run_id, verdict)
             WHERE run_id = $1 AND name = 'evidence.json' ORDER BY verdict DESC").bind(run).fetch_all(&self.pool).await?;
        self.decrypt_each(run, files)
    }

    /// Oldest first.
    pub async fn checks(&self, run: Uuid) -> anyhow::Result<Vec<StoredCheck>> {
        let rows: Vec<(Vec<u8>, Option<String>)> = sqlx::query_as(
            "SELECT content, attestation_sha256 FROM checks WHERE run_id = $1 AND content IS NOT NULL ORDER BY position",
        )
        .bind(run)
        .fetch_all(&self.pool)
        .await?;
        let read = |(content, attestation_sha256): (Vec<u8>, _)| {
            Ok(StoredCheck {
                check: self.read_record(run, &content)?,
                attestation_sha256,
            })
        };
        rows.into_iter().map(read).collect()
    }

    /// Notes that the pull request's commit has been checked.
    pub async fn note_checked(&self, job: &Job, verdict: i32, commit: &str) -> sqlx::Result<()> {
        sqlx::query(
            "UPDATE pull_requests SET verdict = $2, seen_commit = $3,
                 changed_at = CASE WHEN seen_commit <> $3 THEN now() ELSE changed_at END
             WHERE run_id = $1",
        )
        .bind(job.subject)
        .bind(verdict)
        .bind(commit)
        .execute(&self.pool)
        .await
        .map(drop)
    }

    /// Before the forge is told, so that a retry need not run the tests again. One that repeats the last is dropped.
    pub async fn add_check(
        &self,
        job: &Job,
        verdict: i32,
        check: &Check,
        attestation: Option<&str>,
    ) -> anyhow::Result<()> {
        let (run, attestation_sha256) = (job.subject, attestation.map(sha256));
        let mut books = self.books(job.installation_id).await?;
        let test =
            sqlx::query("SELECT FROM proposals WHERE run_id = $1 AND verdict = $2 FOR SHARE");
        let test = test
            .bind(run)
            .bind(verdict)
            .fetch_optional(books.db())
            .await?;
        anyhow::ensure!(test.is_some(), "the test has been erased");
        let last: Option<(i32, Option<Vec<u8>>)> = sqlx::query_as(
            "SELECT position, content FROM checks WHERE run_id = $1 ORDER BY position DESC LIMIT 1",
        )
        .bind(run)
        .fetch_optional(books.db())
        .await?;
        let (last_position, last) = last.unwrap_or_default();
        let last: Option<Check> = last.map(|it| self.read_record(run, &it)).transpose()?;
        let gist = |it: &Check| (it.commit.clone(), it.standing, it.outcome.label());
        if last.as_ref().map(gist) == Some(gist(check)) {
            return Ok(());
        }
        let position = last_position + 1;
        sqlx::query(
            "INSERT INTO checks (run_id, position, commit, result, content, attestation_sha256) VALUES ($1, $2, $3, $4, $5, $6)",
        )
        .bind(run)
        .bind(position)
        .bind(&check.commit)
        .bind(check.standing)
        .bind(self.vault.encrypt_record(run, &serde_json::to_vec(check)?)?)
        .bind(&attestation_sha256)
        .execute(books.db())
        .await?;
        if let Some(attestation) = attestation {
            let name = format!("fix-{position}.json");
            let insert = sqlx::query("INSERT INTO run_files VALUES ($1, $2, $3, $4)")
                .bind(run)
                .bind(verdict);
            insert
                .bind(&name)
                .bind(self.vault.encrypt_record(run, attestation.as_bytes())?)
                .execute(books.db())
                .await?;
            pushes::add(books.db(), run, verdict, &name).await?;
        }
        let (commit, result) = (check.commit.clone(), check.standing);
        let event = Event::CommitChecked {
            run,
            verdict,
            commit,
            result,
            attestation_sha256,
        };
        books.events.push(event);
        Ok(books.commit().await?)
    }

    /// `merge` is the commit and its time.
    pub async fn note_state(
        &self,
        job: &Job,
        is_open: bool,
        merge: Option<(&str, DateTime<Utc>)>,
    ) -> sqlx::Result<()> {
        let run = job.subject;
        let (state, event) = match merge {
            Some((commit, merged_at)) => (
                PullRequestState::Merged,
                Event::PullRequestMerged {
                    run,
                    commit: commit.to_owned(),
                    merged_at,
                },
            ),
            None if is_open => (PullRequestState::Open, Event::PullRequestReopened { run }),
            None => (PullRequestState::Closed, Event::PullRequestClosed { run }),
        };
        let (commit, merged_at) = merge.unzip();
        sqlx::query(
            "WITH changed AS (
                 UPDATE pull_requests SET state = $2, merge_commit = $3, merged_at = $4, changed_at = now()
                 WHERE run_id = $1 AND state <> $2 RETURNING run_id
             )
             SELECT append_to_trail($5, $6) FROM changed",
        )
        .bind(run)
        .bind(state)
        .bind(commit)
        .bind(merged_at)
        .bind(job.installation_id)
        .bind(event.to_json())
        .execute(&self.pool)
        .await
        .map(drop)
    }

    pub async fn note_report(
        &self,
        job: &Job,
        comment_id: i64,
        sha256: Option<&str>,
    ) -> sqlx::Result<()> {
        let update = sqlx::query(
            "UPDATE pull_requests SET comment_id = $2, reported_sha256 = $3 WHERE run_id = $1",
        );
        update
            .bind(job.subject)
            .bind(comment_id)
            .bind(sha256)
            .execute(&self.pool)
            .await
            .map(drop)
    }

    /// One that has ended is polled no more, unless this look failed or it was woken meanwhile.
    pub async fn finish_follow(&self, job: &Job, failure: Option<&Reason>) -> anyhow::Result<()> {
        let mut transaction = self.end(job).await?;
        sqlx::query(
            "UPDATE pull_requests SET problem = $2,
                 due_at = CASE WHEN state = 'open' OR $2::jsonb IS NOT NULL OR due_at = '-infinity' THEN due_at END
             WHERE run_id = $1",
        )
        .bind(job.subject)
        .bind(failure.map(Json))
        .execute(&mut *transaction)
        .await?;
        Ok(transaction.commit().await?)
    }
}
