//! `crashcase stats`

use chrono::{NaiveDate, Utc};
use uuid::Uuid;

use super::{Exit, Failure, print_data};
use crate::app::export::{self, ExportError, SettledPeriod};
use crate::config::settings::Settings;
use crate::store::{Rate, Store, Tally};

/// Count the verdicts of the last 30 days, by day, kind of crash and outcome, with the totals that an export has.
#[derive(clap::Args)]
pub struct Args {
    /// Only this installation's.
    #[arg(long, value_name = "ID")]
    installation: Option<Uuid>,
    /// The first day, in UTC, as YYYY-MM-DD [default: 29 days before the last]
    #[arg(long, value_name = "DATE")]
    from: Option<NaiveDate>,
    /// The last day [default: today]
    #[arg(long, value_name = "DATE")]
    to: Option<NaiveDate>,
    /// Print a JSON array.
    #[arg(long)]
    json: bool,
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let to = args.to.unwrap_or(Utc::now().date_naive());
    let from = args.from.unwrap_or(Tally::first_day(to));
    if from > to {
        return Err(Failure::input(ExportError::Backwards));
    }
    let store = Store::open(&settings).await?;
    let scope = args.installation.as_ref().map(std::slice::from_ref);
    let tallies = store.tallies(scope, from, to).await?;
    let counts = match args.json {
        true => None,
        false => Some(export::count(&store, args.installation, SettledPeriod { from, to }).await?),
    };
    store.close().await;
    if args.json {
        print_data(format!("{:#}", serde_json::json!(tallies)))?;
    } else {
        print_data(format!(
            "{:<10}  {:<7}  {:<20}  RUNS",
            "DAY (UTC)", "KIND", "OUTCOME"
        ))?;
        for tally in &tallies {
            print_data(format!(
                "{}  {:<7}  {:<20}  {}",
                tally.day, tally.kind, tally.outcome, tally.runs
            ))?;
        }
        print_data("")?;
        for Rate {
            label,
            reproduced,
            total,
        } in Tally::rates_by_recorder(&tallies)
        {
            print_data(format!("{label}: {reproduced} of {total} reproduced"))?;
        }
    }
    if let Some(counts) = counts {
        print_data(format_args!("\nFrom {from} to {to}:\n{counts}"))?;
    }
    Ok(Exit::Done)
}
