//! Reading cases: the inbox, the search, one case with its history, and figures over all of them.

use chrono::{DateTime, Utc};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use crate::cases::State;
use crate::store::runs::narrowed;
use crate::store::{Reason, Store};

/// The load benchmark times these statements.
const LIST: &str = include_str!("../sql/list_cases.sql");
const SEARCH: &str = include_str!("../sql/search_cases.sql");
const BEGIN_LIST: &str = include_str!("../sql/begin_list.sql");
const BEGIN_SEARCH: &str = include_str!("../sql/begin_search.sql");

#[derive(Debug, Clone, Serialize, ToSchema, sqlx::FromRow)]
#[schema(as = Case)]
pub struct CaseView {
    pub id: Uuid,
    pub installation_id: Uuid,
    pub repository: String,
    pub state: State,
    /// The exception and the function, once a search has ended.
    pub title: Option<String>,
    pub file: Option<String>,
    /// The tracker's ids, the oldest first.
    pub issues: Vec<String>,
    /// For each issue its short id, or its id where it has none.
    pub names: Vec<String>,
    pub runs: Vec<Uuid>,
    /// The run of the latest search.
    pub lead_run: Uuid,
    /// The run whose sealed test is followed.
    pub test_run: Option<Uuid>,
    /// The tracker's counts, summed over the issues.
    pub events: i64,
    pub users: i64,
    /// Why the latest search or publication did not succeed, or waits.
    #[sqlx(json(nullable))]
    pub reason: Option<Reason>,
    /// When a retry that has been put off is due.
    pub retry_at: Option<DateTime<Utc>>,
    pub branch: Option<String>,
    pub pull_request_url: Option<String>,
    /// It has a test that has not reached the repository.
    pub can_be_published: bool,
    pub can_be_retried: bool,
    /// The latest commit of the default branch that has been looked at.
    pub checked_commit: Option<String>,
    /// Of its latest fix.
    pub fix_commit: Option<String>,
    pub fixed_at: Option<DateTime<Utc>>,
    pub created_at: DateTime<Utc>,
}

#[derive(Debug, Clone, Default, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct CaseFilter {
    /// Only this installation's cases.
    #[arg(long, value_name = "ID")]
    pub installation: Option<Uuid>,
    /// Only cases in this state.
    #[arg(long)]
    #[param(inline)]
    pub state: Option<State>,
    /// Only those that need a person: came back, open or refused.
    #[arg(long)]
    #[serde(default)]
    pub inbox: bool,
    /// Only cases whose latest search ended with this code.
    #[arg(long, value_name = "CODE")]
    pub reason: Option<String>,
    /// How a short id, an exception, a function, or a file or folder begins.
    #[arg(long, value_name = "WORDS")]
    pub search: Option<String>,
    /// Only cases after this one: the last of the page before. A search has only one page.
    #[arg(long, value_name = "ID")]
    pub after: Option<Uuid>,
}

#[derive(Debug, Serialize, ToSchema, sqlx::FromRow)]
pub struct HistoryEntry {
    pub at: DateTime<Utc>,
    /// Such as `joined`, `better_event`, `reproduced` or `test_passed`.
    pub happening: String,
    /// The case's, afterwards.
    pub state: State,
    pub run_id: Option<Uuid>,
    /// The short id or id of that run's issue.
    pub issue: Option<String>,
    /// A reason's code, or a commit.
    pub detail: Option<String>,
}

#[derive(Debug, Serialize, ToSchema, sqlx::FromRow)]
pub struct CaseFigures {
    pub waiting: i64,
    pub refused: i64,
    pub open: i64,
    pub fixed: i64,
    pub came_back: i64,
    pub dismissed: i64,
    /// Of those that are fixed, from their first crash or their return.
    pub median_seconds_to_fix: Option<i64>,
}

/// Why a name gives no run or case.
#[derive(Debug, thiserror::Error)]
pub enum Unnamed {
    #[error("there is none")]
    Unknown,
    #[error("several installations have an issue of that name; use the id")]
    Ambiguous,
    #[error(transparent)]
    Failed(#[from] sqlx::Error),
}

impl HistoryEntry {
    pub fn sentence(&self) -> String {
        let issue = self.issue.as_deref().unwrap_or("An issue");
        let detail = self.detail.as_deref().unwrap_or_default();
        match &*self.happening {
            "joined" => format!("{issue} joined, since it crashes in the same way"),
            "joined_by_cause" => format!("{issue} joined, since its test found the same cause"),
            "joined_by_person" => format!("A person joined {issue} to it"),
            "split" => format!("A person split {issue} off"),
            "better_event" => format!("A better event came for {issue}"),
            "new_release" => format!("{issue} crashed in a new release"),
            "new_crash" => format!("{issue} crashed"),
            "new_setup" => "The repository's set-up changed".into(),
            "new_version" => "crashcase has a new version".into(),
            "backoff_ended" => "The wait before another try ended".into(),
            "reproduced" => format!("{issue} was reproduced"),
            "no_test" => format!("{issue} gave no test: {detail}"),
            "published" => "The test was published".into(),
            "seen_live" => format!("{issue} crashed after the backfill"),
            "test_failed" => format!("The test fails on {detail}"),
            "test_passed" => format!("The crash is gone on {detail}"),
            "not_a_fix" => format!("Not counted as a fix: {detail}"),
            "could_not_check" => {
                format!("The test could not run, and will be tried again: {detail}")
            }
            "crashed_with_fix" => format!("{issue} crashed in a release that has the fix"),
            "publish_asked" => "A person asked to publish the test".into(),
            "retry_asked" => "A person asked for another try".into(),
            "dismissed" => "A person dismissed it".into(),
            other => other.replace('_', " "),
        }
    }
}

impl Store {
    /// By the users that they hit, and then by their events. `scope` is the installations that may be seen.
    pub async fn cases(
        &self,
        scope: Option<&[Uuid]>,
        filter: &CaseFilter,
        limit: u32,
    ) -> sqlx::Result<Vec<CaseView>> {
        let mut states = State::value_variants().to_vec();
        states.retain(|state| filter.state.is_none_or(|wanted| wanted == *state));
        states.retain(|state| !filter.inbox || State::NEEDING_A_PERSON.contains(state));
        let search = filter.search.as_deref().unwrap_or_default();
        let search = search.to_lowercase().replace('\0', " ");
        let words: Vec<&str> = search.split_whitespace().filter(|it| *it != "in").collect();
        let begun = |statement| {
            let installations = narrowed(scope, filter.installation);
            sqlx::query_scalar(statement)
                .bind(installations)
                .bind(&states)
        };
        let reason = filter.reason.as_ref().map(|code| code.replace('\0', " "));
        let (begin, query) = match words.iter().max_by_key(|word| word.len()) {
            Some(_) if filter.after.is_some() => return Ok(Vec::new()),
            Some(longest) => {
                let query = begun(SEARCH).bind(longest).bind(i64::from(limit));
                (BEGIN_SEARCH, query.bind(reason).bind(&words))
            }
            None => {
                let query = begun(LIST).bind(filter.after).bind(i64::from(limit));
                (BEGIN_LIST, query.bind(reason))
            }
        };
        let mut transaction = self.pool.begin_with(begin).await?;
        let ids: Vec<Uuid> = query.fetch_all(&mut *transaction).await?;
        transaction.commit().await?;
        self.cases_by_id(&ids).await
    }

    /// By its id, the id of one of its runs, or an issue's short id or id.
    pub async fn case(&self, scope: Option<&[Uuid]>, name: &str) -> Result<CaseView, Unnamed> {
        let is_seen = |case: &CaseView| scope.is_none_or(|it| it.contains(&case.installation_id));
        let mut found = self.cases_by_id(name.parse().ok().as_slice()).await?;
        if found.is_empty() {
            let run = self.run(self.run_named(scope, name).await?).await?;
            found = self
                .cases_by_id(run.and_then(|run| run.case_id).as_slice())
                .await?;
        }
        found.pop().filter(is_seen).ok_or(Unnamed::Unknown)
    }

    /// A run's id as it is, or else the latest run of the issue that has this short id or id.
    pub async fn run_named(&self, scope: Option<&[Uuid]>, name: &str) -> Result<Uuid, Unnamed> {
        let named: Vec<Uuid> = sqlx::query_scalar(
            "SELECT run.id FROM installations, LATERAL (
                 SELECT id FROM runs WHERE installation_id = installations.id AND origin <> 'test' AND next_run IS NULL
                     AND NOT is_copy AND (issue = $2 OR short_id IS NOT NULL AND lower(short_id) COLLATE \"C\" = lower($2))
             ) AS run
             WHERE $1::uuid[] IS NULL OR installations.id = ANY($1) LIMIT 2",
        )
        .bind(scope)
        .bind(name.replace('\0', " "))
        .fetch_all(&self.pool)
        .await?;
        match named[..] {
            [] => name.parse().map_err(|_| Unnamed::Unknown),
            [run] => Ok(run),
            _ => Err(Unnamed::Ambiguous),
        }
    }

    async fn cases_by_id(&self, ids: &[Uuid]) -> sqlx::Result<Vec<CaseView>> {
        sqlx::query_as(
            "SELECT cases.id, cases.installation_id, cases.repository, cases.state, cases.title, file, issues, names, runs,
                 lead_run, test_run, cases.events, cases.users, checked_commit, fix_commit, fixed_at, cases.created_at,
                 CASE WHEN cases.state IN ('fixed', 'dismissed') THEN NULL
                     WHEN lead.reason ? 'is_withheld'
                     THEN lead.reason || '{\"message\": \"its run has the message\", \"next_step\": \"see the run\"}'
                     ELSE lead.reason END AS reason,
                 CASE WHEN wants_search THEN backoff_until END AS retry_at, shown.branch, shown.pull_request_url,
                 cases.state <> 'dismissed' AND EXISTS (
                     SELECT FROM runs JOIN proposals ON run_id = id
                     WHERE id = test_run AND finished_at IS NOT NULL AND (unpublished OR branch IS NULL)
                 ) AS can_be_published,
                 cases.state IN ('refused', 'dismissed') OR lacks_new_test AND lead.finished_at IS NOT NULL AS can_be_retried
             FROM cases
             JOIN runs AS lead ON lead.id = (SELECT coalesce(joined_run, id) FROM runs WHERE id = lead_run)
             CROSS JOIN LATERAL (SELECT ARRAY(SELECT id FROM runs WHERE case_id = cases.id ORDER BY id) AS runs) AS every
             CROSS JOIN LATERAL (
                 SELECT array_agg(issue ORDER BY first) AS issues, array_agg(name ORDER BY first) AS names FROM (
                     SELECT issue, coalesce(max(short_id), issue) AS name, min(id::text) AS first
                     FROM runs WHERE case_id = cases.id GROUP BY issue
                 ) AS each_issue
             ) AS listed
             LEFT JOIN LATERAL (
                 SELECT branch, pull_request_url FROM runs LEFT JOIN pull_requests ON run_id = id
                 WHERE case_id = cases.id AND branch IS NOT NULL AND joined_run IS NULL
                 ORDER BY (pull_requests.state = 'open') IS TRUE DESC, (id = test_run) IS TRUE DESC, id DESC LIMIT 1
             ) AS shown ON true
             WHERE cases.id = ANY($1) ORDER BY cases.users DESC, cases.events DESC, cases.id DESC",
        )
        .bind(ids)
        .fetch_all(&self.pool)
        .await
    }

    /// The latest 200 entries, the oldest first.
    pub async fn history(&self, case: Uuid) -> sqlx::Result<Vec<HistoryEntry>> {
        sqlx::query_as(
            "SELECT entry.*, coalesce(short_id, issue) AS issue
             FROM (SELECT * FROM case_history WHERE case_id = $1 ORDER BY id DESC LIMIT 200) AS entry
             LEFT JOIN runs ON runs.id = run_id ORDER BY entry.id",
        )
        .bind(case)
        .fetch_all(&self.pool)
        .await
    }

    pub async fn case_figures(
        &self,
        scope: Option<&[Uuid]>,
        installation: Option<Uuid>,
    ) -> sqlx::Result<CaseFigures> {
        sqlx::query_as(
            "SELECT count(*) FILTER (WHERE state = 'waiting') AS waiting, count(*) FILTER (WHERE state = 'refused') AS refused,
                 count(*) FILTER (WHERE state = 'open') AS open, count(*) FILTER (WHERE state = 'fixed') AS fixed,
                 count(*) FILTER (WHERE state = 'came_back') AS came_back,
                 count(*) FILTER (WHERE state = 'dismissed') AS dismissed,
                 (percentile_cont(0.5) WITHIN GROUP (ORDER BY greatest(extract(epoch FROM fixed_at - opened_at), 0))
                     FILTER (WHERE state = 'fixed'))::bigint AS median_seconds_to_fix
             FROM cases WHERE $1::uuid[] IS NULL OR installation_id = ANY($1)",
        )
        .bind(narrowed(scope, installation))
        .fetch_one(&self.pool)
        .await
    }
}
