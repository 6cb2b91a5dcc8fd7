//! Another sighting of an issue that has a run. Most are no news, and those cost no lock and no write.

use anyhow::Context;
use chrono::{DateTime, Utc};
use sqlx::PgConnection;
use uuid::Uuid;

use super::cases::{Books, Record};
use super::intake::{self, event_purpose};
use super::queue::Lane;
use super::{Arrival, Status, Store};
use crate::cases::{Glance, Happening, News, State};
use crate::model::sighting::{Origin, Sighting};

/// What came with a sighting.
#[derive(Clone, Copy)]
pub enum Proof<'a> {
    /// A webhook's body, which is stored if it is to be searched on.
    Event(&'a [u8]),
    /// Of the issue's latest event, which a worker can fetch again.
    Glance(&'a Glance),
    Nothing,
}

/// The issue's run.
#[derive(sqlx::FromRow)]
struct Known {
    id: Uuid,
    origin: Origin,
    status: Status,
    finished_at: Option<DateTime<Utc>>,
    seen_at: Option<DateTime<Utc>>,
    detail: Option<i32>,
    release: Option<String>,
    events: i64,
    users: i64,
    has_event: bool,
    /// Sentry lists an issue as regressed for a week, and a poll must not take that for a new regression each time.
    has_just_regressed: bool,
    #[sqlx(skip)]
    case: Option<Record>,
}

enum Answer {
    NoNews,
    /// The run has not ended, and this event is the better one.
    Swap,
    /// A worker reads the event, and decides then.
    Reopen,
    Tell(News),
    /// The issue's first crash since its fix.
    NextRound,
}

impl Store {
    /// Returns the issue's run, and whether this sighting queued it.
    pub async fn accept(&self, arrival: Arrival, proof: Proof<'_>) -> anyhow::Result<(Uuid, bool)> {
        let event = match proof {
            Proof::Event(event) => Some(event),
            _ => None,
        };
        // Looking first spares a storm of one issue the encryption and the write.
        let mut known = self.known(&arrival).await?;
        if known.is_none() {
            let new = [arrival.clone().with_event(self, event)?];
            if !self.add_runs(&new).await?.is_empty() {
                return Ok((arrival.id, true));
            }
            known = self.known(&arrival).await?;
        }
        let mut known = known.context("the installation has just changed")?;
        let glance = match proof {
            Proof::Event(event) if known.may_have_news() => Some(Glance::at(event)),
            Proof::Glance(glance) => Some(glance.clone()),
            _ => None,
        };
        if known.detail.is_none() && glance.is_some() {
            self.glance_at_stored(arrival.installation, &mut known)
                .await?;
        }
        let answer = |known: &Known| known.answer(&arrival, glance.as_ref());
        let goes_live = |known: &Known| !known.origin.is_live();
        if matches!(answer(&known), Answer::NoNews) && !goes_live(&known) {
            if known.lags_behind(&arrival) {
                self.note_sighting(arrival.installation, known.id, &arrival.sighting)
                    .await?;
            }
            return Ok((known.id, false));
        }

        let mut books = self.books(arrival.installation).await?;
        let mut known = look_up(books.db(), &arrival)
            .await?
            .context("the run is gone")?;
        let (answer, goes_live) = (answer(&known), goes_live(&known));
        let id = if let Answer::NextRound = answer {
            arrival.id
        } else {
            known.id
        };
        let is_next_round = id != known.id;
        let mut arrival = arrival;
        arrival.id = id;
        let arrival = arrival.with_event(self, event)?;
        if goes_live {
            books.go_live(&mut known, &arrival).await?;
        }
        let is_queued = books
            .answer(known, answer, &arrival, glance.as_ref())
            .await?;
        // A new run is entered as it is stored.
        if (is_queued || goes_live) && !is_next_round {
            books.events.push(arrival.trail_entry());
        }
        books.note_sighting(id, &arrival.sighting).await?;
        books.commit().await?;
        Ok((id, is_queued || goes_live))
    }

    /// Whether the issue's latest event is worth fetching for [`Store::accept`].
    pub async fn wants_glance(&self, arrival: &Arrival) -> sqlx::Result<bool> {
        let is_wanted = |known: Known| {
            known.finished_at.is_some()
                && known.may_have_news()
                && arrival.sighting.last_seen > known.seen_at
        };
        Ok(self.known(arrival).await?.is_some_and(is_wanted))
    }

    /// Takes the tracker's counts, and its short id.
    pub async fn note_sighting(
        &self,
        installation: Uuid,
        run: Uuid,
        sighting: &Sighting,
    ) -> sqlx::Result<()> {
        let mut books = self.books(installation).await?;
        books.note_sighting(run, sighting).await?;
        books.commit().await
    }

    async fn known(&self, arrival: &Arrival) -> sqlx::Result<Option<Known>> {
        look_up(&mut *self.pool.acquire().await?, arrival).await
    }

    /// For a run that no worker of this release has read. It is noted, so that a storm decrypts the event only once.
    async fn glance_at_stored(&self, installation: Uuid, known: &mut Known) -> anyhow::Result<()> {
        let stored: Option<Vec<u8>> =
            sqlx::query_scalar("SELECT encrypted FROM events WHERE run_id = $1")
                .bind(known.id)
                .fetch_optional(&self.pool)
                .await?;
        let Some(stored) = stored else { return Ok(()) };
        let glance = Glance::at(&self.vault.decrypt(
            installation,
            &event_purpose(known.id),
            &stored,
        )?);
        sqlx::query("UPDATE runs SET detail = $2, release = $3 WHERE id = $1 AND detail IS NULL")
            .bind(known.id)
            .bind(glance.detail)
            .bind(&glance.release)
            .execute(&self.pool)
            .await?;
        (known.detail, known.release) = (Some(glance.detail), glance.release);
        Ok(())
    }
}

async fn look_up(connection: &mut PgConnection, arrival: &Arrival) -> sqlx::Result<Option<Known>> {
    let known: Option<Known> = sqlx::query_as(
        "SELECT *, EXISTS (SELECT FROM events WHERE run_id = id) AS has_event,
             (regressed_at > now() - interval '8 days') IS TRUE AS has_just_regressed
         FROM runs WHERE installation_id = $1 AND issue = $2 AND origin <> 'test' AND next_run IS NULL AND NOT is_copy",
    )
    .bind(arrival.installation)
    .bind(&arrival.sighting.issue)
    .fetch_optional(&mut *connection)
    .await?;
    let Some(mut known) = known else {
        return Ok(None);
    };
    known.case = Record::of_run(connection, known.id).await?;
    Ok(Some(known))
}

impl Known {
    /// Whether the event itself matters.
    fn may_have_news(&self) -> bool {
        let is_curious = |it: &Record| it.case.needs_test() || it.case.state == State::Fixed;
        self.case.as_ref().is_none_or(is_curious)
    }

    /// A webhook for every event brings no counts, and must not write for each.
    fn lags_behind(&self, arrival: &Arrival) -> bool {
        let Sighting {
            events,
            users,
            last_seen,
            ..
        } = arrival.sighting;
        events.is_some_and(|events| events != self.events)
            || users.is_some_and(|users| users != self.users)
            || arrival.origin == Origin::Poll && last_seen > self.seen_at
    }

    /// Whatever is not newer than the run's end is no news by its time alone, so a replayed webhook does nothing.
    fn answer(&self, arrival: &Arrival, glance: Option<&Glance>) -> Answer {
        let Sighting {
            last_seen,
            regressed,
            ..
        } = arrival.sighting;
        let tried = Glance {
            detail: self.detail.unwrap_or(-1),
            release: self.release.clone(),
        };
        let news = glance.and_then(|glance| glance.news_since(&tried));
        let when = |holds, answer| if holds { answer } else { Answer::NoNews };
        let Some(finished_at) = self.finished_at else {
            let is_swappable = glance.is_some() && arrival.origin == Origin::Webhook;
            return when(
                is_swappable && (!self.has_event || news == Some(News::BetterEvent)),
                Answer::Swap,
            );
        };
        let is_newer = last_seen > Some(finished_at);
        let regresses = regressed
            && is_newer
            && (arrival.origin == Origin::Webhook || !self.has_just_regressed);
        let Some(record) = &self.case else {
            return when(glance.is_some() || is_newer, Answer::Reopen);
        };
        let has_test = self.status == Status::Reproduced;
        match record.case.state {
            State::Dismissed => Answer::NoNews,
            State::Fixed => {
                let release = glance.and_then(|glance| glance.release.as_ref());
                if release.is_some_and(|release| record.old_releases.contains(release)) {
                    return Answer::NoNews;
                }
                let is_new_release =
                    release.is_some_and(|release| Some(release) != self.release.as_ref());
                match has_test || record.test_run == Some(self.id) {
                    true => when(
                        is_new_release || last_seen > record.fixed_at,
                        Answer::NextRound,
                    ),
                    false => {
                        let may_search = is_newer && !record.case.is_backing_off(record.now);
                        when(is_new_release || may_search, Answer::Reopen)
                    }
                }
            }
            _ if !record.case.needs_test() => when(regresses, Answer::Reopen),
            _ if has_test => Answer::NoNews,
            _ => {
                let tries_again = regresses || self.status == Status::Failed && is_newer;
                match news.or(tries_again.then_some(News::NewCrash)) {
                    Some(_) if record.is_busy => Answer::Reopen,
                    Some(news) => Answer::Tell(news),
                    None => Answer::NoNews,
                }
            }
        }
    }
}

impl Books {
    /// The issue of a backfill's run has crashed, so its test is now to be published, under the cap.
    async fn go_live(&mut self, known: &mut Known, arrival: &Arrival) -> sqlx::Result<()> {
        sqlx::query("UPDATE runs SET origin = $2, needs_place = branch IS NULL WHERE id = $1")
            .bind(known.id)
            .bind(arrival.origin)
            .execute(self.db())
            .await?;
        self.move_search(known.id, Lane::New).await?;
        if let Some(record) = &mut known.case {
            self.apply(record, Happening::SeenLive, known.id, None)
                .await?;
        }
        Ok(())
    }

    /// Whether a search was queued.
    async fn answer(
        &mut self,
        known: Known,
        answer: Answer,
        arrival: &Arrival,
        glance: Option<&Glance>,
    ) -> anyhow::Result<bool> {
        let run = arrival.id;
        if !matches!(answer, Answer::NoNews | Answer::NextRound) {
            self.replace_event(arrival, glance).await?;
        }
        Ok(match (answer, known.case) {
            (Answer::Swap, Some(mut record))
                if known.status == Status::Running && record.lead_run == run =>
            {
                if record.case.state == State::Waiting {
                    self.apply(&mut record, Happening::News(News::BetterEvent), run, None)
                        .await?;
                }
                false
            }
            (Answer::Reopen, _) => {
                sqlx::query(
                    "UPDATE runs SET needs_place = counted_day IS DISTINCT FROM (now() AT TIME ZONE 'UTC')::date WHERE id = $1",
                )
                .bind(run)
                .execute(self.db())
                .await?;
                self.reopen(run, Lane::New).await?
            }
            (Answer::Tell(news), Some(mut record)) => !self
                .apply(&mut record, Happening::News(news), run, None)
                .await?
                .is_empty(),
            (Answer::NextRound, Some(record)) => {
                self.begin_round(known.id, record.id, arrival).await?;
                true
            }
            _ => false,
        })
    }

    /// Without an event of its own, the worker fetches the latest.
    async fn replace_event(
        &mut self,
        arrival: &Arrival,
        glance: Option<&Glance>,
    ) -> sqlx::Result<()> {
        sqlx::query(
            "WITH old AS (
                 DELETE FROM events WHERE run_id = $1 AND $2::bytea IS NULL
             ), new AS (
                 INSERT INTO events SELECT $1, $2 WHERE $2 IS NOT NULL ON CONFLICT (run_id) DO UPDATE SET encrypted = $2
             )
             UPDATE runs SET detail = greatest(detail, $3), release = CASE WHEN $3::integer IS NULL THEN release ELSE $4 END,
                 regressed_at = CASE WHEN $5 THEN now() ELSE regressed_at END
             WHERE id = $1",
        )
        .bind(arrival.id)
        .bind(&arrival.encrypted_event)
        .bind(glance.map(|it| it.detail))
        .bind(glance.and_then(|it| it.release.as_ref()))
        .bind(arrival.sighting.regressed)
        .execute(self.db())
        .await
        .map(drop)
    }

    async fn begin_round(
        &mut self,
        last: Uuid,
        case: Uuid,
        arrival: &Arrival,
    ) -> anyhow::Result<()> {
        let ended = sqlx::query("UPDATE runs SET next_run = $2 WHERE id = $1");
        ended.bind(last).bind(arrival.id).execute(self.db()).await?;
        let stored = intake::insert(self.db(), std::slice::from_ref(arrival), Some(case)).await?;
        anyhow::ensure!(!stored.is_empty(), "the installation has just changed");
        sqlx::query(
            "UPDATE runs SET round = last.round + 1, short_id = coalesce(runs.short_id, last.short_id),
                 events = last.events, users = last.users, is_apart = last.is_apart
             FROM runs AS last WHERE runs.id = $2 AND last.id = $1",
        )
        .bind(last)
        .bind(arrival.id)
        .execute(self.db())
        .await?;
        Ok(())
    }

    async fn note_sighting(&mut self, run: Uuid, sighting: &Sighting) -> sqlx::Result<()> {
        let case: Option<Option<Uuid>> = sqlx::query_scalar(
            "UPDATE runs SET events = coalesce($2, events), users = coalesce($3, users),
                 seen_at = greatest(seen_at, $4), short_id = coalesce(short_id, $5)
             WHERE id = $1 RETURNING case_id",
        )
        .bind(run)
        .bind(sighting.events)
        .bind(sighting.users)
        .bind(sighting.last_seen)
        .bind(&sighting.short_id)
        .fetch_optional(self.db())
        .await?;
        match case.flatten() {
            Some(case) => self.recount(case).await,
            None => Ok(()),
        }
    }
}
