//! SQLAlchemy, sync and async, with Flask-SQLAlchemy and SQLModel: sessions and rows.

mod database;
mod scratch;

use std::rc::Rc;

use super::super::build::Wish;
use super::super::literal::is_dotted_name;
use super::super::plan::{Key, Node, Part};
use super::super::probe::{Field, SqlAlchemySurvey};
use super::super::render::{Doc, Writer};
use super::super::scene::Scene;
use super::rows::{Reference, RowNode, Rows, Schema, Store};
use super::{App, Framework};
use database::Database;

pub fn frameworks(scene: &Scene, survey: SqlAlchemySurvey, app: Option<App>) -> Vec<Box<dyn Framework>> {
    let base = survey.base.clone().filter(|base| is_dotted_name(&base.module) && is_dotted_name(&base.name));
    let Some(base) = base.or_else(|| Some(survey.models.first()?.symbol.clone())) else { return Vec::new() };
    let database = Rc::new(Database::new(scene, &survey, base, app));
    let rows = Rows::new(scene, Schema { models: survey.models, store: Box::new(database.clone()), uses_zones: false });
    vec![Box::new(Sessions(database)), Box::new(rows)]
}

/// As a part, the session that the test hands to the code.
#[derive(Debug)]
struct Sessions(Rc<Database>);

#[derive(Debug)]
struct Maker(Rc<Database>);

impl Framework for Sessions {
    fn values(&self, _: &Scene, wish: &Wish) -> Vec<Node> {
        let name = wish.name.to_lowercase().replace('_', "");
        let is_maker = wish
            .seen
            .first()
            .map(|seen| seen.type_name())
            .or(wish.annotation.as_deref())
            .is_some_and(|kind| kind.contains("sessionmaker"));
        if is_maker || matches!(&*name, "sessionfactory" | "sessionmaker" | "makesession") {
            return vec![Node::of(Maker(self.0.clone()), Vec::new())];
        }
        let is_session = |name: &str| name.ends_with("Session") || name == "scoped_session";
        let is_shown = wish.seen.first().and_then(|seen| seen.class_name()).is_some_and(|name| {
            is_session(name) && ["sqlalchemy", "sqlmodel", "flask_sqlalchemy"].iter().any(|own| name.starts_with(own))
        });
        let is_named = !wish.seen.iter().any(|seen| seen.identity().is_some() || seen.literal().is_some())
            && (matches!(&*wish.name, "session" | "db" | "db_session")
                || wish.annotation.as_deref().is_some_and(is_session));
        (is_shown || is_named).then(|| Node::of(Self(self.0.clone()), Vec::new())).into_iter().collect()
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
fn in_order<'a>(row: RowNode<'a>, root: &'a Node, started: &mut Vec<usize>, ordered: &mut Vec<RowNode<'a>>) {
    if !started.contains(&row.serial) {
        started.push(row.serial);
        for parent in row.node.children.iter().filter_map(|child| child.part::<Reference>()?.row(root)) {
            in_order(parent, root, started, ordered);
        }
        ordered.push(row);
    }
}

impl Database {
    fn construct(&self, row: &RowNode, writer: &mut Writer) -> Doc {
        let mut arguments = Vec::new();
        for child in &row.node.children {
            let Some(field) = child.label().and_then(|label| row.model.field(label)) else { continue };
            match child.part::<Reference>().map(|parent| parent.row(writer.root)) {
                Some(Some(parent)) => {
                    // Empty for a row that is its own ancestor.
                    let key = Some(self.key_of(&parent, writer)).filter(|key| !key.flat().is_empty());
                    arguments.extend(key.map(|key| key.after(&format!("{}=", field.name))));
                }
                Some(None) => {}
                None => arguments.extend(writer.arguments(&[child.clone().keyed(Key::Keyword(field.name.clone()))])),
            }
        }
        Doc::call(writer.name(&row.model.symbol), arguments)
    }

    /// The id that the test gives the row, or else the one that the row gets as it is added.
    fn key_of(&self, row: &RowNode, writer: &mut Writer) -> Doc {
        if let Some(key) = row.key(writer.root) {
            return writer.expression(&key);
        }
        let name = writer.once(&format!("key {}", row.serial), |writer| {
            let (session, object) = (self.session(writer), self.construct(row, writer));
            let name = writer.bind(&format!("new_{}", row.model.symbol.last_name()), object);
            writer.line(format!("{session}.add({name})"));
            writer.line(format!("{}{session}.flush()", self.awaited()));
            // A commit expires the object, and an async session cannot load it again unasked.
            let key = row.model.key().map_or("id", |key| &key.name);
            writer.bind(&format!("{}_{key}", row.model.symbol.last_name()), format!("{name}.{key}").into())
        });
        name.into()
    }
}

impl Store for Rc<Database> {
    fn write_tables(&self, rows: &[RowNode], writer: &mut Writer) {
        let (session, root) = (self.session(writer), writer.root);
        let (mut started, mut ordered) = Default::default();
        rows.iter().for_each(|row| in_order(*row, root, &mut started, &mut ordered));
        // Production loaded its rows, so the code must not meet the objects that wrote them.
        let is_lent = root.walk().iter().any(|(path, node)| {
            node.part::<Sessions>().is_some()
                || (node.part::<Reference>().is_some()
                    && !rows.iter().any(|row| std::ptr::eq(row.node, root.at(&path[..1]))))
        });
        let mut named = Vec::new();
        let mut has_objects = false;
        for row in &ordered {
            if row.key(root).is_none() && row.is_referred_to(root) {
                self.key_of(row, writer);
                has_objects = true;
                continue;
            }
            let object = self.construct(row, writer);
            let adding = Doc::call(format!("{session}.add"), vec![object.clone()]);
            if writer.height(&adding) > 3 && !self.is_postgres() {
                named.push(Doc::from(writer.bind(row.model.symbol.last_name(), object)));
                continue;
            }
            writer.line(adding);
            // Without a relationship, a session inserts in any order.
            if self.is_postgres() && row.is_referred_to(root) {
                writer.line(format!("{}{session}.flush()", self.awaited()));
            }
        }
        match &named[..] {
            [] => {}
            [only] => writer.line(format!("{session}.add({})", only.flat())),
            _ => writer.line(Doc::call(format!("{session}.add_all"), vec![Doc::collection("[]", named.clone())])),
        }
        if !rows.is_empty() {
            writer.line(format!("{}{session}.commit()", self.awaited()));
        }
        if is_lent && (has_objects || !named.is_empty()) {
            writer.line(format!("{session}.expunge_all()"));
        }
        self.finish(writer);
    }

    fn write_object(&self, row: &RowNode, writer: &mut Writer) -> Doc {
        let name = writer.once(&format!("row {}", row.serial), |writer| {
            let (session, model) = (self.session(writer), writer.name(&row.model.symbol));
            let key = self.key_of(row, writer);
            let call = Doc::call(format!("{}{session}.get", self.awaited()), vec![model.into(), key]);
            writer.bind(row.model.symbol.last_name(), call)
        });
        name.into()
    }

    fn write_key(&self, row: &RowNode, writer: &mut Writer) -> Doc {
        self.key_of(row, writer)
    }

    /// SQLite goes on from the highest id, where a sequence may hand out one that a row was given.
    fn fills_in(&self, field: &Field) -> bool {
        self.is_postgres() && field.is_primary && !field.is_required && field.type_name == "int"
    }

    fn is_on_postgres(&self) -> bool {
        self.is_postgres()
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
        false
    }
}
