//! SQLAlchemy, sync and async, with Flask-SQLAlchemy and SQLModel: sessions and rows.

mod awaiting;
mod database;
mod scratch;

use std::rc::Rc;

use super::rows::{Access, Lookup, Reference, RowNode, Rows, Schema, Store};
use crate::python::adapters::Findings;
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Key, Node, Part, ValueSpec};
use crate::python::probe::Field;
use crate::python::syntax::literal::{is_dotted_name, snake_case};
use database::Database;

pub fn rows(project: &Findings) -> Option<Rows> {
    let (scene, survey) = (project.scene, project.survey.sqlalchemy.as_ref()?);
    let base = survey
        .base
        .clone()
        .filter(|base| is_dotted_name(&base.module) && is_dotted_name(&base.name));
    let base = base.or_else(|| Some(survey.models.first()?.symbol.clone()))?;
    let store = Box::new(Rc::new(Database::new(
        scene,
        survey,
        base,
        project.app.clone(),
    )));
    Some(Rows::new(
        scene,
        Schema {
            models: survey.models.clone(),
            store,
            uses_zones: false,
        },
    ))
}

/// As a part, the session that the test hands to the code.
#[derive(Debug)]
struct Sessions(Rc<Database>);

#[derive(Debug)]
struct Maker(Rc<Database>);

impl Sessions {
    /// The session or its maker, where the code wants one.
    fn values(database: &Rc<Database>, spec: &ValueSpec) -> Vec<Node> {
        let name = spec.name.to_lowercase().replace('_', "");
        let is_maker = spec
            .seen
            .first()
            .map(|seen| seen.type_name())
            .or(spec.annotation.as_deref())
            .is_some_and(|kind| kind.contains("sessionmaker"));
        if is_maker || matches!(&*name, "sessionfactory" | "sessionmaker" | "makesession") {
            return vec![Node::of(Maker(database.clone()), Vec::new())];
        }
        let is_session = |name: &str| name.ends_with("Session") || name == "scoped_session";
        let is_shown = spec
            .seen
            .first()
            .and_then(|seen| seen.class_name())
            .is_some_and(|name| {
                is_session(name)
                    && ["sqlalchemy", "sqlmodel", "flask_sqlalchemy"]
                        .iter()
                        .any(|own| name.starts_with(own))
            });
        let is_named = !spec
            .seen
            .iter()
            .any(|seen| seen.identity().is_some() || seen.literal().is_some())
            && (matches!(&*spec.name, "session" | "db" | "db_session")
                || spec.annotation.as_deref().is_some_and(is_session));
        (is_shown || is_named)
            .then(|| Node::of(Self(database.clone()), Vec::new()))
            .into_iter()
            .collect()
    }
}

impl Part for Sessions {
    fn write(&self, _: &Node, writer: &mut Writer) -> Option<Doc> {
        Some(self.0.session_for_code(writer).into())
    }

    fn label(&self) -> String {
        "a session".into()
    }
}

impl Part for Maker {
    fn write(&self, _: &Node, writer: &mut Writer) -> Option<Doc> {
        Some(self.0.maker(writer))
    }

    fn label(&self) -> String {
        "a session maker".into()
    }
}

/// Each row after its parents.
fn in_order<'a>(
    row: RowNode<'a>,
    root: &'a Node,
    started: &mut Vec<usize>,
    ordered: &mut Vec<RowNode<'a>>,
) {
    if !started.contains(&row.serial) {
        started.push(row.serial);
        for parent in row
            .node
            .children
            .iter()
            .filter_map(|child| child.part::<Reference>()?.row(root))
        {
            in_order(parent, root, started, ordered);
        }
        ordered.push(row);
    }
}

impl Database {
    /// The row's fields as keyword arguments, with each parent as its id.
    fn columns<'n>(
        &self,
        row: &RowNode,
        fields: impl Iterator<Item = &'n Node>,
        writer: &mut Writer,
    ) -> Vec<Doc> {
        let mut arguments = Vec::new();
        for child in fields {
            let Some(field) = child.label().and_then(|label| row.model.field(label)) else {
                continue;
            };
            match child
                .part::<Reference>()
                .map(|parent| parent.row(writer.root))
            {
                Some(Some(parent)) => {
                    // Empty for a row that is its own ancestor.
                    let key =
                        Some(self.key_of(&parent, writer)).filter(|key| !key.flat().is_empty());
                    arguments.extend(key.map(|key| key.after(&format!("{}=", field.name))));
                }
                Some(None) => {}
                None => arguments.extend(
                    writer.arguments(&[child.clone().keyed(Key::Keyword(field.name.clone()))]),
                ),
            }
        }
        arguments
    }

    fn construct(&self, row: &RowNode, writer: &mut Writer) -> Doc {
        Doc::call(
            writer.name(&row.model.symbol),
            self.columns(row, row.node.children.iter(), writer),
        )
    }

    fn insert(&self, row: &RowNode, writer: &mut Writer) {
        let (session, insert) = (self.session(writer), writer.named("sqlalchemy", "insert"));
        let values = format!("{insert}({}).values", writer.name(&row.model.symbol));
        let statement = Doc::call(values, self.columns(row, row.node.children.iter(), writer));
        let execute = format!("{}{session}.execute", self.awaited(writer));
        writer.line(Doc::call(execute, vec![statement]));
    }

    /// The id that the test gives the row, that it has already, or that it gets as it is added.
    fn key_of(&self, row: &RowNode, writer: &mut Writer) -> Doc {
        if let Some(key) = row.key(writer.root) {
            return writer.expression(&key);
        }
        let key = key_name(row);
        let name = writer.once(&format!("key {}", row.serial), |writer| {
            let value = match row.lent {
                Some(Lookup::Variable(name)) => return format!("{name}.{key}"),
                _ if row.was_there() => self.find_key(row, writer),
                _ => {
                    let (session, object) = (self.session(writer), self.construct(row, writer));
                    let name = writer.bind(
                        &format!("new_{}", snake_case(row.model.symbol.last_name())),
                        object,
                    );
                    writer.line(format!("{session}.add({name})"));
                    writer.line(format!("{}{session}.flush()", self.awaited(writer)));
                    // A commit expires the object, and an async session cannot load it again unasked.
                    format!("{name}.{key}").into()
                }
            };
            writer.bind(
                &format!("{}_{key}", snake_case(row.model.symbol.last_name())),
                value,
            )
        });
        name.into()
    }

    fn find_key(&self, row: &RowNode, writer: &mut Writer) -> Doc {
        let column = format!("{}.{}", writer.name(&row.model.symbol), key_name(row));
        let keys = format!("{}({column})", writer.named("sqlalchemy", "select"));
        let query = match row.lent {
            Some(Lookup::Fields(fields)) if let [(_, key)] = &fields[..] => {
                return key.to_string().into();
            }
            Some(Lookup::Age(0)) => format!("{keys}.order_by({column}.desc())").into(),
            Some(Lookup::Age(age)) => {
                format!("{keys}.order_by({column}.desc()).offset({age})").into()
            }
            _ => {
                let telling = row
                    .node
                    .children
                    .iter()
                    .filter(|field| row.is_merged_by(field));
                Doc::call(
                    format!("{keys}.filter_by"),
                    self.columns(row, telling, writer),
                )
            }
        };
        let session = self.session(writer);
        Doc::call(
            format!("{}{session}.scalar", self.awaited(writer)),
            vec![query],
        )
    }

    /// True if it wrote anything.
    fn change(&self, row: &RowNode, writer: &mut Writer) -> bool {
        let key = self.key_of(row, writer).flat();
        let values = self.columns(
            row,
            row.node
                .children
                .iter()
                .filter(|field| !row.is_merged_by(field)),
            writer,
        );
        if values.is_empty() {
            return false;
        }
        let (update, model) = (
            writer.named("sqlalchemy", "update"),
            writer.name(&row.model.symbol),
        );
        let statement = Doc::call(
            format!(
                "{update}({model}).filter_by({}={key}).values",
                key_name(row)
            ),
            values,
        );
        let session = self.session(writer);
        writer.line(Doc::call(
            format!("{}{session}.execute", self.awaited(writer)),
            vec![statement],
        ));
        true
    }

    fn write_rows(&self, rows: &[RowNode], writer: &mut Writer) {
        let root = writer.root;
        let (mut started, mut ordered) = Default::default();
        rows.iter()
            .for_each(|row| in_order(*row, root, &mut started, &mut ordered));
        // Production loaded its rows, so the code must not meet the objects that wrote them.
        let is_handed_over = root.walk().iter().any(|(path, node)| {
            node.part::<Sessions>().is_some()
                || (node.part::<Reference>().is_some()
                    && !rows
                        .iter()
                        .any(|row| std::ptr::eq(row.node, root.at(&path[..1]))))
        });
        let (mut named, mut has_objects, mut has_written) = (Vec::new(), false, false);
        for row in &ordered {
            if row.was_there() {
                has_written |= self.change(row, writer);
                continue;
            }
            has_written = true;
            if row.is_plain && (row.key(root).is_some() || !row.is_referred_to(root)) {
                self.insert(row, writer);
                continue;
            }
            if row.key(root).is_none() && row.is_referred_to(root) {
                self.key_of(row, writer);
                has_objects = true;
                continue;
            }
            let (session, object) = (self.session(writer), self.construct(row, writer));
            let adding = Doc::call(format!("{session}.add"), vec![object.clone()]);
            // Without a relationship, a session inserts in any order.
            let keeps_order = self.may_be_postgres() || writer.is_borrowing();
            if !writer.fits_inside(&object) && !keeps_order {
                named.push(Doc::from(writer.bind(row.model.symbol.last_name(), object)));
                continue;
            }
            writer.line(adding);
            if keeps_order && row.is_referred_to(root) {
                writer.line(format!("{}{session}.flush()", self.awaited(writer)));
            }
        }
        if !has_written {
            return;
        }
        let session = self.session(writer);
        match &named[..] {
            [] => {}
            [only] => writer.line(format!("{session}.add({})", only.flat())),
            _ => writer.line(Doc::call(
                format!("{session}.add_all"),
                vec![Doc::collection("[]", named.clone())],
            )),
        }
        writer.line(format!("{}{session}.commit()", self.awaited(writer)));
        // Borrowed objects must stay in their session.
        if is_handed_over && (has_objects || !named.is_empty()) && !writer.is_borrowing() {
            writer.line(format!("{session}.expunge_all()"));
        }
    }
}

fn key_name<'r>(row: &RowNode<'r>) -> &'r str {
    row.model.key().map_or("id", |key| &key.name)
}

impl Store for Rc<Database> {
    fn handles(&self, spec: &ValueSpec) -> Vec<Node> {
        Sessions::values(self, spec)
    }

    fn can_redirect(&self) -> bool {
        true
    }

    fn write_tables(&self, rows: &[RowNode], access: Access, writer: &mut Writer) {
        if access == Access::All {
            self.share(writer);
        }
        let is_at_hand = |row: &RowNode| {
            matches!(row.lent, Some(Lookup::Variable(_))) && row.node.children.is_empty()
        };
        let is_open = self.begin(!rows.iter().all(is_at_hand), writer);
        self.write_rows(rows, writer);
        if is_open {
            writer.close();
        }
        self.finish(writer);
    }

    fn write_object(&self, row: &RowNode, writer: &mut Writer) -> Doc {
        if let Some(Lookup::Variable(name)) = row.lent {
            return name.into();
        }
        let name = writer.once(&format!("row {}", row.serial), |writer| {
            let (session, model) = (self.session(writer), writer.name(&row.model.symbol));
            let key = self.key_of(row, writer);
            let call = Doc::call(
                format!("{}{session}.get", self.awaited(writer)),
                vec![model.into(), key],
            );
            writer.bind(row.model.symbol.last_name(), call)
        });
        name.into()
    }

    fn write_key(&self, row: &RowNode, writer: &mut Writer) -> Doc {
        self.key_of(row, writer)
    }

    /// SQLite goes on from the highest id, where a sequence may hand out one that a row was given.
    fn fills_in(&self, field: &Field) -> bool {
        self.may_be_postgres() && field.is_primary && !field.is_required && field.type_name == "int"
    }

    fn is_on_postgres(&self) -> bool {
        self.may_be_postgres()
    }

    fn runs_migrations(&self) -> bool {
        false
    }

    fn library_path(&self) -> &'static str {
        "sqlalchemy/"
    }

    fn skips_without(&self) -> Option<String> {
        Database::skips_without(self).map(|name| format!("`{name}` names a Postgres server"))
    }

    fn has_demands(&self) -> bool {
        Database::skips_without(self).is_some()
    }
}
