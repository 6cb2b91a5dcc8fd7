//! Rows that make the database say what it said in production, from its message and the statement's parameters.

use super::Rows;
use super::known::read;
use super::queries::{set, whole};
use super::variations::{accepts, rank};
use crate::python::budget;
use crate::python::observed::repr::Repr;
use crate::python::observed::{Fault, Statement};
use crate::python::plan::{Edit, Kind, Node, Plan, Repair};
use crate::python::probe::{Condition, Field, Model, Query, Report};
use crate::python::render::inline;
use crate::python::scene::{Scene, Vocabulary};
use crate::python::syntax::literal::Literal;

impl Rows {
    /// For a run whose statement the database took.
    pub(super) fn for_complaint(&self, scene: &Scene, plan: &Plan, report: &Report) -> Vec<Repair> {
        let Some(complaint) = self.complaint.as_deref().filter(|_| report.site_runs > 0) else {
            return Vec::new();
        };
        let statement = self.statement.as_deref();
        if let Fault::Duplicate(pairs) = &complaint.fault {
            let updates = report
                .queries()
                .into_iter()
                .rev()
                .filter(|query| !query.sets.is_empty());
            let collisions = updates
                .filter_map(|update| self.collision(scene, plan, update))
                .take(budget::LATEST_STATEMENTS);
            return collisions
                .chain(statement.and_then(|it| self.duplicate(scene, plan, it, pairs)))
                .collect();
        }
        let vocabulary = scene.vocabulary_of(report);
        let is_written =
            |field: &Field| statement.is_some_and(|it| it.value_of(&field.column).is_some());
        let mut open = self.open_fields(plan);
        open.retain(|(.., field)| !field.is_primary && field.target.is_none());
        open.sort_by_key(|(.., field)| {
            (
                rank(field, &vocabulary).unwrap_or(usize::MAX),
                !is_written(field),
            )
        });

        // Each field's likeliest value comes before any field's second.
        let mut ranked: Vec<(usize, Edit)> = Vec::new();
        for &(index, _, field) in &open {
            let values = provoking(&complaint.fault, statement, field, &vocabulary)
                .into_iter()
                .enumerate();
            ranked.extend(values.map(|(order, value)| {
                (order, Edit::set(plan, &[index], self.placed(field, value)))
            }));
        }
        ranked.sort_by_key(|(order, _)| *order);
        let together: Repair = ranked
            .iter()
            .filter(|(order, _)| *order == 0)
            .map(|(_, edit)| edit.clone())
            .collect();
        let as_written = |&(index, _, field): &(usize, &Node, &Field)| {
            let seen = statement?
                .value_of(&field.column)
                .filter(|seen| accepts(field, seen) && fits(field, seen))?;
            Some(Edit::set(
                plan,
                &[index],
                self.placed(field, self.value(scene, field, seen).inferred()),
            ))
        };
        let singly = ranked
            .into_iter()
            .take(budget::PROVOCATIONS)
            .map(|(_, edit)| vec![edit]);
        let repairs = singly.chain([open.iter().filter_map(as_written).collect(), together]);
        repairs.filter(|repair| !repair.is_empty()).collect()
    }

    /// The row that the message names, for a write that the ORM did not announce.
    fn duplicate(
        &self,
        scene: &Scene,
        plan: &Plan,
        statement: &Statement,
        pairs: &[(String, String)],
    ) -> Option<Repair> {
        let model = self
            .schema
            .models
            .iter()
            .find(|model| model.table == statement.table)?;
        let equal = |name: &String| {
            let field = model.field(name)?;
            let named = pairs.iter().find(|(column, _)| *column == field.column);
            let seen = named
                .and_then(|(_, text)| read(Some(field), text))
                .or(statement.value_of(&field.column).cloned())?;
            Some(Condition::equal(
                name,
                inline(&self.value(scene, field, &seen)),
            ))
        };
        let way: Vec<Condition> = broken_set(scene, model)?
            .iter()
            .map(equal)
            .collect::<Option<_>>()?;
        self.new_row(scene, plan, &Query::of(model), &way)
            .map(whole)
    }

    /// One row that the update changes, and one that has the new values already and is otherwise its double.
    fn collision(&self, scene: &Scene, plan: &Plan, update: &Query) -> Option<Repair> {
        let model = &self.schema.models[self.model_named(update.models.first()?)?];
        let new_value = |field: &Field| {
            update
                .sets
                .get(&field.name)
                .or(update.sets.get(field.label()))
        };
        let fields = broken_set(scene, model)?
            .iter()
            .filter_map(|name| model.field(name));
        let (changed, shared): (Vec<&Field>, Vec<&Field>) =
            fields.partition(|field| new_value(field).is_some());
        let way = changed
            .iter()
            .filter_map(|field| Some(Condition::equal(&field.name, new_value(field)?.clone())));
        let way = Some(way.collect::<Vec<_>>()).filter(|way| !way.is_empty())?;

        let with_one = self.new_row(scene, plan, update, update.ways.first()?)?;
        let mut with_both = self.new_row(scene, &with_one, &Query::of(model), &way)?;
        let places = [plan, &with_one].map(|plan| plan.root.children.len());
        for field in shared {
            let own = with_one.root.children[places[0]]
                .child(field.label())
                .filter(|value| !value.is_none());
            let value = own
                .cloned()
                .unwrap_or_else(|| self.placed(field, self.filler(scene, plan, field, 0)));
            places.into_iter().for_each(|place| {
                set(
                    &mut with_both.root.children[place],
                    value.clone().required(),
                )
            });
        }
        Some(whole(with_both))
    }
}

/// The model's unique fields that the message names.
fn broken_set<'m>(scene: &Scene, model: &'m Model) -> Option<&'m Vec<String>> {
    let message = scene.trace.exception.message.split("\n[SQL:").next()?;
    let is_named = |name: &String| {
        model
            .field(name)
            .is_some_and(|field| message.contains(&field.column))
    };
    let sets = model
        .unique
        .iter()
        .filter(|set| message.contains(&model.table) && set.iter().all(is_named));
    sets.max_by_key(|set| set.len())
}

/// Values for one field that may bring the fault about, the likeliest first.
fn provoking(
    fault: &Fault,
    statement: Option<&Statement>,
    field: &Field,
    vocabulary: &Vocabulary,
) -> Vec<Node> {
    let parameters = || {
        statement
            .into_iter()
            .flat_map(|it| &it.values)
            .map(|(_, value)| value)
    };
    let is_number = matches!(&*field.type_name, "int" | "decimal" | "float");
    let is_text = field.type_name == "text" && field.choices.is_empty();
    match fault {
        Fault::TooLong(most) if is_text && *most < 5_000 => {
            let room = field.max_length.unwrap_or(most + 1).min(most + 1);
            let written = parameters()
                .filter_map(Repr::text)
                .filter(|text| text.chars().count() > *most);
            let cut = |text: String| {
                without_constants(&text, vocabulary)
                    .chars()
                    .take(field.max_length.unwrap_or(usize::MAX))
                    .collect::<String>()
            };
            written
                .map(|text| Node::str(cut(text)).inferred())
                .chain([Node::str("x".repeat(room)).made_up()])
                .collect()
        }
        Fault::TooLarge(most) if is_number => {
            let addend = parameters()
                .filter_map(|seen| seen.literal()?.as_int())
                .filter(|it| (2..=*most).contains(it))
                .max();
            let just_enough = addend.map(|addend| Node::int(most - addend + 1).inferred());
            just_enough
                .into_iter()
                .chain([Node::int(*most).made_up()])
                .collect()
        }
        Fault::BadInput(text) if field.type_name == "json" => {
            let mut keys: Vec<String> =
                statement.map(|it| it.json_keys.clone()).unwrap_or_default();
            keys.extend(parameters().flat_map(Repr::flatten).filter_map(Repr::text));
            keys.dedup();
            let under = |keys: &[String]| {
                keys.iter().rfold(Node::str(text), |inner, key| {
                    Node::new(Kind::Dict, vec![inner.entry(key)])
                })
            };
            let nested = keys.get(..2).map(under);
            keys.chunks(1)
                .take(budget::OPEN_PLACES)
                .map(under)
                .chain(nested)
                .map(Node::inferred)
                .collect()
        }
        Fault::BadInput(text) if is_text && fits(field, &Repr::Literal(Literal::str(text))) => {
            vec![Node::str(text).inferred()]
        }
        Fault::DivisionByZero | Fault::Constraint if is_number => vec![Node::int(0).made_up()],
        Fault::Null { .. } if field.is_nullable => vec![Node::from(Literal::None).inferred()],
        _ => Vec::new(),
    }
}

/// What is left of a text without the pieces that the code put around it.
fn without_constants<'t>(text: &'t str, vocabulary: &Vocabulary) -> &'t str {
    let constants = vocabulary
        .constants
        .iter()
        .filter_map(Literal::as_str)
        .filter(|constant| constant.len() > 1);
    constants.fold(text, |text, piece| {
        text.strip_prefix(piece)
            .or(text.strip_suffix(piece))
            .unwrap_or(text)
    })
}

fn fits(field: &Field, seen: &Repr) -> bool {
    seen.text()
        .zip(field.max_length)
        .is_none_or(|(text, most)| text.chars().count() <= most)
}
