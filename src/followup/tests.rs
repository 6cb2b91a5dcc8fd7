use std::collections::BTreeMap;

use chrono::DateTime;
use proptest::prelude::*;

use super::bisect::{Mark, Search};
use super::*;
use crate::pipeline::tests::sample_finding;
use crate::support::seeded;

pub fn green_check() -> Check {
    Check {
        commit: "f".repeat(40),
        checked_at: DateTime::from_timestamp(1_750_003_660, 0).unwrap(),
        standing: Standing::Green,
        outcome: Outcome::Passes,
        test_file: TestFile {
            state: TestState::Intact,
            sha256: Some("1".repeat(64)),
        },
        changed_setup: Vec::new(),
        diff: String::new(),
        nearby: Nearby::default(),
        setting: sample_finding().setting,
    }
}

fn searched(length: usize, mark_of: impl Fn(usize) -> Mark) -> Search {
    let mut search = Search {
        length,
        marks: BTreeMap::new(),
    };
    while let Some(index) = search.next() {
        assert_eq!(
            search.marks.insert(index, mark_of(index)),
            None,
            "commit {index} was tried twice"
        );
    }
    search
}

#[test]
fn a_test_that_was_touched_is_never_green() {
    for state in [
        TestState::Missing,
        TestState::Changed,
        TestState::Skipped,
        TestState::ExpectsError,
    ] {
        assert_ne!(Standing::of(&Outcome::Passes, state, true), Standing::Green);
    }
    assert_eq!(
        Standing::of(&Outcome::Passes, TestState::Missing, false),
        Standing::Green
    );
}

#[test]
fn a_long_history_takes_few_trials() {
    let search = searched(
        10_000,
        |index| if index <= 700 { Mark::Red } else { Mark::Good },
    );

    assert_eq!(
        (search.bounds(), search.marks.len()),
        (Some((700, 701)), 20)
    );
    assert_eq!(searched(10, |_| Mark::Good).bounds(), None);
}

proptest! {
    #![proptest_config(seeded::config(300))]

    #[test]
    fn the_search_ends_at_the_oldest_red_commit_that_can_run(
        can_run in prop::collection::vec(prop::bool::weighted(0.7), 1..40),
        oldest_red in 0..40usize,
    ) {
        let mark_of = |index: usize| match index == 0 || can_run[index] {
            true if index <= oldest_red => Mark::Red,
            true => Mark::Good,
            false => Mark::Skipped,
        };
        let all = || 0..can_run.len();

        let expected = (
            all().rfind(|index| mark_of(*index) == Mark::Red).unwrap(),
            all().find(|index| mark_of(*index) == Mark::Good).unwrap_or(can_run.len()),
        );
        prop_assert_eq!(searched(can_run.len(), mark_of).bounds(), Some(expected));
    }
}
