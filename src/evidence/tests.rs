use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use proptest::prelude::*;
use serde_json::{Value, json};

use super::envelope::signed_bytes;
use super::verify::Flaw;
use super::*;
use crate::followup::tests::green_check;
use crate::model::check::{Check, Standing};
use crate::pipeline::tests::{outputs, sample_crash, sample_finding};
use crate::support::digest::sha256;
use crate::support::seeded;

/// Sealed by the first release. Never write it anew.
const VERSION_1: &str = include_str!("fixtures/reproduction_v1.json");

fn signer() -> Signer {
    Signer::from_seed(&[7; 32])
}

fn sealed() -> String {
    outputs(sample_crash(), &sample_finding()).unwrap().evidence
}

fn statement_in(evidence: &str) -> Value {
    let envelope: Envelope = serde_json::from_str(evidence).unwrap();
    serde_json::from_slice(&BASE64_STANDARD.decode(envelope.payload).unwrap()).unwrap()
}

fn signed(statement: &Value, signer: &Signer) -> Value {
    json!(Envelope::sign(
        statement::PAYLOAD_TYPE,
        statement.to_string().as_bytes(),
        signer
    ))
}

fn flaw(envelope: &Value) -> Flaw {
    verify(
        envelope.to_string().as_bytes(),
        Some(&signer().public_key()),
    )
    .unwrap_err()
}

#[test]
fn the_envelope_agrees_with_the_standards_example() {
    let signer = Signer::from_seed(&std::array::from_fn(|index| index as u8));
    let (kind, payload) = ("http://example.com/HelloWorld", b"hello world");

    assert_eq!(
        signed_bytes(kind, payload),
        b"DSSEv1 29 http://example.com/HelloWorld 11 hello world"
    );
    assert_eq!(
        Envelope::sign(kind, payload, &signer).signatures[0].sig,
        "FDBuhhGZHrQaLnHA+xYDozNBKtORTT3EFhGJXczChh8PCqB471sDESzy2zguMGQOk8D+Ij2hb/eoUkqxc/qgCg=="
    );
}

#[test]
fn the_evidence_holds_what_a_replay_needs_and_nothing_personal() {
    let predicate = verify(sealed().as_bytes(), Some(&signer().public_key()))
        .unwrap()
        .predicate;

    let event = Sealed::read(sealed().as_bytes(), &[]).unwrap().crash;
    assert_eq!(event.exceptions[0].frames[0].locals["width"], "<int>");
    assert!(!predicate.to_string().contains("jo.berg"));
    assert_eq!(
        predicate["test"]["sha256"],
        sha256(sample_finding().result.unwrap().test_source)
    );
    assert_eq!(
        predicate["environment"]["packages"],
        json!({"pytest": "8.3.0"})
    );
    assert_eq!(
        predicate["sentry"]["trace_id"],
        "0af7651916cd43dd8448eb211c80319c"
    );
    assert_eq!(
        predicate["evidence_path_seal"]["llm_in_evidence_path"],
        false
    );
}

#[test]
fn only_the_key_and_the_very_event_give_the_sealed_link() {
    let link = |seed, crash| {
        json!(DigestKey::new([seed; 32].into()).link_to(&crate::privacy::redact(crash)))
    };
    let sealed = statement_in(&sealed())["predicate"]["event"]["original"].take();
    let (mut relinked, mut other) = (sample_crash(), sample_crash());
    relinked.issue = Default::default();
    other.exceptions[0].frames[0].locals["width"] = "1".into();

    assert_eq!(link(9, relinked), sealed);
    assert_ne!(link(9, other), sealed);
    assert_ne!(
        link(8, sample_crash())["hmac_sha256"],
        sealed["hmac_sha256"]
    );
}

pub fn assert_kept(old: &Value, new: &Value) {
    for (name, value) in old.as_object().into_iter().flatten() {
        assert_kept(
            value,
            new.get(name).unwrap_or_else(|| panic!("`{name}` is gone")),
        );
    }
}

#[test]
fn version_1_still_opens_and_has_lost_no_field() {
    let predicate = verify(VERSION_1.as_bytes(), Some(&signer().public_key()))
        .unwrap()
        .predicate;

    let event = crate::privacy::Redacted::from_stored(
        predicate["event"]["text"].as_str().unwrap().as_bytes(),
    )
    .unwrap();
    assert_eq!(event.exceptions[0].frames[0].locals["width"], "0");
    assert_kept(&statement_in(VERSION_1), &statement_in(&sealed()));
}

#[test]
fn a_signed_statement_that_contradicts_itself_is_flawed() {
    let unknown = Flaw::UnknownType {
        field: "predicateType",
        found: "other".into(),
    };
    for (pointer, expected) in [
        ("/predicate/test/text", Flaw::WrongDigest("test")),
        ("/predicate/event/text", Flaw::WrongDigest("redacted event")),
        (
            "/predicate/environment/packages/pytest",
            Flaw::WrongDigest("environment"),
        ),
        ("/subject/0/digest/sha256", Flaw::WrongSubject("test")),
        ("/predicate/source/commit", Flaw::WrongSubject("commit")),
        ("/predicate/status", Flaw::WrongStatus),
        ("/predicate/observations", Flaw::WrongStatus),
        ("/predicateType", unknown),
    ] {
        let mut statement = statement_in(VERSION_1);
        *statement.pointer_mut(pointer).unwrap() = "other".into();
        assert_eq!(flaw(&signed(&statement, &signer())), expected);
    }
}

#[test]
fn a_forgers_own_key_passes_only_where_none_is_trusted() {
    let forger = Signer::from_seed(&[8; 32]);
    let mut statement = statement_in(VERSION_1);
    assert_eq!(flaw(&signed(&statement, &forger)), Flaw::BadSignature);

    statement["predicate"]["producer"]["public_key"] = forger.public_key().to_pem().into();
    let forged = signed(&statement, &forger);
    assert!(matches!(flaw(&forged), Flaw::UntrustedKey { .. }));
    assert_eq!(
        verify(forged.to_string().as_bytes(), None).unwrap().key,
        forger.public_key()
    );
}

#[test]
fn url_safe_base64_and_a_countersignature_are_taken_but_no_signature_is_not() {
    let mut envelope: Value = serde_json::from_str(VERSION_1).unwrap();
    let payload = BASE64_STANDARD
        .decode(envelope["payload"].as_str().unwrap())
        .unwrap();
    envelope["payload"] = BASE64_URL_SAFE_NO_PAD.encode(payload).into();
    envelope["signatures"]
        .as_array_mut()
        .unwrap()
        .insert(0, json!({"sig": "AAAA"}));
    assert!(verify(envelope.to_string().as_bytes(), None).is_ok());

    envelope["signatures"] = json!([]);
    assert_eq!(flaw(&envelope), Flaw::Unsigned);
}

#[test]
fn changed_white_space_is_told_though_it_is_not_signed() {
    let is_verbatim = |text: &str| verify(text.as_bytes(), None).unwrap().is_verbatim;
    assert!(is_verbatim(&sealed()) && !is_verbatim(&sealed().replacen(' ', "\t", 1)));
}

fn fix_of(evidence: &str, check: &Check) -> Option<String> {
    let sealed = Sealed::read(evidence.as_bytes(), &[]).unwrap();
    seal_fix(
        &Fix {
            sealed: &sealed,
            check,
            pull_request_url: None,
            merged_at: None,
            narrative: None,
        },
        &signer(),
    )
}

#[test]
fn only_green_is_attested_and_only_for_its_own_reproduction() {
    let open = |text: &str| verify(text.as_bytes(), None).unwrap();
    let fix = open(&fix_of(VERSION_1, &green_check()).unwrap());

    assert_eq!(fix.predicate["reproduction"]["sha256"], sha256(VERSION_1));
    assert_eq!(
        (
            fix.check_link(&open(VERSION_1)),
            fix.check_link(&open(&sealed()))
        ),
        (Ok(()), Err(Flaw::NotLinked))
    );
    assert_eq!(
        fix_of(
            VERSION_1,
            &Check {
                standing: Standing::TestChanged,
                ..green_check()
            }
        ),
        None
    );
}

#[test]
fn change_control_is_named_only_once_a_fix_is_verified() {
    let ids = |evidence: &str| {
        let controls = statement_in(evidence)["predicate"]["controls"].take();
        Vec::from_iter(
            controls
                .as_array()
                .unwrap()
                .iter()
                .map(|it| it["id"].as_str().unwrap()),
        )
        .join(" ")
    };
    let fix = fix_of(&sealed(), &green_check()).unwrap();

    assert_eq!(ids(&sealed()), "SOC2-CC7.3 SOC2-CC7.4 PCI-DSS-4.0-12.10.5");
    assert_eq!(
        ids(&fix),
        "SOC2-CC7.3 SOC2-CC7.4 PCI-DSS-4.0-12.10.5 SOC2-CC8.1"
    );
    let narrative = statement_in(&fix)["predicate"]["narrative"].to_string();
    assert!(
        narrative.contains("ZeroDivisionError in saw.py, line 3") && !narrative.contains("null"),
        "{narrative}"
    );
}

proptest! {
    #![proptest_config(seeded::config(150))]

    #[test]
    fn any_changed_byte_of_substance_is_a_flaw(
        // The fields around the payload are short, so they get as many tries as all of it.
        position in prop_oneof![0..70usize, 0..VERSION_1.len(), VERSION_1.len() - 230..VERSION_1.len()],
        byte in prop::sample::select(&b"0123456789abcdefXYZ+=\"\xff"[..]),
    ) {
        let mut changed = VERSION_1.as_bytes().to_vec();
        prop_assume!(changed[position] != byte);
        changed[position] = byte;
        prop_assert!(verify(&changed, None).is_err());
    }
}
