//! DSSE, the envelope. It signs the payload's very bytes, so no canonical JSON is involved.

use base64::Engine;
use base64::prelude::{
    BASE64_STANDARD, BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE, BASE64_URL_SAFE_NO_PAD,
};
use serde::{Deserialize, Serialize};

use super::Signer;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Envelope {
    pub payload_type: String,
    pub payload: String,
    pub signatures: Vec<Signature>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Signature {
    #[serde(default)]
    pub keyid: String,
    pub sig: String,
}

impl Envelope {
    pub fn sign(payload_type: &str, payload: &[u8], signer: &Signer) -> Self {
        let sig = BASE64_STANDARD.encode(signer.sign(&signed_bytes(payload_type, payload)));
        Self {
            payload_type: payload_type.to_owned(),
            payload: BASE64_STANDARD.encode(payload),
            signatures: vec![Signature {
                keyid: signer.public_key().id(),
                sig,
            }],
        }
    }

    pub fn to_text(&self) -> String {
        format!("{:#}\n", serde_json::json!(self))
    }
}

/// The standard's "pre-authentication encoding".
pub fn signed_bytes(payload_type: &str, payload: &[u8]) -> Vec<u8> {
    [
        format!(
            "DSSEv1 {} {payload_type} {} ",
            payload_type.len(),
            payload.len()
        )
        .as_bytes(),
        payload,
    ]
    .concat()
}

/// The standard has a verifier take either alphabet.
pub fn decode_base64(text: &str) -> Option<Vec<u8>> {
    let engines = [
        BASE64_STANDARD,
        BASE64_URL_SAFE,
        BASE64_STANDARD_NO_PAD,
        BASE64_URL_SAFE_NO_PAD,
    ];
    engines.iter().find_map(|engine| engine.decode(text).ok())
}
