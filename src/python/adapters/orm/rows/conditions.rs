//! Makes a row meet a query's conditions.

use super::queries::set;
use super::{Row, Rows, keeps_key};
use crate::python::observed::repr::{Repr, parse};
use crate::python::plan::{Certainty, Node, Plan, Twin};
use crate::python::probe::{Condition, Field, Query};
use crate::python::render::as_repr;
use crate::python::scene::Scene;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;

impl Rows {
    /// Changes the plan so that the query finds a row. On `None` it is as it was.
    pub(super) fn satisfy(
        &self,
        scene: &Scene,
        plan: &mut Plan,
        query: &Query,
        way: &[Condition],
        pick: Pick,
    ) -> Option<()> {
        let mut draft = plan.clone();
        let mut tables: Vec<usize> = (0..query.models.len()).collect();
        // Joins that only fetch more columns ask for nothing.
        let joins = |table: usize, tables: &[usize]| {
            query
                .links
                .iter()
                .filter(|link| {
                    (link.child == table && tables.contains(&link.parent))
                        || (link.parent == table && tables.contains(&link.child))
                })
                .count()
        };
        while let Some(idle) = tables.iter().position(|&table| {
            table > 0
                && joins(table, &tables) <= 1
                && !way.iter().any(|condition| condition.table == table)
        }) {
            tables.remove(idle);
        }
        let mut places: Vec<(usize, usize)> = Vec::new();
        for &table in &tables {
            let model = self.model_named(&query.models[table])?;
            let conditions: Vec<&Condition> = way
                .iter()
                .filter(|condition| condition.table == table)
                .collect();
            let picks = if table == 0 {
                vec![pick]
            } else {
                vec![Pick::Planned, Pick::New]
            };
            places.push((
                table,
                picks
                    .into_iter()
                    .find_map(|pick| self.pick(scene, &mut draft, model, &conditions, pick))?,
            ));
        }
        let place = |table: usize| {
            places
                .iter()
                .find(|(known, _)| *known == table)
                .map(|(_, index)| *index)
        };
        for link in &query.links {
            let Some((child, parent)) = place(link.child).zip(place(link.parent)) else {
                continue;
            };
            let [child_row, parent_row] = [child, parent].map(|index| {
                draft.root.children[index]
                    .part::<Row>()
                    .map(|row| row.0.clone())
            });
            let (child_row, parent_row) = child_row.zip(parent_row)?;
            let reference = self.placed(
                child_row.model().field(&link.field)?,
                self.reference(parent_row.model, parent_row.serial)
                    .inferred(),
            );
            set(&mut draft.root.children[child], reference);
        }
        for (_, index) in places {
            draft.root.children[index] =
                self.filled(scene, &draft, draft.root.children[index].clone());
        }
        *plan = draft;
        Some(())
    }

    /// The place of a row that now meets the conditions.
    pub(super) fn pick(
        &self,
        scene: &Scene,
        plan: &mut Plan,
        model: usize,
        conditions: &[&Condition],
        pick: Pick,
    ) -> Option<usize> {
        let planned = self.in_plan(plan);
        let options: Vec<(Option<usize>, Node)> = match pick {
            Pick::Planned => planned
                .iter()
                .filter(|(_, node, row)| row.model == model && matches!(node.twin, Twin::Same))
                .map(|(index, node, _)| (Some(*index), (*node).clone()))
                .collect(),
            _ => {
                let is_unused = |serial: &usize| {
                    self.known[*serial].model == model
                        && self.known[*serial].is_saved
                        && !planned.iter().any(|(.., row)| row.serial == *serial)
                };
                let serials = (0..self.known.len())
                    .filter(is_unused)
                    .chain((pick == Pick::New).then(|| self.fresh_serial(plan)));
                serials
                    .map(|serial| (None, self.outline(scene, self.identity(model, serial))))
                    .collect()
            }
        };
        options.into_iter().find_map(|(index, mut row)| {
            let mut draft = plan.clone();
            let index = index.unwrap_or_else(|| {
                draft.root.children.push(row.clone());
                draft.root.children.len() - 1
            });
            for condition in conditions {
                let Some(field) = self.schema.models[model].field(&condition.field) else {
                    continue;
                };
                let stored = self.stored(&draft, &row, field);
                let is_set = row
                    .child(field.label())
                    .is_some_and(|value| !value.is_guess() || value.differs_in_twin())
                    || (field.is_primary && keeps_key(&row));
                if stored.is_some_and(|stored| holds(condition, &stored).unwrap_or(is_set)) {
                    // From now on the query relies on it.
                    row.children
                        .iter_mut()
                        .filter(|child| {
                            child.label() == Some(field.label()) && condition.operator == "eq"
                        })
                        .for_each(|child| child.certainty = child.certainty.min(Certainty::Likely));
                    continue;
                }
                let value = self
                    .meeting(scene, &mut draft, field, condition, conditions)
                    .filter(|_| !is_set)?;
                set(&mut row, self.placed(field, value));
            }
            if self.doubles_lent(&draft, &row) {
                return None;
            }
            draft.root.children[index] = row;
            *plan = draft;
            Some(index)
        })
    }

    /// A value that meets the condition.
    pub(super) fn meeting(
        &self,
        scene: &Scene,
        plan: &mut Plan,
        field: &Field,
        condition: &Condition,
        all: &[&Condition],
    ) -> Option<Node> {
        let first = parse(condition.values.first()?);
        let other = |plan: &Plan| {
            (0..4)
                .map(|attempt| self.filler(scene, plan, field, attempt))
                .find(|value| holds(condition, &as_repr(value)) != Some(false))
        };
        let is_lower_bound = condition.operator.starts_with("gt") != condition.is_negated;
        let value = match (&*condition.operator, &*field.type_name) {
            _ if holds(condition, &NONE) == Some(true)
                && field.is_nullable
                && (condition.operator == "null" || first == NONE) =>
            {
                Literal::None.into()
            }
            ("eq", "bool") if condition.is_negated => {
                Literal::Bool(first != Repr::Literal(Literal::Bool(true))).into()
            }
            ("null", _) => return other(plan),
            ("year" | "month" | "day" | "date", _) if !condition.is_negated => {
                self.within(field, all)
            }
            ("lt" | "lte" | "gt" | "gte", kind @ ("date" | "datetime")) => {
                let bounds: Vec<&&Condition> = all
                    .iter()
                    .filter(|other| {
                        other.field == condition.field
                            && other.operator.len() <= 3
                            && other.operator != "eq"
                    })
                    .collect();
                let inclusive = bounds
                    .iter()
                    .find(|bound| bounds.len() > 1 && bound.operator.ends_with('e'));
                // A bound that comes from the clock would make the test differ from day to day.
                let year = if is_lower_bound { 2100 } else { 2000 };
                match inclusive.and_then(|bound| bound.values.first()) {
                    Some(bound) => self.value(scene, field, &parse(bound)),
                    None if kind == "date" => {
                        return Some(
                            Node::call(
                                Symbol::new("datetime", "date"),
                                [year, 1, 1].map(Node::int).into(),
                            )
                            .made_up(),
                        );
                    }
                    None => return Some(self.moment(year, 1).made_up()),
                }
            }
            ("lt" | "lte" | "gt" | "gte", _) if first.number().is_some() => {
                let number = first.number()?;
                return Some(
                    Node::int(if is_lower_bound {
                        number.floor() as i64 + 1
                    } else {
                        number.ceil() as i64 - 1
                    })
                    .made_up(),
                );
            }
            _ if condition.is_negated => return other(plan),
            ("like", _) => Node::str(first.text()?.replace('%', "")),
            _ if field.target.is_some() => self.parent_with_key(scene, plan, field, &first)?,
            _ => self.value(scene, field, &first),
        };
        Some(value.inferred())
    }

    pub(super) fn parent_with_key(
        &self,
        scene: &Scene,
        plan: &mut Plan,
        field: &Field,
        key: &Repr,
    ) -> Option<Node> {
        let model = self.model_named(field.target.as_ref()?)?;
        let key_field = self.schema.models[model].key()?;
        let has_key = |plan: &Plan, row: &Node| {
            self.stored(plan, row, key_field)
                .is_some_and(|stored| stored.agrees_with(key))
        };
        if let Some((.., row)) = self
            .in_plan(plan)
            .into_iter()
            .find(|(_, node, row)| row.model == model && has_key(plan, node))
        {
            return Some(self.reference(model, row.serial));
        }
        let value = crate::python::render::inline(&self.value(scene, key_field, key));
        let condition = Condition::equal(&key_field.name, value);
        let index = self.pick(scene, plan, model, &[&condition], Pick::New)?;
        plan.root.children[index] = self.filled(scene, plan, plan.root.children[index].clone());
        Some(self.reference(model, plan.root.children[index].part::<Row>()?.0.serial))
    }
}

const NONE: Repr = Repr::Literal(Literal::None);

/// Which row is made to satisfy a query.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pick {
    /// One that the plan has.
    Planned,
    /// One that the event shows and the plan lacks.
    Shown,
    /// That, or else a made-up one.
    New,
}

/// `None` where that cannot be told here.
fn holds(condition: &Condition, stored: &Repr) -> Option<bool> {
    let mut values = condition.values.iter().map(|value| parse(value));
    let lower = |seen: &Repr| seen.text().map(|text| text.to_lowercase());
    let holds = match &*condition.operator {
        "null" => (*stored == NONE) == (condition.values.first()? == "True"),
        "eq" | "in" => values.any(|value| {
            value.agrees_with(stored)
                || (value.number().is_some() && value.number() == stored.number())
        }),
        "ieq" => values.any(|value| lower(&value).is_some() && lower(&value) == lower(stored)),
        _ if *stored == NONE => return Some(false),
        operator @ ("lt" | "lte" | "gt" | "gte") => {
            let order = stored.number()?.partial_cmp(&values.next()?.number()?)?;
            (order.is_eq() && operator.ends_with('e'))
                || (order.is_lt() && operator.starts_with('l'))
                || (order.is_gt() && operator.starts_with('g'))
        }
        _ => return None,
    };
    Some(holds != condition.is_negated)
}
