//! What the server, the workers and the commands share: the database, its key, and an installation's clients.

use std::sync::Arc;
use std::time::Duration;

use secrecy::SecretString;

use crate::config::settings::Settings;
use crate::evidence::keyring;
use crate::http::ServiceError;
use crate::model::installation::{Installation, Secret};
use crate::remote::forge::{self, Credentials, Forge};
use crate::remote::tracker::Tracker;
use crate::store::Store;

/// A worker encrypts the rest, so that a large upgrade does not keep webhooks waiting.
const LONGEST_ENCRYPTION: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Services {
    pub store: Store,

    pub settings: Arc<Settings>,
}

impl Services {
    pub async fn open(settings: Settings) -> anyhow::Result<Self> {
        Self::unlock(Store::open(&settings).await?, settings).await
    }

    pub async fn unlock(store: Store, settings: Settings) -> anyhow::Result<Self> {
        store.check_key().await?;
        let encrypted = tokio::time::timeout(LONGEST_ENCRYPTION, store.encrypt_clear_records());
        encrypted.await.unwrap_or(Ok(()))?;
        // A data folder may be new, as a pod's is at each start.
        for key in store.retired_keys().await? {
            keyring::retire(&settings, &key)?;
        }
        Ok(Self {
            store,
            settings: Arc::new(settings),
        })
    }

    pub async fn secret(
        &self,
        installation: &Installation,
        secret: Secret,
    ) -> anyhow::Result<Option<SecretString>> {
        if !installation.has(secret) {
            return Ok(None);
        }
        self.store.secret(installation, secret).await.map(Some)
    }

    pub async fn tracker(&self, installation: &Installation) -> Result<Tracker, ServiceError> {
        let token = self.secret(installation, Secret::SentryAuthToken).await?;
        let token =
            token
                .filter(|_| installation.can_read_tracker())
                .ok_or(ServiceError::lasting(
                    "the installation cannot read Sentry's API",
                    "give it a Sentry token and the organization's slug",
                ))?;
        Tracker::connect(
            &installation.config,
            token,
            &installation.guard(&self.settings),
        )
        .await
    }

    /// The App outranks a token. Absent with neither.
    pub async fn forge(
        &self,
        installation: &Installation,
        repository: &str,
    ) -> Result<Option<Box<dyn Forge>>, ServiceError> {
        let key = self.secret(installation, Secret::GithubAppKey).await?;
        let config = &installation.config;
        let app = config
            .github_app_id
            .clone()
            .filter(|_| config.gitlab_url.is_none());
        let credentials = match app.zip(key) {
            Some((id, key)) => Credentials::App { id, key },
            None => match self.secret(installation, config.forge_token()).await? {
                Some(token) => Credentials::Token(token),
                None => return Ok(None),
            },
        };
        let guard = installation.guard(&self.settings);
        forge::connect(&installation.config, repository, credentials, &guard)
            .await
            .map(Some)
    }
}
