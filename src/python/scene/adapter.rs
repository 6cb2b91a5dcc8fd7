//! The steps of the search at which knowledge of a library can help.

use super::{Scene, Vocabulary};
use crate::model::finding::Refusal;
use crate::python::observed::repr::Repr;
use crate::python::plan::{Edit, Node, Plan, Repair, ValueSpec};
use crate::python::probe::Report;
use crate::python::probe::matching::Target;

/// A repair with its cost. The cheapest is tried first; 0 is near certain, and 14 a shot in the dark.
pub type Ranked = (usize, Repair);

/// Each method is one step of the search at which a framework can help.
pub trait Framework {
    /// Why no test can show this crash, where that is plain before any search.
    fn objection(&self, _: &Scene) -> Option<Refusal> {
        None
    }

    /// Ways in from outside, such as the request or the task. They are tried before any frame.
    fn entries(&self, _: &Scene) -> Vec<Plan> {
        Vec::new()
    }

    /// Nodes for a value of its own kinds, such as a row or a session.
    fn values(&self, _: &Scene, _: &ValueSpec) -> Vec<Node> {
        Vec::new()
    }

    /// Adds to a fresh plan what it is sure to need.
    fn prepare(&self, _: &Scene, _: &mut Plan) {}

    /// Adds what the plan's nodes refer to. It must leave the nodes that are there in their places.
    fn complete(&self, _: &Scene, _: &mut Plan) {}

    /// For what the run asked for in vain.
    fn repairs(&self, _: &Scene, _: &Target, _: &Plan, _: &Report) -> Vec<Repair> {
        Vec::new()
    }

    /// For a local, named so, that was `recorded` in production and `actual` in the run.
    fn sources(
        &self,
        _: &Scene,
        _: &Plan,
        _name: &str,
        _recorded: &Repr,
        _actual: &Repr,
    ) -> Vec<Ranked> {
        Vec::new()
    }

    /// For a run that went another way than production, and asked for nothing.
    fn guesses(&self, _: &Scene, _: &Plan, _: &Report, _: &Vocabulary) -> Vec<Ranked> {
        Vec::new()
    }

    /// Edits that may take the crash away.
    fn cures(&self, _: &Scene, _: &Plan, _: &Report, _: &Vocabulary) -> Vec<Ranked> {
        Vec::new()
    }

    /// What the code past the crash may need, where no healthy twin could show it.
    fn precautions(&self, _: &Scene, _: &Plan) -> Vec<Edit> {
        Vec::new()
    }

    /// Edits that make a finished plan rely on less, such as on no row's id.
    fn loosenings(&self, _: &Scene, _: &Plan) -> Vec<Repair> {
        Vec::new()
    }

    /// What the test needs on a developer's machine, though not in the sandbox.
    fn safeguards(&self, _: &Scene, _: &Plan, _: &Report) -> Vec<Edit> {
        Vec::new()
    }

    /// A sentence that whoever runs the test must have read.
    fn remark(&self) -> Option<String> {
        None
    }

    /// Whether crashes here depend on rows or replies, which takes a longer search.
    fn holds_state(&self) -> bool {
        false
    }
}
