//! `crashcase installation check`

use std::time::{Duration, Instant};

use super::progress::TerminalProgress;
use super::{Exit, Failure, print_data};
use crate::app::installation;
use crate::app::services::Services;
use crate::model::finding::Progress;
use crate::model::installation::Installation;
use crate::model::setup_check::Check;
use crate::store::RepositoryCheck;
use crate::support::text::printable;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// An idle worker claims a job well within this.
const CLAIM_TIME: Duration = Duration::from_secs(4);

pub async fn execute(services: &Services, installation: &Installation) -> Result<Exit, Failure> {
    let connections = installation::check(services, installation).await;
    connections.iter().try_for_each(|check| show(check, ""))?;
    services.store.request_setup_checks(installation).await?;
    let repositories = wait_for_workers(services, installation).await?;
    for RepositoryCheck {
        repository,
        is_queued,
        checked_at,
        findings,
        ..
    } in &repositories
    {
        let age = checked_at
            .filter(|_| *is_queued)
            .map(|time| time.format(" (on %Y-%m-%d at %H:%M UTC)").to_string());
        findings
            .iter()
            .try_for_each(|check| show(check, age.as_deref().unwrap_or_default()))?;
        if *is_queued {
            print_data(format!(
                "queued  Test {repository}: no worker is free; the dashboard will show the result"
            ))?;
        }
    }
    let mut fresh = repositories
        .iter()
        .filter(|it| !it.is_queued)
        .flat_map(|it| &it.findings);
    Ok(
        match (
            connections.iter().all(|check| check.ok),
            fresh.all(|check| check.ok),
        ) {
            (false, _) => Exit::MachineFailed,
            (true, false) => Exit::Refused,
            (true, true) => Exit::Done,
        },
    )
}

/// For as long as one is at work on it.
async fn wait_for_workers(
    services: &Services,
    installation: &Installation,
) -> Result<Vec<RepositoryCheck>, Failure> {
    let (progress, mut shown, mut last_work) = (TerminalProgress::new(), None, Instant::now());
    loop {
        let checks = services.store.setup_checks(installation).await?;
        if let Some(running) = checks.iter().find(|check| check.is_running) {
            if shown.replace(running.repository.clone()).as_ref() != Some(&running.repository) {
                progress.step(&format!(
                    "a worker is running a test of {}",
                    running.repository
                ));
            }
            last_work = Instant::now();
        } else if last_work.elapsed() > CLAIM_TIME || !checks.iter().any(|check| check.is_queued) {
            progress.finish();
            return Ok(checks);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

fn show(check: &Check, age: &str) -> Result<(), Failure> {
    let remedy = check
        .remedy
        .as_ref()
        .map(|remedy| format!("\n        remedy: {remedy}"))
        .unwrap_or_default();
    let mark = if check.ok { "ok" } else { "FAILED" };
    print_data(printable(&format!(
        "{mark:<7} {}{age}: {}{remedy}",
        check.name, check.message
    )))
}
