//! The Ed25519 keys of the seal, in the PEM forms that OpenSSL reads.

use anyhow::Context;
use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::pkcs8::{
    DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, KeypairBytes,
};
use ed25519_dalek::{Signature, Signer as _, SigningKey, VerifyingKey};
use hmac::{Hmac, KeyInit, Mac};
use secrecy::ExposeSecret;
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::config::settings::{SettingError, Settings};
use crate::support::digest::sha256;

pub(super) const KEY_FILE: &str = "evidence.key";
/// Changing it would change every user's key.
const DERIVATION_LABEL: &str = "crashcase evidence key 1";

/// Its `Debug` shows only the public half.
#[derive(Debug, Clone)]
pub struct Signer(SigningKey);

impl Signer {
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(SigningKey::from_bytes(seed))
    }

    pub fn derived_from(master_key: &[u8; 32]) -> Self {
        let derivation = Hmac::<Sha256>::new_from_slice(master_key).expect("HMAC takes any key");
        Self::from_seed(&Zeroizing::new(
            derivation
                .chain_update(DERIVATION_LABEL)
                .finalize()
                .into_bytes()
                .into(),
        ))
    }

    /// The operator's own key if a setting or the data folder has one. Otherwise it is derived from the master key, so that
    /// machines which share that seal alike.
    pub fn load_or_create(settings: &Settings) -> anyhow::Result<Self> {
        if let Some(pem) = &settings.evidence_key {
            return Ok(Self::from_pem(pem.expose_secret()).ok_or(SettingError::new(
                "CRASHCASE_EVIDENCE_KEY is not an Ed25519 private key in PEM",
                "make one with `openssl genpkey -algorithm ed25519`, and write each line break as \\n",
            ))?);
        }
        let path = settings.data_dir.join(KEY_FILE);
        if !path.exists() {
            return Ok(Self::derived_from(&*settings.master_key()?));
        }
        let pem = std::fs::read_to_string(&path)
            .with_context(|| format!("could not read `{}`", path.display()))?;
        let signer = Self::from_pem(&Zeroizing::new(pem));
        signer.with_context(|| format!("`{}` is not an Ed25519 private key in PEM", path.display()))
    }

    fn from_pem(pem: &str) -> Option<Self> {
        let key = KeypairBytes::from_pkcs8_pem(pem.trim()).ok()?;
        Some(Self::from_seed(&key.secret_key))
    }

    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.0.verifying_key())
    }

    /// Without the public half, which OpenSSL does not read.
    pub(super) fn to_pem(&self) -> Zeroizing<String> {
        let key = KeypairBytes {
            secret_key: self.0.to_bytes(),
            public_key: None,
        };
        key.to_pkcs8_pem(LineEnding::LF)
            .expect("every Ed25519 key has a PEM form")
    }

    pub(super) fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign(message).to_bytes()
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicKey(VerifyingKey);

impl PublicKey {
    /// Takes the key however it was pasted: indented, with CRLF, or among other text.
    pub fn from_pem(text: &str) -> Option<Self> {
        let (_, rest) = text.split_once("-----BEGIN PUBLIC KEY-----")?;
        let (body, _) = rest.split_once("-----END PUBLIC KEY-----")?;
        let der = super::envelope::decode_base64(&body.split_whitespace().collect::<String>())?;
        VerifyingKey::from_public_key_der(&der).ok().map(Self)
    }

    /// Absent if the text holds no key, or one that cannot be read.
    pub fn all_from_pem(text: &str) -> Option<Vec<Self>> {
        let blocks = text
            .match_indices("-----BEGIN PUBLIC KEY-----")
            .map(|(start, _)| Self::from_pem(&text[start..]));
        blocks
            .collect::<Option<Vec<_>>>()
            .filter(|keys| !keys.is_empty())
    }

    pub fn to_pem(&self) -> String {
        self.0
            .to_public_key_pem(LineEnding::LF)
            .expect("every Ed25519 key has a PEM form")
    }

    /// The SHA-256 of its DER form.
    pub fn id(&self) -> String {
        sha256(
            self.0
                .to_public_key_der()
                .expect("every Ed25519 key has a DER form")
                .as_bytes(),
        )
    }

    pub(super) fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        Signature::from_slice(signature)
            .is_ok_and(|signature| self.0.verify_strict(message, &signature).is_ok())
    }
}
