//! Solves the branch at which a run left the event's path. The caller knows where in a plan an operand comes from.

use super::pass::{Ranked, Situation};
use crate::python::budget;
use crate::python::plan::{Edit, Node};
use crate::python::probe::{Demand, Operand};

/// `feed` gives the edits that may bring a value to an operand, each with its cost.
pub fn solve(at: &Situation, feed: impl Fn(&Operand, &Node) -> Vec<(usize, Edit)>) -> Vec<Ranked> {
    let edits_for = |condition: &Demand| {
        let mut found = Vec::new();
        for (operand, values) in at.scene.solutions(condition) {
            for (place, value) in values.iter().take(budget::SOLUTIONS).enumerate() {
                let fed = feed(operand, value).into_iter();
                found.extend(fed.map(|(cost, edit)| (cost + 2 * place, edit)));
            }
        }
        found.sort_by_key(|(cost, _)| *cost);
        found
    };
    let mut ranked = Vec::new();
    for (place, way) in at.report.ways.iter().take(budget::WAYS).enumerate() {
        let each: Vec<_> = way
            .iter()
            .map(edits_for)
            .filter(|it| !it.is_empty())
            .collect();
        let Some((first, others)) = each.split_first() else {
            continue;
        };
        // No line is gained until all of a way's conditions hold.
        for (cost, edit) in first.iter().take(budget::SOLUTIONS) {
            let cheapest = others.iter().map(|it| &it[0].1);
            ranked.push((
                cost + place,
                Edit::together([edit].into_iter().chain(cheapest)),
            ));
        }
    }
    ranked
}
