//! Database rows, for any ORM. A row is added when a query finds none, from that query's own conditions.

mod complaints;
mod conditions;
mod documents;
mod keys;
mod known;
mod lent;
mod objections;
mod operands;
mod passes;
mod passwords;
mod queries;
mod store;
mod table;
mod variations;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

use crate::model::finding::Refusal;
use crate::python::observed::repr::Repr;
use crate::python::observed::{Complaint, Statement};
use crate::python::plan::{Edit, Kind, Node, Plan, Repair, Twin, ValueSpec};
use crate::python::probe::{Field, Model, Obstacle, Report};
use crate::python::scene::{Orm, Scene};
use known::Known;
pub use lent::Lookup;
pub use store::{Access, RowNode, Store, skip, skip_without_postgres};

/// Serial numbers: below the first are rows that the event shows, then one ordinary row for each model, then those
/// that the test does not make.
const FIRST_ORDINARY: usize = 1_000;
const FIRST_LENT: usize = 50_000;
const FIRST_FRESH: usize = 100_000;

pub struct Schema {
    pub models: Vec<Model>,
    pub store: Box<dyn Store>,
    /// Whether moments must carry a zone.
    pub uses_zones: bool,
}

/// Tells one row from all others, whatever becomes of its key.
#[derive(Clone)]
pub struct Identity {
    schema: Rc<Schema>,
    model: usize,
    serial: usize,
    lent: Option<Rc<Lookup>>,
    database: Option<String>,
    /// It is written past the model's own code.
    is_plain: bool,
}

/// The test's database.
struct Tables(Rc<Schema>, Access);

/// Its children are its fields, under the names that code reads them by. If it lists some of them, it changes the row that
/// agrees with it in those.
#[derive(Debug)]
struct Row(Identity, Vec<String>);

#[derive(Debug)]
pub struct Reference(Identity);

#[derive(Clone)]
pub struct Rows {
    schema: Rc<Schema>,
    known: Rc<Vec<Known>>,
    complaint: Option<Rc<Complaint>>,
    statement: Option<Rc<Statement>>,
    register: Rc<RefCell<lent::Register>>,
    /// By model, the one that the code was seen to read it from.
    databases: Rc<RefCell<BTreeMap<usize, String>>>,
}

impl Rows {
    pub fn new(scene: &Scene, mut schema: Schema) -> Self {
        schema.models.retain(Model::is_nameable);
        let complaint = scene.observed.database.complaint.clone().map(Rc::new);
        Self {
            known: Rc::new(known::gather(scene, &schema.models)),
            schema: Rc::new(schema),
            statement: scene.observed.database.statement.clone().map(Rc::new),
            complaint,
            register: Rc::default(),
            databases: Rc::default(),
        }
    }

    fn identity(&self, model: usize, serial: usize) -> Identity {
        let (lent, database) = (
            self.register.borrow().lookup(serial),
            self.databases.borrow().get(&model).cloned(),
        );
        Identity {
            schema: self.schema.clone(),
            model,
            serial,
            lent,
            database,
            is_plain: self.schema.models[model].is_plain,
        }
    }

    /// Learns from a run of the plan, and gives the plan with the rows that the run found.
    fn informed(&self, plan: &Plan, report: &Report) -> Plan {
        for query in report.queries() {
            let Some(database) = &query.database else {
                continue;
            };
            let mut waiting: Vec<usize> = query
                .models
                .iter()
                .filter_map(|name| self.model_named(name))
                .collect();
            // A row's parents are in its own database.
            while let Some(model) = waiting.pop() {
                if self
                    .databases
                    .borrow_mut()
                    .insert(model, database.clone())
                    .is_none()
                {
                    let required = self.schema.models[model]
                        .fields
                        .iter()
                        .filter(|field| field.is_required);
                    waiting.extend(
                        required.filter_map(|field| self.model_named(field.target.as_ref()?)),
                    );
                }
            }
        }
        self.take_stock(plan, report);
        self.stocked(plan)
    }

    fn model_named(&self, name: &str) -> Option<usize> {
        self.schema
            .models
            .iter()
            .position(|model| model.name == name)
    }

    /// The plan's rows of this schema, each with its place among the root's children.
    fn in_plan<'p>(&self, plan: &'p Plan) -> Vec<(usize, &'p Node, &'p Identity)> {
        let rows = plan
            .root
            .children
            .iter()
            .enumerate()
            .filter_map(|(index, node)| Some((index, node, &node.part::<Row>()?.0)));
        rows.filter(|(.., identity)| Rc::ptr_eq(&identity.schema, &self.schema))
            .collect()
    }

    /// A row of the model: one that the plan has, else one that the event shows, else an ordinary one.
    pub fn any_row(&self, plan: Option<&Plan>, name: &str) -> Option<Node> {
        let model = self.model_named(name)?;
        let planned = plan
            .into_iter()
            .flat_map(|plan| self.in_plan(plan))
            .find(|(_, node, row)| row.model == model && !matches!(node.twin, Twin::Added));
        let shown = || {
            self.known
                .iter()
                .position(|known| known.model == model && known.is_saved)
        };
        Some(
            self.reference(
                model,
                planned
                    .map(|(.., row)| row.serial)
                    .or_else(shown)
                    .unwrap_or(FIRST_ORDINARY + model),
            )
            .made_up(),
        )
    }

    fn reference(&self, model: usize, serial: usize) -> Node {
        Node::of(Reference(self.identity(model, serial)), Vec::new())
    }

    /// Where the row that a reference names stands in the plan.
    pub fn place_of(&self, plan: &Plan, reference: &Node) -> Option<usize> {
        let serial = reference.part::<Reference>()?.0.serial;
        self.in_plan(plan)
            .into_iter()
            .find(|(.., row)| row.serial == serial)
            .map(|(index, ..)| index)
    }

    fn fresh_serial(&self, plan: &Plan) -> usize {
        let referred = plan
            .parts::<Reference>()
            .into_iter()
            .map(|(.., reference)| reference.0.serial);
        self.in_plan(plan)
            .into_iter()
            .map(|(.., row)| row.serial)
            .chain(referred)
            .fold(FIRST_FRESH, usize::max)
            + 1
    }

    fn dangling(&self, plan: &Plan) -> Option<Identity> {
        let nodes = plan
            .root
            .walk()
            .into_iter()
            .flat_map(|(_, node)| match &node.twin {
                Twin::Becomes(other) => vec![node, &**other],
                _ => vec![node],
            });
        let is_ours = |reference: &&Reference| Rc::ptr_eq(&reference.0.schema, &self.schema);
        let mut references = nodes
            .filter_map(|node| node.part::<Reference>())
            .filter(is_ours);
        let rows = self.in_plan(plan);
        references
            .find(|reference| {
                !rows
                    .iter()
                    .any(|(.., row)| row.serial == reference.0.serial)
            })
            .map(|reference| reference.0.clone())
    }

    fn tables(&self, plan: &Plan) -> Node {
        let access = if plan.is_borrowing() {
            Access::Borrowed
        } else {
            Access::Default
        };
        Node::of(Tables(self.schema.clone(), access), Vec::new())
    }

    /// Django's test tools keep a test from the databases that it did not ask for. With SQLAlchemy, code that makes
    /// its own session goes past a borrowed test's database to the configured one.
    fn for_access(&self, plan: &Plan, report: &Report) -> Option<Repair> {
        let has_left = report.side_effect.is_some()
            || report
                .obstacle()
                .is_some_and(|it| it.type_name == "OperationalError");
        let access = match report.obstacle().and_then(|it| it.obstacle.as_ref()) {
            Some(Obstacle::DatabaseBarred { has_default: false }) => Access::Default,
            Some(Obstacle::DatabaseBarred { .. }) => Access::All,
            _ if has_left && plan.is_borrowing() && self.schema.store.can_redirect() => Access::All,
            _ => return None,
        };
        let tables = Node::of(Tables(self.schema.clone(), access), Vec::new());
        let own = plan
            .parts::<Tables>()
            .into_iter()
            .find(|(.., tables)| Rc::ptr_eq(&tables.0, &self.schema));
        Some(vec![own.map_or_else(
            || Edit::arrange(tables.clone()),
            |(path, ..)| Edit::Replace(path, tables.clone()),
        )])
    }

    fn rows_for(&self, scene: &Scene, spec: &ValueSpec) -> Vec<Node> {
        let shown = spec
            .seen
            .first()
            .and_then(Repr::identity)
            .and_then(|text| self.known.iter().position(|known| known.text == text));
        if let Some(serial) = shown {
            let known = &self.known[serial];
            return vec![if known.is_saved {
                self.reference(known.model, serial)
            } else {
                self.unsaved(scene, known)
            }];
        }
        let annotation = spec
            .annotation
            .as_deref()
            .unwrap_or_default()
            .trim_matches(['"', '\''])
            .split(['|', ' '])
            .next()
            .unwrap_or_default();
        let is_guesswork = scene.trace.has_no_locals();
        let is_meant = |model: &&Model| match &spec.class {
            Some(class) => class.last_name() == model.symbol.last_name(),
            None if annotation.is_empty() => {
                let name = crate::python::syntax::literal::snake_case(model.symbol.last_name());
                let is_shortened = is_guesswork && name.ends_with(&format!("_{}", spec.name));
                (name == spec.name || is_shortened) && spec.default.is_none() && !spec.is_data
            }
            // An alias such as `CurrentUser`.
            None if is_guesswork => annotation
                .trim_end_matches(',')
                .ends_with(model.symbol.last_name()),
            None => annotation.rsplit('.').next() == Some(model.symbol.last_name()),
        };
        let is_unseen = spec.seen.iter().all(|seen| *seen == Repr::Missing);
        self.schema
            .models
            .iter()
            .filter(|_| is_unseen)
            .find(is_meant)
            .and_then(|model| self.any_row(None, &model.name))
            .into_iter()
            .collect()
    }

    fn has_tables(&self, plan: &Plan) -> bool {
        plan.parts::<Tables>()
            .iter()
            .any(|(.., tables)| Rc::ptr_eq(&tables.0, &self.schema))
    }
}

impl Orm for Rows {
    fn objection(&self, scene: &Scene) -> Option<Refusal> {
        self.objection_to(scene, self.complaint.as_ref()?)
    }

    fn values(&self, scene: &Scene, spec: &ValueSpec) -> Vec<Node> {
        [self.schema.store.handles(spec), self.rows_for(scene, spec)].concat()
    }

    fn prepare(&self, scene: &Scene, plan: &mut Plan) {
        // Where the code knows a model, the fix may query it though neither twin does.
        let is_required = self
            .schema
            .models
            .iter()
            .any(|model| scene.is_named_in_frames(model.symbol.last_name()));
        let has_demands = self.schema.store.has_demands();
        if has_demands || !plan.is_borrowing() {
            plan.root.children.push(Node {
                is_required: is_required || has_demands,
                ..self.tables(plan)
            });
        }
    }

    fn complete(&self, scene: &Scene, plan: &mut Plan) {
        // Required keys can form a cycle through fresh rows.
        for _ in 0..40 {
            let Some(identity) = self.dangling(plan) else {
                break;
            };
            let row = self.filled(scene, plan, self.outline(scene, identity));
            plan.root.children.push(row);
        }
        if !self.in_plan(plan).is_empty() && !self.has_tables(plan) {
            plan.root.children.push(self.tables(plan));
        }
        self.pin_keys(plan);
    }

    fn remark(&self) -> Option<String> {
        let way = self.schema.store.skips_without()?;
        Some(format!(
            "Only Postgres crashes on this, so the test skips itself unless {way}."
        ))
    }
}

impl Model {
    /// The probe ran beside untrusted code, and these names are written as code.
    fn is_nameable(&self) -> bool {
        use crate::python::syntax::literal::{is_dotted_name, is_identifier};
        is_dotted_name(&self.symbol.module)
            && is_dotted_name(&self.symbol.name)
            && self
                .fields
                .iter()
                .all(|field| is_identifier(&field.name) && is_identifier(field.label()))
            && [&self.maker, &self.finder]
                .into_iter()
                .flatten()
                .all(|manager| is_identifier(manager))
            && self.link.iter().all(|link| is_identifier(&link.accessor))
    }

    /// By its own name or its relation's.
    pub fn field(&self, name: &str) -> Option<&Field> {
        self.fields.iter().find(|field| {
            field.name == name || field.label() == name || (name == "pk" && field.is_primary)
        })
    }

    pub fn key(&self) -> Option<&Field> {
        self.fields.iter().find(|field| field.is_primary)
    }
}

impl Field {
    pub fn label(&self) -> &str {
        self.relation.as_deref().unwrap_or(&self.name)
    }
}

impl Row {
    fn of(identity: Identity) -> Self {
        Self(identity, Vec::new())
    }
}

impl Identity {
    fn model(&self) -> &Model {
        &self.schema.models[self.model]
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mark = if self.is_plain { "!" } else { "#" };
        write!(out, "{}{mark}{}", self.model().name, self.serial)
    }
}

impl fmt::Debug for Tables {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Tables({:?})", self.1)
    }
}

fn is_reference(node: &Node) -> bool {
    matches!(node.kind, Kind::Part(_))
}

fn keeps_key(row: &Node) -> bool {
    RowNode::of(row).is_some_and(|row| row.was_there())
}
