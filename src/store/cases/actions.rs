//! What a person can do to a case. Each is an entry of the audit trail.

use serde::Deserialize;
use uuid::Uuid;

use super::{Books, CaseView, Record};
use crate::cases::{Happening, State};
use crate::evidence::audit::{Actor, Event};
use crate::store::Store;
use crate::store::queue::Lane;
use crate::store::runs::narrowed;

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Publish,
    Retry,
    Dismiss,
}

#[derive(Debug, thiserror::Error)]
pub enum Objection {
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Failed(#[from] sqlx::Error),
}

fn unless(holds: bool, objection: impl Into<String>) -> Result<(), Objection> {
    holds
        .then_some(())
        .ok_or_else(|| Objection::Conflict(objection.into()))
}

impl Store {
    pub async fn act_on(
        &self,
        case: &CaseView,
        action: Action,
        by: Actor,
    ) -> Result<(), Objection> {
        let (happening, is_possible, lack) = match action {
            Action::Publish => (
                Happening::PublishAsked,
                case.can_be_published,
                "has no test to publish",
            ),
            Action::Retry => (
                Happening::RetryAsked,
                case.can_be_retried,
                "has no search to try again",
            ),
            Action::Dismiss => (Happening::Dismissed, true, ""),
        };
        unless(
            is_possible,
            format!("the case is {}, and {lack}", case.state),
        )?;
        let mut books = self.books(case.installation_id).await?;
        let mut record = books.still_there(case).await?;
        let run = record.lead_run;
        books.apply(&mut record, happening, run, None).await?;
        books.changed(case.id, happening.name(), by);
        Ok(books.commit().await?)
    }

    /// Retries each refused case whose latest search ended with this code, behind new crashes. Counts them.
    pub async fn retry_cases(
        &self,
        scope: Option<&[Uuid]>,
        installation: Option<Uuid>,
        code: &str,
        by: Actor,
    ) -> sqlx::Result<u64> {
        let refused: Vec<(Uuid, Uuid)> = sqlx::query_as(
            "SELECT installation_id, lead_run FROM cases
             WHERE state = 'refused' AND reason = $2 AND ($1::uuid[] IS NULL OR installation_id = ANY($1))
             ORDER BY users DESC, events DESC",
        )
        .bind(narrowed(scope, installation))
        .bind(code.replace('\0', " "))
        .fetch_all(&self.pool)
        .await?;
        let mut count = 0;
        for (installation, run) in refused {
            let mut books = self.books(installation).await?;
            let record = books.case_of(run).await?;
            if let Some(mut record) = record.filter(|it| it.case.state == State::Refused) {
                books
                    .apply(&mut record, Happening::RetryAsked, run, None)
                    .await?;
                books.changed(record.id, Happening::RetryAsked.name(), by);
                books.move_search(run, Lane::Last).await?;
                count += 1;
            }
            books.commit().await?;
        }
        Ok(count)
    }

    /// Makes one case of two, and gives its id. The one with an open pull request or a test lives on, or else `kept`.
    pub async fn join_cases(
        &self,
        kept: &CaseView,
        other: &CaseView,
        by: Actor,
    ) -> Result<Uuid, Objection> {
        unless(kept.id != other.id, "they are one case already")?;
        unless(
            (kept.installation_id, &kept.repository) == (other.installation_id, &other.repository),
            "the cases belong to different installations or repositories",
        )?;
        let mut books = self.books(kept.installation_id).await?;
        let (mut kept, mut other) = (
            books.still_there(kept).await?,
            books.still_there(other).await?,
        );
        unless(
            !kept.is_busy && !other.is_busy,
            "a run of one of them has not ended yet",
        )?;
        let (keeps_open, other_is_open) = (
            books.is_offered(&kept).await?,
            books.is_offered(&other).await?,
        );
        unless(
            !(keeps_open && other_is_open),
            "each has an open pull request; close one first",
        )?;
        if (other_is_open, other.case.has_test) > (keeps_open, kept.case.has_test) {
            std::mem::swap(&mut kept, &mut other);
        }
        books.merge(other.id, kept.id).await?;
        books
            .note(&kept, "joined_by_person", other.lead_run, None)
            .await?;
        sqlx::query("UPDATE runs SET is_apart = false WHERE id = $1")
            .bind(other.lead_run)
            .execute(books.db())
            .await?;
        if kept.case.has_test {
            books.share_test(&kept).await?;
        }
        books.changed(kept.id, "joined", by);
        books.commit().await?;
        Ok(kept.id)
    }

    /// Gives an issue a case and a search of its own. Returns that case's id.
    pub async fn split_case(
        &self,
        case: &CaseView,
        issue: &str,
        by: Actor,
    ) -> Result<Uuid, Objection> {
        let mut issues = case.issues.iter().zip(&case.names);
        let found = issues.find(|(id, name)| *id == issue || name.eq_ignore_ascii_case(issue));
        let (issue, _) = found.ok_or(Objection::Conflict("the case has no such issue".into()))?;
        unless(case.issues.len() > 1, "it is the case's only issue")?;
        let mut books = self.books(case.installation_id).await?;
        let record = books.still_there(case).await?;
        let (id, runs): (Uuid, Vec<(Uuid, bool)>) = (
            Uuid::now_v7(),
            sqlx::query_as(
                "SELECT id, finished_at IS NOT NULL FROM runs WHERE case_id = $1 AND issue = $2
                 ORDER BY next_run IS NULL AND NOT is_copy",
            )
            .bind(case.id)
            .bind(issue)
            .fetch_all(books.db())
            .await?,
        );
        let speaks =
            |(run, _): &(Uuid, bool)| *run == record.lead_run || Some(*run) == record.test_run;
        unless(
            !runs.iter().any(speaks),
            "the case's result comes from that issue; split the others off",
        )?;
        let Some(&(latest, true)) = runs.last() else {
            return Err(Objection::Conflict(
                "the issue's run has not ended yet".into(),
            ));
        };
        sqlx::query(
            "WITH moved AS (UPDATE runs SET case_id = $1, is_apart = true WHERE case_id = $2 AND issue = $3)
             INSERT INTO cases (id, installation_id, repository, lead_run, is_held)
             SELECT $1, installation_id, repository, id, origin = 'backfill' FROM runs WHERE id = $4",
        )
        .bind(id)
        .bind(case.id)
        .bind(issue)
        .bind(latest)
        .execute(books.db())
        .await?;
        books.reopen(latest, Lane::Begun).await?;
        books.note(&record, "split", latest, None).await?;
        books.wake_pull_requests(case.id).await?;
        for case in [case.id, id] {
            books.recount(case).await?;
            books.changed(case, "split", by);
        }
        books.commit().await?;
        Ok(id)
    }
}

impl Books {
    async fn still_there(&mut self, case: &CaseView) -> Result<Record, Objection> {
        let record = self.case_of(case.lead_run).await?;
        let changed = || Objection::Conflict("the case has just been joined to another".into());
        record.filter(|it| it.id == case.id).ok_or_else(changed)
    }

    /// Whether it has an open pull request.
    async fn is_offered(&mut self, record: &Record) -> sqlx::Result<bool> {
        sqlx::query_scalar(
            "SELECT EXISTS (SELECT FROM runs JOIN pull_requests ON run_id = id WHERE case_id = $1 AND state = 'open')",
        )
        .bind(record.id)
        .fetch_one(self.db())
        .await
    }

    fn changed(&mut self, case: Uuid, action: &str, by: Actor) {
        let action = action.to_owned();
        self.events.push(Event::CaseChanged { by, case, action });
    }
}
