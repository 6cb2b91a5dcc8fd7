//! `crashcase runs`

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};

use super::output::{self, Leftovers};
use super::{Exit, Failure, print_data};
use crate::config::settings::Settings;
use crate::store::{Run, RunFilter, Store, Unnamed};
use crate::support::text::{printable, shorten};

const TABLE_ROWS: usize = 50;
const PAGE: u32 = 1000;

/// List the server's runs, newest first.
#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Args {
    /// Print every run as a JSON array, and not the latest 50 as a table.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    filter: RunFilter,
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write a run's files, the same ones that `crashcase run` writes, and the attestations of its fix.
    Export {
        /// The run's id, or its issue's short id.
        id: String,
        /// Where to write verdict.json, evidence.json, test.patch and pull_request.md.
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// Which of its verdicts, counted from 1 [default: the latest]
        #[arg(long, value_name = "N")]
        verdict: Option<i32>,
    },
    /// Queue what is left of a run again: the search, the publication or a failed notice.
    Retry {
        /// The run's id, or its issue's short id.
        id: String,
    },
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let store = Store::open(&settings).await?;
    let output = match args.action {
        None => list(&store, args.filter, args.json).await,
        Some(Action::Export { id, out, verdict }) => export(&store, &id, verdict, &out).await,
        Some(Action::Retry { id }) => retry(&store, &id).await,
    };
    store.close().await;
    print_data(output?)?;
    Ok(Exit::Done)
}

async fn list(store: &Store, mut filter: RunFilter, json: bool) -> Result<String, Failure> {
    if !json {
        return Ok(printable(&table(
            &store.runs(None, &filter, TABLE_ROWS as u32 + 1).await?,
        )));
    }
    let mut runs = Vec::new();
    loop {
        let page = store.runs(None, &filter, PAGE).await?;
        let Some(last) = page.last() else { break };
        filter.before = Some(last.id);
        runs.extend(page);
    }
    Ok(serde_json::to_string_pretty(&runs).context("could not write JSON")?)
}

fn table(runs: &[Run]) -> String {
    if runs.is_empty() {
        return "No runs yet. One begins when `crashcase serve` gets or polls a crash.".to_owned();
    }
    let width = runs
        .iter()
        .map(|run| run.issue.len())
        .fold("ISSUE".len(), usize::max);
    let row = |id: &str, received: &str, issue: &str, status: &str, result: &str| {
        format!("{id:<36}  {received:<16}  {issue:<width$}  {status:<10}  {result}")
            .trim_end()
            .to_owned()
    };
    let mut lines = vec![row("RUN", "RECEIVED (UTC)", "ISSUE", "STATUS", "RESULT")];
    for run in runs.iter().take(TABLE_ROWS) {
        let result = run
            .pull_request_url
            .as_ref()
            .or(run.branch.as_ref())
            .or(run.reason.as_ref().map(|it| &it.code));
        let received = run.created_at.format("%Y-%m-%d %H:%M").to_string();
        lines.push(row(
            &run.id.to_string(),
            &received,
            &run.issue,
            &run.status.to_string(),
            result.map_or("", String::as_str),
        ));
        if let Some(reason) = &run.reason {
            lines.push(format!("    {}", shorten(&reason.message, 300)));
            lines.push(format!(
                "    next step: {}",
                shorten(&reason.next_step, 300)
            ));
        }
        if let Some(follow_up) = &run.follow_up {
            let merged = if follow_up.merged_at.is_some() {
                ", and merged"
            } else {
                ""
            };
            lines.extend(
                follow_up
                    .result
                    .map(|result| format!("    last check: {}{merged}", result.label())),
            );
            let problem = follow_up.problem.as_ref();
            lines.extend(problem.map(|it| {
                format!(
                    "    follow-up: {}; {}",
                    shorten(&it.message, 300),
                    it.next_step
                )
            }));
        }
        for (outlet, reason) in run
            .notices
            .iter()
            .filter_map(|it| Some((&it.outlet, it.reason.as_ref()?)))
        {
            lines.push(format!(
                "    {outlet}: {}; {}",
                shorten(&reason.message, 300),
                reason.next_step
            ));
        }
    }
    if runs.len() > TABLE_ROWS {
        lines.push("Older runs are left out; --json lists them all.".to_owned());
    }
    lines.join("\n")
}

async fn export(
    store: &Store,
    name: &str,
    verdict: Option<i32>,
    out: &Path,
) -> Result<String, Failure> {
    let mut run = find(store, name).await?;
    if let Some(joined) = run.joined_run.filter(|_| run.verdicts == 0) {
        run = find(store, &joined.to_string()).await?;
    }
    let id = run.id;
    store.check_key().await?;
    let files = store
        .files(id, verdict.unwrap_or(run.verdicts))
        .await
        .context("could not read the run's files")?;
    if files.is_empty() && (1..=run.verdicts).contains(&verdict.unwrap_or(run.verdicts)) {
        return Err(Failure::input(anyhow!(
            "that verdict of run {id} has been erased"
        )));
    }
    if files.is_empty() && run.verdicts > 0 {
        return Err(Failure::input(anyhow!(
            "--verdict must be from 1 to {}",
            run.verdicts
        )));
    }
    if files.is_empty() {
        let error = anyhow!(
            "run {id} has no verdict, and so no files: its status is {}",
            run.status
        );
        return Err(Failure::input(error).hint("`crashcase runs` shows why"));
    }
    write_files(out, &files)?;
    Ok(files
        .iter()
        .map(|(name, _)| out.join(name).display().to_string())
        .collect::<Vec<_>>()
        .join("\n"))
}

/// Removes the files that this run lacks, so that an earlier run's cannot pass for its own.
pub fn write_files(out: &Path, files: &[(String, Vec<u8>)]) -> Result<(), Failure> {
    Leftovers::of_export(out)?.remove()?;
    output::create(out)?;
    output::write(out, files.iter().map(|(name, content)| (name, content)))
}

async fn retry(store: &Store, name: &str) -> Result<String, Failure> {
    let run = find(store, name).await?;
    let Run { id, status, .. } = run;
    if store.retry(&run).await.context("could not queue the run")? {
        return Ok(format!("Queued run {id} again."));
    }
    Err(Failure::input(anyhow!(
        "run {id} is {status}, and has nothing left to try again"
    )))
}

/// By its id, or by its issue's short id.
pub async fn find(store: &Store, name: &str) -> Result<Run, Failure> {
    let unnamed = |error| super::cases::not_named("run", name, error);
    let id = store.run_named(None, name).await.map_err(unnamed)?;
    store
        .run(id)
        .await?
        .ok_or_else(|| unnamed(Unnamed::Unknown))
}
