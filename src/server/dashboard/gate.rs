//! Passwords: hashing them, and limiting how fast they can be guessed.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use anyhow::anyhow;
use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::Semaphore;

const BURST_PER_ADDRESS: NonZeroU32 = NonZeroU32::new(5).expect("not zero");
const PER_MINUTE_PER_CLIENT: NonZeroU32 = NonZeroU32::new(60).expect("not zero");

pub struct Gate {
    by_email: DefaultKeyedRateLimiter<String>,
    by_client: DefaultKeyedRateLimiter<IpAddr>,
    /// A hash takes 19 MB and a core, which webhooks need too.
    hashing: Arc<Semaphore>,
}

impl Gate {
    pub fn new() -> Self {
        Self {
            by_email: RateLimiter::keyed(
                Quota::per_minute(NonZeroU32::MIN).allow_burst(BURST_PER_ADDRESS),
            ),
            by_client: RateLimiter::keyed(Quota::per_minute(PER_MINUTE_PER_CLIENT)),
            hashing: Arc::new(Semaphore::new(1)),
        }
    }

    pub(super) fn admits(&self, client: IpAddr, email: &String) -> bool {
        self.by_client.retain_recent();
        self.by_email.retain_recent();
        self.by_client.check_key(&client).is_ok() && self.by_email.check_key(email).is_ok()
    }

    pub(super) async fn hash(&self, password: SecretString) -> anyhow::Result<String> {
        let hashed = self
            .in_turn(move || Argon2::default().hash_password(password.expose_secret().as_bytes()))
            .await?;
        hashed
            .map(|hash| hash.to_string())
            .map_err(|error| anyhow!("could not hash a password: {error}"))
    }

    /// Takes as long without a hash as with one, so that the time does not tell who has an account.
    pub(super) async fn matches(
        &self,
        password: SecretString,
        hash: Option<String>,
    ) -> anyhow::Result<bool> {
        let Some(hash) = hash.and_then(|hash| PasswordHash::new(&hash).ok()) else {
            return self.hash(password).await.map(|_| false);
        };
        self.in_turn(move || {
            Argon2::default()
                .verify_password(password.expose_secret().as_bytes(), &hash)
                .is_ok()
        })
        .await
    }

    async fn in_turn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let turn = Arc::clone(&self.hashing).acquire_owned().await?;
        // The turn goes along, since the work goes on even if the client hangs up.
        Ok(tokio::task::spawn_blocking(move || (work(), turn).0).await?)
    }
}
