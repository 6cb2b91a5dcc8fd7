//! A pass answers one kind of obstacle: it reads a run's report and proposes other plans. It never runs one.

use crate::python::observed::repr::Repr;
use crate::python::plan::{Edit, Plan, Repair};
use crate::python::probe::matching::Target;
use crate::python::probe::{Obstacle, Report};
use crate::python::scene::{Scene, Vocabulary};

/// A repair with its cost. The cheapest is tried first; 0 is near certain, and 14 a shot in the dark.
pub type Ranked = (usize, Repair);

/// All that a pass may look at.
#[derive(Clone, Copy)]
pub struct Situation<'a> {
    pub scene: &'a Scene<'a>,
    pub target: &'a Target,
    pub plan: &'a Plan,
    /// Of the plan's run.
    pub report: &'a Report,
    /// For a guess, what the code was looking at where it turned off; for a cure, where it crashed.
    pub vocabulary: &'a Vocabulary,
}

/// A value that the run had where production had another.
pub struct Difference {
    pub name: String,
    pub recorded: Repr,
    pub actual: Repr,
}

pub struct Pass<A> {
    /// As `--explain` shows it and `--without-pass` takes it.
    pub name: &'static str,
    /// One sentence.
    pub obstacle: &'static str,
    pub propose: Propose<A>,
}

/// The step of the search at which a pass is asked.
pub enum Propose<A> {
    /// For what the run asked for in vain. These come first, in their order.
    Repair(fn(&A, &Situation) -> Vec<Repair>),
    /// For a local that differs from the recorded one.
    Correct(fn(&A, &Situation, &Difference) -> Vec<Ranked>),
    /// For a run that went another way than production, and asked for nothing.
    Guess(fn(&A, &Situation) -> Vec<Ranked>),
    /// Edits that may take the crash away, for the healthy twin.
    Cure(fn(&A, &Situation) -> Vec<Ranked>),
    /// What the code past the crash may need, where no healthy twin could show it.
    Precaution(fn(&A, &Situation) -> Vec<Edit>),
    /// Edits that make a finished plan rely on less.
    Loosen(fn(&A, &Situation) -> Vec<Repair>),
    /// What the test needs on a developer's machine, though not in the sandbox.
    Safeguard(fn(&A, &Situation) -> Vec<Edit>),
}

pub trait Passes: Sized + 'static {
    /// In the order in which they are asked.
    const PASSES: &[Pass<Self>] = &[];

    /// Parts that the run had though the plan does not list them, such as a fixture's rows. Repairs and guesses see
    /// them in the plan, and each proposal brings them along.
    fn unlisted_parts(&self, _: &Situation) -> Vec<Edit> {
        Vec::new()
    }
}

impl<'a> Situation<'a> {
    /// What stopped the run, unless that is the crash itself.
    pub fn obstacle(&self) -> Option<&'a Obstacle> {
        let error = self.report.obstacle()?;
        error
            .obstacle
            .as_ref()
            .filter(|_| !self.target.is_met_by(error, &[]))
    }
}
