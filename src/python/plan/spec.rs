//! What is known of a value that a plan needs.

use super::Node;
use crate::python::observed::clues::Step;
use crate::python::observed::repr::Repr;
use crate::python::syntax::{Expr, Symbol};
use std::cell::OnceCell;

/// A value that a plan needs, with all that is known of it.
#[derive(Debug, Clone, Default)]
pub struct ValueSpec {
    pub name: String,
    /// The frame whose module gives names their meaning.
    pub frame: usize,
    pub seen: Vec<Repr>,
    pub class: Option<Symbol>,
    pub annotation: Option<String>,
    /// The source text or repr of the parameter's default.
    pub default: Option<String>,
    pub facts: Vec<(Vec<Step>, Repr)>,
    /// Expressions that made it in production, each with its frame.
    pub recipes: Vec<(usize, Expr)>,
    pub depth: u8,
    /// It stands among plain data, so its name is no sign of a class.
    pub is_data: bool,
    /// Made when they are first asked for.
    pub options: OnceCell<Vec<Node>>,
}

impl ValueSpec {
    pub fn new(name: &str, frame: usize) -> Self {
        Self {
            name: name.to_owned(),
            frame,
            ..Self::default()
        }
    }

    pub fn showing(self, seen: Repr) -> Self {
        Self {
            seen: vec![seen],
            ..self
        }
    }

    pub fn annotated(self, annotation: Option<&str>) -> Self {
        Self {
            annotation: annotation.map(Into::into),
            ..self
        }
    }

    /// For what lies one step inside this value.
    pub fn inner(&self, name: &str, is_step: impl Fn(&Step) -> bool) -> Self {
        let mut inner = Self {
            depth: self.depth + 1,
            ..Self::new(name, self.frame)
        };
        for (steps, value) in self
            .facts
            .iter()
            .filter(|(steps, _)| steps.first().is_some_and(&is_step))
        {
            match &steps[1..] {
                [] => inner.seen.push(value.clone()),
                rest => inner.facts.push((rest.to_vec(), value.clone())),
            }
        }
        inner
    }

    pub fn has_evidence(&self) -> bool {
        !self.facts.is_empty() || self.seen.iter().any(|seen| *seen != Repr::Missing)
    }

    pub fn annotation_has(&self, word: &str) -> bool {
        self.annotation
            .as_ref()
            .is_some_and(|annotation| annotation.to_lowercase().contains(word))
    }
}
