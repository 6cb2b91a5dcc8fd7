//! What the tests are written with.

mod cluster;
pub mod compliance;
mod database;
pub mod fake;
pub mod github;
pub mod gitlab;
pub mod independent;
pub mod keys;
pub mod ledger;
mod process;
pub mod sentry;
pub mod slack;
pub mod system;
mod team;
mod visitor;
mod world;

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

pub use database::{Database, Proxy};
pub use fake::{Fake, Fault};
pub use process::{Finished, Process};
pub use team::Team;
pub use visitor::{PASSWORD, Visitor};
pub use world::{CLIENT_SECRET, SENTRY_TOKEN, Server, World, sign};

/// Only a guard against hanging: the first run on a machine builds an image, on cores shared with other tests.
const PATIENCE: Duration = Duration::from_secs(600);

/// Polls until `check` finds something.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = check().await {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// Git, untouched by the configuration of whoever runs the tests.
pub fn git_command(folder: &Path) -> Command {
    let mut command = Command::new("git");
    command
        .env_clear()
        .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
        .env("GIT_CONFIG_NOSYSTEM", "1");
    command.current_dir(folder).args([
        "-c",
        "user.name=Tester",
        "-c",
        "user.email=tester@localhost",
    ]);
    command
}

pub fn git(folder: &Path, arguments: &[&str]) -> String {
    let output = git_command(folder).args(arguments).output().unwrap();
    assert!(
        output.status.success(),
        "git {arguments:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout)
        .unwrap()
        .trim_end()
        .to_owned()
}
