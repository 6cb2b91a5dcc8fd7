//! The one digest that names content throughout crashcase.

use sha2::{Digest, Sha256};

/// Lowercase hex, without a prefix.
pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}
