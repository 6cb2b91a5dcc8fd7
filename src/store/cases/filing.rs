//! Before a search: finds the run's case, and whether the run has to search at all.

use std::time::Duration;

use anyhow::Context;
use chrono::{DateTime, Utc};
use sqlx::types::Json;
use uuid::Uuid;

use super::books::WAITS_FOR_CASE;
use super::{Books, Record};
use crate::cases::{Glance, Happening, News, State};
use crate::evidence::audit::Event;
use crate::model::fingerprint::Fingerprint;
use crate::store::queue::{self, Lane};
use crate::store::{Job, Reason, Run, Status, Store};

/// Only a safety net: the end of the run that it waits for wakes it.
const LONGEST_WAIT: Duration = Duration::from_secs(600);
const MOST_OLD_RELEASES: i32 = 50;

/// What reading a crash beside its repository tells.
pub struct Traits {
    pub fingerprint: Option<Fingerprint>,
    pub glance: Glance,
    /// The event alone decides that it is refused.
    pub is_screened: bool,
    /// Whether its release names a commit of the default branch.
    pub is_release_known: bool,
    /// The digest of the repository's set-up.
    pub setup: String,
}

/// A crash's release, beside the commit that fixed its case.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Release {
    LacksFix,
    HasFix,
    Unknown,
}

pub enum Filed {
    Searches,
    /// The job has ended or been put off, as this label for the metrics says.
    Settled(&'static str),
    /// The case is fixed. File it again, with how its release stands.
    AfterFix {
        commit: String,
        at: DateTime<Utc>,
    },
}

impl Store {
    pub async fn file(
        &self,
        job: &Job,
        run: &Run,
        traits: &Traits,
        release: Option<Release>,
    ) -> anyhow::Result<Filed> {
        let mut books = self.books(job.installation_id).await?;
        queue::keep(books.db(), job).await?;
        let mut record = books.find_case(run, traits).await?;
        if run.origin.is_live() {
            books
                .apply(&mut record, Happening::SeenLive, run.id, None)
                .await?;
            record = books.case_of(run.id).await?.context("the case is gone")?;
        }
        let filed = match (
            record.case.state,
            &record.fix_commit,
            record.fixed_at,
            release,
        ) {
            _ if record.is_busy && record.lead_run != run.id => books.wait(job, &record).await?,
            (State::Fixed, Some(commit), Some(at), None) => Filed::AfterFix {
                commit: commit.clone(),
                at,
            },
            (State::Fixed, .., Some(release)) => books.after_fix(job, &mut record, release).await?,
            (State::Dismissed, ..) => books.join(job, &record).await?,
            _ if record.lead_run == run.id => Filed::Searches,
            _ if record.case.needs_test() => books.try_instead(job, &mut record, traits).await?,
            _ => books.join(job, &record).await?,
        };
        let filed = match filed {
            Filed::Searches => books.begin_search(job, &record, traits).await?,
            other => other,
        };
        if traits.is_release_known && (record.case.state != State::Fixed || release.is_some()) {
            books.note_old_release(&record, &traits.glance).await?;
        }
        books.commit().await?;
        Ok(filed)
    }

    /// True if the run has no place under the cap, and the job now waits for one.
    pub async fn hold_for_place(&self, job: &Job) -> anyhow::Result<bool> {
        let mut books = self.books(job.installation_id).await?;
        let is_held = books.hold_for_place(job).await?;
        books.commit().await?;
        Ok(is_held)
    }
}

impl Books {
    /// Stores the traits, and moves the run to the oldest other case that crashes alike, if its own has no test.
    async fn find_case(&mut self, run: &Run, traits: &Traits) -> anyhow::Result<Record> {
        let fingerprint = traits.fingerprint.as_ref();
        // A run that a filter once turned away has no case.
        let own: Uuid = sqlx::query_scalar(
            "WITH made AS (
                 INSERT INTO cases (id, installation_id, repository, lead_run, is_held)
                 SELECT id, installation_id, repository, id, origin = 'backfill' FROM runs WHERE id = $1 AND case_id IS NULL
             ), watched AS (
                 INSERT INTO watches (installation_id, repository) VALUES ($6, $7) ON CONFLICT DO NOTHING
             )
             UPDATE runs SET case_id = coalesce(case_id, id), fingerprint = $2, failure = $3,
                 detail = greatest(detail, $4), release = $5
             WHERE id = $1 RETURNING case_id",
        )
        .bind(run.id)
        .bind(fingerprint.map(|it| &it.whole))
        .bind(fingerprint.map(|it| &it.failure))
        .bind(traits.glance.detail)
        .bind(&traits.glance.release)
        .bind(run.installation_id)
        .bind(&run.repository)
        .fetch_one(self.db())
        .await?;
        let alike: Option<Uuid> = sqlx::query_scalar(
            "SELECT other.case_id FROM runs AS run JOIN cases AS own ON own.id = run.case_id, LATERAL (
                 SELECT case_id FROM runs
                 WHERE (installation_id, failure, fingerprint, repository)
                         = (run.installation_id, run.failure, run.fingerprint, run.repository)
                     AND case_id <> own.id AND NOT is_apart
                 ORDER BY id LIMIT 1
             ) AS other
             WHERE run.id = $1 AND own.state IN ('waiting', 'refused') AND own.lead_run = run.id AND NOT run.is_apart",
        )
        .bind(run.id)
        .fetch_optional(self.db())
        .await?;
        match alike {
            Some(case) => self.merge(own, case).await?,
            None => self.recount(own).await?,
        }
        let record = self.case_of(run.id).await?.context("the case is gone")?;
        if alike.is_some() {
            self.note(&record, "joined", run.id, None).await?;
        }
        Ok(record)
    }

    async fn after_fix(
        &mut self,
        job: &Job,
        record: &mut Record,
        release: Release,
    ) -> anyhow::Result<Filed> {
        let steps = match release {
            Release::LacksFix => Vec::new(),
            Release::HasFix => {
                self.waive_place(job.subject).await?;
                self.apply(record, Happening::CrashedWithFix, job.subject, None)
                    .await?
            }
            Release::Unknown => {
                let news = Happening::News(News::NewCrash);
                self.apply(record, news, job.subject, None).await?
            }
        };
        if !steps.is_empty() {
            return Ok(Filed::Searches);
        }
        let reason = Reason::new(
            "already_fixed",
            match release {
                Release::LacksFix => "its case is fixed, and the event is from before the fix",
                _ => "its case is fixed, and nothing shows that the event's release has the fix",
            },
            "deploy the fix, and set Sentry's `release` to the deployed commit or its tag",
        );
        self.end_without_search(job, Status::Refused, Some(&reason))
            .await?;
        Ok(Filed::Settled("already_fixed"))
    }

    /// Another issue of a bug that has no test yet: it searches only if its event is better, or from a new release.
    async fn try_instead(
        &mut self,
        job: &Job,
        record: &mut Record,
        traits: &Traits,
    ) -> anyhow::Result<Filed> {
        if record.case.state == State::Waiting {
            record.lead_run = job.subject;
            self.save(record).await?;
            return Ok(Filed::Searches);
        }
        let (detail, release) =
            sqlx::query_as("SELECT coalesce(detail, -1), release FROM runs WHERE id = $1")
                .bind(record.lead_run)
                .fetch_one(self.db())
                .await?;
        let news = traits.glance.news_since(&Glance { detail, release });
        let starts_search = |news: &Happening| !record.case.after(*news, record.now).1.is_empty();
        let Some(news) = news.map(Happening::News).filter(starts_search) else {
            return self.join(job, record).await;
        };
        self.apply(record, news, job.subject, None).await?;
        self.waive_place(job.subject).await?;
        Ok(Filed::Searches)
    }

    /// The bug has had its place under the cap.
    async fn waive_place(&mut self, run: Uuid) -> sqlx::Result<()> {
        self.give_place_back(run).await?;
        let waiver = sqlx::query("UPDATE runs SET needs_place = false WHERE id = $1");
        waiver.bind(run).execute(self.db()).await.map(drop)
    }

    async fn begin_search(
        &mut self,
        job: &Job,
        record: &Record,
        traits: &Traits,
    ) -> anyhow::Result<Filed> {
        if traits.is_screened {
            self.give_place_back(job.subject).await?;
        } else if self.hold_for_place(job).await? {
            return Ok(Filed::Settled("capped"));
        }
        sqlx::query("UPDATE cases SET tried_setup = $2, tried_version = $3 WHERE id = $1")
            .bind(record.id)
            .bind(&traits.setup)
            .bind(env!("CARGO_PKG_VERSION"))
            .execute(self.db())
            .await?;
        Ok(Filed::Searches)
    }

    async fn hold_for_place(&mut self, job: &Job) -> anyhow::Result<bool> {
        let waiting: Option<(String, DateTime<Utc>)> = sqlx::query_as(
            "SELECT config ->> 'daily_cap', runs.created_at FROM runs JOIN installations ON installations.id = installation_id
             WHERE runs.id = $1 AND needs_place",
        )
        .bind(job.subject)
        .fetch_optional(self.db())
        .await?;
        let Some((cap, since)) = waiting else {
            return Ok(false);
        };
        let reason = Reason::new(
            "daily_cap",
            &format!("the installation has reached its daily cap of {cap}"),
            "raise the cap, or wait: runs start again at 00:00 UTC, the oldest first",
        );
        self.put_off(job, Lane::Capped, since, &reason).await?;
        Ok(true)
    }

    async fn wait(&mut self, job: &Job, record: &Record) -> anyhow::Result<Filed> {
        let reason = Reason::new(
            WAITS_FOR_CASE,
            &format!(
                "it crashes in the same way as run {}, which has not ended",
                record.lead_run
            ),
            "nothing: it takes that run's result",
        );
        self.give_place_back(job.subject).await?;
        self.put_off(job, Lane::New, record.now + LONGEST_WAIT, &reason)
            .await?;
        Ok(Filed::Settled("waits"))
    }

    /// The attempt does not count.
    async fn put_off(
        &mut self,
        job: &Job,
        lane: Lane,
        until: DateTime<Utc>,
        reason: &Reason,
    ) -> anyhow::Result<()> {
        queue::keep(self.db(), job).await?;
        sqlx::query(
            "WITH job AS (
                 UPDATE jobs SET lease = NULL, attempt = attempt - 1, lane = $3, due_at = $4 WHERE subject = $1 AND kind = $2
             )
             UPDATE runs SET status = 'queued', reason = $5 WHERE id = $1",
        )
        .bind(job.subject)
        .bind(job.kind)
        .bind(lane)
        .bind(until)
        .bind(Json(reason))
        .execute(self.db())
        .await?;
        Ok(())
    }

    /// Ends the run with its case's result.
    async fn join(&mut self, job: &Job, record: &Record) -> anyhow::Result<Filed> {
        let test_run = record.test_run.filter(|_| !record.case.lacks_new_test);
        let joined = test_run.unwrap_or(record.lead_run);
        let reason = match (record.case.state, &record.reason) {
            (State::Dismissed, _) | (_, None) => Reason::new(
                "dismissed",
                "its case is dismissed",
                "nothing, or retry the case",
            ),
            (_, Some(code)) => Reason::new(
                code,
                &format!("it crashes in the same way as run {joined}, which gave no test"),
                "follow that run's next step",
            ),
        };
        match test_run {
            Some(_) => {
                self.end_without_search(job, Status::Reproduced, None)
                    .await?
            }
            None => {
                self.end_without_search(job, Status::Refused, Some(&reason))
                    .await?
            }
        }
        if joined != job.subject {
            self.mark_joined(job.subject, joined).await?;
        }
        if test_run.is_some() {
            self.share_test(record).await?;
        }
        Ok(Filed::Settled("joined"))
    }

    pub async fn mark_joined(&mut self, run: Uuid, joined: Uuid) -> sqlx::Result<()> {
        self.events.push(Event::RunJoined { run, joined });
        sqlx::query(
            "UPDATE runs SET joined_run = $2, title = coalesce(title, (SELECT title FROM runs WHERE id = $2)) WHERE id = $1",
        )
        .bind(run)
        .bind(joined)
        .execute(self.db())
        .await
        .map(drop)
    }

    async fn end_without_search(
        &mut self,
        job: &Job,
        status: Status,
        reason: Option<&Reason>,
    ) -> anyhow::Result<()> {
        queue::delete(self.db(), job).await?;
        self.give_place_back(job.subject).await?;
        self.events.extend(reason.map(|reason| Event::CrashRefused {
            run: job.subject,
            code: reason.code.clone(),
            evidence_sha256: None,
        }));
        Ok(self.close_run(job.subject, status, reason).await?)
    }

    /// A release that is on the default branch while the case is not fixed cannot hold a later fix.
    async fn note_old_release(&mut self, record: &Record, glance: &Glance) -> sqlx::Result<()> {
        sqlx::query(
            "UPDATE cases SET old_releases = ($2::text || array_remove(old_releases, $2))[:$3] WHERE id = $1",
        )
        .bind(record.id)
        .bind(&glance.release)
        .bind(MOST_OLD_RELEASES)
        .execute(self.db())
        .await
        .map(drop)
    }
}
