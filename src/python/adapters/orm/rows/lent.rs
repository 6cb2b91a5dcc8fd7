//! Rows that the test does not make: those of a borrowed fixture or `setUp`, a migration or a signal.
//!
//! They join a plan as rows with no fields. One that nothing refers to or changes writes nothing.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::keys::text_of;
use super::queries::{set, whole};
use super::{FIRST_FRESH, FIRST_LENT, Identity, Row, Rows, keeps_key};
use crate::python::budget;
use crate::python::observed::repr::{Repr, parse};
use crate::python::observed::{Complaint, Fault};
use crate::python::plan::{Edit, Node, Plan, Repair};
use crate::python::probe::{Condition, Field, Present, Query, Report};
use crate::python::scene::Scene;
use crate::python::syntax::literal::{Literal, is_dotted_name};

/// How a test gets at such a row. None of these holds a generated id.
#[derive(Debug, Clone, PartialEq)]
pub enum Lookup {
    Variable(String),
    Fields(Vec<(String, Literal)>),
    /// How many of its table's rows are newer.
    Age(usize),
}

/// Every such row that a run has shown, so that each keeps its serial number.
#[derive(Default)]
pub struct Register {
    rows: Vec<(usize, Rc<Lookup>, BTreeMap<String, String>)>,
    /// Those of the latest run.
    current: Vec<usize>,
    /// Rows that came with one of the plan's own: their model, their field for that row, and its identity.
    spawned: Vec<(usize, String, Identity)>,
    /// The ids that the latest run looked for, each with its model; the last query's first.
    pub sought: Vec<(usize, String)>,
}

impl Register {
    pub fn lookup(&self, serial: usize) -> Option<Rc<Lookup>> {
        Some(self.rows.get(serial.checked_sub(FIRST_LENT)?)?.1.clone())
    }

    pub fn value(&self, serial: usize, field: &Field) -> Option<Repr> {
        self.rows
            .get(serial.checked_sub(FIRST_LENT)?)?
            .2
            .get(&field.name)
            .map(|text| parse(text))
    }
}

impl Rows {
    /// Takes note of the rows that this run of the plan found, but for the plan's own.
    pub(super) fn take_stock(&self, plan: &Plan, report: &Report) {
        let model_of = |row: &Present| self.model_named(&row.model);
        let key_of = |row: &Present| {
            Some(parse(
                row.values
                    .get(&self.schema.models[model_of(row)?].key()?.name)?,
            ))
        };
        let planned = |row: &Present| {
            let mut own = self
                .in_plan(plan)
                .into_iter()
                .filter(|(.., it)| it.lent.is_none() && Some(it.model) == model_of(row));
            let found = own.find(|(_, node, it)| {
                let key = it
                    .model()
                    .key()
                    .and_then(|key| self.stored(plan, node, key));
                key.zip(key_of(row))
                    .is_none_or(|(planned, found)| is_same_key(&planned, &found))
            });
            found.map(|(.., it)| it)
        };
        let is_planned = |row: &Present| planned(row).is_some();
        let is_ours = |row: &&Present| {
            is_planned(row)
                || row
                    .made_by
                    .and_then(|at| report.present.get(at))
                    .is_some_and(is_planned)
        };
        let others: Vec<&Present> = report.present.iter().filter(|row| !is_ours(row)).collect();
        let lookup = |row: &Present| {
            let field = |name: &String| {
                Some((
                    name.clone(),
                    parse(row.values.get(name)?).literal()?.clone(),
                ))
            };
            let alike = || others.iter().filter(|other| other.model == row.model);
            let key = self.schema.models[model_of(row)?].key()?;
            Some(
                match (
                    row.variable.as_ref().filter(|name| is_dotted_name(name)),
                    key_of(row)?,
                ) {
                    (Some(name), _) => Lookup::Variable(name.clone()),
                    _ if !row.natural_key.is_empty() => {
                        Lookup::Fields(row.natural_key.iter().map(field).collect::<Option<_>>()?)
                    }
                    (_, own) if own.number().is_some() || alike().count() == 1 => Lookup::Age(
                        alike()
                            .filter(|it| key_of(it).and_then(|key| key.number()) > own.number())
                            .count(),
                    ),
                    _ if key.type_name == "text" => Lookup::Fields(vec![field(&key.name)?]),
                    _ => return None,
                },
            )
        };
        let found: Vec<_> = others
            .iter()
            .filter_map(|row| Some((model_of(row)?, lookup(row)?, &row.values)))
            .collect();

        let by_signal = |row: &Present| {
            let (maker, model) = (report.present.get(row.made_by?)?, model_of(row)?);
            let leads_to_maker = |field: &&Field| {
                field.target.as_ref() == Some(&maker.model)
                    && row.values.get(&field.name).map(|it| parse(it)) == key_of(maker)
            };
            let field = self.schema.models[model]
                .fields
                .iter()
                .find(leads_to_maker)?;
            let is_alone = report
                .present
                .iter()
                .filter(|it| it.model == row.model && it.made_by == row.made_by)
                .count()
                == 1;
            is_alone.then_some((model, field.label().to_owned(), planned(maker)?.clone()))
        };
        let spawned = report.present.iter().filter_map(by_signal).collect();
        let sought = report
            .queries()
            .into_iter()
            .rev()
            .flat_map(|query| self.ids_in(query))
            .collect();

        let mut register = self.register.borrow_mut();
        (register.spawned, register.sought) = (spawned, sought);
        let Register { rows, current, .. } = &mut *register;
        current.clear();
        for (model, lookup, values) in found {
            let at = rows
                .iter()
                .position(|(known, way, _)| *known == model && **way == lookup)
                .unwrap_or(rows.len());
            if at == rows.len() && FIRST_LENT + at < FIRST_FRESH {
                rows.push((model, Rc::new(lookup), BTreeMap::new()));
            }
            if at < rows.len() {
                rows[at].2 = values.clone();
                current.push(at);
            }
        }
    }

    /// The plan with the rows of the latest run, those in a variable first.
    pub(super) fn stocked(&self, plan: &Plan) -> Plan {
        let (register, mut plan) = (self.register.borrow(), plan.clone());
        let mut counts: BTreeMap<usize, usize> = BTreeMap::new();
        for &at in &register.current {
            let (model, lookup, _) = &register.rows[at];
            let count = counts.entry(*model).or_default();
            *count += 1;
            let is_wanted =
                *count <= budget::LENT_OF_A_MODEL || !matches!(**lookup, Lookup::Age(_));
            if is_wanted
                && !self
                    .in_plan(&plan)
                    .iter()
                    .any(|(.., row)| row.serial == FIRST_LENT + at)
            {
                plan.root.children.push(
                    Node::of(Row::of(self.identity(*model, FIRST_LENT + at)), Vec::new()).spare(),
                );
            }
        }
        for (model, label, maker) in &register.spawned {
            let Some(field) = self.schema.models[*model].field(label) else {
                continue;
            };
            let key = self
                .placed(field, self.reference(maker.model, maker.serial).inferred())
                .required();
            let is_there = |(_, node, row): &(usize, &Node, &Identity)| {
                row.model == *model
                    && node.child(label).map(Node::fingerprint) == Some(key.fingerprint())
            };
            if !self.in_plan(&plan).iter().any(is_there) {
                let row = Row(
                    self.identity(*model, self.fresh_serial(&plan)),
                    vec![label.clone()],
                );
                plan.root.children.push(Node::of(row, vec![key]).spare());
            }
        }
        plan
    }

    /// For a query that sought production's id: the act asks for a row that is there already.
    pub(super) fn onto_lent(&self, plan: &Plan, query: &Query) -> Vec<Repair> {
        let mut repairs = Vec::new();
        for (model, text) in self.ids_in(query).into_iter().filter(|_| query.found == 0) {
            let lent = self
                .in_plan(plan)
                .into_iter()
                .filter(|(.., row)| row.lent.is_some() && row.model == model);
            let plans = lent.take(budget::LENT_ROWS).flat_map(|(.., row)| {
                self.taking_key(plan, row, &text)
                    .into_iter()
                    .take(budget::PLACES)
            });
            repairs.extend(plans.map(whole));
        }
        repairs
    }

    /// Each with the model that it is an id of.
    fn ids_in(&self, query: &Query) -> Vec<(usize, String)> {
        let ids = |condition: &Condition| {
            let own = self.model_named(query.models.get(condition.table)?)?;
            let model = match self.schema.models[own].field(&condition.field)? {
                Field {
                    target: Some(name), ..
                } => self.model_named(name)?,
                field => field.is_primary.then_some(own)?,
            };
            let texts = condition
                .values
                .iter()
                .take(budget::LENT_OF_A_MODEL)
                .filter_map(|value| text_of(&parse(value)));
            Some(texts.map(|text| (model, text)).collect::<Vec<_>>())
        };
        let conditions = query.ways.first().into_iter().flatten();
        conditions
            .filter(|it| matches!(&*it.operator, "eq" | "in") && !it.is_negated)
            .filter_map(ids)
            .flatten()
            .collect()
    }

    /// Whether a row that is there already has this one's id, or its values in some unique fields.
    pub(super) fn doubles_lent(&self, plan: &Plan, node: &Node) -> bool {
        let Some(Row(row, _)) = node.part() else {
            return false;
        };
        let model = row.model();
        let key = Vec::from_iter(model.key().map(|key| key.name.clone()));
        let agrees = |other: &Node, name: &String| {
            let field = model
                .field(name)
                .filter(|field| node.child(field.label()).is_some_and(|it| !it.is_none()));
            field
                .and_then(|it| {
                    self.stored(plan, node, it)
                        .zip(self.stored(plan, other, it))
                })
                .is_some_and(|(a, b)| a == b)
        };
        let is_double = |other: &Node| {
            model
                .unique
                .iter()
                .chain([&key])
                .any(|set| !set.is_empty() && set.iter().all(|name| agrees(other, name)))
        };
        let mut others = self
            .in_plan(plan)
            .into_iter()
            .filter(|(.., it)| it.model == row.model && it.serial != row.serial);
        others.any(|(_, other, _)| keeps_key(other) && is_double(other))
    }

    /// For a row of ours that could not be made because one like it was there.
    pub(super) fn for_clashes(&self, scene: &Scene, plan: &Plan, report: &Report) -> Vec<Repair> {
        let Some(message) = report
            .error()
            .filter(|_| !report.acted)
            .map(|error| error.message())
        else {
            return Vec::new();
        };
        let Fault::Duplicate(pairs) = Complaint::read(message).fault else {
            return Vec::new();
        };
        let words: Vec<&str> = message
            .lines()
            .take(1)
            .flat_map(|line| line.split([' ', '"', ',', '.']))
            .collect();
        let mut repairs = Vec::new();
        for (index, node, row) in self
            .in_plan(plan)
            .into_iter()
            .rev()
            .filter(|(.., row)| row.lent.is_none())
        {
            let model = row.model();
            let is_named = |field: &&Field| match &pairs[..] {
                [] => message.contains(&format!("{}.{}", model.table, field.column)),
                pairs => pairs.iter().any(|(column, _)| *column == field.column),
            };
            let fields: Vec<&Field> = model.fields.iter().filter(is_named).collect();
            let is_its_table =
                words.iter().any(|word| word.contains(&model.table)) || pairs.len() > 1;
            if fields.is_empty()
                || !is_its_table
                || node.part::<Row>().is_some_and(|it| !it.1.is_empty())
            {
                continue;
            }
            let is_free =
                |field: &&&Field| node.child(field.label()).is_none_or(|it| it.is_guess());
            let renamed = fields
                .iter()
                .find(|field| is_free(field) && field.target.is_none());
            let reparented = fields.iter().find(is_free);
            let other = |field: &&Field| {
                let value = self
                    .placed(field, self.filler(scene, plan, field, index + 1))
                    .required();
                vec![Edit::set(plan, &[index], value)]
            };
            repairs.extend(renamed.map(other));
            repairs.push(self.merged(plan, index, row, &fields));
            repairs.extend(reparented.filter(|_| renamed.is_none()).map(other));
        }
        repairs
    }

    /// The row changes the one that agrees with it in these fields.
    fn merged(&self, plan: &Plan, index: usize, row: &Identity, fields: &[&Field]) -> Repair {
        let labels: Vec<String> = fields
            .iter()
            .map(|field| field.label().to_owned())
            .collect();
        let mut plan = plan.clone();
        let old = plan.root.children[index].clone();
        let mut merged = Node {
            kind: Node::of(Row(row.clone(), labels.clone()), Vec::new()).kind,
            ..old.clone()
        };
        merged
            .children
            .retain(|child| child.label() != row.model().key().map(Field::label));
        labels
            .iter()
            .filter_map(|label| old.child(label))
            .for_each(|child| set(&mut merged, child.clone().required()));
        plan.root.children[index] = merged;
        whole(plan)
    }
}

/// A made-up `UUID(int=101)` is shown as its hex.
fn is_same_key(planned: &Repr, found: &Repr) -> bool {
    let number = |seen: &Repr| seen.get("int")?.literal()?.as_int();
    let as_uuid = number(planned)
        .and_then(|number| u128::try_from(number).ok())
        .map(uuid::Uuid::from_u128);
    planned.agrees_with(found) || as_uuid.is_some_and(|it| Some(it.to_string()) == text_of(found))
}
