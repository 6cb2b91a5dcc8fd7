//! The writes that end a job. Each deletes the job and stores its result in one transaction, under the job's lease.

use sqlx::types::Json;
use sqlx::{PgConnection, PgTransaction};

use super::{Job, JobKind, LeaseLost, Reason, Status, Store, pushes, trail};
use crate::evidence::audit::Event;
use crate::model::publication::Publication;
use crate::pipeline::Outputs;
use crate::support::digest::sha256;

/// What a list of runs shows of the redacted crash.
#[derive(Debug, Clone)]
pub struct Summary {
    pub title: Option<String>,
    pub short_id: Option<String>,
    pub kind: &'static str,
}

impl Store {
    /// Stores the verdict. A live run's test is then queued, so that every try publishes the same bytes.
    pub async fn finish_verdict(
        &self,
        job: &Job,
        outputs: &Outputs,
        summary: &Summary,
    ) -> anyhow::Result<()> {
        let mut transaction = self.end(job).await?;
        let (verdict, publishes): (i32, bool) = sqlx::query_as(
            "UPDATE runs SET verdicts = verdicts + 1, title = $2, kind = $3, short_id = coalesce(short_id, $4),
                 unpublished = $5 AND origin IN ('webhook', 'poll')
             WHERE id = $1 RETURNING verdicts, unpublished",
        )
        .bind(job.subject)
        .bind(&summary.title)
        .bind(summary.kind)
        .bind(&summary.short_id)
        .bind(outputs.proposal.is_some())
        .fetch_one(&mut *transaction)
        .await?;
        let (mut names, mut contents) = (Vec::new(), Vec::new());
        for (name, text) in outputs.files() {
            names.push(name);
            contents.push(self.vault.encrypt_record(job.subject, text.as_bytes())?);
        }
        sqlx::query("INSERT INTO run_files SELECT $1, $2, * FROM unnest($3::text[], $4::bytea[])")
            .bind(job.subject)
            .bind(verdict)
            .bind(names)
            .bind(contents)
            .execute(&mut *transaction)
            .await?;
        pushes::add(&mut transaction, job.subject, verdict, "evidence.json").await?;
        if let Some(proposal) = &outputs.proposal {
            sqlx::query(
                "WITH event AS (DELETE FROM events WHERE run_id = $1) INSERT INTO proposals VALUES ($1, $2, $3)",
            )
            .bind(job.subject)
            .bind(verdict)
            .bind(self.vault.encrypt_record(job.subject, &serde_json::to_vec(proposal)?)?)
            .execute(&mut *transaction)
            .await?;
        }
        match &outputs.verdict.reason {
            Some(refusal) => {
                let code = outputs.verdict.code().unwrap_or_default();
                let reason = Reason::new(&code, &refusal.message, &refusal.next_step);
                close_run(&mut transaction, job, Status::Refused, Some(&reason)).await?;
            }
            None if publishes => {
                sqlx::query("INSERT INTO jobs (run_id, installation_id, kind, lane) VALUES ($1, $2, 'publish', 0)")
                    .bind(job.subject)
                    .bind(job.installation_id)
                    .execute(&mut *transaction)
                    .await?;
            }
            None => close_run(&mut transaction, job, Status::Reproduced, None).await?,
        }
        let (run, evidence_sha256) = (job.subject, sha256(&outputs.evidence));
        let event = match outputs.verdict.code() {
            Some(code) => Event::CrashRefused {
                run,
                code,
                evidence_sha256: Some(evidence_sha256),
            },
            None => Event::CrashReproduced {
                run,
                verdict,
                evidence_sha256,
            },
        };
        commit(transaction, job, Some(event)).await
    }

    /// Queues those of the `notices` that the run has never had.
    pub async fn finish_published(
        &self,
        job: &Job,
        publication: &Publication,
        notices: &[JobKind],
    ) -> anyhow::Result<()> {
        let mut transaction = self.end(job).await?;
        sqlx::query(
            "WITH run AS (
                 UPDATE runs SET unpublished = $3::text IS NULL, branch = coalesce($3, branch),
                     pull_request_url = coalesce($4, pull_request_url)
                 WHERE id = $1
             ), notice AS (
                 INSERT INTO notices (run_id, outlet) SELECT $1, unnest($5::text[]) ON CONFLICT DO NOTHING RETURNING outlet
             )
             INSERT INTO jobs (run_id, installation_id, kind, lane) SELECT $1, $2, outlet, 0 FROM notice",
        )
        .bind(job.subject)
        .bind(job.installation_id)
        .bind(&publication.branch)
        .bind(publication.pull_request_url())
        .bind(notices)
        .execute(&mut *transaction)
        .await?;
        if let Some(number) = publication
            .pull_request_number()
            .filter(|_| !publication.is_closed)
        {
            // The search for the first bad commit waits in the last lane, behind every new crash.
            sqlx::query(
                "WITH followed AS (
                     INSERT INTO pull_requests (run_id, number, verdict) SELECT id, $3, verdicts FROM runs WHERE id = $1
                     ON CONFLICT DO NOTHING
                 )
                 INSERT INTO jobs (run_id, installation_id, kind, lane) VALUES ($1, $2, 'bisect', 2) ON CONFLICT DO NOTHING",
            )
            .bind(job.subject)
            .bind(job.installation_id)
            .bind(number)
            .execute(&mut *transaction)
            .await?;
        }
        close_run(&mut transaction, job, Status::Reproduced, None).await?;
        let event = Event::TestPublished {
            run: job.subject,
            pull_request: publication.pull_request_number(),
        };
        commit(
            transaction,
            job,
            (publication.branch.is_some() && !publication.is_closed).then_some(event),
        )
        .await
    }

    pub async fn finish_failed(&self, job: &Job, reason: &Reason) -> anyhow::Result<()> {
        let mut transaction = self.end(job).await?;
        close_run(&mut transaction, job, Status::Failed, Some(reason)).await?;
        commit(
            transaction,
            job,
            Some(Event::RunFailed {
                run: job.subject,
                code: reason.code.clone(),
            }),
        )
        .await
    }

    /// Gives the run's place under the cap back, or a noisy staging issue would use the day up.
    pub async fn finish_filtered(&self, job: &Job, reason: &Reason) -> anyhow::Result<()> {
        let mut transaction = self.end(job).await?;
        sqlx::query(
            "WITH event AS (DELETE FROM events WHERE run_id = $1)
             UPDATE installations SET counted = greatest(counted - 1, 0) FROM runs
             WHERE runs.id = $1 AND installations.id = installation_id AND origin IN ('webhook', 'poll')
                 AND counted_day = (started_at AT TIME ZONE 'UTC')::date",
        )
        .bind(job.subject)
        .execute(&mut *transaction)
        .await?;
        close_run(&mut transaction, job, Status::Refused, Some(reason)).await?;
        let event = Event::CrashRefused {
            run: job.subject,
            code: reason.code.clone(),
            evidence_sha256: None,
        };
        commit(transaction, job, Some(event)).await
    }

    pub async fn finish_notice(&self, job: &Job, failure: Option<&Reason>) -> anyhow::Result<()> {
        let mut transaction = self.end(job).await?;
        sqlx::query(
            "WITH given_up AS (
                 UPDATE pushes SET status = 'failed' WHERE run_id = $1 AND outlet = $2 AND status = 'queued' AND $3 = 'failed'
             )
             UPDATE notices SET status = $3, reason = $4 WHERE run_id = $1 AND outlet = $2",
        )
            .bind(job.subject)
            .bind(job.kind)
            .bind(if failure.is_some() { "failed" } else { "sent" })
            .bind(failure.map(Json))
            .execute(&mut *transaction)
            .await?;
        Ok(transaction.commit().await?)
    }

    /// Notes that a message is on its way, or is known not to have left. False if that was noted already.
    pub async fn mark_sending(&self, job: &Job, is_sending: bool) -> sqlx::Result<bool> {
        let (from, to) = if is_sending {
            ("queued", "sending")
        } else {
            ("sending", "queued")
        };
        let marked = sqlx::query(
            "UPDATE notices SET status = $4 WHERE run_id = $1 AND outlet = $2 AND status = $3",
        );
        Ok(marked
            .bind(job.subject)
            .bind(job.kind)
            .bind(from)
            .bind(to)
            .execute(&self.pool)
            .await?
            .rows_affected()
            == 1)
    }

    /// Deletes the job, in a transaction for its results.
    pub(super) async fn end(&self, job: &Job) -> anyhow::Result<PgTransaction<'static>> {
        let mut transaction = self.begin().await?;
        let deleted = sqlx::query("DELETE FROM jobs WHERE subject = $1 AND lease = $2")
            .bind(job.subject)
            .bind(job.lease)
            .execute(&mut *transaction)
            .await?;
        anyhow::ensure!(deleted.rows_affected() == 1, LeaseLost);
        Ok(transaction)
    }
}

async fn commit(
    mut transaction: PgTransaction<'_>,
    job: &Job,
    event: Option<Event>,
) -> anyhow::Result<()> {
    trail::append(
        &mut *transaction,
        event.map(|event| (job.installation_id, event)),
    )
    .await?;
    Ok(transaction.commit().await?)
}

async fn close_run(
    connection: &mut PgConnection,
    job: &Job,
    status: Status,
    reason: Option<&Reason>,
) -> sqlx::Result<()> {
    sqlx::query("UPDATE runs SET status = $2, reason = $3, finished_at = now() WHERE id = $1")
        .bind(job.subject)
        .bind(status)
        .bind(reason.map(Json))
        .execute(connection)
        .await
        .map(drop)
}
