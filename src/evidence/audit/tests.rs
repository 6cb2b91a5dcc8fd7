use proptest::prelude::*;
use serde_json::json;

use super::chain::Break;
use super::*;
use crate::evidence::Checkpoint;
use crate::support::digest::sha256;
use crate::support::seeded;

const TRAIL: Uuid = Uuid::from_u128(7);
const LENGTH: usize = 5;

fn trail_of(kind: &str) -> (Vec<String>, [Checkpoint; 1]) {
    let (mut lines, mut previous) = (Vec::new(), "0".repeat(64));
    for sequence in 1..=LENGTH {
        let event = json!({"kind": kind, "user": TRAIL});
        let at = "2026-01-01T00:00:00.000Z";
        let line = json!({"trail": TRAIL, "sequence": sequence, "at": at, "previous": previous, "event": event});
        previous = sha256(line.to_string());
        lines.push(line.to_string());
    }
    (
        lines,
        [Checkpoint {
            trail: TRAIL,
            length: LENGTH as i64,
            sha256: previous,
        }],
    )
}

#[test]
fn each_kind_of_tampering_is_named() {
    let (whole, checkpoints) = trail_of("signed_in");
    let after = |change: fn(&mut Vec<String>)| {
        let mut lines = whole.clone();
        change(&mut lines);
        check(TRAIL, &lines, &checkpoints).unwrap_err()
    };

    assert_eq!(
        check(TRAIL, &whole, &checkpoints).unwrap()[4].event,
        Event::SignedIn { user: TRAIL }
    );
    assert_eq!(
        after(|lines| lines[1] = lines[1].replace("2026", "2025")),
        Break::Changed(2)
    );
    assert_eq!(after(|lines| drop(lines.remove(0))), Break::Removed(1));
    assert_eq!(
        after(|lines| lines.swap(1, 3)),
        Break::Reordered {
            expected: 2,
            found: 4
        }
    );
    assert_eq!(
        after(|lines| lines.truncate(3)),
        Break::CutOff {
            length: 3,
            counted: 5
        }
    );
    assert_eq!(
        after(|lines| *lines = trail_of("token_issued").0),
        Break::Rewritten(5)
    );
}

#[test]
fn a_later_releases_kind_of_entry_is_no_break() {
    let (lines, checkpoints) = trail_of("not_yet_invented");
    assert_eq!(
        check(TRAIL, &lines, &checkpoints).unwrap()[0].event,
        Event::Unknown
    );
}

proptest! {
    #![proptest_config(seeded::config(300))]

    #[test]
    fn any_changed_character_is_a_break(line in 0..LENGTH, place: prop::sample::Index, character in "[ -~]") {
        let (mut lines, checkpoints) = trail_of("signed_in");
        let place = place.index(lines[line].len());
        prop_assume!(lines[line][place..=place] != character);
        lines[line].replace_range(place..=place, &character);
        prop_assert!(check(TRAIL, &lines, &checkpoints).is_err());
    }
}
