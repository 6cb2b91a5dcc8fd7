//! What every container is denied, and the check that the engine agreed.
//!
//! An engine drops a limit that its kernel cannot enforce and ignores fields that it does not know, so each
//! container is inspected before it starts.

use std::collections::{BTreeMap, HashMap};

use bollard::models::{
    ContainerCreateBody, ContainerInspectResponse, HealthConfig, HostConfig, HostConfigLogConfig,
    Mount, MountType, MountVolumeOptions, ResourcesUlimits,
};
use serde::{Deserialize, Serialize};

use super::{Job, SandboxError, cleanup};

pub(super) const NOBODY: u64 = 65534;
pub(super) const OUTPUT_LIMIT_BYTES: usize = 64 << 20;
const PROCESS_LIMIT: i64 = 256;
const OPEN_FILE_LIMIT: i64 = 4096;
const SHARED_MEMORY_BYTES: i64 = 16 << 20;
const PODMAN_CAPABILITIES: &str = "CHOWN DAC_OVERRIDE FOWNER FSETID KILL NET_BIND_SERVICE SETFCAP SETGID SETPCAP SETUID SYS_CHROOT";
const NO_NEW_PRIVILEGES: &str = "no-new-privileges";

/// The restrictions that a container ran under, as the engine reported them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Conditions {
    /// The engine's container runtime, such as `runc`.
    pub runtime: String,
    pub network: String,
    pub user: String,
    pub read_only_root: bool,
    pub capabilities_dropped: Vec<String>,
    pub no_new_privileges: bool,
    pub memory_mb: u64,
    pub swap_mb: u64,
    pub process_limit: u64,
    /// Enforced by crashcase, like the limit on output.
    pub timeout_seconds: u64,
    pub output_limit_bytes: u64,
    pub read_only_mounts: Vec<String>,
    pub folders_in_memory: Vec<String>,
}

/// The request for a job's container. `filling` is a volume and its path: the only way to a writable disk.
pub(super) fn request(job: &Job, filling: Option<(&str, &str)>) -> ContainerCreateBody {
    let memory = bytes_of(job.memory_mb);
    let env: BTreeMap<&str, &str> = job
        .env
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_str()))
        .collect();
    let read_only = job
        .mounts
        .iter()
        .map(|(volume, path)| mount(&volume.name, path, true));
    let in_memory = |programs| {
        format!(
            "rw,nosuid,nodev,{programs},{},size={}m",
            owner(),
            job.memory_mb
        )
    };
    let mut tmpfs: HashMap<_, _> = job
        .scratch
        .iter()
        .map(|path| (path.clone(), in_memory("exec")))
        .collect();
    tmpfs.insert("/tmp".to_owned(), in_memory("noexec"));
    let limit = |name: &str, value| ResourcesUlimits {
        name: Some(name.into()),
        soft: Some(value),
        hard: Some(value),
    };
    // Ends a busy loop even if crashcase is killed and never sweeps again.
    let processor_seconds =
        i64::try_from(job.timeout.as_secs().saturating_mul(4).max(60)).unwrap_or(i64::MAX);

    ContainerCreateBody {
        image: Some(job.image.clone()),
        // The image's own entry point, command and health check never run.
        entrypoint: Some(job.command.clone()),
        cmd: Some(Vec::new()),
        healthcheck: Some(HealthConfig {
            test: Some(vec!["NONE".into()]),
            ..Default::default()
        }),
        env: Some(
            env.into_iter()
                .map(|(name, value)| format!("{name}={value}"))
                .collect(),
        ),
        working_dir: Some(if job.workdir.is_empty() {
            "/".into()
        } else {
            job.workdir.clone()
        }),
        user: Some(user()),
        hostname: Some("localhost".into()),
        labels: Some(cleanup::container_labels(job.timeout)),
        attach_stdin: Some(true),
        attach_stdout: Some(true),
        attach_stderr: Some(true),
        open_stdin: Some(true),
        stdin_once: Some(true),
        host_config: Some(HostConfig {
            network_mode: Some("none".into()),
            ipc_mode: Some("private".into()),
            readonly_rootfs: Some(true),
            cap_drop: Some(vec!["ALL".into()]),
            security_opt: Some(vec![NO_NEW_PRIVILEGES.into()]),
            memory: Some(memory),
            memory_swap: Some(memory),
            pids_limit: Some(PROCESS_LIMIT),
            shm_size: Some(SHARED_MEMORY_BYTES),
            ulimits: Some(vec![
                limit("core", 0),
                limit("nofile", OPEN_FILE_LIMIT),
                limit("cpu", processor_seconds),
            ]),
            mounts: Some(
                read_only
                    .chain(filling.map(|(name, path)| mount(name, path, false)))
                    .collect(),
            ),
            tmpfs: Some(tmpfs),
            log_config: Some(HostConfigLogConfig {
                typ: Some("none".into()),
                config: None,
            }),
            ..Default::default()
        }),
        ..Default::default()
    }
}

/// Podman names a folder's owner otherwise, and would fill the folder with what it covers.
pub(super) fn adapt_to_podman(host: &mut HostConfig) {
    for options in host.tmpfs.iter_mut().flat_map(HashMap::values_mut) {
        *options = options.replace(&owner(), "U,notmpcopyup");
    }
}

pub(super) fn mount(volume: &str, path: &str, read_only: bool) -> Mount {
    Mount {
        typ: Some(MountType::VOLUME),
        source: Some(volume.to_owned()),
        target: Some(path.to_owned()),
        read_only: Some(read_only),
        volume_options: Some(MountVolumeOptions {
            no_copy: Some(true),
            ..Default::default()
        }),
        ..Default::default()
    }
}

/// Reads the restrictions back from a created container, and fails unless all of them hold.
pub(super) fn verify(
    job: &Job,
    filling: Option<&str>,
    container: ContainerInspectResponse,
) -> Result<Conditions, SandboxError> {
    let host = container.host_config.unwrap_or_default();
    let options = host.security_opt.unwrap_or_default();
    let megabytes = |bytes: Option<i64>| u64::try_from(bytes.unwrap_or(0)).unwrap_or(0) >> 20;
    let (mut read_only_mounts, mut writable) = (Vec::new(), Vec::new());
    for mount in container.mounts.unwrap_or_default() {
        let paths = if mount.rw == Some(false) {
            &mut read_only_mounts
        } else {
            &mut writable
        };
        paths.extend(mount.destination);
    }
    let mut folders_in_memory: Vec<_> = host.tmpfs.unwrap_or_default().into_keys().collect();
    writable.retain(|path| Some(path.as_str()) != filling && !folders_in_memory.contains(path));
    read_only_mounts.sort();
    folders_in_memory.sort();

    let conditions = Conditions {
        runtime: host.runtime.unwrap_or_default(),
        network: host.network_mode.unwrap_or_default(),
        user: container
            .config
            .and_then(|config| config.user)
            .unwrap_or_default(),
        read_only_root: host.readonly_rootfs == Some(true),
        capabilities_dropped: host.cap_drop.unwrap_or_default(),
        no_new_privileges: options
            .iter()
            .any(|option| option.trim_end_matches(":true") == NO_NEW_PRIVILEGES),
        memory_mb: megabytes(host.memory),
        swap_mb: megabytes(host.memory_swap).saturating_sub(megabytes(host.memory)),
        process_limit: u64::try_from(host.pids_limit.unwrap_or(0)).unwrap_or(0),
        timeout_seconds: job.timeout.as_secs(),
        output_limit_bytes: OUTPUT_LIMIT_BYTES as u64,
        read_only_mounts,
        folders_in_memory,
    };
    let unprivileged = host.privileged != Some(true) && host.cap_add.unwrap_or_default().is_empty();
    let checks = [
        (conditions.network == "none", "the container has a network"),
        (conditions.user == user(), "the user is not nobody"),
        (conditions.read_only_root, "the root is writable"),
        (
            unprivileged && are_all(&conditions.capabilities_dropped),
            "capabilities are kept",
        ),
        (conditions.no_new_privileges, "new privileges can be gained"),
        (
            !options.iter().any(|option| option.contains("unconfined")),
            "system calls are not filtered",
        ),
        (
            host.pid_mode.as_deref() != Some("host"),
            "the host's processes are visible",
        ),
        (
            job.memory_mb > 0 && conditions.memory_mb == job.memory_mb,
            "memory is not limited",
        ),
        (host.memory_swap == host.memory, "swap is not limited"),
        (
            host.pids_limit == Some(PROCESS_LIMIT),
            "processes are not limited",
        ),
    ];
    let mut failures: Vec<_> = checks
        .iter()
        .filter(|(holds, _)| !holds)
        .map(|(_, fault)| fault.to_string())
        .collect();
    failures.extend(writable.iter().map(|path| format!("`{path}` is writable")));
    if failures.is_empty() {
        Ok(conditions)
    } else {
        Err(SandboxError::NotEnforced(failures.join("; ")))
    }
}

/// Podman reports `ALL` as the list of those that it would have granted.
fn are_all(dropped: &[String]) -> bool {
    let is_dropped = |name: &str| {
        dropped
            .iter()
            .any(|one| one.trim_start_matches("CAP_") == name)
    };
    dropped == ["ALL"] || PODMAN_CAPABILITIES.split(' ').all(is_dropped)
}

fn owner() -> String {
    format!("uid={NOBODY},gid={NOBODY}")
}

fn user() -> String {
    format!("{NOBODY}:{NOBODY}")
}

fn bytes_of(megabytes: u64) -> i64 {
    i64::try_from(megabytes.saturating_mul(1 << 20)).unwrap_or(i64::MAX)
}
