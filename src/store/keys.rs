//! Random keys that outlive a rotation of the master key, and the evidence keys that a rotation has retired.
//!
//! All are encrypted under the master key, so whoever can write to the database cannot add one.

use std::fs;

use anyhow::Context;
use uuid::Uuid;
use zeroize::Zeroizing;

use super::{Store, Vault};
use crate::config::settings::{Settings, random_key};
use crate::evidence::PublicKey;

/// These keys belong to no installation.
pub(super) const OWNER: Uuid = Uuid::nil();
const RETIRED: &str = "retired key ";

type Key = Zeroizing<[u8; 32]>;

impl Store {
    /// The database's key for this purpose, which is made when it is first asked for.
    pub async fn data_key(&self, purpose: &str) -> anyhow::Result<Key> {
        self.add_key(purpose, &*random_key()?).await?;
        let stored: Vec<u8> = sqlx::query_scalar("SELECT encrypted FROM keys WHERE purpose = $1")
            .bind(purpose)
            .fetch_one(&self.pool)
            .await?;
        open(&self.vault, purpose, &stored)
    }

    pub async fn retire_key(&self, key: &PublicKey) -> anyhow::Result<()> {
        let purpose = format!("{RETIRED}{}", key.id());
        self.add_key(&purpose, key.to_pem().as_bytes()).await
    }

    /// A row that does not decrypt is none of ours, and is passed over.
    pub async fn retired_keys(&self) -> sqlx::Result<Vec<PublicKey>> {
        let rows: Vec<(String, Vec<u8>)> = sqlx::query_as(
            "SELECT purpose, encrypted FROM keys WHERE starts_with(purpose, $1) ORDER BY purpose",
        )
        .bind(RETIRED)
        .fetch_all(&self.pool)
        .await?;
        let read = |(purpose, stored): (String, Vec<u8>)| {
            let pem = self.vault.decrypt(OWNER, &purpose, &stored).ok()?;
            PublicKey::from_pem(str::from_utf8(&pem).ok()?)
        };
        Ok(rows.into_iter().filter_map(read).collect())
    }

    async fn add_key(&self, purpose: &str, key: &[u8]) -> anyhow::Result<()> {
        sqlx::query("INSERT INTO keys VALUES ($1, $2) ON CONFLICT DO NOTHING")
            .bind(purpose)
            .bind(self.vault.encrypt(OWNER, purpose, key)?)
            .execute(&self.pool)
            .await?;
        Ok(())
    }
}

/// Like [`Store::data_key`], for a command with no database: the data folder's key for this purpose, in plain words.
///
/// Its file is named for the master key. So during a rotation it is carried over, and under an unrelated master key
/// there is simply another.
pub fn local_key(settings: &Settings, purpose: &str) -> anyhow::Result<Key> {
    let vault = Vault::of(settings)?;
    let suffixes = suffixes(&vault);
    let name = |suffix: &String| format!("{}{suffix}", purpose.replace(' ', "-"));
    let read = |text: &str| {
        let stored = hex::decode(text.trim()).unwrap_or_default();
        open(&vault, purpose, &stored).context("a key file in the data folder is damaged")
    };
    let text = settings.secret_file(&name(&suffixes[0]), || {
        let earlier = suffixes.get(1).map(|it| settings.data_dir.join(name(it)));
        let key = match earlier.filter(|path| path.exists()) {
            Some(path) => read(&fs::read_to_string(path)?)?,
            None => random_key()?,
        };
        Ok(hex::encode(vault.encrypt(OWNER, purpose, &*key)?) + "\n")
    })?;
    read(&text)
}

/// Moves the data folder's keys from the previous master key to the current one.
pub fn rotate_local_keys(settings: &Settings) -> anyhow::Result<()> {
    let vault = Vault::of(settings)?;
    let suffixes = suffixes(&vault);
    let Some(previous) = suffixes.get(1).filter(|it| **it != suffixes[0]) else {
        return Ok(());
    };
    for entry in fs::read_dir(settings.create_data_dir()?)? {
        let entry = entry?;
        let name = entry.file_name();
        let Some(stem) = name.to_str().and_then(|name| name.strip_suffix(previous)) else {
            continue;
        };
        let purpose = stem.replace('-', " ");
        let stored = hex::decode(fs::read_to_string(entry.path())?.trim()).unwrap_or_default();
        // If the new master key has had a key of its own since, this file is the only copy of the older one.
        if local_key(settings, &purpose)? == open(&vault, &purpose, &stored)? {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}

/// How the files under each of the vault's keys end, the current key's first.
fn suffixes(vault: &Vault) -> Vec<String> {
    let suffix = |header: &[u8]| format!(".{}.key", hex::encode(header));
    vault.headers().into_iter().map(suffix).collect()
}

fn open(vault: &Vault, purpose: &str, stored: &[u8]) -> anyhow::Result<Key> {
    let plain = vault.decrypt(OWNER, purpose, stored)?;
    let key = plain.as_slice().try_into().map(Zeroizing::new);
    key.with_context(|| format!("the stored key for the {purpose} is damaged"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_local_key_outlives_a_rotation_and_is_never_in_the_clear() {
        let folder = tempfile::tempdir().unwrap();
        let under = |current: u8, previous: Option<u8>| {
            Settings::with_data_dir(folder.path())
                .with_master_keys([current; 32], previous.map(|it| [it; 32]))
        };
        let key = local_key(&under(1, None), "event digest").unwrap();

        rotate_local_keys(&under(2, Some(1))).unwrap();

        assert_eq!(local_key(&under(2, None), "event digest").unwrap(), key);
        let files = Vec::from_iter(fs::read_dir(folder.path()).unwrap());
        assert_eq!(files.len(), 1);
        let text = fs::read_to_string(files[0].as_ref().unwrap().path()).unwrap();
        assert!(!text.contains(&hex::encode(*key)));
        assert_ne!(local_key(&under(1, None), "event digest").unwrap(), key);
    }
}
