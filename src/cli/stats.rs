//! `crashcase stats`

use uuid::Uuid;

use super::{Exit, Failure, print_data};
use crate::config::settings::Settings;
use crate::store::Store;

/// Count the verdicts of the last 30 days, by day, kind of crash and outcome.
#[derive(clap::Args)]
pub struct Args {
    /// Only this installation's.
    #[arg(long, value_name = "ID")]
    installation: Option<Uuid>,
    /// Print a JSON array.
    #[arg(long)]
    json: bool,
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let store = Store::open(&settings).await?;
    let tallies = store
        .tallies(args.installation.as_ref().map(std::slice::from_ref))
        .await?;
    store.close().await;
    if args.json {
        print_data(format!("{:#}", serde_json::json!(tallies)))?;
    } else {
        print_data(format!(
            "{:<10}  {:<7}  {:<20}  RUNS",
            "DAY (UTC)", "KIND", "OUTCOME"
        ))?;
        for tally in tallies {
            print_data(format!(
                "{}  {:<7}  {:<20}  {}",
                tally.day, tally.kind, tally.outcome, tally.runs
            ))?;
        }
    }
    Ok(Exit::Done)
}
