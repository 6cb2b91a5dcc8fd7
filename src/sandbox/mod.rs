//! Runs untrusted code in hardened Docker containers. There is no other way to run it.
//!
//! Files reach a container through the engine's API, in images and volumes, so the engine need not see our disk.

mod archive;
mod cleanup;
mod error;
mod host;
mod image;
mod process;
mod restrictions;
#[cfg(test)]
mod sandboxed;
mod uses;
mod volume;

use std::sync::Arc;
use std::time::Duration;

use bollard::Docker;

pub use archive::Archive;
pub use cleanup::wait_for_removals;
pub use error::SandboxError;
pub use image::Image;
pub use process::{Ending, Exit, Process};
pub use restrictions::Conditions;
pub use uses::Use;
pub use volume::Volume;

use crate::config::settings::Settings;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// Images and volumes can hold gigabytes.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(1800);

/// One command and all that it may see.
#[derive(Debug, Clone, Default)]
pub struct Job {
    pub image: String,
    /// Read-only, each at an absolute path.
    pub mounts: Vec<(Volume, String)>,
    /// Empty, writable folders in memory, besides `/tmp`. Unlike `/tmp`, they may hold programs.
    pub scratch: Vec<String>,
    pub command: Vec<String>,
    /// Where a name is given twice, the later value wins.
    pub env: Vec<(String, String)>,
    pub workdir: String,
    pub memory_mb: u64,
    pub timeout: Duration,
}

#[derive(Debug, Clone)]
pub struct Sandbox {
    engine: Arc<Engine>,
    /// The installation that it works for, or the nil id.
    owner: uuid::Uuid,
}

#[derive(Debug)]
struct Engine {
    docker: Docker,
    host: String,
    is_podman: bool,
    runtime: Option<String>,
    memory_ceiling_mb: u64,
    /// The folder in which uses are noted.
    uses: std::path::PathBuf,
}

impl Sandbox {
    /// Reaches the engine, and from then on removes the containers that killed processes left behind.
    pub async fn connect(settings: &Settings) -> Result<Self, SandboxError> {
        let host = settings.docker_host.clone().unwrap_or_else(host::find);
        let negotiation = async {
            let docker = Docker::connect_with_host(&host)?
                .negotiate_version()
                .await?;
            let parts = docker.version().await?.components.unwrap_or_default();
            Ok((
                docker,
                parts.iter().any(|part| part.name.starts_with("Podman")),
            ))
        };
        let (docker, is_podman) = tokio::time::timeout(CONNECT_TIMEOUT, negotiation)
            .await
            .unwrap_or(Err(bollard::errors::Error::RequestTimeoutError))
            .map_err(|source| SandboxError::Unreachable {
                host: host.clone(),
                source: Box::new(source),
            })?;
        let runtime = settings.container_runtime.clone();
        let engine = Arc::new(Engine {
            docker,
            host,
            is_podman,
            runtime,
            memory_ceiling_mb: settings.memory_ceiling_mb,
            uses: settings.data_dir.join("uses"),
        });
        cleanup::remove_abandoned_containers(&engine.docker).await;
        tokio::spawn(cleanup::keep_sweeping(Arc::downgrade(&engine)));
        Ok(Self {
            engine,
            owner: uuid::Uuid::nil(),
        })
    }

    pub fn is_podman(&self) -> bool {
        self.engine.is_podman
    }

    /// The most memory that the operator allows one container.
    pub fn memory_ceiling_mb(&self) -> u64 {
        self.engine.memory_ceiling_mb
    }

    /// Runs a job that reads no input.
    pub async fn run(&self, job: &Job) -> Result<Exit, SandboxError> {
        self.start(job).await?.finish().await
    }

    /// Such as `Docker 27.1.1 at unix:///var/run/docker.sock`.
    pub async fn describe(&self) -> Result<String, SandboxError> {
        let version = self
            .docker()
            .version()
            .await
            .map_err(SandboxError::during("report its version"))?;
        let name = if self.engine.is_podman {
            "Podman"
        } else {
            "Docker"
        };
        Ok(format!(
            "{name} {} at {}",
            version.version.unwrap_or_default(),
            self.engine.host
        ))
    }

    /// Removes stale volumes, and the images called `repository` that were made longer ago than `age`.
    pub async fn prune(&self, repository: &str, age: Duration) {
        tokio::join!(
            self.remove_stale_volumes(),
            self.remove_old_images(repository, age)
        );
    }

    fn docker(&self) -> &Docker {
        &self.engine.docker
    }

    fn docker_for_transfers(&self) -> Docker {
        self.docker().clone().with_timeout(TRANSFER_TIMEOUT)
    }
}

/// A name that no other process picks.
fn unique_name(prefix: &str) -> String {
    format!("{prefix}-{}", uuid::Uuid::now_v7().simple())
}
