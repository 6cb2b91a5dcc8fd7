//! A transaction in which cases change.
//!
//! It holds one lock for all of an installation's cases, taken before any row's. So two crashes of one bug cannot
//! both begin a search, and a change of two cases needs no order of locks.

use chrono::{DateTime, Utc};
use sqlx::types::Json;
use sqlx::{PgConnection, PgTransaction};
use uuid::Uuid;

use crate::cases::{Case, Happening, Step, Urgency};
use crate::evidence::audit::Event;
use crate::store::queue::{self, Lane};
use crate::store::{Job, Reason, Status, Store, pushes, trail};

pub(super) const WAITS_FOR_CASE: &str = "waits_for_case";

pub struct Books {
    transaction: PgTransaction<'static>,
    pub installation: Uuid,
    /// For the audit trail, which is written last.
    pub events: Vec<Event>,
}

#[derive(Debug, sqlx::FromRow)]
pub struct Record {
    pub id: Uuid,
    #[sqlx(flatten)]
    pub case: Case,
    pub lead_run: Uuid,
    pub test_run: Option<Uuid>,
    pub reason: Option<String>,
    pub fix_commit: Option<String>,
    pub fixed_at: Option<DateTime<Utc>>,
    pub old_releases: Vec<String>,
    /// Whether the lead run has yet to end.
    pub is_busy: bool,
    pub now: DateTime<Utc>,
}

impl Record {
    pub async fn of_run(connection: &mut PgConnection, run: Uuid) -> sqlx::Result<Option<Self>> {
        sqlx::query_as(
            "SELECT *, now(), EXISTS (SELECT FROM runs WHERE id = lead_run AND finished_at IS NULL) AS is_busy
             FROM cases WHERE id = (SELECT case_id FROM runs WHERE id = $1)",
        )
        .bind(run)
        .fetch_optional(connection)
        .await
    }
}

impl Store {
    pub(in crate::store) async fn books(&self, installation: Uuid) -> sqlx::Result<Books> {
        let mut transaction = self.begin().await?;
        sqlx::query("SELECT pg_advisory_xact_lock(hashtextextended('cases of ' || $1::uuid, 0))")
            .bind(installation)
            .execute(&mut *transaction)
            .await?;
        Ok(Books {
            transaction,
            installation,
            events: Vec::new(),
        })
    }

    /// With the job deleted, for its results.
    pub(in crate::store) async fn books_ending(&self, job: &Job) -> anyhow::Result<Books> {
        let mut books = self.books(job.installation_id).await?;
        queue::delete(books.db(), job).await?;
        Ok(books)
    }
}

impl Books {
    pub fn db(&mut self) -> &mut PgConnection {
        &mut self.transaction
    }

    pub async fn commit(mut self) -> sqlx::Result<()> {
        let events = self.events.into_iter().map(|it| (self.installation, it));
        trail::append(&mut *self.transaction, events).await?;
        self.transaction.commit().await
    }

    pub async fn case_of(&mut self, run: Uuid) -> sqlx::Result<Option<Record>> {
        Record::of_run(self.db(), run).await
    }

    /// Lets the rules answer, stores their answer, and queues their steps. `run` is the one that it happened to.
    pub async fn apply(
        &mut self,
        record: &mut Record,
        happening: Happening,
        run: Uuid,
        detail: Option<&str>,
    ) -> sqlx::Result<Vec<Step>> {
        let (case, steps) = record.case.after(happening, record.now);
        if case == record.case && steps.is_empty() {
            return Ok(steps);
        }
        let fixed_run = record.test_run;
        let searches = steps.iter().any(|step| matches!(step, Step::Search(_)));
        if happening == Happening::Reproduced {
            (record.lead_run, record.test_run, record.reason) = (run, Some(run), None);
        } else if searches || matches!(happening, Happening::News(_)) {
            record.lead_run = run;
        }
        record.case = case;
        self.save(record).await?;
        if happening != Happening::CodeChanged {
            self.note(record, happening.name(), run, detail).await?;
        }
        for step in &steps {
            match step {
                Step::Search(urgency) => self.reopen(run, (*urgency).into()).await.map(drop)?,
                Step::Publish => self.queue_publication(record, happening).await?,
                Step::Check => self.queue_check(record).await?,
                Step::TellFixed => self.tell_fixed(record).await?,
                Step::TellCameBack => self.tell_came_back(record, fixed_run, run).await?,
            }
        }
        Ok(steps)
    }

    pub async fn save(&mut self, record: &Record) -> sqlx::Result<()> {
        let Record { case, .. } = record;
        sqlx::query(
            "UPDATE cases SET state = $2, has_test = $3, is_red = $4, lacks_new_test = $5, is_held = $6, searches = $7,
                 idle_searches = $8, backoff_until = $9, wants_search = $10, lead_run = $11, test_run = $12, reason = $13,
                 fix_commit = $14, fixed_at = $15
             WHERE id = $1",
        )
        .bind(record.id)
        .bind(case.state)
        .bind(case.has_test)
        .bind(case.is_red)
        .bind(case.lacks_new_test)
        .bind(case.is_held)
        .bind(case.searches)
        .bind(case.idle_searches)
        .bind(case.backoff_until)
        .bind(case.wants_search)
        .bind(record.lead_run)
        .bind(record.test_run)
        .bind(&record.reason)
        .bind(&record.fix_commit)
        .bind(record.fixed_at)
        .execute(self.db())
        .await
        .map(drop)
    }

    /// Adds to the history, unless that would repeat its last line.
    pub async fn note(
        &mut self,
        record: &Record,
        happening: &str,
        run: Uuid,
        detail: Option<&str>,
    ) -> sqlx::Result<()> {
        sqlx::query(
            "INSERT INTO case_history (case_id, happening, state, run_id, detail) SELECT $1, $2, $3, $4, $5
             WHERE (
                 SELECT (happening, state, run_id, detail) IS DISTINCT FROM ($2, $3, $4, $5)
                 FROM case_history WHERE case_id = $1 ORDER BY id DESC LIMIT 1
             ) IS NOT FALSE",
        )
        .bind(record.id)
        .bind(happening)
        .bind(record.case.state)
        .bind(run)
        .bind(detail)
        .execute(self.db())
        .await
        .map(drop)
    }

    /// Queues another search. False if the run has not ended.
    pub async fn reopen(&mut self, run: Uuid, lane: Lane) -> sqlx::Result<bool> {
        let queued = sqlx::query(
            "WITH run AS (
                 UPDATE runs SET status = 'queued', reason = NULL, started_at = NULL, finished_at = NULL,
                     unpublished = false, joined_run = NULL, needs_place = needs_place AND $2 <> 0,
                     branch = CASE WHEN joined_run IS NULL THEN branch END,
                     pull_request_url = CASE WHEN joined_run IS NULL THEN pull_request_url END
                 WHERE id = $1 AND finished_at IS NOT NULL RETURNING id, installation_id
             )
             INSERT INTO jobs (run_id, installation_id, kind, lane) SELECT id, installation_id, 'reproduce', $2 FROM run",
        );
        let queued = queued.bind(run).bind(lane).execute(self.db()).await?;
        Ok(queued.rows_affected() == 1)
    }

    /// Moves a search that has not begun to another lane.
    pub async fn move_search(&mut self, run: Uuid, lane: Lane) -> sqlx::Result<()> {
        sqlx::query(
            "UPDATE jobs SET lane = $2 WHERE run_id = $1 AND kind = 'reproduce' AND attempt = 0",
        )
        .bind(run)
        .bind(lane)
        .execute(self.db())
        .await
        .map(drop)
    }

    /// Ends the run, and wakes those that waited to see how.
    pub async fn close_run(
        &mut self,
        run: Uuid,
        status: Status,
        reason: Option<&Reason>,
    ) -> sqlx::Result<()> {
        sqlx::query(
            "WITH run AS (UPDATE runs SET status = $2, reason = $3, finished_at = now() WHERE id = $1 RETURNING case_id)
             UPDATE jobs SET due_at = now(), lane = $5 FROM run JOIN runs AS waiting USING (case_id)
             WHERE run_id = waiting.id AND jobs.kind = 'reproduce' AND lease IS NULL AND waiting.reason ->> 'code' = $4",
        )
        .bind(run)
        .bind(status)
        .bind(reason.map(Json))
        .bind(WAITS_FOR_CASE)
        .bind(Lane::New)
        .execute(self.db())
        .await
        .map(drop)
    }

    /// For a run that took a place under the cap today, and has not used it.
    pub async fn give_place_back(&mut self, run: Uuid) -> sqlx::Result<()> {
        sqlx::query(
            "WITH run AS (
                 UPDATE runs SET counted_day = NULL, needs_place = true
                 WHERE id = $1 AND counted_day = (now() AT TIME ZONE 'UTC')::date RETURNING installation_id
             )
             UPDATE installations SET counted = greatest(counted - 1, 0) FROM run WHERE id = installation_id",
        )
        .bind(run)
        .execute(self.db())
        .await
        .map(drop)
    }

    /// Sums up the counts of the case's issues anew.
    pub async fn recount(&mut self, case: Uuid) -> sqlx::Result<()> {
        sqlx::query(
            "UPDATE cases SET (events, users) = (
                 SELECT coalesce(sum(events), 0), coalesce(sum(users), 0) FROM runs
                 WHERE case_id = $1 AND next_run IS NULL AND NOT is_copy
             ) WHERE id = $1",
        )
        .bind(case)
        .execute(self.db())
        .await
        .map(drop)
    }

    pub async fn wake_pull_requests(&mut self, case: Uuid) -> sqlx::Result<()> {
        sqlx::query(
            "UPDATE pull_requests SET due_at = '-infinity' FROM runs WHERE id = run_id AND case_id = $1 AND state = 'open'",
        )
        .bind(case)
        .execute(self.db())
        .await
        .map(drop)
    }

    /// Moves every run of one case into another, and removes the first.
    pub async fn merge(&mut self, from: Uuid, into: Uuid) -> sqlx::Result<()> {
        sqlx::query(
            "WITH moved AS (UPDATE runs SET case_id = $2 WHERE case_id = $1) DELETE FROM cases WHERE id = $1",
        )
        .bind(from)
        .bind(into)
        .execute(self.db())
        .await?;
        self.recount(into).await?;
        self.wake_pull_requests(into).await
    }

    /// Gives the case's test to its other runs that have ended and published none, and tells their issues where it is.
    /// False if it has no such run.
    pub async fn share_test(&mut self, record: &Record) -> sqlx::Result<bool> {
        sqlx::query_scalar(
            "WITH joined AS (
                 UPDATE runs SET status = 'reproduced', reason = NULL, unpublished = false, joined_run = test.id,
                     branch = test.branch, pull_request_url = test.pull_request_url
                 FROM runs AS test
                 WHERE test.id = $2 AND runs.case_id = $1 AND runs.id <> $2 AND runs.finished_at IS NOT NULL
                     AND runs.next_run IS NULL AND NOT runs.is_copy
                     AND (runs.joined_run = $2 OR runs.branch IS NULL)
                 RETURNING runs.id, runs.issue
             ), event AS (
                 DELETE FROM events USING joined WHERE run_id = id
             ), notice AS (
                 INSERT INTO notices (run_id, outlet)
                 SELECT id, outlet FROM joined, notices WHERE run_id = $2 AND outlet = 'sentry' AND issue NOT LIKE 'sha256:%'
                 ON CONFLICT DO NOTHING RETURNING run_id, outlet
             ), job AS (
                 INSERT INTO jobs (run_id, installation_id, kind, lane) SELECT run_id, $3, outlet, 0 FROM notice
             )
             SELECT EXISTS (TABLE joined)",
        )
        .bind(record.id)
        .bind(record.test_run)
        .bind(self.installation)
        .fetch_one(self.db())
        .await
    }

    /// Does nothing where the test is published or erased. A backfill's test needs a place once a crash asks for it.
    async fn queue_publication(&mut self, record: &Record, cause: Happening) -> sqlx::Result<()> {
        let queued: Option<(Uuid, i32)> = sqlx::query_as(
            "WITH run AS (
                 UPDATE runs SET status = 'queued', reason = NULL, finished_at = NULL, unpublished = true,
                     needs_place = $2 AND counted_day IS NULL AND (needs_place OR origin = 'backfill')
                 WHERE id = $1 AND finished_at IS NOT NULL AND (unpublished OR branch IS NULL)
                     AND EXISTS (SELECT FROM proposals WHERE run_id = id)
                 RETURNING id, installation_id, verdicts
             ), job AS (
                 INSERT INTO jobs (run_id, installation_id, kind, lane) SELECT id, installation_id, 'publish', 0 FROM run
             )
             SELECT id, verdicts FROM run",
        )
        .bind(record.test_run)
        .bind(matches!(cause, Happening::SeenLive | Happening::Reproduced))
        .fetch_optional(self.db())
        .await?;
        match queued {
            Some((run, verdict)) => pushes::add(self.db(), run, verdict, "evidence.json").await,
            None => Ok(()),
        }
    }

    async fn queue_check(&mut self, record: &Record) -> sqlx::Result<()> {
        sqlx::query(
            "INSERT INTO jobs (run_id, installation_id, kind, lane) VALUES ($1, $2, 'recheck', $3) ON CONFLICT DO NOTHING",
        )
        .bind(record.test_run)
        .bind(self.installation)
        .bind(Lane::New)
        .execute(self.db())
        .await
        .map(drop)
    }

    async fn tell_fixed(&mut self, record: &Record) -> sqlx::Result<()> {
        sqlx::query(
            "UPDATE pull_requests SET fixed_by = $2, recurred_at = NULL, due_at = '-infinity' FROM runs
             WHERE id = run_id AND case_id = $1 AND state = 'open'",
        )
        .bind(record.id)
        .bind(&record.fix_commit)
        .execute(self.db())
        .await
        .map(drop)
    }

    async fn tell_came_back(
        &mut self,
        record: &Record,
        fixed_run: Option<Uuid>,
        next_run: Uuid,
    ) -> sqlx::Result<()> {
        let recurred = fixed_run.map(|run| Event::CrashRecurred { run, next_run });
        self.events.extend(recurred);
        sqlx::query(
            "WITH reopened AS (UPDATE cases SET opened_at = now() WHERE id = $1)
             UPDATE pull_requests SET fixed_by = NULL, recurred_at = now(), due_at = '-infinity' FROM runs
             WHERE id = run_id AND case_id = $1 AND (id = $2 OR state = 'open')",
        )
        .bind(record.id)
        .bind(fixed_run)
        .execute(self.db())
        .await
        .map(drop)
    }
}

impl From<Urgency> for Lane {
    fn from(urgency: Urgency) -> Self {
        match urgency {
            Urgency::First => Self::Begun,
            Urgency::WithNewCrashes => Self::New,
            Urgency::AfterNewCrashes => Self::Last,
        }
    }
}
