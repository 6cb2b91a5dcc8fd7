//! Repairs for what stopped a run, read from the error itself.

use std::rc::Rc;
use std::sync::LazyLock;

use regex::Regex;

use super::Search;
use super::attempt::Attempt;
use crate::model::finding::Origin;
use crate::python::observed::repr::parse;
use crate::python::plan::{Edit, Key, Kind, Node, Plan, Repair, ValueSpec};
use crate::python::probe::Error;
use crate::python::syntax::literal::is_identifier;
use crate::python::syntax::{Expr, StatementKind, Symbol};

/// The SDK keeps this many entries, so a dict of this size may have had more.
const BREADTH: usize = 10;

static NO_ATTRIBUTE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^'(\w+)' object has no attribute '(\w+)'").unwrap());
static UNEXPECTED: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?:unexpected keyword argument|multiple values for argument) '(\w+)'").unwrap()
});
static LOOKED_INSIDE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r"^(?:'(str|int|list)' object (?:has no attribute|is not subscriptable)|string indices)",
    )
    .unwrap()
});
static CALCULATED: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"'str' and '(?:int|float)'|'(?:int|float)' and 'str'|must be real number, not str")
        .unwrap()
});
static MISSING: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"missing \d+ required [\w-]+ arguments?: '(\w+)'").unwrap());

impl Search<'_> {
    pub(super) fn repairs(&self, attempt: &Attempt) -> Vec<Repair> {
        let Attempt { plan, report, .. } = attempt;
        let mut repairs = Vec::new();
        if let Some(error) = report
            .obstacle()
            .filter(|error| !self.target.is_met_by(error, &[]))
        {
            repairs.extend(self.missing_key(plan, error));
            repairs.extend(self.missing_attribute(plan, error));
            repairs.extend(self.wrong_arguments(plan, error));
            repairs.extend(awaitable_mocks(plan, error));
            repairs.extend(deeper_entries(plan, error));
            repairs.extend(numeric_entries(plan, error));
        } else if self.scene.trace.has_no_locals() && report.site_runs > 0 {
            repairs.extend(filled_lists(plan));
        }
        repairs.extend(
            self.scene
                .frameworks
                .iter()
                .flat_map(|framework| framework.repairs(self.scene, self.target, plan, report)),
        );
        repairs
    }

    /// The entries that the newest made-up dict was found to lack.
    pub(super) fn lacks(&self, Attempt { plan, report, .. }: &Attempt) -> Option<Repair> {
        let error = report.error()?;
        let repairs = self
            .missing_key(plan, error)
            .into_iter()
            .chain(self.wrong_arguments(plan, error));
        let is_entry = |edit: &Edit| matches!(edit, Edit::Insert(path, _) if matches!(plan.root.at(path).kind, Kind::Dict) && plan.root.at(path).origin == Origin::MadeUp);
        repairs
            .into_iter()
            .find(|repair| repair.iter().all(is_entry))
    }

    fn missing_key(&self, plan: &Plan, error: &Error) -> Vec<Repair> {
        let key = match &*error.type_name {
            "KeyError" => parse(error.message()),
            // Some clients turn a reply's keys into attributes.
            "AttributeError" if is_identifier(error.message()) => {
                parse(&format!("'{}'", error.message()))
            }
            _ => return Vec::new(),
        };
        let Some(key) = key.literal() else {
            return Vec::new();
        };
        let name = key.text();
        let is_open =
            |node: &Node| node.origin != Origin::Recorded || node.children.len() >= BREADTH;
        let mut dicts = plan.root.walk();
        dicts.retain(|(_, node)| {
            matches!(node.kind, Kind::Dict) && is_open(node) && node.child(&name).is_none()
        });
        let spec = ValueSpec::new(&name, self.scene.trace.frames.len() - 1);
        let mut values: Vec<Node> = self.container_for(&name, error).into_iter().collect();
        values.extend([
            self.scene.build(spec.clone()),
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
        let newest = dicts.into_iter().rev().take(3);
        newest
            .flat_map(|(path, _)| {
                values
                    .iter()
                    .map(|value| vec![Edit::Insert(path.clone(), entry(value))])
                    .collect::<Vec<_>>()
            })
            .collect()
    }

    /// An empty dict or list, where the failing line goes on to look inside what it found under `key`.
    fn container_for(&self, key: &str, error: &Error) -> Option<Node> {
        let place = error.frames.last()?;
        let statement = self
            .scene
            .code
            .file(&place.file)?
            .statement_at(place.line)?;
        let reads_key = |expression: &Expr| match expression {
            Expr::Index(_, index) => index.as_str() == Some(key),
            Expr::Attribute(_, name) => name == key,
            _ => false,
        };
        let is_looped =
            matches!(&statement.kind, StatementKind::For { source, .. } if reads_key(source));
        let kind = statement.expressions().into_iter().find_map(|expression| match expression {
            Expr::Index(owner, index)
                if reads_key(owner) && matches!(&**index, Expr::Literal(literal) if literal.as_int().is_some()) =>
            {
                Some(Node::new(Kind::List, vec![Node::new(Kind::Dict, Vec::new())]))
            }
            Expr::Index(owner, _) if reads_key(owner) => Some(Node::new(Kind::Dict, Vec::new())),
            Expr::Attribute(owner, _) if reads_key(owner) => Some(Node::new(Kind::Dict, Vec::new())),
            Expr::Comprehension { source, .. } if reads_key(source) => Some(Node::new(Kind::List, Vec::new())),
            _ => None,
        });
        kind.or_else(|| is_looped.then(|| Node::new(Kind::List, Vec::new())))
            .map(Node::made_up)
    }

    fn missing_attribute(&self, plan: &Plan, error: &Error) -> Vec<Repair> {
        let Some(found) = NO_ATTRIBUTE.captures(error.message()) else {
            return Vec::new();
        };
        let is_of_class = |node: &Node| matches!(&node.kind, Kind::Call(symbol) if symbol.name.split('.').any(|name| *name == found[1]));
        let owners = plan
            .root
            .walk()
            .into_iter()
            .filter(|(path, node)| is_of_class(node) && path != Plan::ACT);
        let value = || {
            self.scene
                .build(ValueSpec::new(&found[2], plan.frame))
                .inferred()
                .keyed(Key::Assigned(found[2].to_owned()))
        };
        owners
            .take(2)
            .map(|(path, _)| vec![Edit::Insert(path, value())])
            .collect()
    }

    fn wrong_arguments(&self, plan: &Plan, error: &Error) -> Vec<Repair> {
        let nodes = plan.root.walk();
        if let Some(found) = UNEXPECTED.captures(error.message()) {
            let named = nodes
                .into_iter()
                .filter(|(_, node)| matches!(&node.key, Key::Keyword(name) if *name == found[1]));
            return named
                .take(2)
                .map(|(path, _)| vec![Edit::Remove(path)])
                .collect();
        }
        let Some(found) = MISSING.captures(error.message()) else {
            return Vec::new();
        };
        let calls = nodes.into_iter().filter(|(_, node)| {
            matches!(node.kind, Kind::Call(_) | Kind::Method(_)) && !node.is_scalar()
        });
        let mut spec = ValueSpec::new(&found[1], plan.frame);
        spec.seen.extend(
            self.scene
                .clues
                .named(&found[1])
                .into_iter()
                .take(1)
                .cloned(),
        );
        let argument = self.scene.build(spec).required().keyword(&found[1]);
        let mut repairs: Vec<Repair> = calls
            .take(3)
            .map(|(path, _)| vec![Edit::set(plan, &path, argument.clone())])
            .collect();
        // The code may have spread a made-up dict over the call.
        let names = || error.message().split('\'').skip(1).step_by(2);
        let entry = |name: &str| {
            self.scene
                .build(ValueSpec::new(name, plan.frame))
                .entry(name)
        };
        let dicts =
            plan.root.walk().into_iter().rev().filter(|(_, node)| {
                matches!(node.kind, Kind::Dict) && node.origin == Origin::MadeUp
            });
        repairs.extend(dicts.take(2).map(|(path, _)| {
            names()
                .map(|name| Edit::set(plan, &path, entry(name)))
                .collect()
        }));
        repairs
    }
}

/// A comprehension on the crashing line does nothing with an empty list.
fn filled_lists(plan: &Plan) -> Vec<Repair> {
    let is_empty = |node: &Node| {
        matches!(node.kind, Kind::List) && node.origin == Origin::MadeUp && node.children.is_empty()
    };
    let lists = plan
        .root
        .walk()
        .into_iter()
        .filter(|(_, node)| is_empty(node));
    lists
        .take(2)
        .map(|(path, _)| {
            vec![Edit::Insert(
                path,
                Node::new(Kind::Dict, Vec::new()).made_up(),
            )]
        })
        .collect()
}

fn awaitable_mocks(plan: &Plan, error: &Error) -> Vec<Repair> {
    let is_mock = |node: &Node| matches!(&node.kind, Kind::Call(symbol) if matches!(&*symbol.name, "mock.Mock" | "mock.MagicMock"));
    let mocks = plan
        .root
        .walk()
        .into_iter()
        .filter(|(_, node)| is_mock(node) && error.message().contains("await"));
    let awaitable = || Node::call(Symbol::new("unittest", "mock.AsyncMock"), Vec::new()).made_up();
    mocks
        .map(|(path, _)| vec![Edit::Replace(path, awaitable())])
        .collect()
}

/// A made-up entry that the code looks inside was a dict.
fn deeper_entries(plan: &Plan, error: &Error) -> Vec<Repair> {
    let Some(found) = LOOKED_INSIDE.captures(error.message()) else {
        return Vec::new();
    };
    let type_name = found.get(1).map_or("str", |name| name.as_str());
    let is_suspect = |node: &Node| {
        let is_of_type = node.literal().map_or(
            matches!(node.kind, Kind::List) && type_name == "list",
            |literal| literal.type_name() == type_name,
        );
        is_of_type && node.origin == Origin::MadeUp && matches!(node.key, Key::Entry(_))
    };
    let suspects = plan
        .root
        .walk()
        .into_iter()
        .rev()
        .filter(|(_, node)| is_suspect(node));
    suspects
        .take(2)
        .map(|(path, _)| {
            vec![Edit::Replace(
                path,
                Node::new(Kind::Dict, Vec::new()).made_up(),
            )]
        })
        .collect()
}

/// Made-up entries that the code calculates with were numbers.
fn numeric_entries(plan: &Plan, error: &Error) -> Option<Repair> {
    let is_text = |node: &Node| {
        node.origin == Origin::MadeUp && node.literal().is_some_and(|it| it.as_str().is_some())
    };
    let entries = plan
        .root
        .walk()
        .into_iter()
        .filter(|(_, node)| is_text(node) && matches!(node.key, Key::Entry(_)));
    let (newest, _) = entries
        .clone()
        .next_back()
        .filter(|_| CALCULATED.is_match(error.message()))?;
    let siblings = entries.filter(|(path, _)| path[..path.len() - 1] == newest[..newest.len() - 1]);
    Some(
        siblings
            .map(|(path, _)| Edit::Replace(path, Node::int(1).made_up()))
            .collect(),
    )
}
