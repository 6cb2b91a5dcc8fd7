//! `crashcase export`

use std::path::PathBuf;

use uuid::Uuid;

use super::output::OutputFile;
use super::{Exit, Failure, installation, print_data};
use crate::app::export::{self, ExportError, Period};
use crate::app::services::Services;
use crate::config::settings::Settings;

/// Write a period's evidence, the audit trail and a report as a zip for an auditor.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  crashcase export ID --from 2026-01-01 --to 2026-03-31 --out q1.zip"
)]
pub struct Args {
    /// The installation's id.
    installation: Uuid,
    #[command(flatten)]
    period: Period,
    /// Where to write the zip [default: a name with the period in it]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let period = args.period.settled().map_err(explain)?;
    let out = args.out.unwrap_or_else(|| period.file_name().into());
    let file = OutputFile::reserve(&out, |zip| export::verify(zip, &[]).is_ok())?;
    let services = Services::open(settings).await?;
    let built = async {
        export::build(
            &services,
            &installation::find(&services, args.installation).await?,
            &period.into(),
        )
        .await
        .map_err(explain)
    };
    let built = built.await;
    services.store.close().await;
    let export = built?;

    file.write(&export.zip)?;
    eprintln!(
        "Pieces of evidence in it: {}. Check it with `crashcase verify`.",
        export.artifacts
    );
    print_data(out.display())?;
    Ok(Exit::Done)
}

fn explain(error: ExportError) -> Failure {
    match error {
        ExportError::Backwards | ExportError::TooLarge => Failure::input(error),
        ExportError::NotWhole(_) => {
            Failure::refused(error).hint("compare the database with a backup")
        }
        ExportError::Failed(error) => error.into(),
    }
}
