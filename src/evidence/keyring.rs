//! The public keys that this machine has sealed with. They come from its settings and its data folder. One from the
//! database gets there only if it decrypts, so whoever can write to that cannot add one.

use std::fs;
use std::io::{ErrorKind, Write};

use anyhow::Context;

use super::key::KEY_FILE;
use super::{PublicKey, Signer};
use crate::config::settings::{SettingError, Settings, random_key};

const RETIRED_FILE: &str = "retired-keys.pem";

/// The present key first.
pub fn all(settings: &Settings) -> anyhow::Result<Vec<PublicKey>> {
    let mut keys = vec![Signer::load_or_create(settings)?.public_key()];
    let rotating = settings
        .previous_master_key()
        .map(|previous| Signer::derived_from(&previous).public_key());
    for key in rotating.into_iter().chain(retired(settings)?) {
        if !keys.contains(&key) {
            keys.push(key);
        }
    }
    Ok(keys)
}

pub fn retire(settings: &Settings, key: &PublicKey) -> anyhow::Result<()> {
    if retired(settings)?.contains(key) {
        return Ok(());
    }
    let path = settings.create_data_dir()?.join(RETIRED_FILE);
    let file = fs::File::options().create(true).append(true).open(&path);
    file.and_then(|mut file| {
        file.write_all(key.to_pem().as_bytes())
            .and_then(|()| file.sync_all())
    })
    .with_context(|| format!("could not write `{}`", path.display()))
}

/// Retires the present key, and puts a new one in its place.
pub fn renew(settings: &Settings) -> anyhow::Result<PublicKey> {
    anyhow::ensure!(
        settings.evidence_key.is_none(),
        SettingError::new(
            "the key comes from CRASHCASE_EVIDENCE_KEY, which crashcase cannot change",
            "set CRASHCASE_RETIRED_KEYS to the output of `crashcase key public --all`, and CRASHCASE_EVIDENCE_KEY to a new key",
        )
    );
    retire(settings, &Signer::load_or_create(settings)?.public_key())?;
    let signer = Signer::from_seed(&*random_key()?);
    let path = settings.data_dir.join(KEY_FILE);
    let written = tempfile::NamedTempFile::new_in(&settings.data_dir).and_then(|mut file| {
        file.write_all(signer.to_pem().as_bytes())?;
        file.as_file().sync_all()?;
        Ok(file.persist(&path)?)
    });
    written.with_context(|| format!("could not write `{}`", path.display()))?;
    Ok(signer.public_key())
}

fn retired(settings: &Settings) -> anyhow::Result<Vec<PublicKey>> {
    let given = settings
        .retired_keys
        .as_deref()
        .map_or(Some(Vec::new()), PublicKey::all_from_pem);
    let given = given.ok_or(SettingError::new(
        "CRASHCASE_RETIRED_KEYS is not Ed25519 public keys in PEM",
        "set it to the output of `crashcase key public --all`",
    ))?;
    Ok([given, retired_in_file(settings)?].concat())
}

fn retired_in_file(settings: &Settings) -> anyhow::Result<Vec<PublicKey>> {
    let path = settings.data_dir.join(RETIRED_FILE);
    match fs::read_to_string(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        read => read
            .ok()
            .and_then(|text| PublicKey::all_from_pem(&text))
            .with_context(|| {
                format!(
                    "could not read Ed25519 public keys from `{}`",
                    path.display()
                )
            }),
    }
}
