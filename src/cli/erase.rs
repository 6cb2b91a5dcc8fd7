//! `crashcase erase`

use anyhow::anyhow;
use uuid::Uuid;

use super::{Exit, Failure, installation, print_data, runs};
use crate::app::services::Services;
use crate::config::settings::Settings;
use crate::evidence::audit::Actor;
use crate::store::{Erased, Erasure};

/// Erase what the server keeps of production's values, for a run, an issue or an installation.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crashcase erase --installation ID --issue SHOP-3F --yes")]
pub struct Args {
    /// One run's.
    #[arg(long, value_name = "ID", required_unless_present = "installation", conflicts_with_all = ["installation", "issue"])]
    run: Option<String>,
    /// All of this installation's, or with --issue one issue's.
    #[arg(long, value_name = "ID")]
    installation: Option<Uuid>,
    /// The issue's id or its short id.
    #[arg(long, value_name = "ID", requires = "installation")]
    issue: Option<String>,
    /// Also the verdicts, tests and evidence that were written without production's values.
    #[arg(long)]
    all_verdicts: bool,
    /// Confirm that it cannot be undone.
    #[arg(long, required = true)]
    yes: bool,
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let services = Services::open(settings).await?;
    let erased = erase(args, &services).await;
    services.store.close().await;
    let Erased { runs, erased } = erased?;
    print_data(format_args!(
        "Runs erased: {erased}. With nothing to erase: {}.",
        runs - erased
    ))?;
    Ok(Exit::Done)
}

async fn erase(args: Args, services: &Services) -> Result<Erased, Failure> {
    let Args {
        run,
        issue,
        all_verdicts,
        ..
    } = args;
    let run = match run {
        Some(name) => Some(runs::find(&services.store, &name).await?),
        None => None,
    };
    let installation = match &run {
        Some(run) => run.installation_id,
        None => {
            installation::find(services, args.installation.unwrap_or_default())
                .await?
                .id
        }
    };
    let erasure = Erasure {
        installation,
        run: run.map(|run| run.id),
        issue,
        all_verdicts,
        by: Actor::Operator,
    };
    let erased = services.store.erase(&erasure).await?;
    match erasure.issue.filter(|_| erased.runs == 0) {
        Some(issue) => Err(Failure::input(anyhow!(
            "the installation has no run of the issue `{issue}`"
        ))
        .hint("`crashcase runs` lists them")),
        None => Ok(erased),
    }
}
