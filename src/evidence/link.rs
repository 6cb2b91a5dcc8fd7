//! Ties evidence to the event that it came from, without holding the event.
//!
//! The digest is keyed, since a plain one would let a reader try out a birth date or a name until it fits.

use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::privacy::Redacted;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub key_id: String,
    hmac_sha256: String,
}

/// Random, and stored encrypted: one that came from the master key would be lost in a rotation.
#[derive(Clone)]
pub struct DigestKey(Zeroizing<[u8; 32]>);

impl DigestKey {
    /// What it is stored under.
    pub const PURPOSE: &str = "event digest";

    pub fn new(key: Zeroizing<[u8; 32]>) -> Self {
        Self(key)
    }

    pub fn id(&self) -> String {
        self.digest(b"key id")[..16].to_owned()
    }

    pub fn link_to(&self, event: &Redacted) -> Link {
        Link {
            key_id: self.id(),
            hmac_sha256: self.digest(event.identity()),
        }
    }

    fn digest(&self, message: &[u8]) -> String {
        let mac = Hmac::<Sha256>::new_from_slice(&*self.0).expect("HMAC takes any key");
        hex::encode(mac.chain_update(message).finalize().into_bytes())
    }
}

impl std::fmt::Debug for DigestKey {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "DigestKey({})", self.id())
    }
}
