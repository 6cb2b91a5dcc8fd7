//! Following each repository's default branch for its cases.
//!
//! A push, a person or the clock only makes a repository due, and a job is made of that once it has none. So a push
//! that comes while a job runs is never lost.

use chrono::{DateTime, Utc};
use sqlx::types::Json;
use uuid::Uuid;

use super::{Books, Record};
use crate::cases::{Happening, News};
use crate::followup::short;
use crate::model::fingerprint::Fingerprint;
use crate::store::{Job, Reason, Store};

/// A case whose test has not been looked at on the branch's latest commit.
#[derive(Debug, sqlx::FromRow)]
pub struct Watched {
    pub test_run: Uuid,
    pub checked_commit: Option<String>,
}

/// How a sealed test did on the default branch.
#[derive(Debug, Clone)]
pub enum Look {
    /// `at` is when the commit landed, where that is known.
    Fixed {
        commit: String,
        at: Option<DateTime<Utc>>,
    },
    Crashes {
        commit: String,
    },
    /// The crash does not show, but not since it was mended. `why` is in our own words.
    NotAFix {
        commit: String,
        why: &'static str,
    },
    /// `why` is a commit or a reason's code.
    CouldNotRun {
        why: String,
    },
}

impl Store {
    pub async fn queue_watches(&self) -> sqlx::Result<()> {
        sqlx::query(
            "WITH due AS (
                 SELECT id, installation_id, due_at = '-infinity' AS is_woken FROM watches
                 WHERE due_at <= now() AND NOT EXISTS (SELECT FROM jobs WHERE watch_id = id)
                 ORDER BY due_at LIMIT 100 FOR UPDATE SKIP LOCKED
             ), put_off AS (
                 UPDATE watches SET due_at = now() + interval '5 minutes' WHERE id IN (SELECT id FROM due)
             )
             INSERT INTO jobs (watch_id, installation_id, kind, lane)
             SELECT id, installation_id, 'watch', CASE WHEN is_woken THEN 0 ELSE 3 END FROM due ON CONFLICT DO NOTHING",
        )
        .execute(&self.pool)
        .await
        .map(drop)
    }

    /// Makes the default branches due now, and checks that could not run too. Counts the branches.
    pub async fn refresh(&self, scope: Option<&[Uuid]>) -> sqlx::Result<u64> {
        let woken = sqlx::query(
            "WITH checks AS (
                 UPDATE cases SET check_after = NULL
                 WHERE state IN ('open', 'came_back') AND check_after IS NOT NULL
                     AND ($1::uuid[] IS NULL OR installation_id = ANY($1))
             )
             UPDATE watches SET due_at = '-infinity' WHERE $1::uuid[] IS NULL OR installation_id = ANY($1)",
        );
        Ok(woken.bind(scope).execute(&self.pool).await?.rows_affected())
    }

    /// Absent while it has no case that a change of the branch could matter to.
    pub async fn watched_repository(&self, job: &Job) -> sqlx::Result<Option<String>> {
        sqlx::query_scalar(
            "SELECT repository FROM watches WHERE id = $1 AND EXISTS (
                 SELECT FROM cases WHERE installation_id = watches.installation_id
                     AND state IN ('refused', 'open', 'came_back') AND repository = watches.repository
             )",
        )
        .bind(job.subject)
        .fetch_optional(&self.pool)
        .await
    }

    pub async fn cases_behind(&self, job: &Job, commit: &str) -> sqlx::Result<Vec<Watched>> {
        sqlx::query_as(
            "SELECT test_run, checked_commit FROM watches JOIN cases USING (installation_id, repository)
             WHERE watches.id = $1 AND state IN ('open', 'came_back') AND checked_commit IS DISTINCT FROM $2
                 AND (check_after IS NULL OR check_after <= now()) AND EXISTS (SELECT FROM proposals WHERE run_id = test_run)
             ORDER BY checked_commit",
        )
        .bind(job.subject)
        .bind(commit)
        .fetch_all(&self.pool)
        .await
    }

    /// Nothing that the test reaches has changed since `watched` was read, up to `commit`.
    pub async fn pass_case_over(&self, watched: &Watched, commit: &str) -> sqlx::Result<()> {
        sqlx::query(
            "UPDATE cases SET checked_commit = $3
             WHERE id = (SELECT case_id FROM runs WHERE id = $1) AND test_run = $1 AND checked_commit = $2",
        )
        .bind(watched.test_run)
        .bind(&watched.checked_commit)
        .bind(commit)
        .execute(&self.pool)
        .await
        .map(drop)
    }

    /// For a run of an earlier release, so that new issues can join its case.
    pub async fn add_fingerprint(&self, run: Uuid, fingerprint: &Fingerprint) -> sqlx::Result<()> {
        sqlx::query(
            "UPDATE runs SET fingerprint = $2, failure = $3 WHERE id = $1 AND failure IS NULL",
        )
        .bind(run)
        .bind(&fingerprint.whole)
        .bind(&fingerprint.failure)
        .execute(&self.pool)
        .await
        .map(drop)
    }

    pub async fn tell_case(
        &self,
        installation: Uuid,
        run: Uuid,
        happening: Happening,
    ) -> sqlx::Result<()> {
        let mut books = self.books(installation).await?;
        if let Some(mut record) = books.case_of(run).await? {
            books.apply(&mut record, happening, run, None).await?;
        }
        books.commit().await
    }

    /// Tells the cases without a test that were tried under another set-up or version. It leaves out those that
    /// have not crashed for a month, and those whose event can no longer be had.
    pub async fn tell_of_setup(&self, job: &Job, setup: &str, can_fetch: bool) -> sqlx::Result<()> {
        let stale: Vec<(Uuid, bool)> = sqlx::query_as(
            "SELECT lead_run, tried_version IS DISTINCT FROM $3
             FROM watches JOIN cases USING (installation_id, repository) JOIN runs ON runs.id = lead_run
             WHERE watches.id = $1 AND (state = 'refused' OR state = 'came_back' AND lacks_new_test) AND NOT wants_search
                 AND finished_at IS NOT NULL AND status <> 'failed' AND greatest(seen_at, runs.created_at) > now() - interval '30 days'
                 AND (tried_version IS DISTINCT FROM $3 OR tried_setup <> $2
                     AND cases.reason NOT IN ('no_stack_trace', 'unsupported_platform'))
                 AND ($4 OR EXISTS (SELECT FROM events WHERE run_id = runs.id))
             ORDER BY cases.users DESC, cases.events DESC",
        )
        .bind(job.subject)
        .bind(setup)
        .bind(env!("CARGO_PKG_VERSION"))
        .bind(can_fetch)
        .fetch_all(&self.pool)
        .await?;
        for (run, is_upgrade) in stale {
            let news = if is_upgrade {
                News::NewVersion
            } else {
                News::NewSetup
            };
            self.tell_case(job.installation_id, run, Happening::News(news))
                .await?;
        }
        Ok(())
    }

    pub async fn end_backoffs(&self) -> sqlx::Result<()> {
        let ended: Vec<(Uuid, Uuid)> = sqlx::query_as(
            "SELECT installation_id, lead_run FROM cases
             WHERE wants_search AND backoff_until <= now() AND state <> 'waiting' ORDER BY backoff_until LIMIT 100",
        )
        .fetch_all(&self.pool)
        .await?;
        for (installation, run) in ended {
            self.tell_case(installation, run, Happening::BackoffEnded)
                .await?;
        }
        Ok(())
    }

    pub async fn finish_watch(&self, job: &Job, failure: Option<&Reason>) -> anyhow::Result<()> {
        let mut transaction = self.end(job).await?;
        sqlx::query("UPDATE watches SET problem = $2 WHERE id = $1")
            .bind(job.subject)
            .bind(failure.map(Json))
            .execute(&mut *transaction)
            .await?;
        Ok(transaction.commit().await?)
    }

    /// Whether the run's test is the one that its case follows now.
    pub async fn is_followed(&self, run: Uuid) -> sqlx::Result<bool> {
        let record = Record::of_run(&mut *self.pool.acquire().await?, run).await?;
        Ok(record.is_some_and(|it| it.test_run == Some(run) && it.case.state.is_followed()))
    }

    /// `look` is absent where there was no need to run the test.
    pub async fn finish_recheck(&self, job: &Job, look: Option<&Look>) -> anyhow::Result<()> {
        let mut books = self.books_ending(job).await?;
        if let Some(look) = look {
            books.note_look(job.subject, look).await?;
        }
        Ok(books.commit().await?)
    }

    /// For a look that another job has taken, at a pull request's merge.
    pub async fn note_look(&self, job: &Job, look: &Look) -> sqlx::Result<()> {
        let mut books = self.books(job.installation_id).await?;
        books.note_look(job.subject, look).await?;
        books.commit().await
    }
}

impl Books {
    async fn note_look(&mut self, run: Uuid, look: &Look) -> sqlx::Result<()> {
        let is_current = |it: &Record| it.test_run == Some(run) && it.case.state.is_followed();
        let Some(mut record) = self.case_of(run).await?.filter(is_current) else {
            return Ok(());
        };
        let checked = match look {
            Look::Fixed { commit, at } => {
                // Stored only if the rules take it for the fix.
                (record.fix_commit, record.fixed_at) =
                    (Some(commit.clone()), at.or(Some(record.now)));
                self.apply(&mut record, Happening::TestPassed, run, Some(short(commit)))
                    .await?;
                Some(commit)
            }
            Look::Crashes { commit } => {
                self.apply(&mut record, Happening::TestFailed, run, Some(short(commit)))
                    .await?;
                Some(commit)
            }
            Look::NotAFix { commit, why } => {
                let detail = format!("{}, {why}", short(commit));
                self.note(&record, "not_a_fix", run, Some(&detail)).await?;
                Some(commit)
            }
            Look::CouldNotRun { why } => {
                self.note(&record, "could_not_check", run, Some(why))
                    .await?;
                None
            }
        };
        // With no commit, the next look runs the test whatever has changed.
        sqlx::query(
            "UPDATE cases SET checked_commit = $2,
                 check_after = CASE WHEN $2::text IS NULL THEN now() + interval '30 minutes' END
             WHERE id = $1",
        )
        .bind(record.id)
        .bind(checked)
        .execute(self.db())
        .await
        .map(drop)
    }
}
