//! The list of runs, and a backfill's report.

use askama::Template;
use axum::extract::{Path, Query, RawQuery};
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::{Page, Shell, percent, redirect, render, shell, when};
use crate::model::installation::Installation;
use crate::server::Problem;
use crate::server::access::Access;
use crate::store::{Backfill, Run, RunFilter, Status};

const PAGE: usize = 50;
const TABS: [(Option<Status>, &str); 6] = [
    (None, "All"),
    (Some(Status::Reproduced), "Reproduced"),
    (Some(Status::Refused), "Refused"),
    (Some(Status::Failed), "Failed"),
    (Some(Status::Running), "Running"),
    (Some(Status::Queued), "Queued"),
];

#[derive(Template)]
#[template(path = "runs.html")]
struct RunsPage {
    shell: Shell,
    installations: Vec<Installation>,
    filter: RunFilter,
    runs: Vec<Run>,
    older: Option<String>,
}

#[derive(Template)]
#[template(path = "backfill.html")]
struct BackfillPage {
    shell: Shell,
    name: String,
    report: Backfill,
    runs: Vec<Run>,
}

impl RunsPage {
    /// Each with its link, and whether it is the current one.
    fn tabs(&self) -> Vec<(&'static str, String, bool)> {
        let tab = |(status, label): (Option<Status>, _)| {
            let filter = RunFilter {
                installation: self.filter.installation,
                status,
                ..RunFilter::default()
            };
            (label, link(&filter), status == self.filter.status)
        };
        TABS.map(tab).into()
    }
}

pub fn link(filter: &RunFilter) -> String {
    link_to(
        "/runs",
        [
            ("installation", filter.installation.map(|id| id.to_string())),
            ("status", filter.status.map(|status| status.to_string())),
            ("reason", filter.reason.clone()),
            ("before", filter.before.map(|id| id.to_string())),
        ],
    )
}

pub fn link_to(path: &str, pairs: [(&str, Option<String>); 4]) -> String {
    let given = pairs
        .into_iter()
        .filter_map(|(key, value)| Some((key, value?)));
    format!(
        "{path}?{}",
        url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs(given)
            .finish()
    )
}

/// A form sends the fields that were left empty too.
pub fn filled<T: DeserializeOwned>(query: Option<String>) -> Result<T, Problem> {
    let query = query.unwrap_or_default();
    let filled: Vec<_> = query
        .split('&')
        .filter(|pair| !pair.ends_with('='))
        .collect();
    let uri = format!("/?{}", filled.join("&"))
        .parse()
        .map_err(|_| Problem::invalid("the address is malformed"))?;
    Query::try_from_uri(&uri)
        .map(|Query(filter)| filter)
        .map_err(|error| Problem::invalid(error.body_text()))
}

pub async fn list(access: Access, RawQuery(query): RawQuery) -> Page {
    let (filter, installations): (RunFilter, _) = (filled(query)?, access.installations().await?);
    let mut runs = access.runs(&filter, PAGE as u32 + 1).await?;
    let older = (runs.len() > PAGE).then(|| {
        link(&RunFilter {
            before: Some(runs[PAGE - 1].id),
            ..filter.clone()
        })
    });
    runs.truncate(PAGE);
    render(RunsPage {
        shell: shell(&access, "runs"),
        installations,
        filter,
        runs,
        older,
    })
}

pub async fn retry(access: Access, Path(id): Path<String>) -> Page {
    redirect(&format!("/runs/{}", access.retry(&id).await?.id))
}

pub async fn backfill(access: Access, Path(id): Path<Uuid>) -> Page {
    let mut report = access.backfill(id).await?;
    let name = access
        .installation(report.installation_id)
        .await?
        .config
        .name;
    render(BackfillPage {
        shell: shell(&access, "runs"),
        name,
        runs: std::mem::take(&mut report.runs),
        report,
    })
}
