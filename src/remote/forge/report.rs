//! The words of a pull request's one comment, and of its commit status.
//!
//! Every piece has a limit of its own, and together they stay under GitHub's 65,536 characters.

use chrono::{DateTime, Utc};
use uuid::Uuid;

use crate::evidence::Sealed;
use crate::followup::short;
use crate::model::check::{Check, Nearby, Outcome, Standing, TestState};
use crate::model::publication::{Followed, StoredCheck};
use crate::support::digest::sha256;
use crate::support::markdown::{block, code};

const MOST_ROWS: usize = 30;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum State {
    Success,
    Pending,
    Failure,
    Error,
}

pub struct Status {
    pub state: State,
    /// Our own words, within GitHub's 140 characters.
    pub description: String,
}

pub fn status(check: &Check) -> Status {
    let (state, description) = match (check.standing, &check.outcome) {
        _ if check.test_file.state == TestState::ExpectsError => (
            State::Success,
            "The crash is gone. The test was changed to expect the new error",
        ),
        (Standing::Green, _) => (State::Success, "The sealed test passes"),
        (Standing::RaisesOnPurpose, _) => (
            State::Pending,
            "The crash is gone. The test must now expect the new error",
        ),
        (Standing::SameCrash, _) => (State::Failure, "Still the same crash"),
        (Standing::Hollow, _) => (State::Failure, "The crash is out of sight, but not fixed"),
        (Standing::Broken, Outcome::CannotRun { .. }) => {
            (State::Error, "The sealed test cannot run")
        }
        (Standing::Broken, _) => (State::Failure, "The sealed test fails in another way"),
        (Standing::TestChanged, _) => (State::Failure, "The sealed test was changed"),
        (Standing::TestSkipped, _) => (State::Failure, "The sealed test was skipped"),
        (Standing::TestDeleted, _) => (State::Failure, "The sealed test was deleted"),
    };
    let mut status = Status {
        state,
        description: description.to_owned(),
    };
    if !check.changed_setup.is_empty() {
        status.description += ". Its set-up was changed";
    }
    if let broken @ 1.. = check.nearby.regressions.len() {
        status.state = State::Failure;
        status.description += &format!(". Tests near the change that broke: {broken}");
    }
    status
}

pub fn marker(run: Uuid) -> String {
    format!("<!-- crashcase {} -->", &sha256(run)[..32])
}

/// Absent while there is nothing to say.
pub fn comment(
    run: Uuid,
    sealed: &Sealed,
    checks: &[StoredCheck],
    followed: &Followed,
) -> Option<String> {
    let StoredCheck {
        check,
        attestation_sha256,
    } = checks.last()?;
    let day = |time: DateTime<Utc>| time.format("%Y-%m-%d at %H:%M UTC");
    let paragraphs = [
        Some(marker(run)),
        followed.recurred_at.map(|time| {
            format!(
                "**Sentry reported this issue again after the fix** (noticed on {}), so its case has come back.",
                day(time)
            )
        }),
        followed.fixed_by.as_deref().map(|commit| fixed_elsewhere(commit, check)),
        Some(format!("### {}: {}", code(short(&check.commit), 10), check.standing.label())),
        Some(explanation(check)),
        advice(check),
        (!check.changed_setup.is_empty()).then(|| {
            format!(
                "The set-up that the test runs under was changed, which can decide its result: {}.",
                code(&check.changed_setup.join(", "), 300)
            )
        }),
        (!check.diff.is_empty()).then(|| block("diff", &check.diff, 4000)),
        Some(nearby(&check.nearby)),
        check.nearby.others.describe(|text| code(text, 300)),
        Some(table(sealed, checks)),
        attestation_sha256.as_ref().map(|fix| {
            format!("The attestation of this result has the SHA-256 `{fix}`, and names the first, `{}`.", sealed.sha256)
        }),
        followed.merged_at.map(|time| format!("Merged on {}.", day(time))),
    ];
    Some(
        paragraphs
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join("\n\n")
            + "\n",
    )
}

fn fixed_elsewhere(commit: &str, latest: &Check) -> String {
    let fixed = format!(
        "**Fixed on the default branch**, as of {}.",
        code(short(commit), 10)
    );
    if latest.commit != commit || latest.outcome != Outcome::Passes {
        return fixed;
    }
    format!(
        "{fixed} This pull request now offers a passing regression test: update its branch, remove the mark if the \
         test has one as an expected failure, and merge it."
    )
}

fn explanation(check: &Check) -> String {
    let outcome = check.outcome.describe(|text| code(text, 300));
    match check.test_file.state {
        TestState::Intact => outcome,
        TestState::Missing if check.standing != Standing::TestDeleted => outcome,
        TestState::ExpectsError => {
            format!("{outcome} The test was changed to expect that, and passes so.")
        }
        _ => format!(
            "This commit does not hold the test as it was sealed, so it does not count as passing. \
             The sealed one was run in its place. {outcome}"
        ),
    }
}

fn advice(check: &Check) -> Option<String> {
    let Outcome::RaisesOnPurpose { expectation, .. } = &check.outcome else {
        return None;
    };
    (check.test_file.state != TestState::ExpectsError).then(|| {
        format!(
            "If that is right, put the test's call under this line:\n\n{}",
            block("python", expectation, 200)
        )
    })
}

fn nearby(
    Nearby {
        files,
        passed,
        regressions,
        problem,
        ..
    }: &Nearby,
) -> String {
    match problem {
        Some(problem) => format!(
            "The tests near the change were not compared: {}.",
            code(problem, 300)
        ),
        None if files.is_empty() => "The project has no tests near the change.".to_owned(),
        None if regressions.is_empty() => {
            format!("Tests near the change that pass: {passed}. None broke.")
        }
        None => format!(
            "**Tests near the change that passed before and fail now: {}.**\n\n{}",
            regressions.len(),
            block("text", &regressions.join("\n"), 1500)
        ),
    }
}

fn table(sealed: &Sealed, checks: &[StoredCheck]) -> String {
    let row = |commit: &str, sha256: Option<&str>, result: &str| {
        let sha256 = sha256.map_or("none".to_owned(), |sha256| {
            code(sha256.get(..12).unwrap_or(sha256), 12)
        });
        format!("\n| {} | {sha256} | {result} |", code(short(commit), 10))
    };
    let mut table = "| Commit | Test SHA-256 | Result |\n| --- | --- | --- |".to_owned();
    table += &row(&sealed.commit, Some(&sealed.test.sha256), "red, as sealed");
    let (older, shown) = checks.split_at(checks.len().saturating_sub(MOST_ROWS));
    if !older.is_empty() {
        table += &format!("\n| {} more | | |", older.len());
    }
    for StoredCheck { check, .. } in shown {
        let broke = if check.nearby.regressions.is_empty() {
            ""
        } else {
            ", and other tests broke"
        };
        table += &row(
            &check.commit,
            check.test_file.sha256.as_deref(),
            &format!("{}{broke}", check.standing.label()),
        );
    }
    table
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use proptest::prelude::*;

    use super::*;
    use crate::followup::tests::green_check;
    use crate::pipeline::tests::{MARKUP, live_text, outputs, sample_crash, sample_finding};
    use crate::support::seeded;

    static SEALED: LazyLock<Sealed> = LazyLock::new(|| {
        Sealed::read(
            outputs(sample_crash(), &sample_finding())
                .unwrap()
                .evidence
                .as_bytes(),
            &[],
        )
        .unwrap()
    });

    /// Puts the text wherever a commit's text can reach.
    fn comment_with(text: &str, rows: usize) -> String {
        let mut exception = SEALED.site.clone();
        (exception.type_name, exception.message, exception.file) =
            (text.into(), text.into(), Some(text.into()));
        let check = Check {
            outcome: Outcome::RaisesOnPurpose {
                exception,
                expectation: text.into(),
            },
            diff: text.into(),
            nearby: Nearby {
                files: vec![text.into()],
                regressions: vec![text.into(); 3],
                ..Nearby::default()
            },
            ..green_check()
        };
        let checks = Vec::from_iter((0..rows).map(|_| StoredCheck {
            check: check.clone(),
            attestation_sha256: None,
        }));
        let (seen_commit, merged_at, recurred_at, comment_id, reported_sha256) = Default::default();
        let followed = Followed {
            number: 1,
            verdict: 1,
            seen_commit,
            merged_at,
            recurred_at,
            fixed_by: None,
            comment_id,
            reported_sha256,
        };
        comment(Uuid::nil(), &SEALED, &checks, &followed).unwrap()
    }

    #[test]
    fn the_longest_comment_fits_githubs_limit() {
        for character in ["`", "😀", "\u{1b}", "fix a-b "] {
            assert!(
                comment_with(&character.repeat(20_000), 100).len() < 65_536,
                "{character}"
            );
        }
    }

    #[test]
    fn green_with_a_broken_neighbour_is_no_success() {
        let nearby = Nearby {
            regressions: vec!["test_a".into()],
            ..Nearby::default()
        };
        assert_eq!(
            [
                green_check(),
                Check {
                    nearby,
                    ..green_check()
                }
            ]
            .map(|it| status(&it).state),
            [State::Success, State::Failure]
        );
    }

    proptest! {
        #![proptest_config(seeded::config(150))]

        #[test]
        fn a_commits_text_is_never_live(text in seeded::text_from(MARKUP)) {
            let live = live_text(&comment_with(&text, 1));
            for active in ["@team", "#12", "GH-12", "<img>", "www.", "]("] {
                prop_assert!(!live.contains(active), "{} in {}", active, live);
            }
        }
    }
}
