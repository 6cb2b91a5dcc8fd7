//! The inbox, and one case's page.

use std::collections::BTreeMap;

use askama::Template;
use axum::Form;
use axum::extract::{Path, RawQuery};

use super::run_page::spans;
use super::runs::{self, filled};
use super::{Page, Shell, redirect, render, shell, when};
use crate::cases::State;
use crate::followup::short;
use crate::model::installation::Installation;
use crate::remote::tracker::issue_page;
use crate::server::access::Access;
use crate::server::cases::{JoinRequest, RetryRequest, SplitRequest};
use crate::store::{Action, CaseFilter, CaseView, HistoryEntry, Run, Silence};

const PAGE: usize = 50;
const NAMES_IN_A_ROW: usize = 3;
const TABS: [(State, &str); 6] = [
    (State::Open, "Open"),
    (State::CameBack, "Came back"),
    (State::Refused, "Refused"),
    (State::Waiting, "Waiting"),
    (State::Fixed, "Fixed"),
    (State::Dismissed, "Dismissed"),
];

#[derive(Template)]
#[template(path = "cases.html")]
struct InboxPage {
    shell: Shell,
    installations: Vec<Installation>,
    silences: Vec<Silence>,
    filter: CaseFilter,
    cases: Vec<CaseView>,
    more: Option<String>,
}

#[derive(Template)]
#[template(path = "case.html")]
struct CasePage {
    shell: Shell,
    case: CaseView,
    /// The latest run of each issue, with the issue's page.
    issues: Vec<(Run, Option<String>)>,
    history: Vec<HistoryEntry>,
    /// The run that has the latest refusal's diagnosis.
    diagnosed: Option<uuid::Uuid>,
}

pub async fn inbox(access: Access, RawQuery(query): RawQuery) -> Page {
    // The list of runs was here once, and its links still work.
    let is_for_runs = |pair: &str| pair.starts_with("status=") || pair.starts_with("before=");
    if query.iter().any(|query| query.split('&').any(is_for_runs)) {
        return runs::list(access, RawQuery(query)).await;
    }
    let installations = access.installations().await?;
    if installations.is_empty() && access.user.is_admin_of_all() {
        return redirect("/installations");
    }
    let mut filter: CaseFilter = filled(query)?;
    filter.inbox = filter.state.is_none() && filter.search.is_none();
    let mut cases = access.cases(&filter, PAGE as u32 + 1).await?;
    let more = (cases.len() > PAGE && filter.search.is_none()).then(|| {
        link(&CaseFilter {
            after: Some(cases[PAGE - 1].id),
            ..filter.clone()
        })
    });
    cases.truncate(PAGE);
    render(InboxPage {
        shell: shell(&access, "cases"),
        silences: access.silences().await?,
        installations,
        filter,
        cases,
        more,
    })
}

pub async fn show(access: Access, Path(name): Path<String>) -> Page {
    let case = access.case(&name).await?;
    let config = access.installation(case.installation_id).await?.config;
    let runs = access.runs_of(&case).await?;
    let lead = runs.iter().find(|run| run.id == case.lead_run);
    let searched = lead.map(|lead| lead.joined_run.unwrap_or(lead.id));
    let mut diagnosed = None;
    if let Some(run) = runs
        .iter()
        .find(|run| Some(run.id) == searched && case.reason.is_some())
    {
        let files = access.files(run, None).await?;
        diagnosed = files
            .iter()
            .any(|(name, _)| name == "diagnosis.md")
            .then_some(run.id);
    }
    // The newest run comes first.
    let latest = |issue: &String| runs.iter().find(|run| run.issue == *issue);
    let issues = case.issues.iter().filter_map(latest);
    render(CasePage {
        shell: shell(&access, "cases"),
        issues: issues
            .map(|run| (run.clone(), issue_page(&config, &run.issue)))
            .collect(),
        history: access.history(&case).await?,
        diagnosed,
        case,
    })
}

pub async fn act(access: Access, Path((name, action)): Path<(String, Action)>) -> Page {
    go_to(access.act_on(&name, action).await?)
}

pub async fn join(access: Access, Path(name): Path<String>, Form(form): Form<JoinRequest>) -> Page {
    go_to(access.join_cases(&name, form.case.trim()).await?)
}

pub async fn split(
    access: Access,
    Path(name): Path<String>,
    Form(form): Form<SplitRequest>,
) -> Page {
    go_to(access.split_case(&name, &form.issue).await?)
}

pub async fn retry_many(access: Access, Form(form): Form<RetryRequest>) -> Page {
    access.retry_cases(form.installation, &form.reason).await?;
    redirect(&link(&CaseFilter {
        installation: form.installation,
        state: Some(State::Waiting),
        ..CaseFilter::default()
    }))
}

fn go_to(case: CaseView) -> Page {
    redirect(&format!("/cases/{}", case.id))
}

pub fn link(filter: &CaseFilter) -> String {
    runs::link_to(
        "/",
        [
            ("installation", filter.installation.map(|id| id.to_string())),
            ("state", filter.state.map(|state| state.to_string())),
            ("reason", filter.reason.clone()),
            ("after", filter.after.map(|id| id.to_string())),
        ],
    )
}

impl InboxPage {
    /// Each with its link, and whether it is the current one.
    fn tabs(&self) -> Vec<(&'static str, String, bool)> {
        let tab = |state, label| {
            let filter = CaseFilter {
                installation: self.filter.installation,
                state,
                ..CaseFilter::default()
            };
            (
                label,
                link(&filter),
                state == self.filter.state && self.filter.search.is_none(),
            )
        };
        let others = TABS.map(|(state, label)| tab(Some(state), label));
        [tab(None, "Inbox")].into_iter().chain(others).collect()
    }

    /// The codes with which this page's cases were refused, the commonest first.
    fn reasons(&self) -> Vec<&str> {
        let mut counts = BTreeMap::<&str, usize>::new();
        let refused = self
            .cases
            .iter()
            .filter(|case| case.state == State::Refused);
        for reason in refused.filter_map(|case| case.reason.as_ref()) {
            *counts.entry(&reason.code).or_default() += 1;
        }
        let mut codes: Vec<_> = counts.keys().copied().collect();
        codes.sort_by_key(|code| std::cmp::Reverse(counts[code]));
        codes
    }
}

fn label(state: &State) -> String {
    state.name().replace('_', " ")
}

fn first_names(case: &CaseView) -> String {
    let (shown, others) = case.names.split_at(case.names.len().min(NAMES_IN_A_ROW));
    match others.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
