//! Turns sightings into runs: one for each issue, each with a case of its own until a worker has read it.

use anyhow::Context;
use sqlx::PgConnection;
use uuid::Uuid;

use super::Store;
use super::queue::Lane;
use crate::cases::{Happening, State};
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
    pub(super) origin: Origin,
    pub(super) sighting: Sighting,
    repository: String,
    pub(super) encrypted_event: Option<Vec<u8>>,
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
        Self {
            id: Uuid::now_v7(),
            installation: installation.id,
            revision: installation.revision,
            origin,
            sighting,
            repository: repository.to_owned(),
            encrypted_event: None,
        }
    }

    pub fn with_event(self, store: &Store, event: Option<&[u8]>) -> anyhow::Result<Self> {
        let encrypt =
            |event| (store.vault).encrypt(self.installation, &event_purpose(self.id), event);
        Ok(Self {
            encrypted_event: event.map(encrypt).transpose()?,
            ..self
        })
    }

    pub(super) fn trail_entry(&self) -> Event {
        Event::CrashReceived {
            run: self.id,
            origin: self.origin,
        }
    }
}

impl Store {
    /// Commits the runs and their jobs in one statement. Returns those that were stored: not those whose issue has a
    /// run, or whose installation has changed.
    pub async fn add_runs(&self, arrivals: &[Arrival]) -> sqlx::Result<Vec<Uuid>> {
        insert(&mut *self.pool.acquire().await?, arrivals, None).await
    }

    /// An issue that has a run keeps it. That is searched again only if it was refused, and nothing would be published.
    pub async fn add_backfill(
        &self,
        installation: Uuid,
        arrivals: &[Arrival],
    ) -> anyhow::Result<Uuid> {
        let (id, mut books) = (Uuid::now_v7(), self.books(installation).await?);
        let stored = insert(books.db(), arrivals, None).await?;
        let runs: Vec<Uuid> = sqlx::query_scalar(
            "WITH backfill AS (INSERT INTO backfills (id, installation_id) VALUES ($1, $2))
             INSERT INTO backfill_runs SELECT $1, id FROM runs
             WHERE installation_id = $2 AND issue = ANY($3) AND origin <> 'test' AND next_run IS NULL AND NOT is_copy
             RETURNING run_id",
        )
        .bind(id)
        .bind(installation)
        .bind(column(arrivals, |it| it.sighting.issue.as_str()))
        .fetch_all(books.db())
        .await?;
        let is_whole = (runs.len() == arrivals.len()).then_some(());
        is_whole.context("the installation has just changed")?;
        for run in runs.into_iter().filter(|run| !stored.contains(run)) {
            let record = books.case_of(run).await?;
            if let Some(mut record) =
                record.filter(|it| it.case.is_held && it.case.state == State::Refused)
            {
                books
                    .apply(&mut record, Happening::RetryAsked, run, None)
                    .await?;
                books.move_search(run, Lane::Last).await?;
            }
        }
        books.commit().await?;
        Ok(id)
    }
}

fn column<'a, T>(arrivals: &'a [Arrival], field: impl Fn(&'a Arrival) -> T) -> Vec<T> {
    arrivals.iter().map(field).collect()
}

/// Without a `case`, each run begins one.
pub(super) async fn insert(
    connection: &mut PgConnection,
    arrivals: &[Arrival],
    case: Option<Uuid>,
) -> sqlx::Result<Vec<Uuid>> {
    // In a fixed order, so that two servers' batches cannot wait for each other.
    sqlx::query_scalar(
        "WITH run AS (
             INSERT INTO runs (
                 id, installation_id, origin, issue, short_id, repository, regressed_at, project, events, users, seen_at,
                 case_id, needs_place
             )
             SELECT given.id, installation, origin, issue, short_id, repository, CASE WHEN regressed THEN now() END,
                 string_to_array(project, ' '), coalesce(events, 1), coalesce(users, 0), seen_at,
                 CASE WHEN origin <> 'test' THEN coalesce($10, given.id) END, origin IN ('webhook', 'poll')
             FROM unnest(
                 $1::uuid[], $2::uuid[], $3::integer[], $4::text[], $5::text[], $6::text[], $7::text[], $8::boolean[],
                 $11::text[], $13::bigint[], $14::bigint[], $15::timestamptz[]
             ) AS given (id, installation, revision, origin, issue, short_id, repository, regressed, project, events, users, seen_at)
             JOIN installations ON installations.id = installation AND installations.revision = given.revision
             ORDER BY installation, issue
             ON CONFLICT DO NOTHING RETURNING id, installation_id, origin, repository, events, users, case_id
         ), own_case AS (
             INSERT INTO cases (id, installation_id, repository, lead_run, is_held, events, users)
             SELECT id, installation_id, repository, id, origin = 'backfill', events, users FROM run WHERE case_id = id
         ), event AS (
             INSERT INTO events SELECT id, encrypted FROM unnest($1, $9::bytea[]) AS given (id, encrypted)
             WHERE encrypted IS NOT NULL AND id IN (SELECT id FROM run)
         ), job AS (
             INSERT INTO jobs (run_id, installation_id, kind, lane)
             SELECT id, installation_id, 'reproduce', CASE origin WHEN 'test' THEN 0 WHEN 'backfill' THEN 2 ELSE 3 END
             FROM run
         )
         SELECT unnest(ids) FROM (
             SELECT installation_id, array_agg(id) AS ids, array_agg(entry ORDER BY id) AS entries
             FROM run JOIN unnest($1, $12::text[]) AS given (id, entry) USING (id)
             GROUP BY installation_id ORDER BY installation_id
         ) AS stored, extend_trail(installation_id, entries)",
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
    .bind(case)
    .bind(column(arrivals, |it| it.sighting.project.join(" ")))
    .bind(column(arrivals, |it| it.trail_entry().to_json()))
    .bind(column(arrivals, |it| it.sighting.events))
    .bind(column(arrivals, |it| it.sighting.users))
    .bind(column(arrivals, |it| it.sighting.last_seen))
    .fetch_all(connection)
    .await
}

pub(super) fn event_purpose(run: Uuid) -> String {
    format!("event of run {run}")
}
