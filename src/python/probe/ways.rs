//! What would have kept a run on the event's path. `turns.py` and `operands.py` read it off the branch that it took.

use serde::Deserialize;
use serde_json::Value;

use crate::python::observed::repr::Repr;

/// Conditions that must all come to hold.
pub type Way = Vec<Demand>;

#[derive(Debug, Clone, Deserialize)]
pub struct Demand {
    pub relation: Relation,
    pub left: Operand,
    #[serde(default)]
    pub right: Operand,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Relation {
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
    Within,
    Outside,
    Instance,
    NoInstance,
    Startswith,
    Endswith,
    Truthy,
    Falsy,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Operand {
    #[serde(flatten)]
    pub shown: Shown,
    /// The attribute, key or parameter that it came from, then the variables that took it.
    pub names: Vec<String>,
    /// What has that attribute or key.
    pub owner: Option<Shown>,
    /// The attribute under which that is kept in turn.
    pub container: Option<String>,
    /// What has that attribute.
    pub keeper: Option<Shown>,
    /// The variable of the loop over it.
    pub item: Option<String>,
    /// The condition is about its length.
    pub is_length: bool,
    pub is_constant: bool,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Shown {
    value: Value,
    /// Its own, then its bases.
    pub classes: Vec<String>,
}

impl Shown {
    pub fn repr(&self) -> Repr {
        Repr::from_local(&self.value)
    }

    pub fn is_a(&self, class: &str) -> bool {
        self.classes.iter().any(|known| known == class)
    }
}

/// Which part of its line an exception came from.
#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Position {
    /// Of the instruction.
    pub offset: u32,
    /// Whether the line does the same thing elsewhere, and so could fail alike there.
    pub has_rivals: bool,
    /// In characters from the line's first word.
    pub columns: Option<(usize, usize)>,
}
