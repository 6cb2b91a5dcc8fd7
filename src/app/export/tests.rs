use chrono::DateTime;
use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::evidence::{Fix, Sealed};
use crate::followup::tests::green_check;
use crate::model::check::Standing;
use crate::model::sighting::Origin;
use crate::pipeline::tests::{outputs, sample_crash, sample_finding};
use crate::support::seeded;

const RUN: Uuid = Uuid::from_u128(1);
const START: i64 = 1_750_000_000;

fn signer() -> Signer {
    Signer::from_seed(&[7; 32])
}

/// A crash with this text in it, and a check for each result. Entries are a minute apart.
fn gathered(text: &str, results: &[Standing]) -> Gathered {
    let (mut crash, mut finding) = (sample_crash(), sample_finding());
    crash.issue.short_id = Some(text.into());
    finding
        .site
        .iter_mut()
        .for_each(|site| (site.type_name, site.message) = (text.into(), text.into()));
    let first = outputs(crash, &finding).unwrap().evidence;
    let sealed = &Sealed::read(first.as_bytes(), &[]).unwrap();
    let mut events = vec![
        Event::CrashReceived {
            run: RUN,
            origin: Origin::Webhook,
        },
        Event::CrashReproduced {
            run: RUN,
            verdict: 1,
            evidence_sha256: sha256(&first),
        },
    ];
    let mut artifacts = Files::from([(
        format!("{EVIDENCE}{RUN}/1/evidence.json"),
        first.into_bytes(),
    )]);
    for (number, &result) in (1..).zip(results) {
        let check = &crate::model::check::Check {
            standing: result,
            commit: number.to_string().repeat(40),
            ..green_check()
        };
        let fix = Fix {
            sealed,
            check,
            pull_request_url: None,
            merged_at: None,
            narrative: Some(text),
        };
        let fix = evidence::seal_fix(&fix, &signer());
        let (commit, attestation_sha256) = (check.commit.clone(), fix.as_ref().map(sha256));
        events.push(Event::CommitChecked {
            run: RUN,
            verdict: 1,
            commit,
            result,
            attestation_sha256,
        });
        artifacts.extend(fix.map(|fix| {
            (
                format!("{EVIDENCE}{RUN}/1/fix-{number}.json"),
                fix.into_bytes(),
            )
        }));
    }
    let time = |minutes: i64| DateTime::from_timestamp(START + 60 * minutes, 0).unwrap();
    let mut lines = Vec::<String>::new();
    for (sequence, event) in (1..).zip(events) {
        let previous = lines.last().map_or("0".repeat(64), sha256);
        let line = json!({"trail": RUN, "sequence": sequence, "at": time(sequence), "previous": previous, "event": event});
        lines.push(line.to_string());
    }
    let (day, entries) = (
        time(0).date_naive(),
        audit::check(RUN, &lines, &[]).unwrap(),
    );
    let manifest = Manifest {
        installation: RUN,
        from: day,
        to: day,
        exported_at: time(60),
        files: BTreeMap::new(),
    };
    Gathered {
        name: text.into(),
        manifest,
        lines,
        entries,
        runs: Vec::new(),
        users: Vec::new(),
        artifacts,
    }
}

fn packed(gathered: Gathered) -> Files {
    archive::read(&pack(gathered, &signer(), Vec::new()).unwrap().zip).unwrap()
}

fn index_of(files: &Files) -> Vec<BTreeMap<String, String>> {
    csv::Reader::from_reader(&files["index.csv"][..])
        .deserialize()
        .map(Result::unwrap)
        .collect()
}

#[test]
fn time_to_fix_counts_to_the_green_that_lasted() {
    use Standing::{Green, SameCrash};
    for (results, expected) in [
        (&[Green, SameCrash, Green, Green][..], "240"),
        (&[Green, SameCrash], ""),
    ] {
        let row = index_of(&packed(gathered("MILL-1", results))).remove(0);
        assert_eq!(
            [&row["seconds_to_reproduce"], &row["seconds_to_fix"]],
            ["60", expected]
        );
    }
    assert_eq!(
        [vec![], vec![9, 1, 2], vec![4, 2]].map(report::median),
        [None, Some(2), Some(3)]
    );
}

#[test]
fn a_changed_added_or_removed_file_is_named() {
    let whole = packed(gathered("MILL-1", &[Standing::Green]));
    let complaint = |files: &Files| {
        format!(
            "{:#}",
            verify(&archive::write(files).unwrap(), &[]).unwrap_err()
        )
    };

    for path in whole.keys() {
        let mut files = whole.clone();
        files.get_mut(path).unwrap()[60] ^= 1;
        assert!(
            complaint(&files).starts_with(&format!("`{path}`")),
            "{path}"
        );
        files.remove(path);
        assert_eq!(complaint(&files), format!("`{path}` is missing"));
    }
    let mut files = whole.clone();
    files.insert("index.csw".into(), Vec::new());
    assert!(complaint(&files).contains("was added"));
    let mut twice = archive::write(&files).unwrap();
    while let Some(place) = twice.windows(9).position(|window| window == b"index.csw") {
        twice[place + 8] = b'v';
    }
    assert!(archive::read(&twice).is_err());
    let stranger = [Signer::from_seed(&[8; 32]).public_key()];
    assert!(
        format!("{:#}", verify::check(&whole, &stranger).unwrap_err())
            .contains("not by the trusted key")
    );
}

#[test]
fn evidence_that_the_trail_names_cannot_be_left_out() {
    let mut gathered = gathered("MILL-1", &[Standing::Green]);
    gathered.artifacts.pop_last();

    let error = pack(gathered, &signer(), Vec::new()).err().unwrap();

    assert!(
        error.to_string().contains("evidence that the trail names"),
        "{error}"
    );
}

#[test]
fn only_the_periods_runs_are_due() {
    let Gathered {
        entries,
        mut manifest,
        ..
    } = gathered("MILL-1", &[Standing::Green]);
    assert_eq!(due(&entries, &manifest).len(), 2);

    manifest.from = manifest.from.succ_opt().unwrap();
    manifest.to = manifest.from;
    assert_eq!(due(&entries, &manifest).len(), 0);
}

/// Written by the first release, across a change of keys. Never write it anew.
#[test]
fn version_1_of_the_export_and_of_all_in_it_still_verifies() {
    use evidence::Kind::{Fix, Refusal, Reproduction};
    let zip = include_bytes!("fixtures/export_v1.zip");

    let contents = verify(zip, &[]).unwrap();

    assert!(
        [Reproduction, Refusal, Fix]
            .iter()
            .all(|kind| contents.kinds.contains(kind))
    );
    for line in str::from_utf8(&archive::read(zip).unwrap()[TRAIL])
        .unwrap()
        .lines()
    {
        assert_ne!(
            serde_json::from_str::<Entry>(line).unwrap().event,
            Event::Unknown,
            "{line}"
        );
    }
}

proptest! {
    #![proptest_config(seeded::config(20))]

    #[test]
    fn event_text_stays_text_in_a_spreadsheet_and_a_browser(
        text in seeded::text_from(&["=", "+", "-", "@", ";", ",", "\"", "\n", "\r", "\t", " ", "<script>", "SUM(A1)"]),
    ) {
        let files = packed(gathered(&text, &[Standing::Green]));

        let rows = index_of(&files);
        prop_assert_eq!(rows.len(), 1);
        for piece in rows[0].values().flat_map(|cell| cell.split([';', ',', '\n', '\r', '\t'])) {
            prop_assert!(!piece.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']), "{}", piece);
        }
        prop_assert!(!String::from_utf8_lossy(&files["report.html"]).contains("<script"));
    }
}

proptest! {
    #![proptest_config(seeded::config(300))]

    #[test]
    fn a_damaged_zip_is_an_error_or_the_same_files(place: prop::sample::Index, byte: u8) {
        let files = Files::from([("a".to_owned(), b"some content".repeat(9))]);
        let mut zip = archive::write(&files).unwrap();
        let place = place.index(zip.len());
        zip[place] = byte;
        prop_assert!(archive::read(&zip).ok().is_none_or(|read| read.values().all(|it| *it == files["a"])));
    }
}
