use std::io::Write;

use crypto_box::PublicKey;
use crypto_box::aead::OsRng;
use flate2::write::ZlibEncoder;
use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::support::seeded;

fn sealed(content: &[u8], key: &str) -> String {
    let mut packer = ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(content).unwrap();
    let key = PublicKey::from_slice(&hex::decode(&key[5..]).unwrap()).unwrap();
    let bytes = key.seal(&mut OsRng, &packer.finish().unwrap()).unwrap();
    let marks = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    marks
        .map(|digit| char::from(MARKS[usize::from(digit)]))
        .collect()
}

fn crash(text: &str, settings: &Settings) -> Crash {
    let frames =
        [json!({"function": "lend", "lineno": 3, "vars": {"book": "<Book>", "days": "2"}})];
    let exception = json!({"type": "KeyError", "stacktrace": {"frames": frames}});
    let event =
        json!({"exception": {"values": [exception]}, "contexts": {"crashcase_0": {"p0": text}}});
    crate::crash::read(event.to_string().as_bytes())
        .unwrap()
        .opened(settings)
}

fn recording(version: u32, line: u32) -> Vec<u8> {
    let frames =
        [json!({"function": "lend", "line": line, "locals": {"book": "desk.Book(pages=0)"}})];
    json!({"version": version, "type": "KeyError", "frames": frames})
        .to_string()
        .into()
}

fn deployment() -> (tempfile::TempDir, Settings, RecorderKeys) {
    let folder = tempfile::tempdir().unwrap();
    let settings = Settings::with_data_dir(folder.path());
    let keys = RecorderKeys::load(&settings).unwrap();
    (folder, settings, keys)
}

#[test]
fn a_recording_under_any_number_adds_to_the_frame_s_locals() {
    let (_folder, settings, keys) = deployment();
    assert_ne!(keys.public(1), keys.public(2));
    for number in [1, 2] {
        let whole = crash(&sealed(&recording(1, 3), &keys.public(number)), &settings)
            .with_recorded_locals();
        assert_eq!(
            json!(whole.exceptions[0].frames[0].locals),
            json!({"book": "desk.Book(pages=0)", "days": "2"})
        );
    }
}

#[test]
fn a_text_that_only_the_recorder_filtered_stays_as_the_event_has_it() {
    let (_folder, settings, keys) = deployment();
    let locals = json!({"book": "{'key': '[Filtered]'}", "days": "'[Filtered]'"});
    let frames = [json!({"function": "lend", "line": 3, "locals": locals})];
    let recording = json!({"version": 1, "type": "KeyError", "frames": frames}).to_string();

    let whole =
        crash(&sealed(recording.as_bytes(), &keys.public(1)), &settings).with_recorded_locals();

    assert_eq!(
        json!(whole.exceptions[0].frames[0].locals),
        json!({"book": "{'key': '[Filtered]'}", "days": "2"})
    );
}

#[test]
fn a_retired_key_outlives_its_master_key() {
    let ((_old_folder, old, keys), (_new_folder, new, _)) = (deployment(), deployment());
    let text = sealed(&recording(1, 3), &keys.public(1));
    assert!(crash(&text, &new).recording().is_none());

    RecorderKeys::retire(&new, &old.master_key().unwrap()).unwrap();
    assert!(crash(&text, &new).recording().is_some());
}

#[test]
fn one_that_cannot_be_used_says_why() {
    let (_folder, settings, keys) = deployment();
    let seal = |content: &[u8]| sealed(content, &keys.public(1));
    let endless = format!("{{\"body\": \"{}\"}}", "a".repeat(2 << 20));
    for (text, reason) in [
        (seal(&recording(1, 3))[..120].to_owned(), "cut short"),
        ("[Filtered]".to_owned(), "changed"),
        (seal(&recording(1, 4)), "another crash"),
        (seal(&recording(2, 3)), "newer recorder"),
        (seal(endless.as_bytes()), "larger than"),
    ] {
        let found = crash(&text, &settings).attachment;
        assert!(
            matches!(found, Attachment::Unusable(said) if said.contains(reason)),
            "{found:?}"
        );
    }
}

proptest! {
    #![proptest_config(seeded::config(20))]

    #[test]
    fn no_other_text_opens(text in seeded::text_from(&["!#", "~", "^^", "é", "a", "$%&()*+,"])) {
        prop_assert!(open(&text, &deployment().2).is_err());
    }
}
