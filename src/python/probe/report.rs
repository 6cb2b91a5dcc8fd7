//! What the probe says. It ran beside untrusted code, so every field may be absent or false.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Map, Value};

use super::{
    DjangoSurvey, Object, Obstacle, Position, Present, Query, Scalar, SqlAlchemySurvey, Step, Way,
};
use crate::python::syntax::{Parameter, Symbol};

/// One run of a test.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Report {
    pub stage: Stage,
    /// The exception that failed the test, then its members and causes.
    pub errors: Vec<Error>,
    /// Those that the repository's code met and that went no further, the latest first.
    pub caught: Vec<Error>,
    /// The event's exception, where it was raised and then caught.
    pub swallowed: Option<Error>,
    /// The library's function that was called while it was handled.
    pub handler: Option<Symbol>,
    pub side_effect: Option<String>,
    /// Those of fixtures and borrowed statements.
    pub own_effects: Vec<String>,
    pub exit_code: i64,
    /// Whether the arranging came to its end.
    pub acted: bool,
    /// How many of the event's lines were on the stack at once.
    pub depth: usize,
    /// How many lines into the next frame's function the run got.
    pub advance: usize,
    pub next_frame: usize,
    /// How often the crashing line ran.
    pub site_runs: usize,
    /// How many of the repository's lines ran.
    pub coverage: usize,
    #[serde(flatten)]
    pub unset: Unset,
    /// The repository's lines that ran last, the latest first.
    pub trail: Vec<Line>,
    /// The line at which the run was nearest to the crash, the last that it called, and those before it.
    pub approach: Vec<Line>,
    /// For each of the event's frames.
    pub locals: Vec<Map<String, Value>>,
    /// For each of them, the type that it returned.
    pub results: Vec<Option<String>>,
    /// Around what the repository's code raised, then on towards the event's next line.
    pub ways: Vec<Way>,
    pub journal: Vec<Entry>,
    /// A library's calls that reached for another service, the outermost first.
    pub unanswered: Vec<OutsideCall>,
    pub present: Vec<Present>,
    /// What the test had at hand as the act began.
    pub objects: Vec<Object>,
    pub scalars: Vec<Scalar>,
    /// The fixtures that the test ran with.
    pub fixtures: Vec<String>,
    /// For one of the repository's own tests: its statements, and the other fixtures of its folder.
    pub steps: Vec<Step>,
    pub available: Vec<String>,
    /// Its class inherits tests, or its file imports some.
    pub has_other_tests: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    #[default]
    Load,
    Setup,
    Call,
    Teardown,
    Passed,
    /// At the edge of the process.
    Blocked,
    Endless,
    Stuck,
    Died,
    TimedOut,
    /// The probe's reply was no report.
    Unreadable,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Error {
    #[serde(rename = "type")]
    pub type_name: String,
    /// Its text, then what Sentry may have reported in place of it.
    pub messages: Vec<String>,
    /// The repository's, from caller to callee.
    pub frames: Vec<Line>,
    /// The function that raised it, as `module.name`.
    pub innermost: String,
    /// What the code lacked, where the probe can tell.
    pub obstacle: Option<Obstacle>,
    /// In the last of its frames.
    pub position: Option<Position>,
    pub trail: Vec<Line>,
}

impl Error {
    pub fn message(&self) -> &str {
        self.messages.first().map_or("", String::as_str)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct Line {
    pub file: String,
    pub line: u32,
    pub function: String,
}

#[derive(Debug, Clone, Deserialize)]
pub struct OutsideCall {
    pub module: String,
    pub name: String,
    pub is_async: bool,
}

/// Something that a run asked of the world.
#[derive(Debug, Clone, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Entry {
    Blocked {
        edge: String,
    },
    Http {
        url: String,
    },
    Response {
        status: u16,
    },
    CacheMiss {
        key: String,
    },
    Query(Query),
    Insert {
        model: String,
        values: BTreeMap<String, String>,
    },
    Signature(Signature),
    /// The code read a JSON Web Token.
    Token(Token),
    Mismatch {
        left: String,
        right: String,
    },
}

#[derive(Debug, Clone, Deserialize)]
pub struct Signature {
    pub key: Option<KeySource>,
    pub message: String,
    pub algorithm: String,
    pub hex: String,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Token {
    pub library: String,
    pub key: Option<KeySource>,
    pub algorithm: String,
}

/// Where the application keeps a signing key.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct KeySource {
    pub symbol: Option<Symbol>,
    pub config: Option<String>,
    pub variable: Option<String>,
    pub wrapped: bool,
    pub is_text: bool,
}

impl Report {
    pub fn error(&self) -> Option<&Error> {
        self.errors.first()
    }

    pub fn status(&self) -> Option<u16> {
        self.journal.iter().rev().find_map(|entry| match entry {
            Entry::Response { status } => Some(*status),
            _ => None,
        })
    }

    pub fn blocked_at(&self) -> Option<&str> {
        match self.journal.last()? {
            Entry::Blocked { edge } => Some(edge),
            _ => None,
        }
    }

    pub fn queries(&self) -> Vec<&Query> {
        let queries = self.journal.iter().filter_map(|entry| match entry {
            Entry::Query(query) => Some(query),
            _ => None,
        });
        queries.collect()
    }

    /// What stopped the run: the exception that escaped, or else the last one that was handled.
    pub fn obstacle(&self) -> Option<&Error> {
        self.error()
            .or(self.caught.first().filter(|_| self.stage == Stage::Passed))
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Loading {
    pub is_loaded: bool,
    pub modules: Vec<String>,
    pub errors: Vec<Error>,
    #[serde(flatten)]
    pub unset: Unset,
}

/// The environment variables that a run went without.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Unset {
    /// Variables that were looked up in vain.
    pub missed: Vec<String>,
    pub required: Vec<Variable>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Variable {
    pub name: String,
    pub annotation: String,
}

#[derive(Debug, Deserialize)]
pub struct ClassInfo {
    pub symbol: Symbol,
    pub bases: Vec<String>,
    pub parameters: Vec<Parameter>,
    pub factories: Vec<Factory>,
    pub subclasses: Vec<Symbol>,
    pub members: Vec<String>,
    pub is_abstract: bool,
    /// Where `__init__`, `__repr__` and `__str__` are defined, in the order of inheritance.
    pub methods: BTreeMap<String, Vec<Line>>,
}

#[derive(Debug, Deserialize)]
pub struct Factory {
    pub name: String,
    pub parameters: Vec<Parameter>,
}

#[derive(Debug, Deserialize)]
pub struct Instance {
    pub symbol: Symbol,
    pub text: String,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Survey {
    pub django: Option<DjangoSurvey>,
    pub sqlalchemy: Option<SqlAlchemySurvey>,
    pub dependencies: Vec<Dependency>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Dependency {
    pub parameter: Option<String>,
    pub symbol: Symbol,
    pub function: String,
}
