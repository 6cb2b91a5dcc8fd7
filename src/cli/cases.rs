//! `crashcase cases`

use anyhow::anyhow;
use serde_json::json;
use uuid::Uuid;

use super::{Exit, Failure, print_data};
use crate::config::settings::Settings;
use crate::evidence::audit::Actor;
use crate::store::{Action, CaseFilter, CaseView, Objection, Store, Unnamed};
use crate::support::text::{printable, shorten};

const TABLE_ROWS: u32 = 50;
const PAGE: u32 = 1000;

/// List the server's cases, one for each bug, those that hit the most users and events first.
#[derive(clap::Args)]
#[command(
    args_conflicts_with_subcommands = true,
    after_help = "A CASE is its id, the id of one of its runs, or a short id such as SHOP-3F."
)]
pub struct Args {
    /// Print every case as a JSON array, and not the first 50 as a table.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    filter: CaseFilter,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show a case with its history.
    Show {
        case: String,
        /// Print it as JSON.
        #[arg(long)]
        json: bool,
    },
    /// Have the workers look at the default branches now, without waiting for a push or a poll.
    Refresh,
    /// Publish a test that is only stored, such as a backfill's.
    Publish { case: String },
    /// Search again for a case that has no test, or take a dismissed one up again.
    Retry {
        #[arg(required_unless_present = "reason", conflicts_with_all = ["reason", "installation"])]
        case: Option<String>,
        /// Every case that was refused with this code.
        #[arg(long, value_name = "CODE")]
        reason: Option<String>,
        /// With --reason, only this installation's.
        #[arg(long, value_name = "ID")]
        installation: Option<Uuid>,
    },
    /// Take a case out of the inbox, and stop following it. Its pull request stays as it is.
    Dismiss { case: String },
    /// Make one case of two.
    Join { case: String, other: String },
    /// Give an issue a case and a search of its own.
    Split {
        /// Its short id or its id.
        issue: String,
    },
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let store = Store::open(&settings).await?;
    let output = match args.command {
        None => list(&store, args.filter, args.json).await,
        Some(command) => command.execute(&store).await,
    };
    store.close().await;
    print_data(output?)?;
    Ok(Exit::Done)
}

impl Command {
    async fn execute(self, store: &Store) -> Result<String, Failure> {
        let by = Actor::Operator;
        let act = async |name: &str, action, done: &str| {
            let case = find(store, name).await?;
            store.act_on(&case, action, by).await?;
            Ok(format!("{done} case {}.", case.id))
        };
        match self {
            Self::Show { case, json } => show(store, &find(store, &case).await?, json).await,
            Self::Refresh => Ok(format!(
                "Default branches that the workers will now look at: {}.",
                store.refresh(None).await?
            )),
            Self::Publish { case } => act(&case, Action::Publish, "Queued the test of").await,
            Self::Retry {
                case: Some(case), ..
            } => act(&case, Action::Retry, "Queued").await,
            Self::Retry {
                reason,
                installation,
                ..
            } => {
                let code = reason.unwrap_or_default();
                let count = store.retry_cases(None, installation, &code, by).await?;
                Ok(format!("Cases queued again: {count}."))
            }
            Self::Dismiss { case } => act(&case, Action::Dismiss, "Dismissed").await,
            Self::Join { case, other } => {
                let (case, other) = (find(store, &case).await?, find(store, &other).await?);
                Ok(format!(
                    "Both are now case {}.",
                    store.join_cases(&case, &other, by).await?
                ))
            }
            Self::Split { issue } => {
                let new = store
                    .split_case(&find(store, &issue).await?, &issue, by)
                    .await?;
                Ok(format!("The issue is now case {new}, and is queued."))
            }
        }
    }
}

async fn list(store: &Store, mut filter: CaseFilter, json: bool) -> Result<String, Failure> {
    if !json {
        return Ok(printable(&table(
            &store.cases(None, &filter, TABLE_ROWS + 1).await?,
        )));
    }
    let mut cases = Vec::new();
    loop {
        let page = store.cases(None, &filter, PAGE).await?;
        let Some(last) = page.last() else { break };
        filter.after = Some(last.id);
        cases.extend(page);
    }
    Ok(format!("{:#}", json!(cases)))
}

fn table(cases: &[CaseView]) -> String {
    if cases.is_empty() {
        return "No cases. One begins when `crashcase serve` gets or polls a crash.".to_owned();
    }
    let name = |case: &CaseView| match case.names.len() {
        0 | 1 => case.names.concat(),
        count => format!("{} +{}", case.names[0], count - 1),
    };
    let width = cases
        .iter()
        .map(|case| name(case).len())
        .fold(4, usize::max);
    let mut lines = vec![format!(
        "{:<width$}  {:<9}  {:>7}  {:>6}  CRASH",
        "CASE", "STATE", "EVENTS", "USERS"
    )];
    for case in cases.iter().take(TABLE_ROWS as usize) {
        let CaseView {
            state,
            events,
            users,
            ..
        } = case;
        let title = shorten(case.title.as_deref().unwrap_or_default(), 60);
        let code = case.reason.as_ref().map(|reason| &reason.code);
        let result = code
            .or(case.pull_request_url.as_ref())
            .or(case.branch.as_ref());
        let row = format!(
            "{:<width$}  {state:<9}  {events:>7}  {users:>6}  {title}  {}",
            name(case),
            result.map_or("", String::as_str)
        );
        lines.push(row.trim_end().to_owned());
    }
    if cases.len() > TABLE_ROWS as usize {
        lines.push("The others are left out; --json lists them all.".to_owned());
    }
    lines.join("\n")
}

async fn show(store: &Store, case: &CaseView, json: bool) -> Result<String, Failure> {
    let history = store.history(case.id).await?;
    if json {
        let mut shown = json!(case);
        shown["history"] = json!(history);
        return Ok(format!("{shown:#}"));
    }
    let reason = case.reason.as_ref();
    let facts = [
        ("case", Some(case.id.to_string())),
        ("state", Some(case.state.to_string())),
        ("crash", case.title.clone()),
        ("file", case.file.clone()),
        ("issues", Some(case.names.join(", "))),
        ("events", Some(case.events.to_string())),
        ("users", Some(case.users.to_string())),
        (
            "reason",
            reason.map(|it| format!("{}: {}", it.code, it.message)),
        ),
        ("next step", reason.map(|it| it.next_step.clone())),
        ("pull request", case.pull_request_url.clone()),
        ("branch", case.branch.clone()),
        ("last fix", case.fix_commit.clone()),
    ];
    let facts = facts
        .into_iter()
        .filter_map(|(name, value)| Some(format!("{name:<13} {}", value?)));
    let history = history.iter().map(|entry| {
        let time = entry.at.format("%Y-%m-%d %H:%M");
        format!("{time}  {:<9}  {}", entry.state, entry.sentence())
    });
    let lines: Vec<_> = facts.chain([String::new()]).chain(history).collect();
    Ok(printable(lines.join("\n").trim_end()))
}

async fn find(store: &Store, name: &str) -> Result<CaseView, Failure> {
    store
        .case(None, name)
        .await
        .map_err(|error| not_named("case", name, error))
}

/// The evidence of the test that the case follows.
pub async fn evidence_of(settings: &Settings, name: &str) -> Result<Vec<u8>, Failure> {
    let store = Store::open(settings).await?;
    let read = async {
        let lacks = || Failure::input(anyhow!("the case `{}` has no test", printable(name)));
        let run = find(&store, name).await?.test_run.ok_or_else(lacks)?;
        let latest = store.reproductions(run).await?.into_iter().next();
        Ok(latest.ok_or_else(lacks)?.1)
    };
    let evidence = read.await;
    store.close().await;
    evidence
}

/// `what` is `case` or `run`.
pub fn not_named(what: &str, name: &str, error: Unnamed) -> Failure {
    let name = printable(name);
    match error {
        Unnamed::Unknown => Failure::input(anyhow!("there is no {what} {name}"))
            .hint(format!("`crashcase {what}s` lists them")),
        Unnamed::Ambiguous => Failure::input(anyhow!("{name}: {error}")),
        Unnamed::Failed(error) => error.into(),
    }
}

impl From<Objection> for Failure {
    fn from(objection: Objection) -> Self {
        match objection {
            Objection::Conflict(message) => Self::input(anyhow!(message)),
            Objection::Failed(error) => error.into(),
        }
    }
}
