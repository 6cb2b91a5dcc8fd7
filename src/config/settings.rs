//! What the operator sets through the environment. `.env.example` documents each setting.

use std::io::{ErrorKind, Write};
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;
use std::{env, fs};

use anyhow::Context;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ipnet::IpNet;
use secrecy::{ExposeSecret, SecretString};
use zeroize::Zeroizing;

const DEFAULT_LISTEN: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 8080);
const DEFAULT_WORKERS: usize = 2;
const DEFAULT_MEMORY_CEILING_MB: u64 = 1024;
const DEFAULT_TIME_CEILING_SECONDS: u32 = 900;
const DEFAULT_DISK_BUDGET_MB: u32 = 10_240;
const DEFAULT_RETENTION_DAYS: u16 = 30;
const MASTER_KEY_FILE: &str = "master.key";

#[derive(Debug, Clone)]
pub struct Settings {
    /// Absolute. It may not exist yet: see [`Settings::create_data_dir`].
    pub data_dir: PathBuf,
    /// Absent: a private Postgres in the data folder.
    pub database_url: Option<SecretString>,
    pub listen: SocketAddr,
    /// Where Sentry reaches the server; absent where that is `listen` itself.
    public_url: Option<String>,
    /// Where `crashcase worker` answers probes and Prometheus.
    pub worker_listen: Option<SocketAddr>,
    pub workers: usize,
    /// The search's passes that `run` was told to switch off.
    pub without_passes: Vec<String>,
    pub docker_host: Option<String>,
    /// Such as `runsc`. Absent: the engine's default.
    pub container_runtime: Option<String>,
    pub memory_ceiling_mb: u64,
    /// The longest that one run of tests may take.
    pub time_ceiling: Duration,
    /// An image's name with `{version}` in it, or `local`. Absent: Python's official image, or else `local`.
    pub base_image: Option<String>,
    /// Absent: as pip is configured.
    pub package_index: Option<SecretString>,
    /// Separated by spaces.
    pub private_indexes: Option<SecretString>,
    /// The private networks that a URL from the dashboard or the API may lead to.
    pub allowed_networks: Vec<IpNet>,
    pub retention: Duration,
    /// For the images, volumes and caches of this data folder's workers.
    pub disk_budget_mb: u64,
    /// The operator's own words, sealed into all evidence.
    pub narrative: Option<String>,
    pub oidc: Option<Oidc>,
    /// In PEM. It outranks the data folder's `evidence.key`.
    pub evidence_key: Option<SecretString>,
    /// In PEM. They count beside those in the data folder's `retired-keys.pem`.
    pub retired_keys: Option<String>,
    given_master_key: Option<SecretString>,
    previous_master_key: Option<SecretString>,
}

#[derive(Debug, Clone)]
pub struct Oidc {
    pub issuer: String,
    pub client_id: String,
    pub client_secret: SecretString,
}

#[derive(Debug, thiserror::Error)]
#[error("{problem}")]
pub struct SettingError {
    problem: String,
    pub hint: String,
}

impl SettingError {
    pub fn new(problem: impl Into<String>, hint: impl Into<String>) -> Self {
        Self {
            problem: problem.into(),
            hint: hint.into(),
        }
    }
}

impl Settings {
    /// The defaults, whatever the environment says.
    pub fn with_data_dir(data_dir: impl Into<PathBuf>) -> Self {
        Self {
            data_dir: data_dir.into(),
            database_url: None,
            listen: DEFAULT_LISTEN,
            public_url: None,
            workers: DEFAULT_WORKERS,
            without_passes: Vec::new(),
            docker_host: None,
            memory_ceiling_mb: DEFAULT_MEMORY_CEILING_MB,
            time_ceiling: Duration::from_secs(DEFAULT_TIME_CEILING_SECONDS.into()),
            base_image: None,
            package_index: None,
            private_indexes: None,
            worker_listen: None,
            container_runtime: None,
            allowed_networks: Vec::new(),
            retention: days(DEFAULT_RETENTION_DAYS),
            disk_budget_mb: DEFAULT_DISK_BUDGET_MB.into(),
            narrative: None,
            oidc: None,
            evidence_key: None,
            retired_keys: None,
            given_master_key: None,
            previous_master_key: None,
        }
    }

    pub fn from_env() -> Result<Self, SettingError> {
        let memory_ceiling_mb = parsed(
            "CRASHCASE_MEMORY_CEILING_MB",
            "a whole number of megabytes, such as 1024",
        )?
        .unwrap_or(DEFAULT_MEMORY_CEILING_MB);
        if memory_ceiling_mb < 128 {
            return Err(SettingError::new(
                "CRASHCASE_MEMORY_CEILING_MB is too low",
                "set it to 128 or more",
            ));
        }
        let seconds = parsed(
            "CRASHCASE_TIME_CEILING_SECONDS",
            "a whole number of seconds, such as 900",
        )?
        .unwrap_or(DEFAULT_TIME_CEILING_SECONDS);
        if seconds < 30 {
            return Err(SettingError::new(
                "CRASHCASE_TIME_CEILING_SECONDS is too low",
                "set it to 30 or more",
            ));
        }
        Ok(Self {
            time_ceiling: Duration::from_secs(seconds.into()),
            database_url: variable("DATABASE_URL").map(SecretString::from),
            listen: parsed(
                "CRASHCASE_LISTEN",
                "an address and port, such as 127.0.0.1:8080",
            )?
            .unwrap_or(DEFAULT_LISTEN),
            public_url: address("CRASHCASE_PUBLIC_URL")?,
            worker_listen: parsed(
                "CRASHCASE_WORKER_LISTEN",
                "an address and port, such as 127.0.0.1:8081",
            )?,
            container_runtime: variable("CRASHCASE_CONTAINER_RUNTIME"),
            allowed_networks: allowed_networks()?,
            disk_budget_mb: parsed::<u32>("CRASHCASE_DISK_BUDGET_MB", "a number of megabytes")?
                .unwrap_or(DEFAULT_DISK_BUDGET_MB)
                .into(),
            retention: days(
                parsed(
                    "CRASHCASE_RETENTION_DAYS",
                    "a number of days from 1 to 65535",
                )?
                .map_or(DEFAULT_RETENTION_DAYS, NonZeroU16::get),
            ),
            narrative: variable("CRASHCASE_NARRATIVE"),
            oidc: oidc()?,
            workers: parsed("CRASHCASE_WORKERS", "a whole number, or 0 for none")?
                .unwrap_or(DEFAULT_WORKERS),
            docker_host: variable("DOCKER_HOST"),
            memory_ceiling_mb,
            base_image: variable("CRASHCASE_BASE_IMAGE"),
            package_index: variable("CRASHCASE_PACKAGE_INDEX").map(SecretString::from),
            private_indexes: variable("CRASHCASE_PRIVATE_INDEXES").map(SecretString::from),
            evidence_key: pem("CRASHCASE_EVIDENCE_KEY").map(SecretString::from),
            retired_keys: pem("CRASHCASE_RETIRED_KEYS"),
            given_master_key: master_key("CRASHCASE_MASTER_KEY")?,
            previous_master_key: master_key("CRASHCASE_PREVIOUS_MASTER_KEY")?,
            ..Self::with_data_dir(data_dir()?)
        })
    }

    /// Where Sentry and browsers reach the server, without a trailing slash.
    pub fn public_url(&self) -> String {
        let mut listen = self.listen;
        if listen.ip().is_unspecified() {
            listen.set_ip(DEFAULT_LISTEN.ip());
        }
        self.public_url
            .clone()
            .unwrap_or_else(|| format!("http://{listen}"))
    }

    /// The same settings for a server that only this machine reaches, such as the demo's.
    pub fn local_to(&self, listen: SocketAddr) -> Self {
        Self {
            listen,
            public_url: None,
            oidc: None,
            ..self.clone()
        }
    }

    #[cfg(test)]
    pub fn with_master_keys(self, current: [u8; 32], previous: Option<[u8; 32]>) -> Self {
        let encoded = |key| BASE64_STANDARD.encode(key).into();
        Self {
            given_master_key: Some(encoded(current)),
            previous_master_key: previous.map(encoded),
            ..self
        }
    }

    pub fn previous_master_key(&self) -> Option<Zeroizing<[u8; 32]>> {
        decode_master_key(self.previous_master_key.as_ref()?.expose_secret())
    }

    /// Makes the data folder if it is missing. Others may pass through it (Postgres runs as another user under
    /// root) but not list it.
    pub fn create_data_dir(&self) -> anyhow::Result<&Path> {
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o711)
            .create(&self.data_dir)
            .with_context(|| {
                format!(
                    "could not create the data folder `{}`",
                    self.data_dir.display()
                )
            })?;
        Ok(&self.data_dir)
    }

    /// The key that encrypts stored secrets: the given one, or one made once in the data folder.
    pub fn master_key(&self) -> anyhow::Result<Zeroizing<[u8; 32]>> {
        let text = match &self.given_master_key {
            Some(key) => Zeroizing::new(key.expose_secret().to_owned()),
            None => self.secret_file(MASTER_KEY_FILE, || {
                Ok(format!("{}\n", BASE64_STANDARD.encode(*random_key()?)))
            })?,
        };
        decode_master_key(&text).with_context(|| {
            format!(
                "`{}` does not hold 32 bytes in base64",
                self.data_dir.join(MASTER_KEY_FILE).display()
            )
        })
    }

    /// Reads a file in the data folder, first making it with mode 600 if it is missing.
    ///
    /// The file appears whole or not at all and is never replaced, so processes that race all read the winner's.
    pub fn secret_file(
        &self,
        name: &str,
        make: impl FnOnce() -> anyhow::Result<String>,
    ) -> anyhow::Result<Zeroizing<String>> {
        let path = self.data_dir.join(name);
        if !path.exists() {
            let content = Zeroizing::new(make()?);
            create_once(self.create_data_dir()?, &path, content.as_bytes())
                .with_context(|| format!("could not create `{}`", path.display()))?;
        }
        fs::read_to_string(&path)
            .map(Zeroizing::new)
            .with_context(|| format!("could not read `{}`", path.display()))
    }
}

pub fn random_key() -> anyhow::Result<Zeroizing<[u8; 32]>> {
    let mut key = Zeroizing::new([0; 32]);
    getrandom::fill(&mut *key).context("the system gave no random bytes")?;
    Ok(key)
}

fn create_once(folder: &Path, path: &Path, content: &[u8]) -> std::io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(content)?;
    file.as_file().sync_all()?;
    match file.persist_noclobber(path) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
        _ => fs::File::open(folder)?.sync_all(),
    }
}

fn decode_master_key(text: &str) -> Option<Zeroizing<[u8; 32]>> {
    let bytes = Zeroizing::new(BASE64_STANDARD.decode(text.trim()).ok()?);
    bytes.as_slice().try_into().ok().map(Zeroizing::new)
}

fn master_key(name: &str) -> Result<Option<SecretString>, SettingError> {
    match variable(name) {
        Some(key) if decode_master_key(&key).is_none() => Err(SettingError::new(
            format!("{name} is not 32 bytes in base64"),
            "make one with `head -c 32 /dev/urandom | base64`",
        )),
        key => Ok(key.map(SecretString::from)),
    }
}

/// Takes the line breaks written as `\n` too, since `.env` holds one line a setting.
fn pem(name: &str) -> Option<String> {
    Some(variable(name)?.replace("\\n", "\n"))
}

fn address(name: &str) -> Result<Option<String>, SettingError> {
    let invalid =
        |problem| SettingError::new(format!("{name} {problem}"), "write it as https://HOST");
    variable(name)
        .map(|text| crate::support::validate::web_address(&text).map_err(invalid))
        .transpose()
}

fn allowed_networks() -> Result<Vec<IpNet>, SettingError> {
    let network = |word: &str| {
        word.parse()
            .or_else(|_| word.parse::<std::net::IpAddr>().map(IpNet::from))
            .map_err(|_| {
                let hint = "list addresses or networks, such as 10.1.0.0/16, with spaces between";
                SettingError::new(
                    format!("CRASHCASE_ALLOWED_NETWORKS cannot hold `{word}`"),
                    hint,
                )
            })
    };
    let text = variable("CRASHCASE_ALLOWED_NETWORKS").unwrap_or_default();
    text.replace(',', " ")
        .split_whitespace()
        .map(network)
        .collect()
}

fn oidc() -> Result<Option<Oidc>, SettingError> {
    // Checked but kept as written, since an issuer's trailing slash is part of its name.
    address("CRASHCASE_OIDC_ISSUER")?;
    match ["ISSUER", "CLIENT_ID", "CLIENT_SECRET"]
        .map(|part| variable(&format!("CRASHCASE_OIDC_{part}")))
    {
        [Some(issuer), Some(client_id), Some(secret)] => Ok(Some(Oidc {
            issuer,
            client_id,
            client_secret: secret.into(),
        })),
        [None, None, None] => Ok(None),
        _ => Err(SettingError::new(
            "single sign-on is only partly set",
            "set all of CRASHCASE_OIDC_ISSUER, CRASHCASE_OIDC_CLIENT_ID and CRASHCASE_OIDC_CLIENT_SECRET, or none",
        )),
    }
}

fn days(count: u16) -> Duration {
    Duration::from_secs(u64::from(count) * 24 * 3600)
}

fn data_dir() -> Result<PathBuf, SettingError> {
    let folder = |name| {
        env::var_os(name)
            .filter(|value| !value.is_empty())
            .map(PathBuf::from)
    };
    folder("CRASHCASE_DATA_DIR")
        .map(from_home)
        .or_else(|| {
            Some(
                folder("XDG_DATA_HOME")
                    .filter(|path| path.is_absolute())?
                    .join("crashcase"),
            )
        })
        .or_else(|| Some(env::home_dir()?.join(".local/share/crashcase")))
        .and_then(|path| std::path::absolute(path).ok())
        .ok_or_else(|| {
            SettingError::new(
                "there is no home folder to keep data in",
                "set CRASHCASE_DATA_DIR",
            )
        })
}

/// Only a shell expands `~`. Data that an older release kept in a folder of that very name is still found.
fn from_home(typed: PathBuf) -> PathBuf {
    let expanded = typed
        .strip_prefix("~")
        .ok()
        .and_then(|rest| Some(env::home_dir()?.join(rest)));
    let holds_data = [MASTER_KEY_FILE, "evidence.key", "postgres"]
        .iter()
        .any(|name| typed.join(name).exists());
    expanded.filter(|_| !holds_data).unwrap_or(typed)
}

/// An empty variable counts as unset, as it stands in `.env.example`.
pub fn variable(name: &str) -> Option<String> {
    let value = env::var_os(name)?.to_string_lossy().trim().to_owned();
    (!value.is_empty()).then_some(value)
}

pub fn parsed<T: FromStr>(name: &str, expected: &str) -> Result<Option<T>, SettingError> {
    let invalid = |value| {
        SettingError::new(
            format!("{name} cannot be `{value}`"),
            format!("set it to {expected}"),
        )
    };
    variable(name)
        .map(|value| value.parse().map_err(|_| invalid(value)))
        .transpose()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn racing_threads_agree_on_one_private_master_key() {
        let folder = tempfile::tempdir().unwrap();
        let settings = Settings::with_data_dir(folder.path().join("data"));
        let keys: Vec<_> = std::thread::scope(|scope| {
            let threads: Vec<_> = (0..8)
                .map(|_| scope.spawn(|| settings.master_key().unwrap()))
                .collect();
            threads
                .into_iter()
                .map(|thread| thread.join().unwrap())
                .collect()
        });

        assert!(keys.iter().all(|key| *key == keys[0]));
        let mode = fs::metadata(settings.data_dir.join(MASTER_KEY_FILE))
            .unwrap()
            .permissions()
            .mode();
        assert_eq!(mode & 0o777, 0o600);
        assert_eq!(fs::read_dir(&settings.data_dir).unwrap().count(), 1);
    }

    #[test]
    fn a_damaged_master_key_is_an_error_and_is_kept() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join(MASTER_KEY_FILE), "short").unwrap();

        let error = Settings::with_data_dir(folder.path())
            .master_key()
            .unwrap_err();

        assert!(
            error
                .to_string()
                .ends_with("does not hold 32 bytes in base64")
        );
        assert_eq!(
            fs::read_to_string(folder.path().join(MASTER_KEY_FILE)).unwrap(),
            "short"
        );
    }
}
