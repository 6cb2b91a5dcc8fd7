//! Stripe's client sends nothing without a key, which a project's settings for tests often lack.

use crate::python::adapters::pass::{Pass, Passes, Propose, Situation};
use crate::python::adapters::runtime::place::Place;
use crate::python::plan::{Node, Repair};
use crate::python::probe::Obstacle;

pub struct Stripe;

impl Passes for Stripe {
    const PASSES: &[Pass<Self>] = &[Pass {
        name: "stripe-key",
        obstacle: "Stripe's client sends nothing without a key.",
        propose: Propose::Repair(Self::stripe_key),
    }];
}

impl Stripe {
    fn stripe_key(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, .. } = *at;
        let place = Place::Global("stripe".into(), "api_key".into());
        let lacks_key = at.obstacle() == Some(&Obstacle::MissingApiKey);
        Vec::from_iter(lacks_key.then(|| vec![place.set(plan, Node::str("placeholder").made_up())]))
    }
}
