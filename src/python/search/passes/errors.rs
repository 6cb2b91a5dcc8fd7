//! Repairs for what stopped a run, read from the error itself.

use std::rc::Rc;

use crate::python::adapters::pass::{Pass, Passes, Propose, Situation};
use crate::python::budget;
use crate::python::observed::repr::{BREADTH, Repr, parse};
use crate::python::plan::{Certainty, Edit, Key, Kind, Node, Plan, Repair, ValueSpec};
use crate::python::probe::{Error, Obstacle};
use crate::python::scene::Scene;
use crate::python::syntax::literal::Literal;
use crate::python::syntax::{Expr, StatementKind, Symbol};

/// For any code, whatever its libraries.
pub struct Errors;

impl Passes for Errors {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "missing-key",
            obstacle: "A dict that the event does not show whole lacks a key.",
            propose: Propose::Repair(Self::missing_key),
        },
        Pass {
            name: "missing-attribute",
            obstacle: "An object that was built lacks an attribute.",
            propose: Propose::Repair(Self::missing_attribute),
        },
        Pass {
            name: "unexpected-argument",
            obstacle: "A call has an argument that the function does not take.",
            propose: Propose::Repair(Self::unexpected_argument),
        },
        Pass {
            name: "missing-argument",
            obstacle: "A call lacks an argument.",
            propose: Propose::Repair(Self::missing_argument),
        },
        Pass {
            name: "awaitable-mock",
            obstacle: "The code awaits a stand-in.",
            propose: Propose::Repair(Self::awaitable_mock),
        },
        Pass {
            name: "entry-as-dict",
            obstacle: "The code looks inside a made-up entry.",
            propose: Propose::Repair(Self::entry_as_dict),
        },
        Pass {
            name: "entry-as-number",
            obstacle: "The code calculates with a made-up text.",
            propose: Propose::Repair(Self::entry_as_number),
        },
        Pass {
            name: "fill-list",
            obstacle: "The crashing line does nothing with a made-up, empty list.",
            propose: Propose::Repair(Self::fill_list),
        },
    ];
}

impl Errors {
    fn missing_key(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        let (key, error) = match (at.obstacle(), report.obstacle()) {
            (Some(Obstacle::MissingKey { repr }), Some(error)) => (parse(repr), error),
            // Some clients turn a reply's keys into attributes.
            (Some(Obstacle::MissingAttribute { owner: None, name }), Some(error)) => {
                (Repr::Literal(Literal::str(name)), error)
            }
            _ => return Vec::new(),
        };
        let Some(key) = key.literal() else {
            return Vec::new();
        };
        let name = key.text();
        let is_open =
            |node: &Node| node.certainty != Certainty::Known || node.children.len() >= BREADTH;
        let mut dicts = plan.root.walk();
        dicts.retain(|(_, node)| {
            matches!(node.kind, Kind::Dict) && is_open(node) && node.child(&name).is_none()
        });
        let spec = ValueSpec::new(&name, scene.trace.frames.len() - 1);
        let mut values: Vec<Node> = container_for(scene, &name, error).into_iter().collect();
        values.extend([
            scene.build(spec.clone()),
            Node::int(1).made_up(),
            Node::new(Kind::Dict, Vec::new()).made_up(),
        ]);
        let entry = |value: &Node| {
            Node {
                spec: Some(Rc::new(spec.clone())),
                ..value.clone()
            }
            .keyed(Key::Entry(Rc::new(key.clone().into())))
        };
        // An empty dict was put there to be filled.
        dicts.sort_by_key(|(_, node)| node.children.is_empty() && node.label() != Some("headers"));
        let newest = dicts.into_iter().rev().take(budget::OPEN_PLACES);
        newest
            .flat_map(|(path, _)| {
                values
                    .iter()
                    .map(|value| vec![Edit::Insert(path.clone(), entry(value))])
                    .collect::<Vec<_>>()
            })
            .collect()
    }

    fn missing_attribute(&self, at: &Situation) -> Vec<Repair> {
        let Situation { scene, plan, .. } = *at;
        let Some(Obstacle::MissingAttribute {
            owner: Some(class),
            name,
        }) = at.obstacle()
        else {
            return Vec::new();
        };
        let is_of_class = |node: &Node| matches!(&node.kind, Kind::Call(symbol) if symbol.name.split('.').any(|part| part == class));
        let owners = plan
            .root
            .walk()
            .into_iter()
            .filter(|(path, node)| is_of_class(node) && path != Plan::ACT);
        let value = || {
            scene
                .build(ValueSpec::new(name, plan.frame))
                .inferred()
                .keyed(Key::Assigned(name.clone()))
        };
        owners
            .take(budget::PLACES)
            .map(|(path, _)| vec![Edit::Insert(path, value())])
            .collect()
    }

    fn unexpected_argument(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, .. } = *at;
        let Some(Obstacle::UnexpectedArgument { name }) = at.obstacle() else {
            return Vec::new();
        };
        let is_named = |node: &Node| matches!(&node.key, Key::Keyword(own) if own == name);
        let named = plan
            .root
            .walk()
            .into_iter()
            .filter(|(_, node)| is_named(node));
        named
            .take(budget::PLACES)
            .map(|(path, _)| vec![Edit::Remove(path)])
            .collect()
    }

    fn missing_argument(&self, at: &Situation) -> Vec<Repair> {
        let Situation { scene, plan, .. } = *at;
        let Some(Obstacle::MissingArguments { names }) = at.obstacle() else {
            return Vec::new();
        };
        let Some(first) = names.first() else {
            return Vec::new();
        };
        let mut spec = ValueSpec::new(first, plan.frame);
        spec.seen
            .extend(scene.clues.named(first).first().copied().cloned());
        let argument = scene.build(spec).required().keyword(first);
        let is_call =
            |node: &Node| matches!(node.kind, Kind::Call(_) | Kind::Method(_)) && !node.is_scalar();
        let calls = plan
            .root
            .walk()
            .into_iter()
            .filter(|(_, node)| is_call(node))
            .take(budget::OPEN_PLACES);
        let passed = calls.map(|(path, _)| vec![Edit::set(plan, &path, argument.clone())]);
        // The code may have spread a made-up dict over the call.
        let entry = |name: &str| scene.build(ValueSpec::new(name, plan.frame)).entry(name);
        let is_open = |node: &Node| matches!(node.kind, Kind::Dict) && node.is_guess();
        let dicts = plan
            .root
            .walk()
            .into_iter()
            .rev()
            .filter(|(_, node)| is_open(node))
            .take(budget::PLACES);
        let spread = dicts.map(|(path, _)| {
            names
                .iter()
                .map(|name| Edit::set(plan, &path, entry(name)))
                .collect()
        });
        passed.chain(spread).collect()
    }

    fn awaitable_mock(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, .. } = *at;
        if at.obstacle() != Some(&Obstacle::NotAwaitable) {
            return Vec::new();
        }
        let is_mock = |node: &Node| match &node.kind {
            Kind::Call(symbol) => matches!(&*symbol.name, "mock.Mock" | "mock.MagicMock"),
            _ => false,
        };
        let mocks = plan
            .root
            .walk()
            .into_iter()
            .filter(|(_, node)| is_mock(node));
        let awaitable =
            || Node::call(Symbol::new("unittest", "mock.AsyncMock"), Vec::new()).made_up();
        mocks
            .map(|(path, _)| vec![Edit::Replace(path, awaitable())])
            .collect()
    }

    fn entry_as_dict(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, .. } = *at;
        let Some(
            Obstacle::NotAMapping { owner }
            | Obstacle::MissingAttribute {
                owner: Some(owner), ..
            },
        ) = at.obstacle()
        else {
            return Vec::new();
        };
        let is_of_type = |node: &Node| match &node.kind {
            Kind::Literal(literal @ (Literal::Str(_) | Literal::Int(_))) => {
                literal.type_name() == owner
            }
            kind => matches!(kind, Kind::List) && owner == "list",
        };
        let is_suspect =
            |node: &Node| is_of_type(node) && node.is_guess() && matches!(node.key, Key::Entry(_));
        let suspects = plan
            .root
            .walk()
            .into_iter()
            .rev()
            .filter(|(_, node)| is_suspect(node));
        suspects
            .take(budget::PLACES)
            .map(|(path, _)| vec![Edit::Replace(path, empty_dict())])
            .collect()
    }

    fn entry_as_number(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, .. } = *at;
        let is_text =
            |node: &Node| node.is_guess() && node.literal().is_some_and(|it| it.as_str().is_some());
        let entries = plan
            .root
            .walk()
            .into_iter()
            .filter(|(_, node)| is_text(node) && matches!(node.key, Key::Entry(_)));
        let newest = entries
            .clone()
            .next_back()
            .filter(|_| at.obstacle() == Some(&Obstacle::TextForNumber));
        let Some((newest, _)) = newest else {
            return Vec::new();
        };
        let siblings =
            entries.filter(|(path, _)| path[..path.len() - 1] == newest[..newest.len() - 1]);
        vec![
            siblings
                .map(|(path, _)| Edit::Replace(path, Node::int(1).made_up()))
                .collect(),
        ]
    }

    fn fill_list(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            target,
            plan,
            report,
            ..
        } = *at;
        let is_stopped = report
            .obstacle()
            .is_some_and(|error| !target.is_met_by(error, &[]));
        if is_stopped || !scene.trace.has_no_locals() || report.site_runs == 0 {
            return Vec::new();
        }
        let is_empty = |node: &Node| {
            matches!(node.kind, Kind::List) && node.is_guess() && node.children.is_empty()
        };
        let lists = plan
            .root
            .walk()
            .into_iter()
            .filter(|(_, node)| is_empty(node));
        lists
            .take(budget::PLACES)
            .map(|(path, _)| vec![Edit::Insert(path, empty_dict())])
            .collect()
    }
}

fn empty_dict() -> Node {
    Node::new(Kind::Dict, Vec::new()).made_up()
}

/// An empty dict or list, where the failing line goes on to look inside what it found under `key`.
fn container_for(scene: &Scene, key: &str, error: &Error) -> Option<Node> {
    let place = error.frames.last()?;
    let statement = scene.code.file(&place.file)?.statement_at(place.line)?;
    let reads_key = |expression: &Expr| match expression {
        Expr::Index(_, index) => index.as_str() == Some(key),
        Expr::Attribute(_, name) => name == key,
        _ => false,
    };
    let is_looped =
        matches!(&statement.kind, StatementKind::For { source, .. } if reads_key(source));
    let kind = statement
        .expressions()
        .into_iter()
        .find_map(|expression| match expression {
            Expr::Index(owner, index)
                if reads_key(owner)
                    && matches!(&**index, Expr::Literal(literal) if literal.as_int().is_some()) =>
            {
                Some(Node::new(
                    Kind::List,
                    vec![Node::new(Kind::Dict, Vec::new())],
                ))
            }
            Expr::Index(owner, _) if reads_key(owner) => Some(Node::new(Kind::Dict, Vec::new())),
            Expr::Attribute(owner, _) if reads_key(owner) => {
                Some(Node::new(Kind::Dict, Vec::new()))
            }
            Expr::Comprehension { source, .. } if reads_key(source) => {
                Some(Node::new(Kind::List, Vec::new()))
            }
            _ => None,
        });
    kind.or_else(|| is_looped.then(|| Node::new(Kind::List, Vec::new())))
        .map(Node::made_up)
}
