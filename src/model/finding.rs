//! What an engine found out about one crash: the facts behind verdict, description and evidence.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::sandbox::Conditions;

#[derive(Debug, Clone)]
pub struct Finding {
    /// Absent where the event holds no exception.
    pub site: Option<Site>,
    /// The commit that the event's release names, where the search ran on that.
    pub release_commit: Option<String>,
    /// Absent where the refusal came before anything ran.
    pub setting: Option<Setting>,
    pub result: Result<Reproduction, Refusal>,
}

/// The exception and its innermost repository line, as they stand on the default branch.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Site {
    #[serde(rename = "type")]
    pub type_name: String,
    pub message: String,
    /// From the repository's root; absent where no frame is the repository's.
    pub file: Option<String>,
    pub line: Option<u32>,
    pub function: Option<String>,
}

/// Where the test ran.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Setting {
    /// The image's id, as `sha256:…`.
    pub image: String,
    /// Such as `CPython 3.11.7`.
    pub runtime: String,
    pub packages: BTreeMap<String, String>,
    /// Over the image, the runtime and the packages.
    pub sha256: String,
    pub conditions: Conditions,
}

#[derive(Debug, Clone)]
pub struct Reproduction {
    /// From the repository's root.
    pub test_path: String,
    pub test_source: String,
    /// A shell command that runs the test from the repository's root.
    pub command: String,
    /// What the test calls, such as `Cart.total` or `POST /api/orders/`.
    pub entry_point: String,
    /// One sentence; spans between backticks are code, and hold event text.
    pub cause: Option<String>,
    pub fidelity: Fidelity,
    pub values: Vec<TestValue>,
    /// The runs under plain pytest that confirmed it.
    pub observations: Vec<Observation>,
}

/// How many of the recorded locals the test reproduces.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Fidelity {
    pub agreeing: u32,
    pub recorded: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TestValue {
    pub name: String,
    pub text: String,
    pub origin: Origin,
}

/// Where a value in the test comes from, most trusted first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    Recorded,
    Inferred,
    /// A constant of the source or of its tests.
    Repository,
    MadeUp,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Observation {
    pub hash_seed: u32,
    pub exit_code: i64,
    pub exception: Site,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Refusal {
    pub code: RefusalCode,
    pub message: String,
    pub next_step: String,
    /// For the diagnosis. It is no part of the verdict or the evidence.
    #[serde(skip)]
    pub account: Option<Box<Account>>,
}

impl Refusal {
    pub fn new(
        code: RefusalCode,
        message: impl Into<String>,
        next_step: impl Into<String>,
    ) -> Self {
        Self {
            code,
            message: message.into(),
            next_step: next_step.into(),
            account: None,
        }
    }

    pub fn after(self, account: Account) -> Self {
        Self {
            account: Some(Box::new(account)),
            ..self
        }
    }
}

/// How far a search got.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Account {
    /// How many tests it ran.
    pub candidates: usize,
    /// Whether the application answered a request in any of them.
    pub was_served: bool,
    pub tried: Vec<Tried>,
    pub closest_draft: Option<String>,
}

/// The nearest miss from one entry point.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Tried {
    pub entry_point: String,
    pub frames_reached: usize,
    /// The repository's, from the entry point to the crash.
    pub frames: usize,
    pub ran_crashing_line: bool,
    pub ending: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RefusalCode {
    NoStackTrace,
    UnsupportedPlatform,
    NoRepositoryFrame,
    SourceChanged,
    AlreadyFixed,
    EnvironmentFailed,
    ValuesMissing,
    NoCrash,
    DifferentException,
    NotDeterministic,
    NeedsPersonalData,
    UnsafeSideEffects,
    RaceOrOutage,
    OutOfMemory,
    TimedOut,
    NeedsOtherDatabase,
    SchemaMismatch,
}

/// Told of each step as it begins, for a terminal or a log.
pub trait Progress: Send + Sync {
    fn step(&self, name: &str);

    /// One line of the search's account of itself.
    fn explain(&self, _line: &str) {}
}
