//! The keys to which recordings are sealed. They follow from the master key, so machines that share it need no other.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::{fs, io};

use anyhow::Context;
use crypto_box::SecretKey;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::config::settings::Settings;

pub const MOST_KEYS: u8 = 16;
/// The roots of master keys that are gone, in hex, one on a line.
const RETIRED_FILE: &str = "retired-recorder-keys";
/// Changing it would change every user's keys.
const ROOT_LABEL: &[u8] = b"crashcase recorder keys 1";

type Seed = Zeroizing<[u8; 32]>;

/// Each root gives the numbered keys. The first is the present master key's.
pub struct RecorderKeys(Vec<Seed>);

impl RecorderKeys {
    pub fn load(settings: &Settings) -> anyhow::Result<Self> {
        let masters = [settings.master_key()?]
            .into_iter()
            .chain(settings.previous_master_key());
        let mut roots: Vec<Seed> = masters.map(|master| derived(&master, ROOT_LABEL)).collect();
        let path = settings.data_dir.join(RETIRED_FILE);
        let unreadable = || format!("could not read the keys in `{}`", path.display());
        let retired = match fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            read => read.with_context(unreadable)?,
        };
        for line in Zeroizing::new(retired).split_whitespace() {
            let mut root = Seed::default();
            hex::decode_to_slice(line, &mut *root).with_context(unreadable)?;
            roots.push(root);
        }
        Ok(Self(roots))
    }

    /// Keeps the keys of a master key that is about to go.
    pub fn retire(settings: &Settings, master: &[u8; 32]) -> anyhow::Result<()> {
        let path = settings.create_data_dir()?.join(RETIRED_FILE);
        let line = Zeroizing::new(hex::encode(derived(master, ROOT_LABEL)) + "\n");
        let file = fs::File::options()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(&path);
        file.and_then(|mut file| {
            file.write_all(line.as_bytes())
                .and_then(|()| file.sync_all())
        })
        .with_context(|| format!("could not write `{}`", path.display()))
    }

    /// As `CrashcaseIntegration` takes it.
    pub fn public(&self, number: u8) -> String {
        format!(
            "ccrk_{}",
            hex::encode(numbered(&self.0[0], number).public_key().as_bytes())
        )
    }

    pub(super) fn unseal(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let mut keys = (1..=MOST_KEYS)
            .flat_map(|number| self.0.iter().map(move |root| numbered(root, number)));
        keys.find_map(|key| key.unseal(sealed).ok())
    }
}

fn numbered(root: &Seed, number: u8) -> SecretKey {
    SecretKey::from_bytes(*derived(root, &[number]))
}

fn derived(key: &[u8; 32], label: &[u8]) -> Seed {
    let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes any key");
    Zeroizing::new(mac.chain_update(label).finalize().into_bytes().into())
}
