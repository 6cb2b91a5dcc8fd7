//! The pieces of a repository's test, as nodes of a plan.
//!
//! A piece's children are constants of its text that the search has changed, each under the constant's name.

use std::collections::BTreeSet;
use std::fmt;
use std::rc::Rc;

use crate::python::plan::writer::{BORROWED, BorrowedSession, Class, Doc, Writer};
use crate::python::plan::{Key, Node, Part, Plan};
use crate::python::syntax::literal::Literal;
use crate::python::syntax::{Excerpt, Import};
use crate::support::text::shorten;

/// The test that a plan borrows from. It brings the imports and the class that the pieces need.
#[derive(Debug, Clone, Default)]
pub struct Home {
    pub path: String,
    pub test: String,
    pub imports: Vec<Import>,
    pub class: Option<(String, Vec<Rc<Excerpt>>)>,
    pub is_test_case: bool,
    pub is_async: bool,
    pub session: Option<BorrowedSession>,
    /// The side effects that the test had when it ran whole.
    pub effects: BTreeSet<String>,
    /// The fixtures that a test in its folder could ask for too.
    pub fixtures: Vec<String>,
}

#[derive(Clone)]
pub struct Borrowed {
    pub role: Role,
    pub excerpt: Rc<Excerpt>,
    /// As the excerpt's, with `fixture name` for a fixture.
    pub uses: BTreeSet<String>,
    pub binds: BTreeSet<String>,
}

#[derive(Debug, Clone)]
pub enum Role {
    /// An import that is there for what it registers.
    Import(Import),
    /// At the top of the file.
    Definition,
    /// With the parameters that it fills: a mock's by its place, and a case's by their names.
    Decorator {
        is_of_test: bool,
        mock: Option<String>,
        case: Vec<String>,
    },
    Member,
    /// A statement of the `setUp` that has this head.
    Preparation(Rc<Excerpt>),
    Fixture,
    Statement,
    /// The head of a `with`.
    Opening,
    Closing,
    /// Tells the probe that a statement begins.
    Step(usize),
    /// An expression, with the text that it gave where that is known.
    Value(Option<String>),
}

pub fn as_fixture(name: &str) -> String {
    format!("fixture {name}")
}

pub fn home_of(plan: &Plan) -> Option<&Home> {
    plan.root.children.iter().find_map(Node::part)
}

impl Borrowed {
    pub fn new(role: Role, excerpt: &Rc<Excerpt>) -> Self {
        Self {
            role,
            uses: excerpt.uses.clone(),
            binds: excerpt.binds.clone(),
            excerpt: excerpt.clone(),
        }
    }

    pub fn fixture(name: &str) -> Self {
        let excerpt = Rc::new(Excerpt::of_name(name));
        Self {
            role: Role::Fixture,
            excerpt,
            uses: [as_fixture(name)].into(),
            binds: [name.to_owned()].into(),
        }
    }

    /// Something that the test has at hand, such as `self.client`.
    pub fn value(name: &str, text: Option<&str>) -> Node {
        Self::new(
            Role::Value(text.map(Into::into)),
            &Rc::new(Excerpt::of_name(name)),
        )
        .node()
    }

    pub fn node(self) -> Node {
        Node::of(self, Vec::new()).inferred()
    }

    /// A name for each constant, which no other of them has.
    pub fn constant_names(&self) -> Vec<String> {
        let mut names: Vec<String> = Vec::new();
        for constant in &self.excerpt.constants {
            let name = constant.label.clone().unwrap_or_else(|| "argument".into());
            names.push(if names.contains(&name) {
                format!("{name}_{}", names.len() + 1)
            } else {
                name
            });
        }
        names
    }

    pub fn changed_constant(&self, index: usize, value: Node) -> Node {
        value.keyed(Key::Positional(self.constant_names().swap_remove(index)))
    }

    fn changes(&self, node: &Node, writer: &mut Writer) -> Vec<(usize, String)> {
        let names = self.constant_names();
        let mut change = |child: &Node| {
            let index = names
                .iter()
                .position(|name| Some(name.as_str()) == child.label())?;
            Some((
                index,
                writer.unremarked(|writer| writer.expression(child).flat()),
            ))
        };
        node.children.iter().filter_map(&mut change).collect()
    }

    fn repeat(&self, node: &Node, writer: &mut Writer) {
        let changes = self.changes(node, writer);
        writer.repeat(&self.excerpt, &changes);
    }
}

impl fmt::Debug for Borrowed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.excerpt.text)
    }
}

impl Part for Borrowed {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        match &self.role {
            Role::Import(import) => writer.borrow_import(import, true),
            Role::Definition => writer.helper(|writer| self.repeat(node, writer)),
            Role::Decorator {
                is_of_test,
                mock,
                case,
            } => {
                let changes = self.changes(node, writer);
                writer.decorate(&self.excerpt, &changes, *is_of_test);
                // The innermost decorator fills the first parameter.
                writer.form.mocks.splice(..0, mock.clone());
                case.iter().for_each(|name| drop(writer.fixture(name)));
            }
            Role::Member | Role::Preparation(_) => {}
            Role::Fixture if writer.is_test_case() => {
                writer.form.mocks.push(self.excerpt.text.clone())
            }
            Role::Fixture => drop(writer.fixture(&self.excerpt.text)),
            Role::Statement => {
                let is_call =
                    |name: &&String| !name.contains('.') && self.excerpt.text.ends_with(')');
                self.binds
                    .iter()
                    .filter(is_call)
                    .take(1)
                    .for_each(|name| writer.may_go_unread(name));
                self.repeat(node, writer);
            }
            Role::Opening => {
                let changes = self.changes(node, writer);
                writer.repeat_head(&self.excerpt, &changes);
            }
            Role::Closing => writer.close(),
            Role::Step(number) => writer.line(format!("_crashcase_step({number})")),
            Role::Value(_) => {
                let changes = self.changes(node, writer);
                return Some(writer.repeated(&self.excerpt, &changes));
            }
        }
        None
    }

    fn label(&self) -> String {
        let text =
            shorten(self.excerpt.text.lines().next().unwrap_or_default(), 60).replace('`', "'");
        if matches!(self.role, Role::Fixture) {
            format!("the fixture `{text}`")
        } else {
            format!("`{text}`")
        }
    }

    fn own_texts(&self) -> Vec<String> {
        let labelled = self
            .excerpt
            .constants
            .iter()
            .filter(|constant| constant.label.is_some());
        let texts = labelled
            .filter_map(|constant| constant.value.as_str())
            .filter(|text| !text.is_empty());
        let given = if let Role::Value(text) = &self.role {
            text.as_deref()
        } else {
            None
        };
        texts.chain(given).map(Into::into).collect()
    }

    fn has_own_guesses(&self) -> bool {
        true
    }

    fn rank(&self) -> u8 {
        BORROWED
    }
}

impl Home {
    pub fn folder(&self) -> &str {
        self.path.rsplit_once('/').map_or("", |(folder, _)| folder)
    }

    fn import_what_is_used(&self, pieces: &[&Borrowed], writer: &mut Writer) {
        let bases = self
            .class
            .iter()
            .flat_map(|(_, bases)| bases)
            .flat_map(|base| &base.uses);
        let used: BTreeSet<&String> = pieces
            .iter()
            .flat_map(|piece| &piece.uses)
            .chain(bases)
            .collect();
        let defines = pieces
            .iter()
            .any(|piece| matches!(piece.role, Role::Definition | Role::Member));
        for import in &self.imports {
            let name = import
                .bound
                .split('.')
                .next()
                .unwrap_or_default()
                .to_owned();
            let is_implied = name == "*" || (import.module == "__future__" && defines);
            if used.contains(&name) || is_implied {
                writer.borrow_import(import, false);
            } else if used.contains(&as_fixture(&name)) {
                writer.borrow_import(import, true);
            }
        }
        pieces
            .iter()
            .flat_map(|piece| &piece.binds)
            .for_each(|name| writer.reserve(name));
    }
}

impl Part for Home {
    fn is_borrowed_test(&self) -> bool {
        true
    }

    fn enclose(&self, _: &Node, writer: &mut Writer) {
        let pieces: Vec<&Borrowed> = writer
            .root
            .walk()
            .into_iter()
            .filter_map(|(_, node)| node.part())
            .collect();
        self.import_what_is_used(&pieces, writer);
        writer.enclose_in(self.class.as_ref().map(|(name, bases)| {
            let mut class = Class::new(name, self.is_test_case);
            class.bases = bases.iter().map(|base| base.text.clone()).collect();
            class
        }));
        writer.form.borrowed_in = Some(self.folder().to_owned());
        writer.form.session = self.session.clone();
        if self.is_async {
            writer.stay_async();
        }
    }

    fn write(&self, _: &Node, writer: &mut Writer) -> Option<Doc> {
        let nodes = writer.root.children.iter();
        let pieces: Vec<(&Node, &Borrowed)> = nodes
            .filter_map(|node| Some((node, node.part()?)))
            .collect();
        let is_one_method = |(_, a): &(&Node, &Borrowed), (_, b): &(&Node, &Borrowed)| matches!((&a.role, &b.role), (Role::Preparation(a), Role::Preparation(b)) if Rc::ptr_eq(a, b));
        for group in pieces.chunk_by(is_one_method) {
            let does_something = group
                .iter()
                .any(|(_, piece)| !piece.excerpt.text.starts_with("super("));
            match &group[0].1.role {
                Role::Member => writer.member(|writer| group[0].1.repeat(group[0].0, writer)),
                Role::Preparation(head) if does_something => writer.member(|writer| {
                    writer.repeat_head(head, &[]);
                    group
                        .iter()
                        .for_each(|(node, piece)| piece.repeat(node, writer));
                }),
                _ => {}
            }
        }
        // The probe reads this line too: what follows it, up to a blank one, is the repository's own doing.
        if pieces
            .iter()
            .any(|(_, piece)| matches!(piece.role, Role::Statement | Role::Opening))
        {
            writer.line(format!("# Set up as in {}.", self.test));
        }
        None
    }

    fn label(&self) -> String {
        format!("the set-up of `{}`", self.test)
    }

    fn rank(&self) -> u8 {
        BORROWED
    }
}

/// The places of the borrowed pieces that nothing else in the plan reads, the last first.
pub fn unread(plan: &Plan, gone: &[Vec<usize>]) -> Vec<usize> {
    let nodes = plan
        .root
        .walk()
        .into_iter()
        .filter(|(path, _)| !gone.iter().any(|gone| path.starts_with(gone)));
    let pieces: Vec<(Vec<usize>, &Node, &Borrowed)> = nodes
        .filter_map(|(path, node)| Some((path, node, node.part()?)))
        .collect();
    let bases = home_of(plan)
        .into_iter()
        .flat_map(|home| &home.class)
        .flat_map(|(_, bases)| bases);
    let in_bases: BTreeSet<&String> = bases.flat_map(|base| &base.uses).collect();
    let is_read = |at: usize, piece: &Borrowed| {
        let runs_later =
            |other: usize| !matches!(piece.role, Role::Statement) || other > at || other == 0;
        let mut readers = pieces
            .iter()
            .filter(|(path, ..)| path[0] != at && runs_later(path[0]));
        // As in `lines += more`, which leaves the name bound if it goes.
        let earlier = pieces
            .iter()
            .filter(|(path, ..)| (1..at).contains(&path[0]));
        let is_new = |name: &&String| {
            !earlier
                .clone()
                .any(|(.., other)| other.binds.contains(*name))
        };
        let introduced: Vec<&String> = piece.binds.iter().filter(is_new).collect();
        readers.any(|(.., other)| introduced.iter().any(|name| other.uses.contains(*name)))
            || piece.binds.iter().any(|name| in_bases.contains(name))
    };
    let is_free = |(path, node, piece): &&(Vec<usize>, &Node, &Borrowed)| {
        path.len() == 1 && !node.is_required && !node.differs_in_twin() && !is_read(path[0], piece)
    };
    pieces
        .iter()
        .rev()
        .filter(is_free)
        .map(|(path, ..)| path[0])
        .collect()
}

/// `value` as the same kind of text as the constant that it replaces.
pub fn like(constant: &Literal, value: &Literal) -> Literal {
    match (constant, value) {
        (Literal::Bytes(_), Literal::Str(text)) => Literal::Bytes(text.clone().into()),
        _ => value.clone(),
    }
}
