//! How a plan's rows are handed to an ORM's own writer.

use std::rc::Rc;

use super::{Lookup, Reference, Row, Schema, Tables};
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Node, Part, ValueSpec};
use crate::python::probe::{Field, Model};
use crate::python::syntax::literal::Literal;

/// What differs from one ORM to the next.
pub trait Store {
    /// Nodes for what the code reaches the database by, such as a session.
    fn handles(&self, _: &ValueSpec) -> Vec<Node> {
        Vec::new()
    }

    /// Whether [`Access::All`] points all of the code's sessions at the borrowed test's database.
    fn can_redirect(&self) -> bool {
        false
    }

    /// Makes the database, and writes every row.
    fn write_tables(&self, rows: &[RowNode], access: Access, writer: &mut Writer);

    /// The expression for a row's object.
    fn write_object(&self, row: &RowNode, writer: &mut Writer) -> Doc;

    /// The expression for its id.
    fn write_key(&self, row: &RowNode, writer: &mut Writer) -> Doc;

    /// Whether a row that leaves out this key or required field still gets some value for it.
    fn fills_in(&self, field: &Field) -> bool;

    fn is_on_postgres(&self) -> bool;

    /// Whether the tests' tables come from the migrations, not from the models.
    fn runs_migrations(&self) -> bool;

    /// What the paths of the ORM's frames have in them.
    fn library_path(&self) -> &'static str;

    /// How to give the test its Postgres, if it skips itself without one.
    fn skips_without(&self) -> Option<String>;

    /// Whether even a test with no rows has something to say of its database.
    fn has_demands(&self) -> bool;
}

/// What a test must ask for before it may use the databases.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// The test that it borrows from has asked.
    Borrowed,
    Default,
    All,
}

/// A row as a store sees it.
#[derive(Clone, Copy)]
pub struct RowNode<'a> {
    pub model: &'a Model,
    pub node: &'a Node,
    pub serial: usize,
    /// Where the test does not make it. Its fields are then changes.
    pub lent: Option<&'a Lookup>,
    /// The fields by which it changes a row that may be there.
    pub merges_on: &'a [String],
    /// Where that is not the ORM's own choice.
    pub database: Option<&'a str>,
    /// Whether it is written past the model's own code.
    pub is_plain: bool,
}

fn rows_in<'a>(root: &'a Node, schema: &Rc<Schema>) -> Vec<RowNode<'a>> {
    let is_ours = |node: &&Node| {
        node.part::<Row>()
            .is_some_and(|row| Rc::ptr_eq(&row.0.schema, schema))
    };
    root.children
        .iter()
        .filter(is_ours)
        .filter_map(RowNode::of)
        .collect()
}

impl Reference {
    pub fn row<'a>(&self, root: &'a Node) -> Option<RowNode<'a>> {
        rows_in(root, &self.0.schema)
            .into_iter()
            .find(|row| row.serial == self.0.serial)
    }
}

impl<'a> RowNode<'a> {
    pub(super) fn of(node: &'a Node) -> Option<Self> {
        let Row(row, merges_on) = node.part()?;
        let (lent, database) = (row.lent.as_deref(), row.database.as_deref());
        Some(Self {
            model: row.model(),
            node,
            serial: row.serial,
            lent,
            merges_on,
            database,
            is_plain: row.is_plain,
        })
    }

    /// Whether it is in the database before the test writes it, under an id that is not the test's to choose.
    pub fn was_there(&self) -> bool {
        self.lent.is_some() || !self.merges_on.is_empty()
    }

    pub fn is_merged_by(&self, field: &Node) -> bool {
        self.merges_on
            .iter()
            .any(|label| field.label() == Some(label))
    }

    /// Whether the test has nothing to write for it.
    pub fn is_idle(&self, root: &Node) -> bool {
        self.was_there()
            && self.node.children.iter().all(|it| self.is_merged_by(it))
            && !self.is_referred_to(root)
    }

    pub fn is_referred_to(&self, root: &Node) -> bool {
        root.walk().iter().any(|(_, node)| {
            node.part::<Reference>()
                .is_some_and(|reference| reference.0.serial == self.serial)
        })
    }

    /// The value of its primary key, through the parent if that is a foreign key too.
    pub fn key(&self, root: &Node) -> Option<Node> {
        let key = self.node.child(self.model.key()?.label())?;
        match key.part::<Reference>() {
            Some(parent) => parent
                .row(root)
                .filter(|parent| parent.serial != self.serial)?
                .key(root),
            None => Some(Node::new(key.kind.clone(), key.children.clone())),
        }
    }
}

impl Part for Tables {
    fn write(&self, _: &Node, writer: &mut Writer) -> Option<Doc> {
        let mut rows = rows_in(writer.root, &self.0);
        rows.retain(|row| !row.is_idle(writer.root));
        // One that is found by its age must be found before any is added.
        rows.sort_by_key(|row| row.lent.is_none());
        self.0.store.write_tables(&rows, self.1, writer);
        None
    }

    fn label(&self) -> String {
        "a database".into()
    }

    fn rank(&self) -> u8 {
        2
    }
}

/// [`Tables`] writes it.
impl Part for Row {
    fn write(&self, _: &Node, _: &mut Writer) -> Option<Doc> {
        None
    }

    fn label(&self) -> String {
        format!("one more `{}` row", self.subject())
    }

    fn subject(&self) -> String {
        let model = self.0.model();
        model
            .link
            .as_ref()
            .map_or(model.symbol.last_name(), |_| {
                model.symbol.name.trim_end_matches(".through")
            })
            .to_owned()
    }

    fn has_own_guesses(&self) -> bool {
        true
    }
}

impl Part for Reference {
    fn write(&self, _: &Node, writer: &mut Writer) -> Option<Doc> {
        Some(
            self.0
                .schema
                .store
                .write_object(&self.row(writer.root)?, writer),
        )
    }

    fn label(&self) -> String {
        format!("a `{}`", self.0.model().symbol.last_name())
    }
}

/// `vendor` is the expression for the name of the test's database.
pub fn skip_without_postgres(vendor: &str, writer: &mut Writer) {
    writer.open(format!("if {vendor} != \"postgresql\""));
    skip("only Postgres crashes on this", writer);
    writer.close();
}

pub fn skip(reason: &str, writer: &mut Writer) {
    let skip = match writer.is_test_case() {
        true => format!("raise {}", writer.named("unittest", "SkipTest")),
        false => writer.module("pytest") + ".skip",
    };
    writer.line(Doc::call(
        skip,
        vec![Literal::str(reason).to_string().into()],
    ));
}
