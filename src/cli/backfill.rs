//! `crashcase backfill`

use std::time::Duration;

use anyhow::Context;
use uuid::Uuid;

use super::{Exit, Failure, installation, print_data};
use crate::app::services::Services;
use crate::app::trials::{self, BACKFILL_SIZES, USUAL_BACKFILL};
use crate::config::settings::Settings;
use crate::store::Backfill;
use crate::support::text::{printable, shorten};

const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Try the latest unresolved issues, publish nothing, and report which reproduce.
#[derive(clap::Args)]
#[command(
    after_help = "The server's workers do the work, and go on if this command is stopped.\n\n\
Example:\n  crashcase backfill INSTALLATION --issues 20"
)]
pub struct Args {
    /// The installation's id.
    installation: Uuid,
    /// How many issues, up to 200.
    #[arg(long, value_name = "N", default_value_t = USUAL_BACKFILL, value_parser = clap::value_parser!(u16).range(BACKFILL_SIZES))]
    issues: u16,
    /// Print the report as JSON.
    #[arg(long)]
    json: bool,
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let services = Services::open(settings).await?;
    let report = complete(&services, &args).await;
    services.store.close().await;
    let report = report?;
    print_data(if args.json {
        format!("{:#}", serde_json::json!(report))
    } else {
        printable(&table(&report))
    })?;
    Ok(Exit::Done)
}

async fn complete(services: &Services, args: &Args) -> Result<Backfill, Failure> {
    let id = trials::backfill(
        services,
        &installation::find(services, args.installation).await?,
        args.issues,
    )
    .await?;
    eprintln!(
        "Waiting for the workers of `crashcase serve`. The report is also at {}/backfills/{id}",
        services.settings.public_url()
    );
    let mut shown = 0;
    loop {
        let report = services
            .store
            .backfill(id)
            .await?
            .context("the installation was deleted")?;
        if report.waiting == 0 {
            return Ok(report);
        }
        if std::mem::replace(&mut shown, report.waiting) != report.waiting {
            eprintln!("{} of {} left", report.waiting, report.runs.len());
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

fn table(report: &Backfill) -> String {
    let runs = report.runs.iter().map(|run| {
        let outcome = run
            .reason
            .as_ref()
            .map_or("reproduced", |reason| &reason.code);
        let title = shorten(run.title.as_deref().unwrap_or_default(), 60);
        format!(
            "{}  {:<14}  {outcome:<20}  {title}",
            run.id,
            run.short_id.as_ref().unwrap_or(&run.issue)
        )
    });
    let total = format!(
        "\n{} of {} issues reproduce. The backfill published nothing: `crashcase cases publish` does.",
        report.reproduced,
        report.runs.len()
    );
    let reasons = report
        .reasons
        .iter()
        .map(|(code, count)| format!("{count:>5}  {code}"));
    runs.chain([total])
        .chain(reasons)
        .collect::<Vec<_>>()
        .join("\n")
}
