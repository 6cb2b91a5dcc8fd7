//! The process that runs the private Postgres while it has users.
//!
//! Its standard input is the locked `keeper.lock`, which Postgres inherits, and its standard error is the log.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, ensure};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{Pid, Signal, kill_process};

use super::{Account, CLUSTER, PORT, ROLE, SERVER, USERS_LOCK, open_lock, server_path};

/// Postgres's fast shutdown: it rolls back open transactions and writes a checkpoint.
const STOP: Signal = Signal::INT;

/// Returns when Postgres has stopped. `programs` is the folder that holds `initdb` and `postgres`.
pub fn keep_postgres(folder: &Path, programs: &Path) -> anyhow::Result<()> {
    let users = open_lock(&folder.join(USERS_LOCK))?;
    let server = File::open(folder.join(SERVER))?;
    // Postgres reaches its folder through this descriptor.
    fcntl_setfd(&server, FdFlags::empty())?;
    let (home, account) = (server_path(folder, &server)?, Account::for_server(&server)?);

    let cluster = format!("{home}/{CLUSTER}");
    if !fs::exists(&cluster)? {
        create_cluster(command(&programs.join("initdb"), account), &cluster)?;
        server.sync_all()?;
    }
    let mut postgres = command(&programs.join("postgres"), account)
        .args(["-D", &cluster, "-k", &home, "-p", &PORT.to_string()])
        .args([
            "-c",
            "listen_addresses=",
            "-c",
            "unix_socket_permissions=0700",
            "-c",
            "log_checkpoints=off",
        ])
        // Containers have little shared memory, and these queries gain nothing from parallel workers.
        .args([
            "-c",
            "shared_buffers=32MB",
            "-c",
            "max_parallel_workers_per_gather=0",
        ])
        .spawn()
        .context("could not run postgres")?;

    let pid = Pid::from_child(&postgres);
    std::thread::spawn(move || {
        let _ = users.lock();
        let _ = kill_process(pid, STOP);
        // Newcomers wait on this lock until the process is gone, and then start afresh.
        std::mem::forget(users);
    });
    let status = postgres.wait()?;
    ensure!(status.success(), "postgres ended with {status}");
    Ok(())
}

/// The cluster appears whole or not at all.
fn create_cluster(mut initdb: Command, cluster: &str) -> anyhow::Result<()> {
    let unfinished = format!("{cluster}.new");
    if fs::exists(&unfinished)? {
        fs::remove_dir_all(&unfinished)?;
    }
    // No password: only this folder's owner can reach the socket.
    let status = initdb
        .args([
            "-D",
            &unfinished,
            "-U",
            ROLE,
            "--auth-local=trust",
            "--auth-host=reject",
        ])
        .args(["--encoding=UTF8", "--locale=C"])
        .status()
        .context("could not run initdb")?;
    ensure!(status.success(), "initdb ended with {status}");
    Ok(fs::rename(unfinished, cluster)?)
}

fn command(program: &Path, account: Option<Account>) -> Command {
    let mut command = Command::new(program);
    command.env("TZ", "UTC");
    if let Some(account) = account {
        command.uid(account.uid).gid(account.gid);
    }
    #[cfg(target_os = "linux")]
    // SAFETY: between fork and exec, this makes one system call and allocates nothing.
    unsafe {
        command.pre_exec(|| {
            Ok(rustix::process::set_parent_process_death_signal(Some(
                STOP,
            ))?)
        })
    };
    command
}
