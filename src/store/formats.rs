//! What the first release put into the database as JSON or as bytes must open for ever. Never write `fixtures/` anew.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Vault;
use crate::evidence::tests::assert_kept;
use crate::model::check::Check;
use crate::model::installation::Config;
use crate::pipeline::Proposal;
use crate::pipeline::tests::{outputs, sample_crash, sample_finding};

fn assert_opens<T: Serialize + DeserializeOwned>(stored: &str) {
    assert_kept(
        &stored.parse().unwrap(),
        &json!(serde_json::from_str::<T>(stored).unwrap()),
    );
}

#[test]
fn settings_proposals_and_checks_still_open() {
    assert_opens::<Config>(include_str!("fixtures/config_v1.json"));
    assert_opens::<Proposal>(include_str!("fixtures/proposal_v1.json"));
    assert_opens::<Check>(include_str!("fixtures/check_v1.json"));
}

#[test]
fn the_verdict_has_lost_no_field() {
    let verdict = outputs(sample_crash(), &sample_finding()).unwrap().verdict;
    assert_kept(
        &include_str!("fixtures/verdict_v1.json").parse().unwrap(),
        &json!(verdict),
    );
}

#[test]
fn a_secret_still_decrypts() {
    let row: Value = include_str!("fixtures/secret_v1.json").parse().unwrap();
    let [installation, purpose, encrypted] =
        ["installation", "purpose", "encrypted"].map(|it| row[it].as_str().unwrap());

    let plain = Vault::new(&[1; 32], None).decrypt(
        installation.parse().unwrap(),
        purpose,
        &hex::decode(encrypted).unwrap(),
    );

    assert_eq!(**plain.unwrap(), *b"sample");
}
