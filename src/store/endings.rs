//! The writes that end a job. Each deletes the job and stores its result in one transaction, under the job's lease.

use sqlx::types::Json;
use uuid::Uuid;

use super::cases::{Books, Record};
use super::{Job, JobKind, Reason, Status, Store, pushes};
use crate::cases::{Happening, State};
use crate::evidence::audit::Event;
use crate::model::publication::Publication;
use crate::pipeline::Outputs;
use crate::support::digest::sha256;

/// What is stored beside a verdict's own files. None of it holds a value of production's.
#[derive(Debug, Clone)]
pub struct Summary {
    pub title: Option<String>,
    pub file: Option<String>,
    pub short_id: Option<String>,
    pub kind: &'static str,
    pub has_recording: bool,
    /// A refusal's, as files by their names.
    pub diagnosis: Vec<(&'static str, String)>,
}

impl Store {
    /// Stores the verdict. Its test is then queued, so that every try publishes the same bytes.
    pub async fn finish_verdict(
        &self,
        job: &Job,
        outputs: &Outputs,
        summary: &Summary,
    ) -> anyhow::Result<()> {
        let (run, mut books) = (job.subject, self.books_ending(job).await?);
        let (code, test) = (outputs.verdict.code(), outputs.finding.result.as_ref().ok());
        let verdict: i32 = sqlx::query_scalar(
            "WITH counted AS (
                 INSERT INTO verdicts (run_id, installation_id, kind, outcome, has_recording)
                 SELECT id, installation_id, $3, coalesce($5, 'reproduced'), $9 FROM runs WHERE id = $1 AND origin <> 'test'
             )
             UPDATE runs SET verdicts = verdicts + 1, title = $2, kind = $3, short_id = coalesce(short_id, $4), cause = $6,
                 fingerprint = $7, failure = $8,
                 unpublished = $5 IS NULL AND EXISTS (SELECT FROM cases WHERE id = case_id AND NOT is_held)
             WHERE id = $1 RETURNING verdicts",
        )
        .bind(run)
        .bind(&summary.title)
        .bind(summary.kind)
        .bind(&summary.short_id)
        .bind(&code)
        .bind(test.and_then(|test| test.cause.as_ref()).map(sha256))
        // The verdict may be of another event than the one that was filed.
        .bind(outputs.fingerprint.as_ref().map(|it| &it.whole))
        .bind(outputs.fingerprint.as_ref().map(|it| &it.failure))
        .bind(summary.has_recording)
        .fetch_one(books.db())
        .await?;
        let (mut names, mut contents) = (Vec::new(), Vec::new());
        for (name, text) in outputs.files().chain(summary.diagnosis.clone()) {
            names.push(name);
            contents.push(self.vault.encrypt_record(run, text.as_bytes())?);
        }
        sqlx::query("INSERT INTO run_files SELECT $1, $2, * FROM unnest($3::text[], $4::bytea[])")
            .bind(run)
            .bind(verdict)
            .bind(names)
            .bind(contents)
            .execute(books.db())
            .await?;
        pushes::add(books.db(), run, verdict, "evidence.json").await?;
        books.describe_case(run, summary).await?;

        let evidence_sha256 = sha256(&outputs.evidence);
        if let Some(proposal) = &outputs.proposal {
            sqlx::query(
                "WITH event AS (DELETE FROM events WHERE run_id = $1) INSERT INTO proposals VALUES ($1, $2, $3)",
            )
            .bind(run)
            .bind(verdict)
            .bind(self.vault.encrypt_record(run, &serde_json::to_vec(proposal)?)?)
            .execute(books.db())
            .await?;
            books.events.push(Event::CrashReproduced {
                run,
                verdict,
                evidence_sha256,
            });
            books.end_with_test(run, &proposal.base_commit).await?;
        } else if let Some((code, refusal)) = code.zip(outputs.verdict.reason.as_ref()) {
            let reason = Reason::new(&code, &refusal.message, &refusal.next_step);
            books.events.push(Event::CrashRefused {
                run,
                code,
                evidence_sha256: Some(evidence_sha256),
            });
            books
                .end_without_test(run, Status::Refused, &reason)
                .await?;
        }
        Ok(books.commit().await?)
    }

    /// Queues those of the `notices` that the run has never had.
    pub async fn finish_published(
        &self,
        job: &Job,
        publication: &Publication,
        notices: &[JobKind],
    ) -> anyhow::Result<()> {
        let (run, mut books) = (job.subject, self.books_ending(job).await?);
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
        .bind(run)
        .bind(job.installation_id)
        .bind(&publication.branch)
        .bind(publication.pull_request_url())
        .bind(notices)
        .execute(books.db())
        .await?;
        let pull_request = publication.pull_request_number();
        if let Some(number) = pull_request.filter(|_| !publication.is_closed) {
            // The search for the first bad commit waits in the last lane, behind every new crash.
            sqlx::query(
                "WITH followed AS (
                     INSERT INTO pull_requests (run_id, number, verdict) SELECT id, $3, verdicts FROM runs WHERE id = $1
                     ON CONFLICT DO NOTHING
                 )
                 INSERT INTO jobs (run_id, installation_id, kind, lane) VALUES ($1, $2, 'bisect', 2) ON CONFLICT DO NOTHING",
            )
            .bind(run)
            .bind(job.installation_id)
            .bind(number)
            .execute(books.db())
            .await?;
        }
        books.close_run(run, Status::Reproduced, None).await?;
        let is_news = publication.branch.is_some() && !publication.is_closed;
        if let Some(record) = books.case_of(run).await? {
            if is_news {
                books.note(&record, "published", run, None).await?;
            }
            if books.share_test(&record).await? {
                books.wake_pull_requests(record.id).await?;
            }
        }
        books
            .events
            .extend(is_news.then_some(Event::TestPublished { run, pull_request }));
        Ok(books.commit().await?)
    }

    /// A search that failed gives its place under the cap back.
    pub async fn finish_failed(&self, job: &Job, reason: &Reason) -> anyhow::Result<()> {
        let (run, mut books) = (job.subject, self.books_ending(job).await?);
        if job.kind == JobKind::Reproduce {
            books.give_place_back(run).await?;
            books.end_without_test(run, Status::Failed, reason).await?;
        } else {
            books.close_run(run, Status::Failed, Some(reason)).await?;
        }
        let code = reason.code.clone();
        books.events.push(Event::RunFailed { run, code });
        Ok(books.commit().await?)
    }

    /// Gives the run's place under the cap back, or a noisy staging issue would use the day up. Unless it has been
    /// searched on before, it is no case either.
    pub async fn finish_filtered(&self, job: &Job, reason: &Reason) -> anyhow::Result<()> {
        let (run, mut books) = (job.subject, self.books_ending(job).await?);
        books.give_place_back(run).await?;
        sqlx::query(
            "WITH event AS (DELETE FROM events WHERE run_id = $1), left_alone AS (
                 UPDATE runs SET case_id = NULL WHERE id = $1 AND case_id = id AND verdicts = 0
                     AND NOT EXISTS (SELECT FROM runs WHERE case_id = $1 AND id <> $1)
                 RETURNING id
             )
             DELETE FROM cases WHERE id IN (TABLE left_alone)",
        )
        .bind(run)
        .execute(books.db())
        .await?;
        books.end_without_test(run, Status::Refused, reason).await?;
        books.events.push(Event::CrashRefused {
            run,
            code: reason.code.clone(),
            evidence_sha256: None,
        });
        Ok(books.commit().await?)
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
}

impl Books {
    /// The first search names the case, and so does one that gives a test.
    async fn describe_case(&mut self, run: Uuid, summary: &Summary) -> sqlx::Result<()> {
        let described: Option<Uuid> = sqlx::query_scalar(
            "WITH described AS (
                 UPDATE cases SET title = $2, file = $3
                 WHERE id = (SELECT case_id FROM runs WHERE id = $1) AND $2::text IS NOT NULL AND (NOT has_test OR $4)
                 RETURNING id
             ), forgotten AS (DELETE FROM case_words WHERE case_id IN (TABLE described))
             TABLE described",
        )
        .bind(run)
        .bind(&summary.title)
        .bind(&summary.file)
        .bind(summary.diagnosis.is_empty())
        .fetch_optional(self.db())
        .await?;
        sqlx::query("INSERT INTO case_words SELECT id, installation_id, search_words(title, file) FROM cases WHERE id = $1")
            .bind(described)
            .execute(self.db())
            .await
            .map(drop)
    }

    async fn end_with_test(&mut self, run: Uuid, commit: &str) -> sqlx::Result<()> {
        self.close_run(run, Status::Reproduced, None).await?;
        let Some(mut record) = self.case_of(run).await? else {
            return Ok(());
        };
        if let Some(test_run) = self.test_of_same_cause(run, &record).await? {
            return self.join_by_cause(run, &record, test_run).await;
        }
        self.apply(&mut record, Happening::Reproduced, run, None)
            .await?;
        sqlx::query("UPDATE cases SET checked_commit = $2, check_after = NULL WHERE id = $1")
            .bind(record.id)
            .bind(commit)
            .execute(self.db())
            .await?;
        self.share_test(&record).await.map(drop)
    }

    /// An open case that fails in the same way for the same cause, though other calls lead there.
    async fn test_of_same_cause(&mut self, run: Uuid, own: &Record) -> sqlx::Result<Option<Uuid>> {
        if own.case.state != State::Waiting {
            return Ok(None);
        }
        sqlx::query_scalar(
            "SELECT other.id FROM runs AS run
             JOIN runs AS other USING (installation_id, failure, cause, repository)
             JOIN cases ON cases.id = other.case_id AND test_run = other.id
             WHERE run.id = $1 AND state = 'open' AND NOT run.is_apart AND NOT other.is_apart ORDER BY other.id LIMIT 1",
        )
        .bind(run)
        .fetch_optional(self.db())
        .await
    }

    async fn join_by_cause(&mut self, run: Uuid, own: &Record, test_run: Uuid) -> sqlx::Result<()> {
        let Some(mut record) = self.case_of(test_run).await? else {
            return Ok(());
        };
        self.merge(own.id, record.id).await?;
        self.mark_joined(run, test_run).await?;
        self.note(&record, "joined_by_cause", run, None).await?;
        if !own.case.is_held {
            self.apply(&mut record, Happening::SeenLive, run, None)
                .await?;
        }
        self.share_test(&record).await.map(drop)
    }

    async fn end_without_test(
        &mut self,
        run: Uuid,
        status: Status,
        reason: &Reason,
    ) -> sqlx::Result<()> {
        self.close_run(run, status, Some(reason)).await?;
        let Some(mut record) = self.case_of(run).await?.filter(|it| it.lead_run == run) else {
            return Ok(());
        };
        let for_the_same_reason =
            record.reason.replace(reason.code.clone()).as_ref() == Some(&reason.code);
        let happening = Happening::NoTest {
            for_the_same_reason,
        };
        self.apply(&mut record, happening, run, Some(&reason.code))
            .await
            .map(drop)
    }
}
