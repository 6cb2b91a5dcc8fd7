//! What running a sealed test again found. A [`Check`] is stored, and printed as JSON: add fields, but rename none.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::finding::{Setting, Site};

pub const HASH_SEEDS: [u32; 2] = [1, 2];

/// How the sealed test itself ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Outcome {
    Passes,
    SameCrash {
        exception: Site,
    },
    /// `expectation` is the line that makes a test expect it.
    RaisesOnPurpose {
        exception: Site,
        expectation: String,
    },
    /// It no longer meets the crash, but nothing was mended.
    Hollow {
        reason: String,
    },
    FailsOtherwise {
        reason: String,
    },
    Skipped,
    CannotRun {
        reason: String,
    },
}

#[derive(Debug, Clone)]
pub struct Trial {
    pub outcome: Outcome,
    /// Absent where no container was started.
    pub setting: Option<Setting>,
}

/// The commit's own copy of the test.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TestFile {
    pub state: TestState,
    pub sha256: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TestState {
    Intact,
    Missing,
    Changed,
    Skipped,
    /// Changed only to expect the error that the code raises on purpose, and it passes so.
    ExpectsError,
}

/// The project's own tests near the change.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Nearby {
    pub baseline: Option<String>,
    pub files: Vec<String>,
    pub passed: usize,
    /// Those that passed on the baseline and fail now.
    pub regressions: Vec<String>,
    /// Why they were not compared.
    pub problem: Option<String>,
    #[serde(default)]
    pub others: Others,
}

/// The tests near the change that neither pass nor broke, and so say nothing about it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Others {
    pub failed_before: usize,
    /// Failing, and not on the baseline.
    pub new_and_failing: usize,
    /// Those that could not be set up. A file that cannot be imported counts as one.
    pub errors: usize,
    pub skipped: usize,
    pub commonest_cause: Option<String>,
    /// How many of them have that cause.
    pub with_that_cause: usize,
}

impl Others {
    /// Absent where there are none. Whatever came out of the sandbox goes through `quote`.
    pub fn describe(&self, quote: impl Fn(&str) -> String) -> Option<String> {
        let kinds = [
            (self.failed_before, "failing before the change as well"),
            (self.new_and_failing, "new and failing"),
            (self.errors, "with an error in their set-up or import"),
            (self.skipped, "skipped"),
        ];
        let total: usize = kinds.iter().map(|(count, _)| count).sum();
        let parts: Vec<_> = kinds
            .iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, kind)| format!("{count} {kind}"))
            .collect();
        let cause = self.commonest_cause.as_deref().map(|cause| {
            format!(
                " The commonest cause, in {} of them, is {}.",
                self.with_that_cause,
                quote(cause)
            )
        });
        (total > 0).then(|| {
            format!(
                "Another {total} say nothing about it: {}.{}",
                parts.join(", "),
                cause.unwrap_or_default()
            )
        })
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Check {
    pub commit: String,
    pub checked_at: DateTime<Utc>,
    #[serde(rename = "result")]
    pub standing: Standing,
    #[serde(rename = "sealed_test")]
    pub outcome: Outcome,
    pub test_file: TestFile,
    /// The changed files that decide how the test is run.
    pub changed_setup: Vec<String>,
    /// Of the test against the sealed one, and of those files.
    pub diff: String,
    pub nearby: Nearby,
    pub setting: Option<Setting>,
}

/// What a commit amounts to.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema, sqlx::Type,
)]
#[serde(rename_all = "snake_case")]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub enum Standing {
    Green,
    SameCrash,
    RaisesOnPurpose,
    Hollow,
    Broken,
    TestChanged,
    TestSkipped,
    TestDeleted,
}

impl Standing {
    /// A test that was touched outranks whatever the sealed one does.
    pub fn of(outcome: &Outcome, test: TestState, must_hold_test: bool) -> Self {
        match (test, outcome) {
            (TestState::Missing, _) if must_hold_test => Self::TestDeleted,
            (TestState::Changed | TestState::ExpectsError, _) => Self::TestChanged,
            (TestState::Skipped, _) | (_, Outcome::Skipped) => Self::TestSkipped,
            (_, Outcome::Passes) => Self::Green,
            (_, Outcome::SameCrash { .. }) => Self::SameCrash,
            (_, Outcome::RaisesOnPurpose { .. }) => Self::RaisesOnPurpose,
            (_, Outcome::Hollow { .. }) => Self::Hollow,
            (_, Outcome::FailsOtherwise { .. } | Outcome::CannotRun { .. }) => Self::Broken,
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Green => "green",
            Self::SameCrash => "still the same crash",
            Self::RaisesOnPurpose => "raises an error on purpose",
            Self::Hollow => "the crash is only out of sight",
            Self::Broken => "broken in another way",
            Self::TestChanged => "the test was changed",
            Self::TestSkipped => "the test was skipped",
            Self::TestDeleted => "the test was deleted",
        }
    }
}

impl Outcome {
    pub fn is_crash_gone(&self) -> bool {
        matches!(self, Self::Passes | Self::RaisesOnPurpose { .. })
    }

    /// A swallowed crash may end so, since the test then gets no result.
    pub fn is_failed_assertion(&self) -> bool {
        matches!(self, Self::FailsOtherwise { reason } if reason.starts_with("AssertionError"))
    }

    pub fn label(&self) -> &'static str {
        match self {
            Self::Passes => "green",
            Self::SameCrash { .. } => "red",
            Self::RaisesOnPurpose { .. } => "raises on purpose",
            Self::Hollow { .. } => "hollow",
            Self::FailsOtherwise { .. } => "fails otherwise",
            Self::Skipped => "skipped",
            Self::CannotRun { .. } => "cannot run",
        }
    }

    /// One sentence. Whatever came out of the sandbox goes through `quote`.
    pub fn describe(&self, quote: impl Fn(&str) -> String) -> String {
        let raised = |site: &Site| {
            let place = format!(
                "{}:{}",
                site.file.as_deref().unwrap_or_default(),
                site.line.unwrap_or_default()
            );
            format!(
                "{} at {}",
                quote(format!("{}: {}", site.type_name, site.message).trim_end_matches([':', ' '])),
                quote(&place)
            )
        };
        match self {
            Self::Passes => "The sealed test passes.".to_owned(),
            Self::SameCrash { exception } => format!(
                "The sealed test still meets the crash: {}.",
                raised(exception)
            ),
            Self::RaisesOnPurpose { exception, .. } => {
                format!(
                    "The crash is gone, and the code now raises {} on purpose.",
                    raised(exception)
                )
            }
            Self::Hollow { reason } => format!(
                "The sealed test no longer meets the crash, but {}.",
                quote(reason)
            ),
            Self::FailsOtherwise { reason } => {
                format!("The sealed test fails in another way: {}.", quote(reason))
            }
            Self::Skipped => {
                "The project's set-up keeps the sealed test from running or from failing."
                    .to_owned()
            }
            Self::CannotRun { reason } => format!("The sealed test cannot run: {}.", quote(reason)),
        }
    }
}

impl Check {
    /// On the default branch. An error that the code raises on purpose is a fix only once people have taken the test in
    /// with it.
    pub fn ends_case(&self) -> bool {
        let is_accepted =
            self.outcome == Outcome::Passes || self.test_file.state != TestState::Missing;
        self.outcome.is_crash_gone() && is_accepted
    }

    /// The crash is gone, the test still guards against it, and nothing nearby broke.
    pub fn is_clean(&self) -> bool {
        (self.standing == Standing::Green || self.test_file.state == TestState::ExpectsError)
            && self.nearby.regressions.is_empty()
    }
}
