//! `crashcase confirm`

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::anyhow;

use super::summary::{self, Delivery};
use super::{Remotes, crashes, explain, folder, remote};
use crate::cli::output::{self, Leftovers};
use crate::cli::progress::TerminalProgress;
use crate::cli::{Exit, Failure, input, key, print_data, unless_interrupted};
use crate::config::settings::Settings;
use crate::pipeline::Diagnosis;
use crate::privacy::Censor;
use crate::python::GivenTest;
use crate::repository::Repository;
use crate::support::text;

/// A description holds no test, but a comment and a bundle may.
const LONGEST_TEST: usize = 200_000;

/// Judge a test that someone else wrote for a crash, and seal the result. Exit codes are as for `run`.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crashcase confirm SHOP-3F tests/test_empty_cart.py")]
pub struct Args {
    /// The crash, in any form that `run` takes.
    event: PathBuf,
    /// A file with one test function. Inside the repository it keeps its path.
    test: PathBuf,
    /// The git repository of the service that crashed, uncommitted changes included.
    #[arg(long, value_name = "DIR", default_value = ".")]
    pub repo: PathBuf,
    /// Where to write the verdict and the evidence [default: a new folder in .crashcase]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// The crash with this number in a log's list.
    #[arg(long, value_name = "N")]
    pick: Option<NonZeroUsize>,
    /// Print JSON.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remotes: remote::Args,
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let repository = Repository::open(&args.repo).map_err(explain)?;
    let source = read_source(&args.test)?;
    let test = GivenTest::new(path_within(&repository, &args.test), source.clone()).map_err(|count| {
        let problem = anyhow!("`{}` has {count} test functions, and must have one", args.test.display());
        Failure::input(problem).hint("put the crash's test into a file of its own, as a function whose name starts with `test`")
    })?;
    let crashes = crashes::read(&args.event, &Remotes::new(&args.remotes)?, &settings).await?;
    let crash = crashes::choose(crashes, args.pick, false)?.remove(0).crash;
    if let Some(out) = &args.out {
        Leftovers::of_run(out, Some(&repository), false, false)
            .await?
            .remove()?;
    }

    let tree = repository.working_tree().await.map_err(explain)?;
    // With nothing else changed, the evidence can name a commit that others have too.
    let is_alone = tree
        .changed
        .iter()
        .all(|path| Some(path) == test.path.as_ref());
    let (repository, commit) = match is_alone {
        true => (repository, "HEAD".to_owned()),
        false => (tree.repository, tree.commit),
    };
    let snapshot = repository
        .revisions(&commit, None)
        .await
        .map_err(explain)?
        .head;
    let (is_applied, pipeline) = (test.path.is_some(), key::pipeline(settings)?);
    let progress = Arc::new(TerminalProgress::new());
    let judging = pipeline.judge(&crash, &repository, &commit, test, progress.clone());
    let outputs = unless_interrupted(async { judging.await.map_err(explain) }).await;
    progress.finish();
    let outputs = outputs?;

    let out = args.out.map_or_else(folder::fresh, Ok)?;
    let diagnosis = Diagnosis::of(&outputs, None);
    output::create(&out)?;
    output::write(
        &out,
        diagnosis
            .iter()
            .flat_map(Diagnosis::files)
            .chain(outputs.files()),
    )?;
    if outputs.proposal.is_some()
        && !Censor::new(&crash, snapshot.contents())
            .private_values_in(&source)
            .is_empty()
    {
        eprintln!("warning: the test holds values of the event, and so does its evidence");
    }
    if args.json {
        let mut verdict = serde_json::json!(outputs.verdict);
        verdict["out"] = out.to_string_lossy().into();
        print_data(verdict)?;
    } else {
        print_data(summary::write(
            &outputs,
            &snapshot,
            &Delivery {
                out,
                is_applied,
                ..Delivery::default()
            },
        ))?;
    }
    Ok(if outputs.proposal.is_some() {
        Exit::Done
    } else {
        Exit::Refused
    })
}

fn read_source(path: &Path) -> Result<String, Failure> {
    let bytes = input::read(path, LONGEST_TEST)?;
    let source = text::decode(&bytes).map(|source| source.to_string());
    source.map_err(|error| {
        Failure::input(anyhow!(error).context(format!("could not read `{}`", path.display())))
    })
}

fn path_within(repository: &Repository, file: &Path) -> Option<String> {
    let (root, file) = (
        repository.root()?.canonicalize().ok()?,
        file.canonicalize().ok()?,
    );
    let path = file.strip_prefix(root).ok()?.to_str()?;
    // A hidden folder, such as ours, is no place for a test.
    (path.ends_with(".py") && !path.split('/').any(|part| part.starts_with('.')))
        .then(|| path.to_owned())
}
