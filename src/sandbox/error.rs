//! The ways in which the machine can fail a job. What a job itself does wrong is an `Exit`.

use bollard::errors::Error as DockerError;

#[derive(Debug, thiserror::Error)]
pub enum SandboxError {
    #[error("could not reach Docker at `{host}`; crashcase runs code nowhere else")]
    Unreachable {
        host: String,
        source: Box<DockerError>,
    },
    #[error("Docker could not {action}")]
    Engine {
        action: &'static str,
        source: Box<DockerError>,
    },
    #[error("the container did not start: {0}")]
    NotStarted(String),
    #[error("Docker does not enforce the sandbox: {0}")]
    NotEnforced(String),
    #[error("a job asks for {wanted} MB of memory, and the ceiling is {ceiling} MB")]
    OverCeiling { wanted: u64, ceiling: u64 },
    #[error("could not pull `{image}`: {reason}")]
    Pull { image: String, reason: String },
    #[error("`{0}` was removed from Docker while it was in use")]
    Pruned(String),
    #[error("could not finish a volume: {0}")]
    Unfinished(String),
    #[error("could not pack files for the sandbox")]
    Archive(#[from] std::io::Error),
}

impl SandboxError {
    pub fn hint(&self) -> Option<&'static str> {
        match self {
            Self::Unreachable { host, .. } if super::host::needs_tunnel(host) => Some(
                "crashcase speaks neither SSH nor TLS to Docker: forward its socket with \
                 `ssh -NL /tmp/docker.sock:/var/run/docker.sock HOST`, and set DOCKER_HOST=unix:///tmp/docker.sock",
            ),
            Self::Unreachable { .. } => Some(
                "start Docker, give this user access to its socket (the `docker` group), or set DOCKER_HOST",
            ),
            Self::NotEnforced(_) => Some(
                "enable the memory and pids cgroup controllers; rootless Docker needs cgroup v2 with delegation",
            ),
            Self::Engine { source, .. }
                if source
                    .to_string()
                    .to_lowercase()
                    .contains("unknown runtime")
                    || source.to_string().contains("invalid runtime") =>
            {
                Some(
                    "register the runtime with Docker (`runsc install` for gVisor), or unset CRASHCASE_CONTAINER_RUNTIME",
                )
            }
            Self::OverCeiling { .. } => Some("raise CRASHCASE_MEMORY_CEILING_MB"),
            Self::Pruned(_) => Some("run again: it is rebuilt"),
            Self::Archive(_) => Some("check that the temporary folder has free space"),
            Self::Engine { .. } | Self::NotStarted(_) | Self::Pull { .. } | Self::Unfinished(_) => {
                None
            }
        }
    }

    /// Tells a command that is not in the image from a fault of the engine. Docker answers that with 400, and Podman,
    /// already when it attaches, with 500.
    pub(super) fn while_starting(action: &'static str) -> impl Fn(DockerError) -> Self {
        move |error| match error {
            DockerError::DockerResponseServerError {
                status_code,
                message,
            } if status_code == 400
                || message.contains("OCI runtime attempted to invoke a command") =>
            {
                Self::NotStarted(message)
            }
            other => Self::during(action)(other),
        }
    }

    pub(super) fn during(action: &'static str) -> impl Fn(DockerError) -> Self {
        move |source| Self::Engine {
            action,
            source: Box::new(source),
        }
    }
}

/// Turns the engine's "no such thing" into `None`.
pub(super) fn if_found<T>(result: Result<T, DockerError>) -> Result<Option<T>, DockerError> {
    match result {
        Err(DockerError::DockerResponseServerError {
            status_code: 404, ..
        }) => Ok(None),
        other => other.map(Some),
    }
}
