//! `crashcase serve`

use prometheus_client::registry::Registry;

use super::{Exit, Failure, worker};
use crate::app::services::Services;
use crate::config::settings::Settings;
use crate::server;

/// Take Sentry's webhooks, work on them, and serve the dashboard, in one process.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  CRASHCASE_LISTEN=0.0.0.0:8080 crashcase serve")]
pub struct Args {}

pub async fn execute(_: Args, settings: Settings) -> Result<Exit, Failure> {
    let sandbox = if settings.workers > 0 {
        Some(worker::require_sandbox(&settings).await?)
    } else {
        None
    };
    let services = Services::open(settings).await?;
    let shutdown = worker::shutdown_on_signal()?;
    let mut registry = Registry::default();
    let workers = sandbox
        .map(|sandbox| worker::start(&services, sandbox, &mut registry))
        .transpose()?;
    if services.store.users().await?.is_empty() {
        tracing::info!(
            "no one can sign in yet; `crashcase user add EMAIL --role admin` prints a one-time link"
        );
    }
    let listener = worker::listen(services.settings.listen, "CRASHCASE_LISTEN").await?;

    let working = async {
        if let Some(workers) = &workers {
            workers.run(services.settings.workers, &shutdown).await;
        }
    };
    tokio::join!(
        server::serve(listener, services.clone(), registry, shutdown.clone()),
        working
    );
    services.store.close().await;
    Ok(Exit::Done)
}
