//! Gives a branch's operand the value that keeps the run on the event's path.

use crate::python::adapters::branches::solve;
use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::budget;
use crate::python::observed::clues::is_same_name;
use crate::python::observed::repr::{BREADTH, Repr};
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Certainty, Edit, Key, Kind, Node, Part, Plan};
use crate::python::probe::{Operand, Shown};
use crate::python::render::as_repr;
use crate::python::syntax::literal::is_identifier;

/// For any code, whatever its libraries.
pub struct Operands;

impl Passes for Operands {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "solve-branch",
            obstacle: "A condition that reads one of the plan's values sent the run another way.",
            propose: Propose::Guess(Self::solve_branch),
        },
        Pass {
            name: "avoid-raise",
            obstacle: "The crash is raised on purpose, under a condition that reads one of the plan's values.",
            propose: Propose::Cure(Self::avoid_raise),
        },
    ];
}

impl Operands {
    fn solve_branch(&self, at: &Situation) -> Vec<Ranked> {
        solve(at, |operand, value| feed(at.plan, operand, value))
    }

    fn avoid_raise(&self, at: &Situation) -> Vec<Ranked> {
        let raises = at.scene.trace.site().raises();
        if raises {
            self.solve_branch(at)
        } else {
            Vec::new()
        }
    }
}

fn feed(plan: &Plan, operand: &Operand, value: &Node) -> Vec<(usize, Edit)> {
    let mut nodes = plan.root.walk();
    nodes.retain(|(path, node)| {
        path.len() > 1 && !plan.is_left_alone(path) && !matches!(node.kind, Kind::Part(_))
    });
    let held = operand.shown.repr();
    let holds_it = |node: &Node| !node.is_omitted() && held.agrees_with(&as_repr(node));
    let mut found = Vec::new();
    for (path, node) in &nodes {
        let is_named = node
            .label()
            .is_some_and(|label| operand.names.iter().any(|name| is_same_name(name, label)));
        let is_open = node.is_omitted() || node.certainty != Certainty::Known;
        let is_plain = node.is_scalar() || node.children.is_empty();
        let cost = match (is_named, is_open) {
            (true, true) if node.is_omitted() || holds_it(node) => 0,
            (true, true) => 2,
            // A local is recorded as it was at the crash, which may not be as it came.
            (true, false) if holds_it(node) => 5,
            (false, _)
                if node.is_guess() && is_plain && held != Repr::Missing && holds_it(node) =>
            {
                3
            }
            _ => continue,
        };
        let is_addition = matches!((&node.kind, &value.kind), (Kind::Dict, Kind::Dict));
        found.push(match value.children.first().filter(|_| is_addition) {
            Some(entry) => (cost, Edit::set(plan, path, entry.clone())),
            None => (cost, Edit::Replace(path.clone(), value.clone())),
        });
    }
    for (path, node) in &nodes {
        let added = addition(node, operand, value);
        found.extend(added.map(|(cost, child)| (cost, Edit::Insert(path.clone(), child))));
    }
    found.sort_by_key(|(cost, _)| *cost);
    found.truncate(budget::PLACES);
    found
}

/// The entry or attribute that would give the operand this value, if the node is what holds it. With its cost.
fn addition(node: &Node, operand: &Operand, value: &Node) -> Option<(usize, Node)> {
    let (owner, name) = (operand.owner.as_ref()?, operand.names.first()?);
    let assigned = |holder: &Shown, name: &String, value: Node| {
        let is_holder = matches!(&node.kind, Kind::Call(class) if class.name.split('.').any(|it| holder.is_a(it)));
        (is_holder && is_identifier(name) && node.child(name).is_none())
            .then(|| (3, value.keyed(Key::Assigned(name.clone()))))
    };
    if matches!(node.kind, Kind::Dict) {
        let may_lack = node.certainty != Certainty::Known || node.children.len() >= BREADTH;
        let is_owner = owner.repr().agrees_with(&as_repr(node));
        return (may_lack && is_owner && node.child(name).is_none())
            .then(|| (1, value.clone().entry(name)));
    }
    match (&operand.keeper, &operand.container) {
        (Some(keeper), Some(container)) if owner.repr() == Repr::Mapping(Vec::new()) => {
            let dict = Node::new(Kind::Dict, vec![value.clone().entry(name)]);
            assigned(keeper, container, dict.made_up())
        }
        (Some(keeper), Some(container)) if matches!(owner.repr(), Repr::Mapping(_)) => {
            let parts = vec![
                Node::str(name).deduced().required(),
                value.clone().required(),
            ];
            let entry = Node::of(EntryOf(container.clone()), parts).made_up();
            assigned(keeper, container, entry)
        }
        _ => assigned(owner, name, value.clone()),
    }
}

/// Set in a dict that the object keeps under this attribute. Its children are the key and the value.
#[derive(Debug)]
struct EntryOf(String);

impl Part for EntryOf {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let dict = format!("{}.{}", writer.owner, self.0);
        let key = writer.expression(node.children.first()?).flat();
        let value = writer.expression(node.children.get(1)?);
        writer.line(value.after(&format!("{dict}[{key}] = ")));
        None
    }

    fn label(&self) -> String {
        "given one more entry".into()
    }
}
