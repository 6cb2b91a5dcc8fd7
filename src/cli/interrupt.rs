//! Lets Ctrl-C and SIGTERM drop a command's work, which removes its containers and temporary folders.

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};

use super::{Exit, Failure};

/// Only for work that never waits for the terminal: from the first call on, these signals no longer kill.
pub async fn unless_interrupted<T>(
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let listen = |kind| signal(kind).context("could not listen for signals");
    let (mut interrupt, mut terminate) = (
        listen(SignalKind::interrupt())?,
        listen(SignalKind::terminate())?,
    );
    let exit = tokio::select! {
        done = Box::pin(work) => return done,
        _ = interrupt.recv() => Exit::Interrupted,
        _ = terminate.recv() => Exit::Terminated,
    };
    // A search's own thread unwinds when the runtime goes, which is how it is meant to end.
    std::panic::set_hook(Box::new(|_| {}));
    Err(Failure::stopped(exit))
}
