//! One value, row, reply or stand-in of a plan, with those inside it.

use std::any::Any;
use std::fmt::Debug;
use std::rc::Rc;

use super::provenance::{Certainty, Provenance};
use super::writer::{Doc, Writer};
use super::{Path, Side, ValueSpec};
use crate::python::observed::repr::is_scalar_type;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;

/// A node that a framework knows how to write: a row, a request, a stand-in.
pub trait Part: Any + Debug {
    /// Writes the statements that it needs, and returns the expression for it, if it is one.
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc>;

    /// Settles what encloses the test, before any part is written.
    fn enclose(&self, _: &Node, _: &mut Writer) {}

    /// For one that listens to reported errors: the expression for those that it heard.
    fn errors_heard(&self, _: &mut Writer) -> Option<String> {
        None
    }

    /// For a request: what follows its response to give the status, such as `.status_code`.
    fn status(&self) -> Option<&'static str> {
        None
    }

    /// The repository's own values in it, which may stand in a message where production had others.
    fn own_texts(&self) -> Vec<String> {
        Vec::new()
    }

    /// Itself with other texts. A part that keeps event text outside its node's children must have this.
    fn reworded(&self, _: &mut dyn FnMut(&str) -> String) -> Option<Rc<dyn Part>> {
        None
    }

    /// Whether it stands for the repository's test that the plan starts from.
    fn is_borrowed_test(&self) -> bool {
        false
    }

    /// How a sentence names it.
    fn label(&self) -> String;

    /// What the names of the values inside it start with.
    fn subject(&self) -> String {
        String::new()
    }

    /// Whether its framework guesses at its children, knowing better than the search what they can be.
    fn has_own_guesses(&self) -> bool {
        false
    }

    /// Parts are written from the lowest rank up.
    fn rank(&self) -> u8 {
        5
    }
}

#[derive(Debug, Clone)]
pub enum Kind {
    Literal(Literal),
    List,
    Tuple,
    Set,
    Dict,
    /// A URL's path as an f-string, whose children are its pieces.
    Format,
    Name(Symbol),
    Call(Symbol),
    /// Of the first child; with an empty name, a call of that child itself.
    Method(String),
    /// Of the first child.
    Attribute(String),
    Fixture(String),
    /// An optional argument that is left out; its spec tells what could be passed.
    Omitted,
    Part(Rc<dyn Part>),
}

/// A node's place in its parent.
#[derive(Debug, Clone, Default)]
pub enum Key {
    #[default]
    Item,
    Positional(String),
    Keyword(String),
    Entry(Rc<Node>),
    /// Assigned once the parent is built.
    Assigned(String),
}

/// How a node differs in the healthy twin.
#[derive(Debug, Clone, Default)]
pub enum Twin {
    #[default]
    Same,
    Becomes(Rc<Node>),
    Dropped,
    Added,
}

#[derive(Debug, Clone)]
pub struct Node {
    pub key: Key,
    pub kind: Kind,
    pub children: Vec<Node>,
    pub provenance: Provenance,
    pub certainty: Certainty,
    /// Its parent cannot do without it.
    pub is_required: bool,
    /// It came with the event or a default, and is unlikely to matter even past the crash.
    pub is_spare: bool,
    /// What it was built for, which also tells what else could stand here.
    pub spec: Option<Rc<ValueSpec>>,
    pub twin: Twin,
}

impl From<Literal> for Node {
    fn from(literal: Literal) -> Self {
        Self::new(Kind::Literal(literal), Vec::new())
    }
}

impl Node {
    pub fn new(kind: Kind, children: Vec<Node>) -> Self {
        Self {
            key: Key::Item,
            kind,
            children,
            provenance: Provenance::default(),
            certainty: Certainty::Known,
            is_required: false,
            is_spare: false,
            spec: None,
            twin: Twin::Same,
        }
    }

    pub fn str(text: impl Into<String>) -> Self {
        Literal::str(text).into()
    }

    pub fn int(number: impl Into<i128>) -> Self {
        Literal::int(number).into()
    }

    pub fn name(symbol: Symbol) -> Self {
        Self::new(Kind::Name(symbol), Vec::new())
    }

    /// A call whose arguments all stay.
    pub fn call(symbol: Symbol, arguments: Vec<Node>) -> Self {
        Self::new(
            Kind::Call(symbol),
            arguments.into_iter().map(Node::required).collect(),
        )
    }

    pub fn of(part: impl Part, children: Vec<Node>) -> Self {
        Self::new(Kind::Part(Rc::new(part)), children)
    }

    pub fn method(self, name: &str, arguments: Vec<Node>) -> Self {
        Self::new(
            Kind::Method(name.to_owned()),
            [vec![self.required()], arguments].concat(),
        )
    }

    pub fn attribute(self, name: &str) -> Self {
        Self::new(Kind::Attribute(name.to_owned()), vec![self.required()])
    }

    pub fn keyed(self, key: Key) -> Self {
        Self { key, ..self }
    }

    pub fn keyword(self, name: &str) -> Self {
        self.keyed(Key::Keyword(name.to_owned()))
    }

    pub fn entry(self, key: &str) -> Self {
        self.keyed(Key::Entry(Rc::new(Node::str(key))))
    }

    pub fn required(self) -> Self {
        Self {
            is_required: true,
            ..self
        }
    }

    pub fn spare(self) -> Self {
        Self {
            is_spare: true,
            ..self
        }
    }

    pub fn literal(&self) -> Option<&Literal> {
        match &self.kind {
            Kind::Literal(literal) => Some(literal),
            _ => None,
        }
    }

    pub fn is_none(&self) -> bool {
        self.literal() == Some(&Literal::None)
    }

    pub fn is_omitted(&self) -> bool {
        matches!(self.kind, Kind::Omitted)
    }

    pub fn part<P: Part>(&self) -> Option<&P> {
        match &self.kind {
            Kind::Part(part) => (&**part as &dyn Any).downcast_ref(),
            _ => None,
        }
    }

    /// The parameter, key or attribute that it fills.
    pub fn label(&self) -> Option<&str> {
        match &self.key {
            Key::Item => None,
            Key::Positional(name) | Key::Keyword(name) | Key::Assigned(name) => Some(name),
            Key::Entry(key) => key.literal().and_then(Literal::as_str),
        }
    }

    pub fn child(&self, label: &str) -> Option<&Node> {
        self.position(label).map(|index| &self.children[index])
    }

    pub fn position(&self, label: &str) -> Option<usize> {
        self.children
            .iter()
            .position(|child| child.label() == Some(label))
    }

    /// One value to a reader, such as `3` or `Decimal("1.5")`, whose inside is not edited.
    pub fn is_scalar(&self) -> bool {
        match &self.kind {
            Kind::Literal(_) | Kind::Name(_) | Kind::Fixture(_) => true,
            Kind::Call(symbol) => is_scalar_type(symbol),
            _ => false,
        }
    }

    /// A form for comparing values: equal data gives equal text.
    pub fn fingerprint(&self) -> String {
        let head = match &self.kind {
            Kind::Literal(literal) => return literal.to_string(),
            Kind::Part(part) => format!("{part:?}"),
            other => format!("{other:?}"),
        };
        let children = self
            .children
            .iter()
            .map(|child| format!("{}={}", child.label().unwrap_or(""), child.fingerprint()));
        format!("{head}({})", children.collect::<Vec<_>>().join(","))
    }

    /// Every node below this one with its path, parents first.
    pub fn walk(&self) -> Vec<(Path, &Node)> {
        fn visit<'a>(node: &'a Node, path: &mut Path, found: &mut Vec<(Path, &'a Node)>) {
            for (index, child) in node
                .children
                .iter()
                .enumerate()
                .filter(|_| !node.is_scalar())
            {
                path.push(index);
                found.push((path.clone(), child));
                visit(child, path, found);
                path.pop();
            }
        }
        let mut found = Vec::new();
        visit(self, &mut Vec::new(), &mut found);
        found
    }

    pub fn at(&self, path: &[usize]) -> &Node {
        path.iter().fold(self, |node, &index| &node.children[index])
    }

    pub(super) fn at_mut(&mut self, path: &[usize]) -> &mut Node {
        path.iter()
            .fold(self, |node, &index| &mut node.children[index])
    }

    pub(super) fn for_side(&self, side: Side) -> Option<Node> {
        let node: &Node = match (&self.twin, side) {
            (Twin::Added, Side::Crash) | (Twin::Dropped, Side::Healthy) => return None,
            (Twin::Becomes(other), Side::Healthy) => other,
            _ => self,
        };
        let children = node
            .children
            .iter()
            .filter_map(|child| child.for_side(side))
            .collect();
        let kept = Node {
            key: self.key.clone(),
            provenance: node.provenance,
            certainty: node.certainty,
            ..Node::new(node.kind.clone(), children)
        };
        (!node.is_omitted()).then_some(kept)
    }

    pub fn differs_in_twin(&self) -> bool {
        !matches!(self.twin, Twin::Same) || self.children.iter().any(Self::differs_in_twin)
    }

    pub fn for_each_mut(&mut self, change: &mut impl FnMut(&mut Node)) {
        change(self);
        self.children
            .iter_mut()
            .for_each(|child| child.for_each_mut(change));
    }
}
