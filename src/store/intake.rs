//! Turns sightings into runs: one for each issue, which a regression or a better event opens again.
//! Once its pull request is merged, the issue's next event begins another run.

use anyhow::Context;
use sqlx::PgConnection;
use uuid::Uuid;

use super::{Store, trail};
use crate::evidence::audit::Event;
use crate::model::installation::Installation;
use crate::model::sighting::{Origin, Sighting};

/// A run that is yet to be stored.
#[derive(Debug, Clone)]
pub struct Arrival {
    pub id: Uuid,
    pub installation: Uuid,
    /// The settings that it was routed under. It is not stored under any others.
    revision: i32,
    origin: Origin,
    sighting: Sighting,
    repository: String,
    encrypted_event: Option<Vec<u8>>,
}

#[derive(sqlx::FromRow)]
struct Known {
    id: Uuid,
    lacks_event: bool,
    reopens: bool,
    recurs: bool,
}

impl Arrival {
    /// Absent where a filter turns the crash away.
    pub fn routed(installation: &Installation, origin: Origin, sighting: Sighting) -> Option<Self> {
        let repository = installation.config.route(&sighting)?;
        Some(Self::new(installation, origin, repository, sighting))
    }

    pub fn new(
        installation: &Installation,
        origin: Origin,
        repository: &str,
        sighting: Sighting,
    ) -> Self {
        let Installation {
            id: installation,
            revision,
            ..
        } = *installation;
        let repository = repository.to_owned();
        Self {
            id: Uuid::now_v7(),
            installation,
            revision,
            origin,
            sighting,
            repository,
            encrypted_event: None,
        }
    }

    pub fn with_event(self, store: &Store, event: Option<&[u8]>) -> anyhow::Result<Self> {
        let encrypted = event.map(|event| {
            store
                .vault
                .encrypt(self.installation, &event_purpose(self.id), event)
        });
        Ok(Self {
            encrypted_event: encrypted.transpose()?,
            ..self
        })
    }

    fn trail_entry(&self) -> String {
        Event::CrashReceived {
            run: self.id,
            origin: self.origin,
        }
        .to_json()
    }
}

impl Store {
    /// Commits the runs and their jobs in one statement. Returns those that were stored: not those whose issue has a
    /// run, or whose installation has changed.
    pub async fn add_runs(&self, arrivals: &[Arrival]) -> sqlx::Result<Vec<Uuid>> {
        insert(&mut *self.pool.acquire().await?, arrivals, None).await
    }

    pub async fn add_backfill(
        &self,
        installation: Uuid,
        arrivals: &[Arrival],
    ) -> anyhow::Result<Uuid> {
        let (id, mut transaction) = (Uuid::now_v7(), self.pool.begin().await?);
        let backfill = sqlx::query("INSERT INTO backfills (id, installation_id) VALUES ($1, $2)");
        backfill
            .bind(id)
            .bind(installation)
            .execute(&mut *transaction)
            .await?;
        let stored = insert(&mut transaction, arrivals, Some(id)).await?;
        anyhow::ensure!(
            stored.len() == arrivals.len(),
            "the installation has just changed"
        );
        transaction.commit().await?;
        Ok(id)
    }

    /// Returns the issue's run, and whether this sighting queued it.
    pub async fn accept(
        &self,
        arrival: Arrival,
        event: Option<&[u8]>,
    ) -> anyhow::Result<(Uuid, bool)> {
        // Looking first spares a storm of one issue the encryption and the write.
        let known = match self.known(&arrival, event.is_some()).await? {
            Some(known) => known,
            None => {
                let stored = self
                    .add_runs(&[arrival.clone().with_event(self, event)?])
                    .await?;
                if !stored.is_empty() {
                    return Ok((arrival.id, true));
                }
                self.known(&arrival, event.is_some())
                    .await?
                    .context("the installation has just changed")?
            }
        };
        if known.recurs {
            let arrival = arrival.with_event(self, event)?;
            return Ok(if self.begin_round(known.id, &arrival).await? {
                (arrival.id, true)
            } else {
                (known.id, false)
            });
        }
        let arrival = Arrival {
            id: known.id,
            ..arrival
        };
        if known.reopens {
            return Ok((
                known.id,
                self.reopen(&arrival.with_event(self, event)?).await?,
            ));
        }
        if known.lacks_event && event.is_some() {
            sqlx::query("INSERT INTO events VALUES ($1, $2) ON CONFLICT DO NOTHING")
                .bind(known.id)
                .bind(arrival.with_event(self, event)?.encrypted_event)
                .execute(&self.pool)
                .await?;
        }
        Ok((known.id, false))
    }

    /// A run that ended with no event to work on opens again for any newer one. Otherwise it takes a regression, which
    /// must be newer than the run's end, so that a replayed webhook does nothing. Sentry lists an issue as regressed
    /// for a week, and a poll must not take that for a new regression each time.
    ///
    /// A test may be merged before its fix, and then more events are no news.
    async fn known(&self, arrival: &Arrival, has_event: bool) -> sqlx::Result<Option<Known>> {
        sqlx::query_as(
            "SELECT id, lacks_event, coalesce(finished_at IS NOT NULL AND (
                     lacks_event AND ($3 OR $4 > finished_at)
                     OR $5 AND $4 > finished_at
                         AND ($6 = 'webhook' OR regressed_at IS NULL OR regressed_at < now() - interval '8 days')
                 ), false) AS reopens,
                 EXISTS (
                     SELECT FROM pull_requests AS pull WHERE run_id = id AND merged_at < $4 AND ($5 OR EXISTS (
                         SELECT FROM checks WHERE run_id = id AND commit = pull.merge_commit AND NOT crashes
                     ))
                 ) AS recurs
             FROM runs, LATERAL (SELECT verdicts = 0 AND NOT EXISTS (SELECT FROM events WHERE run_id = id)) AS _ (lacks_event)
             WHERE installation_id = $1 AND issue = $2 AND origin IN ('webhook', 'poll') AND next_run IS NULL",
        )
        .bind(arrival.installation)
        .bind(&arrival.sighting.issue)
        .bind(has_event)
        .bind(arrival.sighting.last_seen)
        .bind(arrival.sighting.regressed)
        .bind(arrival.origin)
        .fetch_optional(&self.pool)
        .await
    }

    /// False if another sighting was first.
    async fn begin_round(&self, merged: Uuid, arrival: &Arrival) -> anyhow::Result<bool> {
        let mut transaction = self.begin().await?;
        let round: Option<i32> = sqlx::query_scalar(
            "WITH run AS (UPDATE runs SET next_run = $2 WHERE id = $1 AND next_run IS NULL RETURNING id, round)
             UPDATE pull_requests SET recurred_at = now(), due_at = '-infinity' FROM run WHERE run_id = id
             RETURNING round + 1",
        )
        .bind(merged)
        .bind(arrival.id)
        .fetch_optional(&mut *transaction)
        .await?;
        let Some(round) = round else { return Ok(false) };
        let stored = insert(&mut transaction, std::slice::from_ref(arrival), None).await?;
        anyhow::ensure!(!stored.is_empty(), "the installation has just changed");
        let update = sqlx::query("UPDATE runs SET round = $2 WHERE id = $1");
        update
            .bind(arrival.id)
            .bind(round)
            .execute(&mut *transaction)
            .await?;
        let event = Event::CrashRecurred {
            run: merged,
            next_run: arrival.id,
        };
        trail::append(&mut *transaction, [(arrival.installation, event)]).await?;
        transaction.commit().await?;
        Ok(true)
    }

    /// False if another sighting was first.
    async fn reopen(&self, arrival: &Arrival) -> sqlx::Result<bool> {
        let queued = sqlx::query(
            "WITH run AS (
                 UPDATE runs SET status = 'queued', reason = NULL, started_at = NULL, finished_at = NULL,
                     unpublished = false, regressed_at = CASE WHEN $2 THEN now() ELSE regressed_at END
                 WHERE id = $1 AND finished_at IS NOT NULL RETURNING id, installation_id
             ), old_event AS (
                 DELETE FROM events USING run WHERE run_id = id AND $3::bytea IS NULL
             ), new_event AS (
                 INSERT INTO events SELECT id, $3 FROM run WHERE $3 IS NOT NULL
                 ON CONFLICT (run_id) DO UPDATE SET encrypted = $3
             ), job AS (
                 INSERT INTO jobs (run_id, installation_id, kind, lane) SELECT id, installation_id, 'reproduce', 1 FROM run
             )
             SELECT append_to_trail(installation_id, $4) FROM run",
        )
        .bind(arrival.id)
        .bind(arrival.sighting.regressed)
        .bind(&arrival.encrypted_event)
        .bind(arrival.trail_entry())
        .execute(&self.pool)
        .await?;
        Ok(queued.rows_affected() == 1)
    }
}

async fn insert(
    connection: &mut PgConnection,
    arrivals: &[Arrival],
    backfill: Option<Uuid>,
) -> sqlx::Result<Vec<Uuid>> {
    fn column<'a, T>(arrivals: &'a [Arrival], field: impl Fn(&'a Arrival) -> T) -> Vec<T> {
        arrivals.iter().map(field).collect()
    }
    // In a fixed order, so that two servers' batches cannot wait for each other.
    sqlx::query_scalar(
        "WITH run AS (
             INSERT INTO runs (id, installation_id, origin, issue, short_id, repository, regressed_at, backfill_id, project)
             SELECT given.id, installation, origin, issue, short_id, repository, CASE WHEN regressed THEN now() END, $10,
                 string_to_array(project, ' ')
             FROM unnest($1::uuid[], $2::uuid[], $3::integer[], $4::text[], $5::text[], $6::text[], $7::text[], $8::boolean[], $11::text[])
                 AS given (id, installation, revision, origin, issue, short_id, repository, regressed, project)
             JOIN installations ON installations.id = installation AND installations.revision = given.revision
             ORDER BY installation, issue
             ON CONFLICT DO NOTHING RETURNING id, installation_id, origin
         ), event AS (
             INSERT INTO events SELECT id, encrypted FROM unnest($1, $9::bytea[]) AS given (id, encrypted)
             WHERE encrypted IS NOT NULL AND id IN (SELECT id FROM run)
         ), job AS (
             INSERT INTO jobs (run_id, installation_id, kind, lane)
             SELECT id, installation_id, 'reproduce', CASE origin WHEN 'test' THEN 0 WHEN 'backfill' THEN 2 ELSE 1 END
             FROM run
         )
         SELECT id FROM (
             SELECT id, installation_id, entry FROM run JOIN unnest($1, $12::text[]) AS given (id, entry) USING (id)
             ORDER BY installation_id, id
         ) AS stored, append_to_trail(installation_id, entry)",
    )
    .bind(column(arrivals, |it| it.id))
    .bind(column(arrivals, |it| it.installation))
    .bind(column(arrivals, |it| it.revision))
    .bind(column(arrivals, |it| it.origin))
    .bind(column(arrivals, |it| it.sighting.issue.as_str()))
    .bind(column(arrivals, |it| it.sighting.short_id.as_deref()))
    .bind(column(arrivals, |it| it.repository.as_str()))
    .bind(column(arrivals, |it| it.sighting.regressed))
    .bind(column(arrivals, |it| it.encrypted_event.as_deref()))
    .bind(backfill)
    .bind(column(arrivals, |it| it.sighting.project.join(" ")))
    .bind(column(arrivals, Arrival::trail_entry))
    .fetch_all(connection)
    .await
}

pub(super) fn event_purpose(run: Uuid) -> String {
    format!("event of run {run}")
}
