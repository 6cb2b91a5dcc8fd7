//! Holds adapters of many types alike, and asks their passes.

use std::rc::Rc;

use crate::python::adapters::Findings;
use crate::python::adapters::pass::{Difference, Passes, Propose, Ranked, Situation};
use crate::python::plan::{Edit, Repair};
use crate::python::scene::{Adapters, Edge, Orm, Runtime, Web};

/// As in [`Propose`].
#[derive(Clone, Copy)]
pub enum Step<'a> {
    Repair,
    Correct(&'a Difference),
    Guess,
    Cure,
    Precaution,
    Loosen,
    Safeguard,
}

pub struct Proposal {
    pub pass: &'static str,
    pub cost: usize,
    pub edits: Repair,
}

type Filter<'a> = &'a dyn Fn(&str) -> bool;

#[derive(Default)]
pub struct Installed(Vec<Rc<dyn Proposer>>);

impl Installed {
    /// What the passes that are wanted propose, the cheapest first.
    pub fn propose(&self, step: Step, at: &Situation, is_wanted: Filter) -> Vec<Proposal> {
        let mut all: Vec<_> = self
            .0
            .iter()
            .flat_map(|it| it.propose(step, at, is_wanted))
            .collect();
        all.sort_by_key(|proposal| proposal.cost);
        all
    }
}

trait Proposer {
    fn propose(&self, step: Step, at: &Situation, is_wanted: Filter) -> Vec<Proposal>;
}

impl<A: Passes> Proposer for A {
    fn propose(&self, step: Step, at: &Situation, is_wanted: Filter) -> Vec<Proposal> {
        let wanted: Vec<_> = A::PASSES
            .iter()
            .filter(|pass| is_wanted(pass.name))
            .collect();
        let unlisted = match step {
            Step::Repair | Step::Guess if !wanted.is_empty() => self.unlisted_parts(at),
            _ => Vec::new(),
        };
        let fuller = (!unlisted.is_empty()).then(|| at.plan.edited(&unlisted));
        let at = Situation {
            plan: fuller.as_ref().unwrap_or(at.plan),
            ..*at
        };
        let mut proposals = Vec::new();
        for pass in wanted {
            for (cost, edits) in ask(&pass.propose, step, self, &at) {
                let edits = unlisted.iter().cloned().chain(edits).collect();
                proposals.push(Proposal {
                    pass: pass.name,
                    cost,
                    edits,
                });
            }
        }
        proposals
    }
}

fn ask<A>(propose: &Propose<A>, step: Step, adapter: &A, at: &Situation) -> Vec<Ranked> {
    let together = |edits: Vec<Edit>| Vec::from_iter((!edits.is_empty()).then_some((0, edits)));
    match (propose, step) {
        (Propose::Repair(ask), Step::Repair) | (Propose::Loosen(ask), Step::Loosen) => {
            ask(adapter, at)
                .into_iter()
                .map(|edits| (0, edits))
                .collect()
        }
        (Propose::Correct(ask), Step::Correct(difference)) => ask(adapter, at, difference),
        (Propose::Guess(ask), Step::Guess) | (Propose::Cure(ask), Step::Cure) => ask(adapter, at),
        (Propose::Precaution(ask), Step::Precaution)
        | (Propose::Safeguard(ask), Step::Safeguard) => together(ask(adapter, at)),
        _ => Vec::new(),
    }
}

type Install = dyn FnOnce(&Findings, &mut Adapters, &mut Installed);

pub struct Line {
    pub passes: Vec<(&'static str, &'static str)>,
    pub install: Box<Install>,
}

/// Gives the adapter, if it fits the project.
pub trait Maker<A>: FnOnce(&Findings) -> Option<A> + 'static {}

impl<A, F: FnOnce(&Findings) -> Option<A> + 'static> Maker<A> for F {}

fn line<A: Passes>(make: impl Maker<A>, take_role: fn(&mut Adapters, Rc<A>)) -> Line {
    Line {
        passes: A::PASSES
            .iter()
            .map(|pass| (pass.name, pass.obstacle))
            .collect(),
        install: Box::new(move |project, adapters, installed| {
            if let Some(adapter) = make(project).map(Rc::new) {
                take_role(adapters, adapter.clone());
                installed.0.push(adapter);
            }
        }),
    }
}

/// For one that has passes and no role.
pub fn passes<A: Passes>(make: impl Maker<A>) -> Line {
    line(make, |_, _| ())
}

pub fn web<A: Passes + Web>(make: impl Maker<A>) -> Line {
    line(make, |all, adapter| all.web.push(adapter))
}

pub fn orm<A: Passes + Orm>(make: impl Maker<A>) -> Line {
    line(make, |all, adapter| all.orms.push(adapter))
}

pub fn edge<A: Passes + Edge>(make: impl Maker<A>) -> Line {
    line(make, |all, adapter| all.edges.push(adapter))
}

pub fn runtime<A: Passes + Runtime>(make: impl Maker<A>) -> Line {
    line(make, |all, adapter| all.runtime.push(adapter))
}
