//! For a stack that overflowed: a value that leads back to itself, as a record that is its own parent does.

use std::collections::BTreeSet;

use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::budget;
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Key, Kind, Node, Part, Plan, Repair};
use crate::python::syntax::Expr;

pub struct Cycles;

/// The object or the dict that it is assigned to.
#[derive(Debug)]
struct Itself {
    is_listed: bool,
}

impl Part for Itself {
    fn write(&self, _: &Node, writer: &mut Writer) -> Option<Doc> {
        let owner = writer.owner.clone();
        Some(
            if self.is_listed {
                format!("[{owner}]")
            } else {
                owner
            }
            .into(),
        )
    }

    fn label(&self) -> String {
        if self.is_listed {
            "a list of its own owner"
        } else {
            "its own owner"
        }
        .into()
    }

    fn has_own_guesses(&self) -> bool {
        true
    }
}

impl Passes for Cycles {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "cycle",
            obstacle: "The stack overflowed in production, and the values here come to an end.",
            propose: Propose::Repair(Self::close),
        },
        Pass {
            name: "break-cycle",
            obstacle: "The crash needs a value that leads back to itself.",
            propose: Propose::Cure(Self::open),
        },
    ];
}

impl Cycles {
    fn close(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            target,
            plan,
            report,
            ..
        } = *at;
        if target.type_name != "RecursionError" || !report.acted || plan.has::<Itself>() {
            return Vec::new();
        }
        let statements = scene
            .trace
            .frames
            .iter()
            .filter_map(|frame| frame.statement.as_ref());
        let followed: BTreeSet<String> = statements
            .flat_map(|it| it.expressions())
            .filter_map(link_in)
            .collect();
        let mut repairs = Vec::new();
        for (path, node) in plan.root.walk() {
            if path == Plan::ACT
                || node.is_scalar()
                || !matches!(node.kind, Kind::Call(_) | Kind::Dict)
            {
                continue;
            }
            // A loop over the children stands on another line than the call for each.
            let open = node
                .children
                .iter()
                .filter(|it| it.is_omitted() || it.is_none() || matches!(it.kind, Kind::List));
            let names: BTreeSet<&str> = open
                .filter_map(Node::label)
                .chain(followed.iter().map(String::as_str))
                .collect();
            let mut names = Vec::from_iter(names);
            names.sort_by_key(|name| (node.child(name).is_none(), !followed.contains(*name)));
            for name in names.into_iter().take(budget::OPEN_PLACES) {
                let link = |is_listed| {
                    Node::of(Itself { is_listed }, Vec::new())
                        .inferred()
                        .keyed(Key::Assigned(name.into()))
                };
                repairs.extend(
                    [false, true]
                        .map(|is_listed| vec![Edit::Insert(path.clone(), link(is_listed))]),
                );
            }
        }
        repairs.truncate(budget::CYCLES);
        repairs
    }

    fn open(&self, at: &Situation) -> Vec<Ranked> {
        let links = at.plan.parts::<Itself>().into_iter();
        links
            .map(|(path, ..)| (0, vec![Edit::Remove(path)]))
            .collect()
    }
}

/// The attribute or the key that an expression reads.
fn link_in(expression: &Expr) -> Option<String> {
    match expression {
        Expr::Attribute(_, name) => Some(name.clone()),
        Expr::Index(_, key) => key.as_str().map(String::from),
        _ => None,
    }
}
