//! `crashcase sweep`

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::anyhow;
use serde_json::json;

use super::progress::TerminalProgress;
use super::run::explain;
use super::run::pull_request::{self, Destination};
use super::run::remote::{self, Remotes, service_failure};
use super::worker::connect_sandbox;
use super::{Exit, Failure, key, print_data};
use crate::app::source::Remote;
use crate::app::sweep::{Overtaken, StateRef, Sweep, Swept};
use crate::config::settings::{Settings, variable};
use crate::http::ServiceError;
use crate::model::installation::Config;
use crate::pipeline::Pipeline;
use crate::repository::Repository;
use crate::support::text::printable;
use crate::support::validate::is_slug;

/// Open draft pull requests for the issues since the last sweep, follow the earlier ones, and exit. It needs no server.
#[derive(clap::Args)]
#[command(
    after_help = "It needs CRASHCASE_MASTER_KEY, SENTRY_AUTH_TOKEN, and GITHUB_TOKEN or GITLAB_TOKEN.\n\n\
Example:\n  crashcase sweep --sentry-org acme --projects shop --environments production"
)]
pub struct Args {
    /// A clone with its history, and with the base branch's latest commit.
    #[arg(long, value_name = "DIR", default_value = ".")]
    pub repo: PathBuf,
    /// Take only these Sentry projects [default: SENTRY_PROJECT, or all]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    projects: Vec<String>,
    /// Take only crashes from these environments [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    environments: Vec<String>,
    /// The most searches in this sweep. The rest wait for the next.
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..=200))]
    cap: u16,
    /// The ref of the repository that holds the cases and their evidence.
    #[arg(long, value_name = "REF", default_value = "refs/crashcase/cases", value_parser = full_ref)]
    state_ref: String,
    /// Print JSON.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pull_request: pull_request::Args,
    #[command(flatten)]
    remotes: remote::Args,
}

fn full_ref(text: &str) -> Result<String, &'static str> {
    let is_ref = text.starts_with("refs/") && text.split('/').all(is_slug);
    is_ref
        .then(|| text.to_owned())
        .ok_or("give a whole ref, such as refs/heads/crashcase-cases")
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    // A key that is made anew in each job would trust none of the evidence before it.
    if variable("CRASHCASE_MASTER_KEY").is_none() {
        return Err(Failure::input(anyhow!("a sweep needs CRASHCASE_MASTER_KEY"))
            .hint("make one with `head -c 32 /dev/urandom | base64`, and keep it among the job's secrets"));
    }
    let (repository, remotes) = (
        &Repository::open(&args.repo).map_err(explain)?,
        Remotes::new(&args.remotes)?,
    );
    let tracker = &remotes
        .tracker()
        .await
        .map_err(service_failure)?
        .ok_or_else(|| {
            Failure::input(anyhow!("a sweep needs Sentry's token and organization"))
                .hint("set SENTRY_AUTH_TOKEN, and SENTRY_ORG or --sentry-org")
        })?;
    let destination = Destination::find(
        "a sweep",
        &args.pull_request,
        &remotes,
        repository,
        &settings,
    )
    .await?;
    let projects = if args.projects.is_empty() {
        Vec::from_iter(variable("SENTRY_PROJECT"))
    } else {
        args.projects
    };
    let config = &Config {
        projects,
        environments: args.environments,
        ..remotes.config
    };
    let local = repository
        .origin()
        .await
        .filter(|origin| origin.starts_with('/') || origin.starts_with("file://"));
    let url = local.unwrap_or_else(|| destination.config.source_of(&destination.config.repo));
    let remote = Remote::signed_in(url, destination.forge.token(), &destination.guard).await?;
    // A key for the events' digests would be lost with the job's disk.
    let pipeline = &Pipeline {
        signer: key::signer(&settings)?,
        digest_key: None,
        sandbox: Some(connect_sandbox(&settings).await?),
        settings,
    };
    let (state, progress) = (
        StateRef::fetch(remote, &args.state_ref).await?,
        Arc::new(TerminalProgress::new()),
    );
    let sweep = Sweep {
        config,
        tracker,
        forge: &*destination.forge,
        repository,
        head: repository
            .snapshot(&destination.commit)
            .await
            .map_err(explain)?,
        pipeline,
        progress: progress.clone(),
        cap: args.cap.into(),
        state,
    };
    let swept = Box::pin(sweep.run()).await;
    progress.finish();
    let swept = match swept {
        Err(ServiceError::Passing(error)) if error.is::<Overtaken>() => {
            eprintln!("note: {error}, so this one leaves the rest to it");
            Swept {
                changed: Vec::new(),
                waiting: 0,
                failures: Vec::new(),
            }
        }
        other => other.map_err(service_failure)?,
    };
    print_data(if args.json {
        format!(
            "{:#}",
            json!({"changed": swept.changed, "waiting": swept.waiting})
        )
    } else {
        summary(&swept)
    })?;
    for (name, error) in &swept.failures {
        eprintln!(
            "error: {}",
            printable(&format!("{name}: {error:#}; {}", error.next_step()))
        );
    }
    Ok(if swept.failures.is_empty() {
        Exit::Done
    } else {
        Exit::MachineFailed
    })
}

fn summary(swept: &Swept) -> String {
    let rows = swept.changed.iter().map(|it| {
        let outcome = it
            .reason
            .as_ref()
            .or(it.pull_request_url.as_ref())
            .map_or("", String::as_str);
        format!(
            "{:<10} {:<24} {outcome}",
            it.case.state,
            it.names.join(", ")
        )
        .trim_end()
        .to_owned()
            + "\n"
    });
    let rows: String = rows.collect();
    printable(&format!(
        "{rows}Cases that changed: {}. Waiting for a later sweep: {}.",
        swept.changed.len(),
        swept.waiting
    ))
}
