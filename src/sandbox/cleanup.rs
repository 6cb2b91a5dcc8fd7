//! No container outlives its run.
//!
//! A [`Container`] removes itself when it is dropped, which covers errors, panics and Ctrl-C. A process that is killed
//! outright drops nothing, so each container's labels name its owner and its deadline for any other process to sweep.

use std::collections::HashMap;
use std::fs;
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::time::Duration;

use bollard::Docker;
use bollard::models::ContainerCreateBody;
use bollard::query_parameters::{
    CreateContainerOptions, ListContainersOptions, RemoveContainerOptions,
};
use chrono::Utc;

use super::error::if_found;
use super::{Engine, Sandbox, SandboxError, restrictions, unique_name};

pub(super) const DEADLINE_LABEL: &str = "crashcase.deadline";
pub(super) const OWNER_LABEL: &str = "crashcase.owner";
/// Time for the owner to collect the result, and for clocks that differ.
const GRACE: Duration = Duration::from_secs(60);
const SWEEP_INTERVAL: Duration = Duration::from_secs(20);
const REMOVAL_TIMEOUT: Duration = Duration::from_secs(20);

/// How many containers this process still owns.
static OWNED: (Mutex<usize>, Condvar) = (Mutex::new(0), Condvar::new());

/// Gives a search's own thread the time to drop its container before the process ends.
pub fn wait_for_removals() {
    let owned = OWNED.0.lock().unwrap_or_else(PoisonError::into_inner);
    drop(
        OWNED
            .1
            .wait_timeout_while(owned, REMOVAL_TIMEOUT, |count| *count > 0),
    );
}

struct Ownership;

impl Ownership {
    fn new() -> Self {
        *OWNED.0.lock().unwrap_or_else(PoisonError::into_inner) += 1;
        Self
    }
}

impl Drop for Ownership {
    fn drop(&mut self) {
        *OWNED.0.lock().unwrap_or_else(PoisonError::into_inner) -= 1;
        OWNED.1.notify_all();
    }
}

pub(super) struct Container {
    engine: Arc<Engine>,
    pub name: String,
    state: State,
    _ownership: Ownership,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Requested,
    Created,
    Removed,
}

impl Container {
    pub async fn create(
        sandbox: &Sandbox,
        mut request: ContainerCreateBody,
    ) -> Result<Self, SandboxError> {
        let host = request.host_config.get_or_insert_default();
        host.runtime = sandbox.engine.runtime.clone();
        if sandbox.engine.is_podman {
            restrictions::adapt_to_podman(host);
        }
        // Named in advance, so that it can be removed even if the answer never arrives.
        let name = unique_name("crashcase");
        let options = CreateContainerOptions {
            name: Some(name.clone()),
            ..Default::default()
        };
        let mut container = Self {
            engine: sandbox.engine.clone(),
            name,
            state: State::Requested,
            _ownership: Ownership::new(),
        };
        let answer = sandbox
            .docker()
            .create_container(Some(options), request)
            .await;
        container.state = State::Created;
        answer.map_err(SandboxError::during("create a container"))?;
        Ok(container)
    }

    pub fn docker(&self) -> &Docker {
        &self.engine.docker
    }

    pub async fn remove(mut self) -> Result<(), SandboxError> {
        remove(self.docker(), &self.name)
            .await
            .map_err(SandboxError::during("remove a container"))?;
        self.state = State::Removed;
        Ok(())
    }
}

impl Drop for Container {
    /// Blocks, on a runtime and a connection of its own: the caller's may be shutting down.
    fn drop(&mut self) {
        if self.state == State::Removed {
            return;
        }
        let removal = async {
            let docker = Docker::connect_with_host(&self.engine.host)?
                .negotiate_version()
                .await?;
            // A request that was cut short may still be making the container.
            let tries = if self.state == State::Requested {
                10
            } else {
                1
            };
            for _ in 0..tries {
                if remove(&docker, &self.name).await? {
                    break;
                }
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
            anyhow::Ok(())
        };
        let wait = || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            runtime.block_on(async { tokio::time::timeout(REMOVAL_TIMEOUT, removal).await? })
        };
        if let Ok(Err(error)) = std::thread::scope(|scope| scope.spawn(wait).join()) {
            tracing::warn!(container = self.name, %error, "a container is left for the next sweep");
        }
    }
}

/// Whether the container was there.
async fn remove(docker: &Docker, name: &str) -> Result<bool, bollard::errors::Error> {
    let options = RemoveContainerOptions {
        force: true,
        v: true,
        ..Default::default()
    };
    Ok(if_found(docker.remove_container(name, Some(options)).await)?.is_some())
}

pub(super) fn container_labels(timeout: Duration) -> HashMap<String, String> {
    let deadline = Utc::now()
        .timestamp()
        .saturating_add_unsigned(timeout.saturating_add(GRACE).as_secs());
    let owner = process_space().map(|space| format!("{space}/{}", std::process::id()));
    HashMap::from([
        (DEADLINE_LABEL.into(), deadline.to_string()),
        (OWNER_LABEL.into(), owner.unwrap_or_default()),
    ])
}

pub(super) async fn keep_sweeping(engine: Weak<Engine>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let Some(engine) = engine.upgrade() else {
            return;
        };
        remove_abandoned_containers(&engine.docker).await;
    }
}

/// Failures are only logged: another process may be sweeping too, and the next sweep tries again.
pub(super) async fn remove_abandoned_containers(docker: &Docker) {
    let filters = HashMap::from([("label".to_owned(), vec![DEADLINE_LABEL.to_owned()])]);
    let options = ListContainersOptions {
        all: true,
        filters: Some(filters),
        ..Default::default()
    };
    let containers = docker
        .list_containers(Some(options))
        .await
        .unwrap_or_else(|error| {
            tracing::debug!(%error, "could not list containers to sweep");
            Vec::new()
        });
    for container in containers {
        if let (Some(id), Some(labels)) = (container.id, container.labels)
            && is_abandoned(&labels)
            && let Err(error) = remove(docker, &id).await
        {
            tracing::debug!(container = id, %error, "could not sweep a container");
        }
    }
}

fn is_abandoned(labels: &HashMap<String, String>) -> bool {
    let deadline = labels
        .get(DEADLINE_LABEL)
        .and_then(|deadline| deadline.parse::<i64>().ok());
    deadline.is_some_and(|deadline| deadline < Utc::now().timestamp())
        || labels
            .get(OWNER_LABEL)
            .is_some_and(|owner| has_ended(owner))
}

/// False for an owner on another machine or in another container, whose processes we cannot see.
fn has_ended(owner: &str) -> bool {
    let Some((space, id)) = owner.rsplit_once('/') else {
        return false;
    };
    let process = id
        .parse()
        .ok()
        .filter(|id| *id > 0)
        .and_then(rustix::process::Pid::from_raw);
    process_space().as_deref() == Some(space)
        && process.is_some_and(|process| {
            rustix::process::test_kill_process(process) == Err(rustix::io::Errno::SRCH)
        })
}

/// Names the place in which a process id means one process: this boot and this namespace.
fn process_space() -> Option<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(format!(
        "{}/{}",
        boot.trim(),
        fs::read_link("/proc/self/ns/pid").ok()?.display()
    ))
}
