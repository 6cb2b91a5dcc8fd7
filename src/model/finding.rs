//! What an engine found out about one crash: the facts behind verdict, description and evidence.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::privacy::neutral::Kept;
use crate::privacy::{Censor, Disclose};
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

impl Disclose for Finding {
    fn withhold_values(&mut self, censor: &Censor) {
        let raised = self
            .result
            .as_ref()
            .ok()
            .and_then(|test| test.observations.first());
        if let Some(site) = &mut self.site {
            site.message = raised.map_or_else(
                || censor.message(&site.message),
                |run| run.exception.message.clone(),
            );
        }
        match &mut self.result {
            Ok(test) => test.entry_point = as_pattern(&test.entry_point, censor),
            Err(refusal) => refusal.withhold_values(censor),
        }
    }
}

/// A request's entry point has production's path.
fn as_pattern(entry_point: &str, censor: &Censor) -> String {
    match entry_point.split_once(" /") {
        Some((method, path)) => format!("{method} {}", censor.route(&format!("/{path}"))),
        None => censor.sentence(entry_point),
    }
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
    /// How many of the repository's frames lie outside the entry point.
    pub frames_left_out: usize,
    /// One sentence; spans between backticks are code, and hold the test's values.
    pub cause: Option<String>,
    pub fidelity: Fidelity,
    pub values: Vec<TestValue>,
    /// The runs under plain pytest that confirmed it.
    pub observations: Vec<Observation>,
    /// Absent for a test that the engine did not write.
    pub neutral: Option<Neutral>,
}

/// What is known of a test once production's values are out of it.
#[derive(Debug, Clone, Default)]
pub struct Neutral {
    /// What it raises with, where that is no longer the event's message.
    pub message: Option<String>,
    pub kept: Vec<Kept>,
    /// Absent where none ran to its end.
    pub twin: Option<HealthyTwin>,
    pub plan: Option<SealedPlan>,
}

/// The test with its cause made ordinary, and how far that got.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct HealthyTwin {
    pub text: String,
    /// Of the answer to its request.
    pub status: Option<u16>,
    pub ran_crashing_line: bool,
    /// The files and names of those that ran near the crash, and last.
    pub functions: BTreeSet<(String, String)>,
}

/// A test's literals, and the code before, between and after them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SealedPlan {
    pub values: Vec<String>,
    pub code: Vec<String>,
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
    /// A neutral value, where production had another.
    StandIn,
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

impl Disclose for Refusal {
    fn withhold_values(&mut self, censor: &Censor) {
        self.message = match self.code {
            RefusalCode::UnsafeSideEffects => censor.message(&self.message),
            RefusalCode::DifferentException => censor.report(&self.message),
            _ => censor.sentence(&self.message),
        };
        for tried in self
            .account
            .iter_mut()
            .flat_map(|account| &mut account.tried)
        {
            tried.entry_point = as_pattern(&tried.entry_point, censor);
            tried.ending = censor.message(&tried.ending);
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
    /// With neutral values.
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
