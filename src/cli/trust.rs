//! The `--key` flag of the commands that check a seal.

use std::path::PathBuf;

use anyhow::anyhow;

use super::{Failure, input};
use crate::evidence::PublicKey;
use crate::support::text;

const MAX_KEY_BYTES: usize = 1024 * 1024;

#[derive(clap::Args)]
pub struct Trust {
    /// A file of public keys, one of which must have made the seal. May be repeated.
    #[arg(long, value_name = "PEM")]
    key: Vec<PathBuf>,
}

impl Trust {
    /// Empty only where the flag was not given.
    pub fn keys(&self) -> Result<Vec<PublicKey>, Failure> {
        let mut keys = Vec::new();
        for path in &self.key {
            let pem = text::decode(&input::read(path, MAX_KEY_BYTES)?).ok();
            keys.extend(pem.as_deref().and_then(PublicKey::all_from_pem).ok_or_else(|| {
                Failure::input(anyhow!("`{}` is not an Ed25519 public key in PEM", path.display()))
                    .hint("save the output of `crashcase key public --all` from the machine that sealed the evidence")
            })?);
        }
        Ok(keys)
    }
}
