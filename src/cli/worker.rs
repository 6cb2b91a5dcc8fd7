//! `crashcase worker`, and what `serve` shares with it.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::{Exit, Failure, key};
use crate::advisor::Advisor;
use crate::app::services::Services;
use crate::config::settings::Settings;
use crate::sandbox::Sandbox;
use crate::server;
use crate::worker::{LoggedProgress, Worker};

/// Work on queued crashes, without taking webhooks.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  DATABASE_URL=postgres://… CRASHCASE_MASTER_KEY=… crashcase worker"
)]
pub struct Args {}

pub async fn execute(_: Args, settings: Settings) -> Result<Exit, Failure> {
    if settings.workers == 0 {
        let error = anyhow!("CRASHCASE_WORKERS is 0, so this process would do nothing");
        return Err(Failure::input(error).hint("set it to 1 or more"));
    }
    let sandbox = require_sandbox(&settings).await?;
    let services = Services::open(settings).await?;
    let Services {
        store, settings, ..
    } = &services;
    let shutdown = shutdown_on_signal()?;
    let mut registry = Registry::default();
    let worker = start(&services, sandbox, &mut registry)?;
    if let Some(address) = settings.worker_listen {
        let listener = listen(address, "CRASHCASE_WORKER_LISTEN").await?;
        tokio::spawn(server::serve_health(
            listener,
            store.clone(),
            registry,
            shutdown.clone(),
        ));
    }
    tracing::info!(workers = settings.workers, "waiting for jobs");
    worker.run(settings.workers, &shutdown).await;
    services.store.close().await;
    Ok(Exit::Done)
}

/// Fails without Docker, so that a worker never claims a job that it cannot run.
pub async fn require_sandbox(settings: &Settings) -> Result<Sandbox, Failure> {
    connect_sandbox(settings).await.map_err(|failure| {
        failure.hint("start Docker and give this user access to its socket, or set DOCKER_HOST; with CRASHCASE_WORKERS=0, `crashcase serve` takes webhooks without it")
    })
}

pub fn start(
    services: &Services,
    sandbox: Sandbox,
    registry: &mut Registry,
) -> Result<Worker, Failure> {
    let worker = Worker::new(
        services.clone(),
        sandbox,
        key::signer(&services.settings)?,
        Arc::new(LoggedProgress),
    );
    let worker = worker.advised_by(Advisor::from_env()?);
    worker.register_metrics(registry);
    Ok(worker)
}

pub async fn listen(address: SocketAddr, setting: &str) -> Result<TcpListener, Failure> {
    let listener = TcpListener::bind(address).await.map_err(|error| {
        Failure::machine(anyhow!(error).context(format!("could not listen on {address}")))
            .hint(format!("set {setting} to a free address and port"))
    })?;
    tracing::info!(
        "listening on http://{}",
        listener.local_addr().context("the socket has no address")?
    );
    Ok(listener)
}

pub async fn connect_sandbox(settings: &Settings) -> Result<Sandbox, Failure> {
    Sandbox::connect(settings).await.map_err(|error| {
        let hint = error
            .hint()
            .unwrap_or("`crashcase doctor` checks this machine");
        Failure::machine(error).hint(hint)
    })
}

/// Cancelled by the first SIGINT or SIGTERM. A second one ends the process at once.
pub fn shutdown_on_signal() -> anyhow::Result<CancellationToken> {
    let listen = |kind| signal(kind).context("could not listen for signals");
    let (mut interrupt, mut terminate) = (
        listen(SignalKind::interrupt())?,
        listen(SignalKind::terminate())?,
    );
    let shutdown = CancellationToken::new();
    let trigger = shutdown.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if trigger.is_cancelled() {
                std::process::exit(Exit::MachineFailed as i32);
            }
            tracing::info!("shutting down; a second signal stops at once");
            trigger.cancel();
        }
    });
    Ok(shutdown)
}
