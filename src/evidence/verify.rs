//! Checks sealed evidence offline: the signature first, then that the statement agrees with itself.

use serde_json::Value;

use super::PublicKey;
use super::envelope::{Envelope, decode_base64, signed_bytes};
use super::fix::{FIX_TYPE, REPRODUCTION_SUBJECT};
use super::statement::{
    EVENT_SUBJECT, FIRST_PREDICATE_TYPE, PAYLOAD_TYPE, PREDICATE_TYPE, SOURCE_SUBJECT,
    STATEMENT_TYPE, environment_digest,
};
use crate::support::digest::sha256;
use crate::support::text::{self, shorten};

/// What is wrong with a piece of evidence.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Flaw {
    #[error("it is not a DSSE envelope: {0}")]
    NotAnEnvelope(String),
    #[error("its {0} is not base64")]
    NotBase64(&'static str),
    #[error("its payload is not JSON, so it was changed after sealing")]
    PayloadNotJson,
    #[error("its `{field}` is `{found}`, which this release does not know")]
    UnknownType { field: &'static str, found: String },
    #[error("it has no signature")]
    Unsigned,
    #[error("its statement holds no valid public key")]
    NoPublicKey,
    #[error(
        "the signature does not match, so the statement or the signature was changed after sealing"
    )]
    BadSignature,
    #[error("the signature's `keyid` is not that of the key that made it")]
    WrongKeyId,
    #[error("it was sealed by key {sealed_by}, not by the trusted key {trusted}")]
    UntrustedKey { sealed_by: String, trusted: String },
    #[error("the {0} does not have the SHA-256 that the statement gives")]
    WrongDigest(&'static str),
    #[error("the statement's subjects do not name its {0}")]
    WrongSubject(&'static str),
    #[error("its status does not agree with its test, observations and reason")]
    WrongStatus,
    #[error("it lacks a field that every {0} has")]
    Incomplete(&'static str),
    #[error("it does not attest a fix of that reproduction")]
    NotLinked,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Reproduction,
    Refusal,
    Fix,
}

#[derive(Debug)]
pub struct Verified {
    pub key: PublicKey,
    pub kind: Kind,
    pub predicate: Value,
    pub statement_sha256: String,
    /// False where what is not signed, such as white space, is no longer as it was written.
    pub is_verbatim: bool,
}

/// An envelope whose signature holds.
pub(super) struct Opened {
    pub key: PublicKey,
    pub payload: Value,
    sha256: String,
    is_verbatim: bool,
}

/// Without a trusted key this shows only that the evidence is as its own key sealed it.
pub fn verify<'a>(
    evidence: &[u8],
    trusted: impl IntoIterator<Item = &'a PublicKey>,
) -> Result<Verified, Flaw> {
    let Opened {
        key,
        payload: mut statement,
        sha256,
        is_verbatim,
    } = open(
        evidence,
        PAYLOAD_TYPE,
        "/predicate/producer/public_key",
        trusted,
    )?;
    expect_type(
        "_type",
        statement["_type"].as_str().unwrap_or_default(),
        STATEMENT_TYPE,
    )?;
    let kind = match statement["predicateType"].as_str().unwrap_or_default() {
        FIX_TYPE => check_fix(&statement)?,
        FIRST_PREDICATE_TYPE => check_run(&statement)?,
        other => expect_type("predicateType", other, PREDICATE_TYPE)
            .and_then(|()| check_run(&statement))?,
    };
    Ok(Verified {
        key,
        kind,
        statement_sha256: sha256,
        is_verbatim,
        predicate: statement["predicate"].take(),
    })
}

impl Verified {
    /// Whether this fix names that reproduction, and agrees with it.
    pub fn check_link(&self, reproduction: &Self) -> Result<(), Flaw> {
        let (fix, first) = (&self.predicate, &reproduction.predicate);
        let is_linked = (self.kind, reproduction.kind) == (Kind::Fix, Kind::Reproduction)
            && fix["reproduction"]["statement_sha256"] == reproduction.statement_sha256
            && fix["reproduction"]["commit"] == first["source"]["commit"]
            && fix["test"]["sha256"] == first["test"]["sha256"];
        if is_linked {
            Ok(())
        } else {
            Err(Flaw::NotLinked)
        }
    }
}

/// Each of our payloads names its own key, at `key_pointer`.
pub(super) fn open<'a>(
    file: &[u8],
    payload_type: &str,
    key_pointer: &str,
    trusted: impl IntoIterator<Item = &'a PublicKey>,
) -> Result<Opened, Flaw> {
    let text = text::decode(file).map_err(|error| Flaw::NotAnEnvelope(error.to_string()))?;
    let envelope: Envelope = serde_json::from_str(&text)
        .map_err(|error| Flaw::NotAnEnvelope(shorten(&error.to_string(), 200)))?;
    expect_type("payloadType", &envelope.payload_type, payload_type)?;
    let bytes = decode_base64(&envelope.payload).ok_or(Flaw::NotBase64("payload"))?;
    let payload: Value = serde_json::from_slice(&bytes).map_err(|_| Flaw::PayloadNotJson)?;

    let key = payload
        .pointer(key_pointer)
        .and_then(Value::as_str)
        .and_then(PublicKey::from_pem);
    let key = key.ok_or(Flaw::NoPublicKey)?;
    check_signature(&envelope, &bytes, &key)?;
    let trusted: Vec<String> = trusted.into_iter().map(PublicKey::id).collect();
    if !trusted.is_empty() && !trusted.contains(&key.id()) {
        return Err(Flaw::UntrustedKey {
            sealed_by: key.id(),
            trusted: trusted.join(" or "),
        });
    }
    Ok(Opened {
        key,
        payload,
        sha256: sha256(bytes),
        is_verbatim: envelope.to_text().as_bytes() == file,
    })
}

fn expect_type(field: &'static str, found: &str, expected: &str) -> Result<(), Flaw> {
    if found == expected {
        Ok(())
    } else {
        Err(Flaw::UnknownType {
            field,
            found: shorten(found, 100),
        })
    }
}

/// Others may have countersigned; only the producer's signature counts.
fn check_signature(envelope: &Envelope, payload: &[u8], key: &PublicKey) -> Result<(), Flaw> {
    let message = signed_bytes(&envelope.payload_type, payload);
    let mut flaw = Flaw::Unsigned;
    for signature in &envelope.signatures {
        flaw = match decode_base64(&signature.sig) {
            None => Flaw::NotBase64("signature"),
            Some(bytes) if !key.has_signed(&message, &bytes) => Flaw::BadSignature,
            Some(_) if signature.keyid != key.id() => Flaw::WrongKeyId,
            Some(_) => return Ok(()),
        };
    }
    Err(flaw)
}

fn check_run(statement: &Value) -> Result<Kind, Flaw> {
    let predicate = &statement["predicate"];
    let check_text = |what, name: &Value, holder: &Value| {
        if holder["text"]
            .as_str()
            .is_none_or(|text| holder["sha256"] != sha256(text))
        {
            return Err(Flaw::WrongDigest(what));
        }
        check_subject(statement, what, name, "sha256", &holder["sha256"])
    };

    check_text("redacted event", &EVENT_SUBJECT.into(), &predicate["event"])?;
    check_place(statement)?;
    let (test, reason) = (&predicate["test"], &predicate["reason"]);
    let observed = !predicate["observations"][0].is_null();
    match predicate["status"].as_str() {
        Some("reproduced") if observed && reason.is_null() => {
            check_text("test", &test["path"], test).map(|()| Kind::Reproduction)
        }
        Some("refused") if test.is_null() && !reason.is_null() => Ok(Kind::Refusal),
        _ => Err(Flaw::WrongStatus),
    }
}

fn check_fix(statement: &Value) -> Result<Kind, Flaw> {
    let predicate = &statement["predicate"];
    let (test, reproduction) = (&predicate["test"], &predicate["reproduction"]);
    check_subject(statement, "test", &test["path"], "sha256", &test["sha256"])?;
    check_subject(
        statement,
        "reproduction",
        &REPRODUCTION_SUBJECT.into(),
        "sha256",
        &reproduction["sha256"],
    )?;
    check_place(statement)?;
    if predicate["status"] == "fixed" {
        Ok(Kind::Fix)
    } else {
        Err(Flaw::WrongStatus)
    }
}

/// The commit and the environment.
fn check_place(statement: &Value) -> Result<(), Flaw> {
    let (source, environment) = (
        &statement["predicate"]["source"],
        &statement["predicate"]["environment"],
    );
    check_subject(
        statement,
        "commit",
        &SOURCE_SUBJECT.into(),
        "gitCommit",
        &source["commit"],
    )?;
    let is_whole =
        environment.is_null() || environment["sha256"] == environment_digest(environment);
    if is_whole {
        Ok(())
    } else {
        Err(Flaw::WrongDigest("environment"))
    }
}

fn check_subject(
    statement: &Value,
    what: &'static str,
    name: &Value,
    algorithm: &str,
    digest: &Value,
) -> Result<(), Flaw> {
    let mut subjects = statement["subject"].as_array().into_iter().flatten();
    let named =
        subjects.any(|subject| subject["name"] == *name && subject["digest"][algorithm] == *digest);
    if named && digest.is_string() {
        Ok(())
    } else {
        Err(Flaw::WrongSubject(what))
    }
}
