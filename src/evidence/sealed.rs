//! A reproduction, read back from its evidence so that its test can be run again.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde_json::Value;

use super::verify::{Flaw, Kind, Verified};
use super::{PublicKey, verify};
use crate::model::finding::{HealthyTwin, SealedPlan, Site};
use crate::model::fingerprint::Fingerprint;
use crate::privacy::Redacted;
use crate::support::digest::sha256;

#[derive(Debug, Clone)]
pub struct Sealed {
    /// Of `evidence.json` itself.
    pub sha256: String,
    pub statement_sha256: String,
    /// The neutral crash; in the first format, the whole redacted event.
    pub crash: Redacted,
    pub holds_event: bool,
    /// The first format has none.
    pub fingerprint: Option<Fingerprint>,
    pub commit: String,
    pub test: SealedTest,
    /// What the test raised on that commit.
    pub site: Site,
    pub environment: SealedEnvironment,
    /// The release of crashcase that sealed it.
    pub version: String,
    pub predicate: Value,
}

#[derive(Debug, Clone, Deserialize)]
pub struct SealedTest {
    pub path: String,
    pub text: String,
    pub sha256: String,
    #[serde(default)]
    pub command: String,
    /// SHA-256 by path. Older evidence has none.
    #[serde(default)]
    pub borrowed: BTreeMap<String, String>,
    pub plan: Option<SealedPlan>,
    pub twin: Option<HealthyTwin>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct SealedEnvironment {
    pub image: String,
    pub runtime: String,
    pub packages: BTreeMap<String, String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error(transparent)]
    Flawed(#[from] Flaw),
    #[error("it is the evidence of a refusal, and holds no test")]
    Refusal,
    #[error("it attests a fix, and the test is in the evidence of the reproduction")]
    Fix,
}

impl Sealed {
    pub fn read(evidence: &[u8], trusted: &[PublicKey]) -> Result<Self, Unusable> {
        let verified = verify(evidence, trusted)?;
        match verified.kind {
            Kind::Fix => Err(Unusable::Fix),
            Kind::Refusal => Err(Unusable::Refusal),
            Kind::Reproduction => {
                Ok(Self::of(evidence, verified).ok_or(Flaw::Incomplete("reproduction"))?)
            }
        }
    }

    /// The files that the test leans on, and those that it and its twin are known to run. Empty without a twin.
    pub fn reached_files(&self) -> BTreeSet<String> {
        let Some(twin) = &self.test.twin else {
            return BTreeSet::new();
        };
        let ran = twin.functions.iter().map(|(file, _)| file);
        ran.chain(&self.site.file)
            .chain(self.test.borrowed.keys())
            .cloned()
            .collect()
    }

    fn of(
        evidence: &[u8],
        Verified {
            predicate,
            statement_sha256,
            ..
        }: Verified,
    ) -> Option<Self> {
        Some(Self {
            sha256: sha256(evidence),
            statement_sha256,
            crash: Redacted::from_stored(predicate["event"]["text"].as_str()?.as_bytes()).ok()?,
            holds_event: predicate["event"].get("original").is_none(),
            fingerprint: Deserialize::deserialize(&predicate["fingerprint"]).ok()?,
            commit: predicate["source"]["commit"].as_str()?.to_owned(),
            test: Deserialize::deserialize(&predicate["test"]).ok()?,
            site: Deserialize::deserialize(&predicate["observations"][0]["exception"]).ok()?,
            environment: Deserialize::deserialize(&predicate["environment"]).ok()?,
            version: predicate["producer"]["version"].as_str()?.to_owned(),
            predicate,
        })
    }
}
