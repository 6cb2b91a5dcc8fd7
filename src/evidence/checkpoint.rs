//! A signed note of how far an audit trail reached. Kept elsewhere, it shows a trail that was cut off or rewritten.

use chrono::Utc;
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use super::envelope::Envelope;
use super::statement::time;
use super::verify::{Flaw, open};
use super::{PublicKey, Signer};

const PAYLOAD_TYPE: &str = "application/vnd.crashcase.checkpoint.v1+json";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, sqlx::FromRow)]
pub struct Checkpoint {
    pub trail: Uuid,
    pub length: i64,
    /// Of the last entry's line.
    pub sha256: String,
}

impl Checkpoint {
    pub fn seal(&self, signer: &Signer) -> String {
        let mut payload = json!(self);
        payload["signed_at"] = time(Utc::now()).into();
        payload["public_key"] = signer.public_key().to_pem().into();
        Envelope::sign(PAYLOAD_TYPE, payload.to_string().as_bytes(), signer).to_text()
    }

    /// With the key that signed it.
    pub fn open(envelope: &[u8], trusted: &[PublicKey]) -> Result<(Self, PublicKey), Flaw> {
        let opened = open(envelope, PAYLOAD_TYPE, "/public_key", trusted)?;
        Ok((
            Self::deserialize(&opened.payload).map_err(|_| Flaw::Incomplete("checkpoint"))?,
            opened.key,
        ))
    }
}
