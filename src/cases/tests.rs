use chrono::{DateTime, TimeDelta, Utc};
use proptest::prelude::*;

use super::Happening::*;
use super::News::*;
use super::{Case, Happening, State, Step, Urgency};
use crate::support::seeded;

const NOW: DateTime<Utc> = DateTime::UNIX_EPOCH;
const REFUSED_ALIKE: Happening = NoTest {
    for_the_same_reason: true,
};
const REFUSED_OTHERWISE: Happening = NoTest {
    for_the_same_reason: false,
};
const ALL: [Happening; 17] = [
    News(BetterEvent),
    News(NewRelease),
    News(NewCrash),
    News(NewSetup),
    News(NewVersion),
    BackoffEnded,
    Reproduced,
    REFUSED_ALIKE,
    REFUSED_OTHERWISE,
    SeenLive,
    CodeChanged,
    TestFailed,
    TestPassed,
    CrashedWithFix,
    PublishAsked,
    RetryAsked,
    Dismissed,
];

fn after(happenings: &[Happening]) -> Case {
    let step = |case: Case, happening: &Happening| case.after(*happening, NOW).0;
    happenings.iter().fold(Case::default(), step)
}

#[test]
fn a_bug_goes_from_a_refusal_to_its_fix_and_back() {
    let story = [
        (REFUSED_OTHERWISE, State::Refused),
        (News(NewSetup), State::Waiting),
        (Reproduced, State::Open),
        (TestFailed, State::Open),
        (TestPassed, State::Fixed),
        (CrashedWithFix, State::CameBack),
        // It passed while production crashed, so it says nothing about this crash.
        (TestPassed, State::CameBack),
        (Reproduced, State::CameBack),
        (TestPassed, State::Fixed),
    ];
    let mut case = Case::default();
    for (happening, state) in story {
        case = case.after(happening, NOW).0;
        assert_eq!(case.state, state, "{happening:?}");
    }
}

#[test]
fn backoff_begins_with_the_second_retry_that_changes_nothing() {
    let retry = [News(NewRelease), REFUSED_ALIKE];
    let once = [&[REFUSED_OTHERWISE], &retry[..]].concat();
    let twice = after(&[&once[..], &retry].concat());
    let later = vec![Step::Search(Urgency::AfterNewCrashes)];

    assert_eq!(after(&once).after(News(NewRelease), NOW).1, later);
    let (put_off, steps) = twice.after(News(NewRelease), NOW);
    assert_eq!((put_off.state, steps), (State::Refused, vec![]));
    assert_eq!(put_off.after(BackoffEnded, NOW).1, []);
    assert_eq!(
        put_off.after(BackoffEnded, NOW + TimeDelta::hours(1)).1,
        later
    );
    assert_eq!(twice.after(BackoffEnded, NOW + TimeDelta::hours(1)).1, []);
    assert_eq!(twice.after(News(BetterEvent), NOW).0.state, State::Waiting);
}

#[test]
fn a_better_event_during_a_search_is_tried_after_its_refusal() {
    assert_eq!(
        after(&[News(BetterEvent), REFUSED_OTHERWISE]).state,
        State::Waiting
    );
}

#[test]
fn forged_news_cannot_keep_a_worker_searching() {
    let (mut case, mut searches) = (after(&[REFUSED_OTHERWISE]), 1);
    for _ in 0..100 {
        case = case.after(News(BetterEvent), NOW).0;
        if case.state == State::Waiting {
            searches += 1;
            case = case.after(REFUSED_OTHERWISE, NOW).0;
        }
    }
    assert_eq!(searches, 8);
}

proptest! {
    #![proptest_config(seeded::config(500))]

    #[test]
    fn no_walk_breaks_a_promise(
        is_held: bool,
        walk in prop::collection::vec((prop::sample::select(&ALL[..]), 0..600_i64), 0..60),
    ) {
        let (mut case, mut now) = (Case { is_held, ..Case::default() }, NOW);
        for (happening, minutes) in walk {
            now += TimeDelta::minutes(minutes);
            let (next, steps) = case.after(happening, now);
            let entered = |state| case.state != state && next.state == state;
            let searches = steps.iter().any(|step| matches!(step, Step::Search(_)));

            prop_assert_eq!(entered(State::Fixed), steps.contains(&Step::TellFixed));
            prop_assert!(!entered(State::Fixed) || happening == TestPassed && case.is_red);
            let came_back = entered(State::CameBack) && case.state != State::Dismissed;
            prop_assert_eq!(came_back, steps.contains(&Step::TellCameBack));
            prop_assert!(!came_back || case.state == State::Fixed);
            prop_assert!(!entered(State::Waiting) || searches, "it would wait for ever");
            prop_assert!(!searches || next.state != State::Open);
            prop_assert!(!steps.contains(&Step::Publish) || next.has_test && !next.is_held);
            prop_assert!(!next.wants_search || next.needs_test());
            if next.state != State::Dismissed {
                prop_assert_eq!(next.has_test, !matches!(next.state, State::Waiting | State::Refused));
            }
            if case.state == State::Dismissed && happening != RetryAsked {
                prop_assert_eq!((next.state, steps.len()), (State::Dismissed, 0));
            }
            case = next;
        }
    }
}
