//! The Postgres in the data folder, for when `DATABASE_URL` is unset.
//!
//! ```text
//! users.lock    shared by every process that uses the database
//! keeper.lock   held by the keeper, and by Postgres for as long as it lives
//! postgres.log
//! server/       Postgres's own: the cluster, and the socket that is the only way in
//! ```
//!
//! The first user starts a keeper process, which runs Postgres until it can lock `users.lock` alone. The kernel
//! drops the locks of a killed process, so Postgres never outlives its last user, however that one ends.
//!
//! On Linux `server/` is named by an open descriptor, as `/proc/self/fd/N`. That fits a socket's 107 bytes whatever
//! the data folder's length, and lets Postgres run as another user under a home that only root can enter.

mod keeper;
mod programs;

use std::fs::{self, File, TryLockError};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
pub use keeper::keep_postgres;
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection};
use tokio::process::{Child, Command};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::config::settings::Settings;

const USERS_LOCK: &str = "users.lock";
const KEEPER_LOCK: &str = "keeper.lock";
const LOG: &str = "postgres.log";
const SERVER: &str = "server";
const CLUSTER: &str = "cluster";
const ROLE: &str = "crashcase";
const PORT: u16 = 5432;
const HAS_PROC: bool = cfg!(target_os = "linux");
/// A socket's path has 103 bytes on macOS, and Postgres needs 14 of them for its name.
const LONGEST_SERVER_PATH: usize = 89;

const START_TIMEOUT: Duration = Duration::from_secs(180);
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(25);
const WATCH_INTERVAL: Duration = Duration::from_secs(2);

pub struct PrivatePostgres {
    home: Arc<Home>,
    users: File,
    watch: AbortOnDropHandle<()>,
}

struct Home {
    folder: PathBuf,
    server: File,
    server_path: String,
    settings: Settings,
}

impl PrivatePostgres {
    /// Becomes one of the database's users, and starts it if no one else has.
    pub async fn join(folder: &Path, settings: &Settings) -> anyhow::Result<Self> {
        let server = create_folders(folder)
            .with_context(|| format!("could not open `{}`", folder.display()))?;
        let home = Arc::new(Home {
            folder: folder.to_owned(),
            server_path: server_path(folder, &server)?,
            server,
            settings: settings.clone(),
        });
        let users = open_lock(&folder.join(USERS_LOCK))?;
        // This waits for a keeper that is stopping Postgres.
        let users =
            tokio::task::spawn_blocking(move || users.lock_shared().map(|()| users)).await??;
        home.start().await?;
        let watch = AbortOnDropHandle::new(tokio::spawn(Arc::clone(&home).restart_when_down()));
        Ok(Self { home, users, watch })
    }

    pub fn connect_options(&self) -> PgConnectOptions {
        self.home.connect_options()
    }

    /// The last user waits for Postgres to stop, so that the folder can be copied or removed straight after.
    pub async fn leave(&self) {
        self.watch.abort();
        let last = self.users.try_lock().is_ok();
        let _ = self.users.unlock();
        let began = Instant::now();
        while last
            && began.elapsed() < STOP_TIMEOUT
            && matches!(self.home.free_keeper_lock(), Ok(None))
        {
            sleep(POLL).await;
        }
    }
}

impl Home {
    fn connect_options(&self) -> PgConnectOptions {
        // Each of these would otherwise come from a PG… variable meant for some other server.
        PgConnectOptions::new_without_pgpass()
            .socket(&self.server_path)
            .port(PORT)
            .username(ROLE)
            .database("postgres")
            .ssl_mode(sqlx::postgres::PgSslMode::Disable)
    }

    async fn start(&self) -> anyhow::Result<()> {
        let mut keeper: Option<Child> = None;
        let mut began = Instant::now();
        loop {
            let refusal = match self.connect_options().connect().await {
                Ok(connection) => return Ok(connection.close().await?),
                Err(error) => error,
            };
            if let Some(keeper) = &mut keeper {
                if keeper.try_wait()?.is_some() {
                    bail!(
                        "it stopped, and `{}` ends with:\n{}",
                        self.folder.join(LOG).display(),
                        self.log_tail()
                    );
                }
            } else if let Some(lock) = self.free_keeper_lock()? {
                keeper = Some(self.spawn_keeper(lock).await?);
                began = Instant::now();
            }
            ensure!(
                began.elapsed() < START_TIMEOUT,
                "it did not answer in {} s: {refusal}",
                START_TIMEOUT.as_secs()
            );
            sleep(POLL).await;
        }
    }

    async fn restart_when_down(self: Arc<Self>) {
        loop {
            sleep(WATCH_INTERVAL).await;
            if matches!(self.free_keeper_lock(), Ok(Some(_))) {
                tracing::warn!("the private Postgres has stopped; starting it again");
                if let Err(error) = self.start().await {
                    tracing::error!(
                        error = format!("{error:#}"),
                        "could not start the private Postgres"
                    );
                }
            }
        }
    }

    /// The lock, taken, unless a keeper or Postgres holds it.
    fn free_keeper_lock(&self) -> anyhow::Result<Option<File>> {
        let lock = open_lock(&self.folder.join(KEEPER_LOCK))?;
        match lock.try_lock() {
            Ok(()) => Ok(Some(lock)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => {
                Err(error).context("the data folder does not support file locks")
            }
        }
    }

    async fn spawn_keeper(&self, lock: File) -> anyhow::Result<Child> {
        let version =
            fs::read_to_string(self.folder.join(SERVER).join(CLUSTER).join("PG_VERSION")).ok();
        let version = version
            .map(|text| text.trim().parse())
            .transpose()
            .context("PG_VERSION is damaged")?;
        let programs =
            programs::find(version, Account::for_server(&self.server)?, &self.settings).await?;
        let log = self.folder.join(LOG);
        let _ = fs::rename(&log, log.with_extension("log.old"));
        // By the first name it is found even after an upgrade has replaced the file.
        let program = if HAS_PROC {
            "/proc/self/exe".into()
        } else {
            std::env::current_exe()?
        };
        Command::new(program)
            .arg0("crashcase")
            .arg("keep-postgres")
            .args([&self.folder, &programs])
            .env_clear()
            .current_dir("/")
            .stdin(lock)
            .stdout(Stdio::null())
            .stderr(File::options().create(true).append(true).open(log)?)
            // Ctrl-C is for this process alone: others may be using the database.
            .process_group(0)
            .spawn()
            .context("could not start the process that runs it")
    }

    fn log_tail(&self) -> String {
        let log = String::from_utf8_lossy(&fs::read(self.folder.join(LOG)).unwrap_or_default())
            .into_owned();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(8)..].join("\n")
    }
}

/// Whom Postgres runs as under root, which it refuses to be.
#[derive(Debug, Clone, Copy)]
struct Account {
    uid: u32,
    gid: u32,
}

impl Account {
    /// Absent where we are not root. `server/` is handed over on first use, and its owner kept from then on.
    fn for_server(server: &File) -> anyhow::Result<Option<Self>> {
        if !rustix::process::geteuid().is_root() {
            return Ok(None);
        }
        let owner = server.metadata()?;
        if owner.uid() != 0 {
            return Ok(Some(Self {
                uid: owner.uid(),
                gid: owner.gid(),
            }));
        }
        let accounts = fs::read_to_string("/etc/passwd").context("could not read /etc/passwd")?;
        let account = ["postgres", "nobody"]
            .iter()
            .find_map(|name| {
                accounts
                    .lines()
                    .find_map(|line| Self::from_passwd_line(line, name))
            })
            .context(
                "Postgres cannot run as root, and this machine has no user `postgres` or `nobody`",
            )?;
        std::os::unix::fs::fchown(server, Some(account.uid), Some(account.gid))?;
        Ok(Some(account))
    }

    fn from_passwd_line(line: &str, name: &str) -> Option<Self> {
        let mut fields = line
            .strip_prefix(name)?
            .strip_prefix(':')?
            .split(':')
            .skip(1);
        Some(Self {
            uid: fields.next()?.parse().ok()?,
            gid: fields.next()?.parse().ok()?,
        })
    }
}

fn create_folders(folder: &Path) -> std::io::Result<File> {
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder.join(SERVER))?;
    File::open(folder.join(SERVER))
}

fn open_lock(path: &Path) -> anyhow::Result<File> {
    File::options()
        .create(true)
        .append(true)
        .open(path)
        .with_context(|| format!("could not open `{}`", path.display()))
}

fn server_path(folder: &Path, server: &File) -> anyhow::Result<String> {
    if HAS_PROC {
        return Ok(format!("/proc/self/fd/{}", server.as_raw_fd()));
    }
    let path = folder.join(SERVER).into_os_string().into_string().ok();
    path.filter(|path| path.len() <= LONGEST_SERVER_PATH)
        .context("the data folder's path is too long for a socket; set CRASHCASE_DATA_DIR to a shorter one")
}
