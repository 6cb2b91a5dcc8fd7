//! The sealed record of a run: an in-toto statement in a DSSE envelope, signed with Ed25519.
//!
//! This is a stored format. Fields may be added to the predicate, but none removed or changed in meaning without a
//! new predicate type, and every later release must still verify `fixtures/`.

pub mod audit;
mod checkpoint;
mod controls;
mod envelope;
mod fix;
mod key;
pub mod keyring;
mod link;
mod manifest;
mod narrative;
mod sealed;
mod statement;
#[cfg(test)]
pub mod tests;
mod verify;

pub use checkpoint::Checkpoint;
pub use controls::{Control, Stage, controls};
pub use fix::Fix;
pub use key::{PublicKey, Signer};
pub use link::{DigestKey, Link};
pub use manifest::Manifest;
pub use sealed::{Sealed, SealedEnvironment};
pub use statement::{Record, environment_sha256};
pub use verify::{Kind, verify};

use envelope::Envelope;

/// The text of `evidence.json`.
pub fn seal(record: &Record, signer: &Signer) -> String {
    let statement = statement::build(record, &signer.public_key());
    Envelope::sign(
        statement::PAYLOAD_TYPE,
        statement.to_string().as_bytes(),
        signer,
    )
    .to_text()
}

/// The text of the attestation of a fix. Absent unless the check is green.
pub fn seal_fix(fix: &Fix, signer: &Signer) -> Option<String> {
    let statement = fix::build(fix, &signer.public_key())?;
    Some(
        Envelope::sign(
            statement::PAYLOAD_TYPE,
            statement.to_string().as_bytes(),
            signer,
        )
        .to_text(),
    )
}

/// Whether this is a whole attestation of a fix, whoever sealed it.
pub fn is_fix(content: &[u8]) -> bool {
    verify(content, None).is_ok_and(|verified| verified.kind == Kind::Fix)
}
