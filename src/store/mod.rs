//! Postgres: installations, their secrets, runs, cases, the job queue, users and the audit trail.

mod activity;
mod advice;
mod cases;
mod endings;
mod erasure;
mod follow_up;
#[cfg(test)]
mod formats;
mod installations;
mod intake;
mod keys;
mod private;
mod pushes;
mod queue;
mod repeats;
mod reports;
mod runs;
mod setup_checks;
mod trail;
mod upkeep;
mod users;
mod vault;

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use secrecy::ExposeSecret;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{ConnectOptions, Connection, PgPool};

pub use activity::{Activity, Silence};
pub use advice::{RunLedger, Spending};
pub use cases::{
    Action, CaseFigures, CaseFilter, CaseView, Filed, HistoryEntry, Look, Objection, Release,
    Traits, Unnamed,
};
pub use endings::Summary;
pub use erasure::{Erased, Erasure};
pub use follow_up::FollowUp;
pub use intake::Arrival;
pub use keys::{local_key, rotate_local_keys};
use private::PrivatePostgres;
pub use private::keep_postgres;
pub use pushes::PushStatus;
pub use queue::{Job, JobKind, LEASE, LeaseLost};
pub use repeats::Proof;
pub use reports::{Backfill, Rate, Tally};
pub use runs::{Reason, Run, RunFilter, Status};
pub use setup_checks::RepositoryCheck;
pub use users::{Credential, Token, User};
use vault::Vault;

use crate::config::settings::Settings;

const MAX_CONNECTIONS: u32 = 10;
const FIRST_CONNECTION_TIMEOUT: Duration = Duration::from_secs(15);
/// Short, so that an outage is answered with 503 and not with silence.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(3);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Store {
    pool: PgPool,
    vault: Vault,
    private: Option<Arc<PrivatePostgres>>,
}

impl Store {
    /// Connects to `DATABASE_URL` or to the private Postgres, and brings the schema up to date.
    pub async fn open(settings: &Settings) -> anyhow::Result<Self> {
        match &settings.database_url {
            Some(url) => Self::connect(parse_url(url.expose_secret())?, None, settings).await,
            None => Self::open_private(settings.create_data_dir()?, settings).await,
        }
    }

    /// Opens the private Postgres under `folder`, whatever `DATABASE_URL` says.
    pub async fn open_private(
        folder: &std::path::Path,
        settings: &Settings,
    ) -> anyhow::Result<Self> {
        let postgres = PrivatePostgres::join(&folder.join("postgres"), settings)
            .await
            .context("could not start the private Postgres; to use another, set DATABASE_URL")?;
        Self::connect(
            postgres.connect_options(),
            Some(Arc::new(postgres)),
            settings,
        )
        .await
    }

    async fn connect(
        options: PgConnectOptions,
        private: Option<Arc<PrivatePostgres>>,
        settings: &Settings,
    ) -> anyhow::Result<Self> {
        let options = options
            .application_name("crashcase")
            .disable_statement_logging();
        // Not through the pool, which would report a refused connection as a mere timeout.
        let mut connection = tokio::time::timeout(FIRST_CONNECTION_TIMEOUT, options.connect())
            .await
            .context("no answer in 15 s")
            .and_then(|connected| Ok(connected?))
            .with_context(|| {
                format!(
                    "could not connect to Postgres at {}:{}",
                    options.get_host(),
                    options.get_port()
                )
            })?;
        sqlx::migrate!()
            .run(&mut connection)
            .await
            .context("could not bring the database's schema up to date")?;
        connection.close().await?;
        let pool = PgPoolOptions::new()
            .max_connections(MAX_CONNECTIONS)
            .acquire_timeout(ACQUIRE_TIMEOUT);
        Ok(Self {
            pool: pool.connect_lazy_with(options),
            vault: Vault::of(settings)?,
            private,
        })
    }

    pub async fn ping(&self) -> sqlx::Result<()> {
        sqlx::query("SELECT 1").execute(&self.pool).await.map(drop)
    }

    /// If this was the private Postgres's last user, waits for it to stop.
    pub async fn close(self) {
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, self.pool.close()).await;
        if let Some(postgres) = self.private {
            postgres.leave().await;
        }
    }
}

/// The errors never quote the URL, which may hold a password.
fn parse_url(url: &str) -> anyhow::Result<PgConnectOptions> {
    match PgConnectOptions::from_str(url) {
        Ok(options) if url.starts_with("postgres://") || url.starts_with("postgresql://") => {
            Ok(options)
        }
        _ => bail!(crate::config::settings::SettingError::new(
            "DATABASE_URL is not a Postgres URL",
            "write it as postgres://USER:PASSWORD@HOST/DATABASE, or unset it to use a private Postgres",
        )),
    }
}
