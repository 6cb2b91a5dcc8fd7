//! Stripe's client sends nothing without a key, which a project's settings for tests often lack.

use crate::python::adapters::runtime::settings::Place;
use crate::python::plan::{Edit, Node, Plan, Repair};
use crate::python::probe::matching::Target;
use crate::python::probe::{Error, Report};
use crate::python::scene::{Framework, Scene};

pub struct Stripe;

impl Framework for Stripe {
    fn repairs(&self, _: &Scene, target: &Target, plan: &Plan, report: &Report) -> Vec<Repair> {
        let lacks_key = |error: &&Error| {
            error.message().contains("No API key provided") && !target.is_at_site(error)
        };
        let key = || -> Edit {
            Place::Global("stripe".into(), "api_key".into())
                .set(plan, Node::str("placeholder").made_up())
        };
        report
            .obstacle()
            .filter(lacks_key)
            .map(|_| vec![key()])
            .into_iter()
            .collect()
    }
}
