//! `crashcase run`

mod apply;
pub mod confirm;
mod crashes;
mod dry_run;
pub mod folder;
mod link;
mod model_test;
pub mod pull_request;
pub mod remote;
mod summary;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow};

use super::output::{self, Leftovers};
use super::progress::TerminalProgress;
use super::{Exit, Failure, key, print_data, unless_interrupted};
use crate::advisor::{self, Advisor};
use crate::config::settings::Settings;
use crate::crash::ReadError;
use crate::pipeline::bundle::{self, Bundle};
use crate::pipeline::{Diagnosis, Outputs, Pipeline, patch};
use crate::privacy::Redacted;
use crate::python::{self, Lead, Preview};
use crate::repository::{Repository, RepositoryError, Snapshot, WorkingTree};
use crate::sandbox::SandboxError;
use crate::support::text::printable;
use clap::builder::PossibleValuesParser;
use pull_request::Destination;
pub use remote::Remotes;
use summary::Delivery;

const EXAMPLES: &str = "\
Examples:
  crashcase run                                  paste a traceback, and test the code in this folder
  crashcase run event.json --repo ~/shop --out out
  docker compose logs web | crashcase run --all
  crashcase run app.log --dry-run                see what was read, and run nothing
  crashcase run https://acme.sentry.io/issues/4711/ --apply
  crashcase run SHOP-3F --sentry-org acme --pr --labels bug
  crashcase run https://github.com/acme/shop/issues/12 --bundle=zip";

/// Turn one crash into a failing test, with no server and no database.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_group("pull_request", |group| group.requires("pr")))]
pub struct Args {
    /// A log or a Sentry event (a file, `-` for standard input, or the text itself), a Sentry link or short id, or a
    /// GitHub issue's link.
    #[arg(default_value = "-")]
    input: PathBuf,
    /// The git repository of the service that crashed, uncommitted changes included.
    #[arg(long, value_name = "DIR", default_value = ".")]
    pub(super) repo: PathBuf,
    /// Where to write the verdict, the evidence and the test [default: a new folder in .crashcase]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Run each crash of a log that holds several.
    #[arg(long, conflicts_with = "pick")]
    all: bool,
    /// Run the crash with this number in the log's list.
    #[arg(long, value_name = "N")]
    pick: Option<NonZeroUsize>,
    /// Print what was read and what would be tried. Nothing is run or written.
    #[arg(long, conflicts_with_all = ["apply", "bundle"])]
    dry_run: bool,
    /// Print each step of the search, and what each of its passes was worth.
    #[arg(long, conflicts_with = "dry_run")]
    explain: bool,
    /// Switch these passes off, to measure what they are worth. `--explain` shows their names.
    #[arg(
        long,
        value_name = "NAME",
        value_delimiter = ',',
        hide_possible_values = true
    )]
    #[arg(value_parser = PossibleValuesParser::new(python::passes().into_iter().map(|(name, _)| name)))]
    without_pass: Vec<String>,
    /// Print JSON.
    #[arg(long)]
    json: bool,
    /// Write the test into the repository. No file is ever overwritten.
    #[arg(long)]
    apply: bool,
    /// Mark the test as a strict expected failure, so that it can be merged before the fix.
    #[arg(long)]
    xfail: bool,
    /// Add the code, the test and its packages, for a colleague to run without crashcase.
    #[arg(long, value_name = "FORM", num_args = 0..=1, default_missing_value = "folder", require_equals = true)]
    bundle: Option<Form>,
    /// Open a draft pull request with the test, or update the open one. It is tested on the base branch.
    #[arg(long, conflicts_with = "dry_run", help_heading = "Pull request")]
    pr: bool,
    #[command(flatten)]
    pull_request: pull_request::Args,
    #[command(flatten)]
    remotes: remote::Args,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Form {
    Folder,
    Zip,
}

/// What all the crashes of one command share.
struct Run {
    args: Args,
    pipeline: Pipeline,
    repository: Repository,
    snapshot: Arc<Snapshot>,
    destination: Option<Destination>,
    advisor: Option<Advisor>,
    /// For a report in prose.
    leads: Vec<Lead>,
}

pub async fn execute(args: Args, mut settings: Settings) -> Result<Exit, Failure> {
    settings.without_passes.clone_from(&args.without_pass);
    let (remotes, advisor) = (Remotes::new(&args.remotes)?, Advisor::from_env()?);
    let repository = Repository::open(&args.repo);
    let writes_bundle = matches!(args.bundle, Some(Form::Folder));
    let leftovers = match args.out.as_ref().filter(|_| !args.dry_run) {
        Some(out) => {
            Leftovers::of_run(out, repository.as_ref().ok(), writes_bundle, args.all).await?
        }
        None => Leftovers::default(),
    };
    let crashes = crashes::read(&args.input, &remotes, &settings).await;
    leftovers.remove()?;
    let crashes = crashes::choose(crashes?, args.pick, args.all || args.dry_run)?;
    unless_interrupted(run_each(
        &crashes,
        repository.map_err(explain)?,
        args,
        &remotes,
        advisor,
        settings,
    ))
    .await
}

async fn run_each(
    crashes: &[crashes::Numbered],
    repository: Repository,
    args: Args,
    remotes: &Remotes,
    advisor: Option<Advisor>,
    settings: Settings,
) -> Result<Exit, Failure> {
    if args.apply && repository.root().is_none() {
        return Err(
            Failure::input(anyhow!("a bare repository has no files for --apply"))
                .hint("use a clone of it"),
        );
    }
    let (repository, commit, destination) = if args.pr {
        let destination =
            Destination::find("--pr", &args.pull_request, remotes, &repository, &settings).await?;
        (repository, destination.commit.clone(), Some(destination))
    } else {
        let WorkingTree {
            repository, commit, ..
        } = working_tree(&repository).await?;
        (repository, commit, None)
    };
    let snapshot = repository
        .revisions(&commit, None)
        .await
        .map_err(explain)?
        .head;
    let leads = match crashes
        .first()
        .and_then(|first| first.crash.prose())
        .map(|report| python::leads(report, &snapshot))
    {
        Some(leads) if leads.is_empty() || args.dry_run => return Err(holds_no_crash()),
        leads => leads.unwrap_or_default(),
    };
    if args.dry_run {
        return dry_run::show(crashes, &snapshot, args.json);
    }

    let out = args.out.clone().map_or_else(folder::fresh, Ok)?;
    let pipeline = key::pipeline(settings)?;
    let run = Run {
        args,
        pipeline,
        repository,
        snapshot,
        destination,
        advisor,
        leads,
    };
    let (mut exit, mut test_paths) = (Exit::Done, Vec::new());
    for numbered in crashes {
        let folder = if run.args.all {
            output::of_crash(&out, numbered.number)
        } else {
            out.clone()
        };
        if run.args.all {
            eprintln!("{}", numbered.heading());
        }
        if run.one(&numbered.crash, folder, &mut test_paths).await? == Exit::Refused {
            exit = Exit::Refused;
        }
    }
    Ok(exit)
}

impl Run {
    /// Two crashes in one function would otherwise get one path.
    async fn search(
        &self,
        crash: &Redacted,
        test_paths: &mut Vec<String>,
        progress: Arc<TerminalProgress>,
    ) -> anyhow::Result<Outputs> {
        let Self {
            pipeline,
            repository,
            snapshot,
            ..
        } = self;
        let mut outputs = pipeline
            .run(crash, repository, &snapshot.commit, progress.clone())
            .await?;
        if outputs
            .proposal
            .as_ref()
            .is_some_and(|proposal| test_paths.contains(&proposal.test_path))
        {
            outputs = pipeline
                .run_beside(crash, repository, &snapshot.commit, test_paths, progress)
                .await?;
        }
        test_paths.extend(
            outputs
                .proposal
                .as_ref()
                .map(|proposal| proposal.test_path.clone()),
        );
        Ok(outputs)
    }

    async fn one(
        &self,
        crash: &Redacted,
        out: PathBuf,
        test_paths: &mut Vec<String>,
    ) -> Result<Exit, Failure> {
        output::create(&out)?;
        let progress = Arc::new(TerminalProgress::new().explaining(self.args.explain));
        let outputs = self.search(crash, test_paths, progress.clone()).await;
        progress.finish();
        let mut outputs = outputs.map_err(explain)?;
        if self.args.xfail {
            outputs.expect_failure();
        }
        if let Some(proposal) = outputs.proposal.as_mut() {
            proposal.patch = patch::adding(&proposal.test_path, &proposal.test_source);
        }
        let needs_preview = outputs.proposal.is_none() || self.args.bundle.is_some();
        let preview = if needs_preview {
            python::preview(crash, &self.snapshot)?.ok()
        } else {
            None
        };
        let diagnosis =
            Diagnosis::of(&outputs, preview.as_ref()).map(|it| it.with_leads(self.leads.clone()));
        output::write(
            &out,
            diagnosis
                .iter()
                .flat_map(Diagnosis::files)
                .chain(outputs.files()),
        )?;

        let here = std::env::current_dir().ok();
        let elsewhere = self
            .repository
            .root()
            .filter(|root| Some(*root) != here.as_deref())
            .map(Path::to_owned);
        let mut delivery = Delivery {
            out,
            elsewhere,
            leads: self.leads.clone(),
            ..Delivery::default()
        };
        // The test is shown even where it could not be delivered.
        let delivered = self
            .deliver(&outputs, preview.as_ref(), &mut delivery)
            .await;
        if self.args.json {
            let mut verdict = serde_json::json!(outputs.verdict);
            verdict["out"] = delivery.out.to_string_lossy().into();
            verdict["pull_request"] = delivery.pull_request.into();
            print_data(verdict)?;
        } else {
            print_data(summary::write(&outputs, &self.snapshot, &delivery))?;
        }
        if let Some((advisor, refusal)) = self.advisor.as_ref().zip(outputs.verdict.reason.as_ref())
            && (advisor::can_draft(refusal) || crash.prose().is_some())
        {
            let settings = &self.pipeline.settings;
            match model_test::draft(
                advisor,
                (crash, refusal),
                &self.leads,
                &self.snapshot,
                settings,
                &delivery.out,
            )
            .await?
            {
                Some(said) if self.args.json => eprintln!("{said}"),
                Some(said) => print_data(said)?,
                None => {}
            }
        }
        delivered.and_then(|()| match outputs.proposal {
            Some(_) => Ok(Exit::Done),
            None if crash.prose().is_some() => Err(holds_no_crash()),
            None => Ok(Exit::Refused),
        })
    }

    async fn deliver(
        &self,
        outputs: &Outputs,
        preview: Option<&Preview>,
        delivery: &mut Delivery,
    ) -> Result<(), Failure> {
        let Some(proposal) = &outputs.proposal else {
            return Ok(());
        };
        if let Some(form) = self.args.bundle {
            let bundle =
                preview.and_then(|preview| Bundle::of(outputs, &self.snapshot, &preview.project));
            let bundle = bundle.context(
                "no bundle can be made, since the crashing line has changed since the release",
            )?;
            let name = match form {
                Form::Folder => {
                    output::write_bundle(&delivery.out, &bundle).map(|()| bundle::FOLDER)?
                }
                Form::Zip => {
                    let archive = bundle.to_archive().context("could not pack the bundle")?;
                    output::write(&delivery.out, [(bundle::ARCHIVE, archive)])
                        .map(|()| bundle::ARCHIVE)?
                }
            };
            delivery.bundle = Some(delivery.out.join(name));
        }
        if let Some(root) = self.repository.root().filter(|_| self.args.apply) {
            apply::write(root, proposal)?;
            delivery.is_applied = true;
        }
        if let Some(destination) = &self.destination {
            delivery.pull_request = Some(destination.publish(proposal).await?);
        }
        Ok(())
    }
}

/// Scripts tell text with no traceback from a refused crash by the exit code, so leads do not change it.
fn holds_no_crash() -> Failure {
    crashes::unreadable("the text", ReadError::NoCrash)
}

/// Says so where it differs from `HEAD`.
pub(super) async fn working_tree(repository: &Repository) -> Result<WorkingTree, Failure> {
    let tree = repository.working_tree().await.map_err(explain)?;
    if let [first, others @ ..] = &tree.changed[..] {
        let more = if others.is_empty() {
            String::new()
        } else {
            format!(" and {} more", others.len())
        };
        eprintln!(
            "note: with uncommitted changes to `{}`{more}",
            printable(first)
        );
    }
    Ok(tree)
}

pub(super) fn explain(error: impl Into<anyhow::Error>) -> Failure {
    let error = error.into();
    match error
        .downcast_ref::<RepositoryError>()
        .map(|cause| (cause.is_bad_input(), cause.hint()))
    {
        Some((true, hint)) => Failure::input(error).hint(hint),
        Some((false, hint)) => Failure::machine(error).hint(hint),
        None => {
            let hint = error
                .chain()
                .find_map(|cause| cause.downcast_ref::<SandboxError>()?.hint());
            Failure::machine(error).hint(hint.unwrap_or("`crashcase doctor` checks this machine"))
        }
    }
}
