//! `crashcase fix`

use std::sync::Arc;

use anyhow::anyhow;

use super::advice::explain;
use super::progress::TerminalProgress;
use super::subject::Subject;
use super::{Exit, Failure, print_data, run, unless_interrupted};
use crate::advisor::{Advice, Advisor, LocalLedger};
use crate::config::settings::Settings;
use crate::followup::Rechecker;
use crate::support::text::printable;

const EXAMPLES: &str = "\
Example:
  crashcase fix .crashcase/run-1/evidence.json > fix.patch && git apply fix.patch

It needs CRASHCASE_ADVISOR_URL and CRASHCASE_ADVISOR_MODEL, and sends that endpoint redacted source.";

/// Ask a model for a minimal fix, and print it as a patch if the sandbox finds that it works.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_arg("repo", |repo| {
    repo.required(false).default_value(".").help("The git repository, uncommitted changes included. Nothing is changed")
}))]
pub struct Args {
    #[command(flatten)]
    pub(super) subject: Subject,
    /// Print the patch, the rounds and the usage as JSON.
    #[arg(long)]
    json: bool,
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let advisor = Advisor::from_env()?.ok_or_else(|| {
        Failure::input(anyhow!("no advisor is configured"))
            .hint("set CRASHCASE_ADVISOR_URL and CRASHCASE_ADVISOR_MODEL")
    })?;
    let opened = args.subject.open(&settings).await?;
    let tree = run::working_tree(&opened.repository).await?;
    let snapshot = tree
        .repository
        .snapshot(&tree.commit)
        .await
        .map_err(run::explain)?;
    let (ledger, sandbox) = (
        LocalLedger::open(&settings)?,
        super::worker::connect_sandbox(&settings).await?,
    );

    let progress = Arc::new(TerminalProgress::new());
    let rechecker = Rechecker {
        sealed: &opened.sealed,
        repository: &tree.repository,
        sandbox: &sandbox,
        settings: &settings,
        progress: progress.clone(),
    };
    let advice =
        unless_interrupted(async { Ok(advisor.propose_fix(&rechecker, &snapshot, &ledger).await) })
            .await;
    progress.finish();
    let advice = advice?
        .map_err(explain)?
        .map_err(|obstacle| Failure::refused(anyhow!("no fix can be tried: {obstacle}")))?;

    eprintln!("{}", printable(&super::advice::summary(&advice, "fix")));
    match (&advice, args.json) {
        (_, true) => print_data(format!("{:#}", serde_json::json!(advice)))?,
        (
            Advice {
                offer: Some(offer), ..
            },
            _,
        ) => print_data(offer.patch.strip_suffix('\n').unwrap_or(&offer.patch))?,
        _ => {}
    }
    Ok(if advice.offer.is_some() {
        Exit::Done
    } else {
        Exit::Refused
    })
}
