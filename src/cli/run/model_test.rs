//! Asks the advisor for a test, once a refusal has been written and shown.

use std::path::Path;
use std::sync::Arc;

use crate::advisor::{Advice, Advisor, LocalLedger, Refused};
use crate::cli::progress::TerminalProgress;
use crate::cli::{Failure, advice, output};
use crate::config::settings::Settings;
use crate::model::finding::Refusal;
use crate::privacy::Redacted;
use crate::python::Lead;
use crate::repository::Snapshot;
use crate::sandbox::Sandbox;
use crate::support::text::printable;

/// Says what came of it. An advisor that fails is only a warning, since the verdict stands either way.
pub async fn draft(
    advisor: &Advisor,
    (crash, refusal): (&Redacted, &Refusal),
    leads: &[Lead],
    snapshot: &Arc<Snapshot>,
    settings: &Settings,
    out: &Path,
) -> Result<Option<String>, Failure> {
    let progress = TerminalProgress::new();
    let asked = async {
        let sandbox = &Sandbox::connect(settings).await?;
        let refused = Refused {
            crash,
            refusal,
            snapshot,
            sandbox,
            settings,
            progress: &progress,
        };
        let ledger = &LocalLedger::open(settings)?;
        match crash.prose() {
            Some(_) => advisor.guess_test(refused, leads, ledger).await,
            None => advisor.draft_test(refused, ledger).await,
        }
    };
    let asked: anyhow::Result<Advice> = asked.await;
    progress.finish();
    let advice = match asked {
        Ok(advice) => advice,
        Err(error) => {
            eprintln!(
                "warning: there is no advice: {}",
                printable(&format!("{error:#}"))
            );
            return Ok(None);
        }
    };
    let [patch, account] = output::MODEL_FILE_NAMES;
    let offered = advice
        .offer
        .as_ref()
        .map(|offer| (patch, offer.patch.clone()));
    output::write(
        out,
        offered
            .into_iter()
            .chain([(account, format!("{:#}\n", serde_json::json!(advice)))]),
    )?;
    let place = advice
        .offer
        .as_ref()
        .map(|_| format!("\n  patch      {}", out.join(patch).display()));
    Ok(Some(printable(
        &(advice::summary(&advice, "test") + &place.unwrap_or_default()),
    )))
}
