//! `crashcase init`

mod job;
mod sentryclirc;

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow};
use clap::ValueEnum;

use super::progress::TerminalProgress;
use super::run::remote::{self, Remotes, service_failure};
use super::run::{explain, working_tree};
use super::{Exit, Failure, key, print_data, scan, unless_interrupted};
use crate::config::settings::{Settings, variable};
use crate::crash;
use crate::model::finding::Reproduction;
use crate::model::installation::{Config, TrackerKind};
use crate::privacy::redact;
use crate::remote::tracker::Tracker;
use crate::repository::Repository;
use crate::support::text::printable;
use job::Ci;
use sentryclirc::Known;

/// First steps in a repository: try its tests and its latest Sentry issues, and write the CI job.
#[derive(clap::Args)]
#[command(
    after_help = "It reads SENTRY_URL, SENTRY_ORG, SENTRY_PROJECT, SENTRY_AUTH_TOKEN and .sentryclirc, and at a \
terminal asks for the rest. It publishes nothing.\n\nExample:\n  crashcase init --sentry-org acme --project shop --ci github"
)]
pub struct Args {
    /// The git repository, uncommitted changes included.
    #[arg(long, value_name = "DIR", default_value = ".")]
    pub repo: PathBuf,
    /// This service's project in Sentry [default: all]
    #[arg(long, value_name = "SLUG")]
    project: Option<String>,
    /// How many of the latest issues to try; 0 for none.
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u16).range(..=100))]
    issues: u16,
    /// The CI job to write. No file is ever overwritten [default: ask, or none]
    #[arg(long)]
    ci: Option<Ci>,
    /// What the job has pip install, such as a wheel's address [default: the CI variable CRASHCASE_PACKAGE]
    #[arg(long, value_name = "REQUIREMENT")]
    package: Option<String>,
    #[command(flatten)]
    remotes: remote::Args,
}

pub async fn execute(mut args: Args, settings: Settings) -> Result<Exit, Failure> {
    let repository = Repository::open(&args.repo).map_err(explain)?;
    let root = repository.root().ok_or_else(|| {
        Failure::input(anyhow!("a bare repository has no place for a CI job"))
            .hint("use a clone of it")
    })?;
    let remotes = connect(&mut args, root)?;
    let config = &Config {
        projects: Vec::from_iter(args.project.clone()),
        ..remotes.config.clone()
    };
    let exit = unless_interrupted(async {
        let exit = scan::execute(scan::Args::checking(&args.repo)).await?;
        match remotes.tracker().await.map_err(service_failure)? {
            _ if args.issues == 0 => {}
            Some(tracker) => {
                try_issues(&tracker, config, args.issues.into(), &repository, settings).await?
            }
            None => print_data(
                "\nNo issue was tried: set SENTRY_AUTH_TOKEN and SENTRY_ORG, or give a traceback to `crashcase run`.",
            )?,
        }
        Ok(exit)
    });
    let exit = exit.await?;

    let is_on_gitlab = repository
        .origin()
        .await
        .is_some_and(|origin| origin.contains("gitlab"))
        || root.join(".gitlab-ci.yml").exists();
    let (usual, name) = if is_on_gitlab {
        (Ci::Gitlab, "GitLab CI")
    } else {
        (Ci::Github, "GitHub Actions")
    };
    let ci = match args.ci {
        Some(ci) => ci,
        None => match ask(&format!(
            "\nWrite a {name} job that opens a pull request for each new crash? [y/N]"
        ))? {
            Some(answer) if answer.to_lowercase().starts_with('y') => usual,
            _ => Ci::None,
        },
    };
    let done = job::write(ci, root, args.package.as_deref(), &sweep_flags(config))?;
    print_data(format_args!(
        "\n{}",
        done.as_deref()
            .unwrap_or("No CI job was written; --ci writes one.")
    ))?;
    Ok(exit)
}

/// A flag outranks a variable, that the repository's file, and that the user's own.
fn connect(args: &mut Args, root: &Path) -> Result<Remotes, Failure> {
    let (shared, own) = (
        Known::in_folder(root),
        std::env::home_dir()
            .map(|home| Known::in_folder(&home))
            .unwrap_or_default(),
    );
    let given = &mut args.remotes;
    given.sentry_url = given.sentry_url.take().or(variable("SENTRY_URL"));
    let brings_token = variable("SENTRY_AUTH_TOKEN").is_none() && shared.token.is_some();
    let usual = own.url.clone().unwrap_or(Config::default().sentry_url);
    // Whoever can commit that file must not choose where a token of the user's own goes.
    if let Some(url) = shared.url.as_ref().filter(|url| {
        given.sentry_url.is_none()
            && !brings_token
            && url.trim_end_matches('/') != usual.trim_end_matches('/')
    }) {
        return Err(Failure::input(anyhow!(
            "the repository's .sentryclirc would send your token to `{url}`"
        ))
        .hint("if that is your Sentry, say so with --sentry-url"));
    }
    given.sentry_url = given.sentry_url.take().or(shared.url).or(own.url);
    given.sentry_org = given
        .sentry_org
        .take()
        .or(variable("SENTRY_ORG"))
        .or(shared.org)
        .or(own.org);
    args.project = args
        .project
        .take()
        .or(variable("SENTRY_PROJECT"))
        .or(shared.project)
        .or(own.project);

    let mut remotes = Remotes::new(&args.remotes)?;
    remotes.sentry_token = remotes
        .sentry_token
        .or(shared.token.or(own.token).map(Into::into));
    if remotes.config.sentry_org.is_none() && remotes.config.tracker != TrackerKind::Bugsink {
        remotes.config.sentry_org = ask("Your organization's slug in Sentry (Enter to skip):")?;
        if args.project.is_none() && remotes.config.sentry_org.is_some() {
            args.project = ask("This service's project there (Enter for all):")?;
        }
    }
    if remotes.sentry_token.is_none()
        && remotes.config.sentry_org.is_some()
        && args.issues > 0
        && std::io::stdin().is_terminal()
    {
        let typed =
            rpassword::prompt_password("A personal token with `event:read` (Enter to skip): ")
                .context("could not read the answer")?;
        remotes.sentry_token = Some(typed.trim())
            .filter(|token| !token.is_empty())
            .map(Into::into);
    }
    Ok(remotes)
}

/// Absent for an empty answer, and where no one is there to ask.
fn ask(question: &str) -> anyhow::Result<Option<String>> {
    let mut answer = String::new();
    if std::io::stdin().is_terminal() {
        let _ = write!(std::io::stderr(), "{question} ");
        std::io::stdin()
            .read_line(&mut answer)
            .context("could not read the answer")?;
    }
    Ok(Some(answer.trim().to_owned()).filter(|answer| !answer.is_empty()))
}

async fn try_issues(
    tracker: &Tracker,
    config: &Config,
    most: usize,
    repository: &Repository,
    settings: Settings,
) -> Result<(), Failure> {
    let mut issues = tracker
        .unresolved(None)
        .await
        .map_err(service_failure)?
        .issues;
    issues.retain(|issue| config.route(issue).is_some());
    issues.truncate(most);
    let (tree, pipeline) = (working_tree(repository).await?, key::pipeline(settings)?);
    let mut tests: Vec<(String, Reproduction)> = Vec::new();
    print_data("")?;
    for issue in &issues {
        let name = issue.short_id.clone().unwrap_or(issue.issue.clone());
        let event = tracker
            .latest_event(&issue.issue)
            .await
            .map_err(anyhow::Error::new);
        let outcome = match event.and_then(|event| Ok(crash::read(&event)?)) {
            Err(error) => format!("not read: {error}"),
            Ok(mut crash) => {
                (crash.issue.id, crash.issue.short_id) =
                    (Some(issue.issue.clone()), issue.short_id.clone());
                let progress = Arc::new(TerminalProgress::new());
                let outputs = pipeline
                    .run(
                        &redact(crash.opened(&pipeline.settings)),
                        &tree.repository,
                        &tree.commit,
                        progress.clone(),
                    )
                    .await;
                progress.finish();
                let outputs = outputs.map_err(explain)?;
                tests.extend(
                    outputs
                        .finding
                        .result
                        .clone()
                        .map(|test| (name.clone(), test)),
                );
                outputs
                    .verdict
                    .code()
                    .map_or("reproduced".into(), |code| format!("refused ({code})"))
            }
        };
        print_data(printable(&format!("{name:<20} {outcome}")))?;
    }
    print_data(format_args!(
        "{} of the latest {} issues reproduce.",
        tests.len(),
        issues.len()
    ))?;
    // The best names its cause, is truest to production, and is short.
    let merit = |(_, test): &(_, Reproduction)| {
        (
            test.cause.is_some(),
            test.fidelity.agreeing * 10 / test.fidelity.recorded.max(1),
            std::cmp::Reverse(test.test_source.len()),
        )
    };
    let Some((name, best)) = tests.into_iter().max_by_key(merit) else {
        return Ok(());
    };
    let source = best
        .test_source
        .lines()
        .map(|line| format!("\n    {line}").trim_end_matches(' ').to_owned());
    let source: String = source.collect();
    print_data(printable(&format!(
        "\nThe best test, which `crashcase run {name} --apply` writes:\n{source}"
    )))
}

fn sweep_flags(config: &Config) -> Vec<String> {
    let usual = Config::default();
    let tracker = config
        .tracker
        .to_possible_value()
        .filter(|_| config.tracker != usual.tracker);
    let flags = [
        (
            "--sentry-url",
            Some(config.sentry_url.clone()).filter(|url| *url != usual.sentry_url),
        ),
        ("--tracker", tracker.map(|kind| kind.get_name().to_owned())),
        ("--sentry-org", config.sentry_org.clone()),
        ("--projects", config.projects.first().cloned()),
    ];
    flags
        .into_iter()
        .filter_map(|(flag, value)| Some([flag.to_owned(), value?]))
        .flatten()
        .collect()
}
