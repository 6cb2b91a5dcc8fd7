//! Encrypts what must not be readable in the database: AES-256-GCM under the master key.
//!
//! A value is a format byte, the key's id, a nonce and the ciphertext. Its owner (an installation or a run)
//! and its purpose are associated data, so a value that is copied to another's row does not decrypt.

use std::sync::Arc;

use aes_gcm::aead::{Aead, KeyInit, Payload};
use aes_gcm::{Aes256Gcm, Nonce};
use anyhow::{Context, anyhow};
use sha2::{Digest, Sha256};
use uuid::Uuid;
use zeroize::Zeroizing;

use crate::config::settings::Settings;

const FORMAT: u8 = 1;
const KEY_ID_LENGTH: usize = 8;
const NONCE_LENGTH: usize = 12;
const RECORD: &str = "record of the run";

#[derive(Clone)]
pub struct Vault {
    current: Arc<Key>,
    /// Only decrypts, while a rotation lasts.
    previous: Option<Arc<Key>>,
}

struct Key {
    cipher: Aes256Gcm,
    header: [u8; 1 + KEY_ID_LENGTH],
}

impl Key {
    fn new(master_key: &[u8; 32]) -> Arc<Self> {
        let key_id = Sha256::new()
            .chain_update("crashcase master key id\0")
            .chain_update(master_key)
            .finalize();
        let mut header = [FORMAT; 1 + KEY_ID_LENGTH];
        header[1..].copy_from_slice(&key_id[..KEY_ID_LENGTH]);
        Arc::new(Self {
            cipher: Aes256Gcm::new(master_key.into()),
            header,
        })
    }
}

impl Vault {
    pub fn new(master_key: &[u8; 32], previous: Option<&[u8; 32]>) -> Self {
        Self {
            current: Key::new(master_key),
            previous: previous.map(Key::new),
        }
    }

    pub fn of(settings: &Settings) -> anyhow::Result<Self> {
        let previous = settings.previous_master_key();
        Ok(Self::new(&*settings.master_key()?, previous.as_deref()))
    }

    /// For a run's files, proposals, checks and advice.
    pub(super) fn encrypt_record(&self, run: Uuid, plain: &[u8]) -> anyhow::Result<Vec<u8>> {
        self.encrypt(run, RECORD, plain)
    }

    /// A record that an earlier release wrote is in the clear until its turn comes.
    pub(super) fn decrypt_record(&self, run: Uuid, stored: &[u8]) -> anyhow::Result<Vec<u8>> {
        match stored.first() {
            Some(&FORMAT) => Ok(self.decrypt(run, RECORD, stored)?.to_vec()),
            _ => Ok(stored.to_vec()),
        }
    }

    /// The same value under the current key.
    pub(super) fn renew(
        &self,
        owner: Uuid,
        purpose: &str,
        stored: &[u8],
    ) -> anyhow::Result<Vec<u8>> {
        self.encrypt(owner, purpose, &self.decrypt(owner, purpose, stored)?)
    }

    /// What the values that it can open begin with, the current key's first.
    pub(super) fn headers(&self) -> Vec<&[u8]> {
        self.keys().map(|key| &key.header[..]).collect()
    }

    fn keys(&self) -> impl Iterator<Item = &Arc<Key>> {
        [&self.current].into_iter().chain(&self.previous)
    }

    pub(super) fn encrypt(
        &self,
        owner: Uuid,
        purpose: &str,
        plain: &[u8],
    ) -> anyhow::Result<Vec<u8>> {
        let mut nonce = [0; NONCE_LENGTH];
        getrandom::fill(&mut nonce).context("the system gave no random bytes")?;
        let payload = Payload {
            msg: plain,
            aad: &binding(owner, purpose),
        };
        let Key { cipher, header } = &*self.current;
        let ciphertext = cipher
            .encrypt(&Nonce::from(nonce), payload)
            .map_err(|_| anyhow!("could not encrypt"))?;
        Ok([&header[..], &nonce, &ciphertext].concat())
    }

    pub(super) fn decrypt(
        &self,
        owner: Uuid,
        purpose: &str,
        stored: &[u8],
    ) -> anyhow::Result<Zeroizing<Vec<u8>>> {
        let key = self.keys().find(|key| stored.starts_with(&key.header));
        let key = key.with_context(|| {
            format!("the stored {purpose} was encrypted under another master key")
        })?;
        let damaged = || anyhow!("the stored {purpose} is damaged or belongs elsewhere");
        let (nonce, msg) = stored[key.header.len()..]
            .split_first_chunk::<NONCE_LENGTH>()
            .ok_or_else(damaged)?;
        let payload = Payload {
            msg,
            aad: &binding(owner, purpose),
        };
        key.cipher
            .decrypt(&Nonce::from(*nonce), payload)
            .map(Zeroizing::new)
            .map_err(|_| damaged())
    }
}

fn binding(owner: Uuid, purpose: &str) -> Vec<u8> {
    [owner.as_bytes(), purpose.as_bytes()].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_for_its_key_installation_and_purpose() {
        let (vault, ours) = (Vault::new(&[1; 32], None), Uuid::now_v7());
        let stored = vault.encrypt(ours, "token", b"hunter2").unwrap();

        assert_eq!(
            **vault.decrypt(ours, "token", &stored).unwrap(),
            *b"hunter2"
        );
        assert!(vault.decrypt(Uuid::now_v7(), "token", &stored).is_err());
        assert!(vault.decrypt(ours, "secret", &stored).is_err());
        let error = Vault::new(&[2; 32], None)
            .decrypt(ours, "token", &stored)
            .unwrap_err();
        assert_eq!(
            error.to_string(),
            "the stored token was encrypted under another master key"
        );
    }

    #[test]
    fn a_changed_or_cut_value_does_not_open() {
        let (vault, ours) = (Vault::new(&[1; 32], None), Uuid::now_v7());
        let stored = vault.encrypt(ours, "token", b"hunter2").unwrap();

        for index in 0..stored.len() {
            let mut changed = stored.clone();
            changed[index] ^= 1;
            assert!(vault.decrypt(ours, "token", &changed).is_err());
            assert!(vault.decrypt(ours, "token", &stored[..index]).is_err());
        }
    }

    #[test]
    fn the_same_value_is_never_stored_as_the_same_bytes() {
        let (vault, ours) = (Vault::new(&[1; 32], None), Uuid::now_v7());
        assert_ne!(
            vault.encrypt(ours, "token", b"x").unwrap(),
            vault.encrypt(ours, "token", b"x").unwrap()
        );
    }
}
