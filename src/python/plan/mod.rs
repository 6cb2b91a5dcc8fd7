//! A candidate test, as data: a tree of what it arranges and the one thing it does.
//!
//! Arguments, rows, replies and stand-ins are all nodes, so one set of edits repairs, twins and shrinks them all.

mod node;
mod provenance;

mod spec;
pub mod writer;

use std::rc::Rc;

pub use node::{Key, Kind, Node, Part, Twin};
pub use provenance::{Certainty, Provenance};

pub use spec::ValueSpec;

use crate::python::syntax::literal::{Literal, is_identifier};

/// Child indices from the plan's root.
pub type Path = Vec<usize>;

#[derive(Debug, Clone)]
pub enum Edit {
    /// Keeps the place's key.
    Replace(Path, Node),
    /// Appends to the node at the path.
    Insert(Path, Node),
    Remove(Path),
}

/// Edits that are tried together.
pub type Repair = Vec<Edit>;

impl Edit {
    /// Adds to what the test arranges.
    pub fn arrange(part: Node) -> Self {
        Self::Insert(Vec::new(), part)
    }

    /// Leaves out each that overlaps an earlier one.
    pub fn together<'a>(edits: impl IntoIterator<Item = &'a Self>) -> Repair {
        let mut kept = Repair::new();
        for edit in edits {
            if !kept.iter().any(|it| it.overlaps(edit)) {
                kept.push(edit.clone());
            }
        }
        kept
    }

    /// Whether one of the two replaces or removes what the other works on.
    fn overlaps(&self, other: &Self) -> bool {
        let covers = |one: &Self, another: &Self| {
            let (Self::Replace(inner, _) | Self::Insert(inner, _) | Self::Remove(inner)) = another;
            matches!(one, Self::Replace(outer, _) | Self::Remove(outer) if inner.starts_with(outer))
        };
        covers(self, other) || covers(other, self)
    }

    /// Gives the node at `path` this labelled child, in place of the one it may have.
    pub fn set(plan: &Plan, path: &[usize], child: Node) -> Self {
        match child
            .label()
            .and_then(|label| plan.root.at(path).position(label))
        {
            Some(index) => Self::Replace([path, &[index]].concat(), child),
            None => Self::Insert(path.to_vec(), child),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Crash,
    Healthy,
}

/// What makes the value of the act run its code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Drive {
    Nothing,
    Await,
    Iterate,
    IterateAsync,
    Enter,
    EnterAsync,
}

#[derive(Debug, Clone)]
pub struct Plan {
    /// The first of the event's repository frames that the test goes through.
    pub frame: usize,
    /// What the test calls, in words.
    pub entry: String,
    pub drive: Drive,
    /// Its first child is the act; the others are arranged before it.
    pub root: Node,
    /// The passes whose proposals led to it.
    pub passes: Vec<&'static str>,
}

impl Plan {
    pub const ACT: &[usize] = &[0];

    pub fn new(frame: usize, entry: String, drive: Drive, act: Node) -> Self {
        Self {
            frame,
            entry,
            drive,
            root: Node::new(Kind::List, vec![act.required()]),
            passes: Vec::new(),
        }
    }

    pub fn act(&self) -> &Node {
        &self.root.children[0]
    }

    /// The nodes of one kind of part, wherever they stand.
    pub fn parts<P: Part>(&self) -> Vec<(Path, &Node, &P)> {
        self.root
            .walk()
            .into_iter()
            .filter_map(|(path, node)| Some((path, node, node.part()?)))
            .collect()
    }

    pub fn has<P: Part>(&self) -> bool {
        !self.parts::<P>().is_empty()
    }

    /// Whether general guesses pass over the node: a piece of a text, or of a part that makes its own.
    pub fn is_left_alone(&self, path: &[usize]) -> bool {
        match &self.root.at(&path[..path.len() - 1]).kind {
            Kind::Part(part) => part.has_own_guesses(),
            kind => matches!(kind, Kind::Format),
        }
    }

    pub fn is_request(&self) -> bool {
        matches!(&self.act().kind, Kind::Part(part) if part.status().is_some())
    }

    /// Whether it starts from one of the repository's own tests.
    pub fn is_borrowing(&self) -> bool {
        self.root
            .children
            .iter()
            .any(|node| matches!(&node.kind, Kind::Part(part) if part.is_borrowed_test()))
    }

    pub fn edited(&self, repair: &[Edit]) -> Self {
        let mut plan = self.clone();
        let mut removed = Vec::new();
        for edit in repair {
            match edit {
                Edit::Replace(path, new) => {
                    let old = plan.root.at_mut(path);
                    let spec = old.spec.take().or_else(|| new.spec.clone());
                    let (key, twin) = (std::mem::take(&mut old.key), std::mem::take(&mut old.twin));
                    *old = Node {
                        key,
                        spec,
                        twin,
                        is_required: old.is_required,
                        ..new.clone()
                    };
                }
                Edit::Insert(path, new) => plan.root.at_mut(path).children.push(new.clone()),
                Edit::Remove(path) => removed.push(path),
            }
        }
        // From the last to the first, so that no removal moves another's target.
        removed.sort();
        removed.dedup();
        for (index, parent) in removed
            .into_iter()
            .rev()
            .filter_map(|path| path.split_last())
        {
            plan.root.at_mut(parent).children.remove(*index);
        }
        plan
    }

    /// The same plan, whose healthy twin differs by this repair.
    pub fn twinned(&self, repair: &[Edit]) -> Self {
        let mut plan = self.clone();
        for edit in repair {
            match edit {
                // A container gets a place of its own, where repairs can reach inside it.
                Edit::Replace(path, new)
                    if is_or_lists_dict(new) && plan.root.at(path).label().is_some() =>
                {
                    let old = plan.root.at_mut(path);
                    old.twin = Twin::Dropped;
                    let added = Node {
                        key: old.key.clone(),
                        twin: Twin::Added,
                        ..new.clone()
                    };
                    if let Some((index, parent)) = path.split_last() {
                        plan.root.at_mut(parent).children.insert(index + 1, added);
                    }
                }
                Edit::Replace(path, new) => {
                    plan.root.at_mut(path).twin = Twin::Becomes(Rc::new(new.clone()))
                }
                Edit::Insert(path, new) => plan.root.at_mut(path).children.push(Node {
                    twin: Twin::Added,
                    ..new.clone()
                }),
                Edit::Remove(path) => plan.root.at_mut(path).twin = Twin::Dropped,
            }
        }
        plan
    }

    pub fn without_twin(&self) -> Self {
        let mut plan = self.clone();
        plan.root.for_each_mut(&mut |node| {
            node.children
                .retain(|child| !matches!(child.twin, Twin::Added));
            node.twin = Twin::Same;
        });
        plan
    }

    /// The texts that came from the event.
    pub fn event_texts(&self) -> Vec<String> {
        self.texts(|node| {
            node.is_from_event()
                && matches!(node.literal(), Some(Literal::Str(_) | Literal::Bytes(_)))
        })
    }

    /// The values that may stand in a message where production had others.
    pub fn made_up_texts(&self) -> Vec<String> {
        let borrowed = self
            .root
            .walk()
            .into_iter()
            .flat_map(|(_, node)| match &node.kind {
                Kind::Part(part) => part.own_texts(),
                _ => Vec::new(),
            });
        self.texts(|node| node.is_guess() && !node.is_none())
            .into_iter()
            .chain(borrowed)
            .collect()
    }

    fn texts(&self, is_wanted: impl Fn(&Node) -> bool) -> Vec<String> {
        let (mut waiting, mut found) = (vec![&self.root], Vec::new());
        while let Some(node) = waiting.pop() {
            found.extend(
                node.literal()
                    .filter(|_| is_wanted(node))
                    .map(Literal::text),
            );
            waiting.extend(&node.children);
            if let Key::Entry(key) = &node.key {
                waiting.push(key);
            }
        }
        found
    }

    /// What a person would call the node at a path, such as `order.lines[0]`.
    pub fn name_of(&self, path: &[usize]) -> String {
        let mut name = String::new();
        for length in 1..=path.len() {
            let node = self.root.at(&path[..length]);
            match (&node.kind, node.label()) {
                (Kind::Part(part), _) if length == 1 && path[0] > 0 => name = part.subject(),
                (_, Some(label)) if name.is_empty() => name = label.to_owned(),
                (_, Some(label)) if !is_identifier(&label.replace('-', "_")) => {
                    name = format!("{name}[{}]", Literal::str(label))
                }
                (_, Some(label)) => name = format!("{name}.{label}"),
                _ if length > 1 => name = format!("{name}[{}]", path[length - 1]),
                _ => {}
            }
        }
        name
    }

    pub fn for_side(&self, side: Side) -> Self {
        let root = self
            .root
            .for_side(side)
            .unwrap_or_else(|| self.root.clone());
        Self {
            root,
            entry: self.entry.clone(),
            passes: self.passes.clone(),
            ..*self
        }
    }
}

fn is_or_lists_dict(node: &Node) -> bool {
    match node.kind {
        Kind::List => node.children.iter().any(is_or_lists_dict),
        _ => matches!(node.kind, Kind::Dict),
    }
}
