//! Rows that satisfy a query, or that break a constraint.

use super::{Row, RowNode, Rows, keeps_key};
use crate::python::adapters::pass::Ranked;
use crate::python::budget;
use crate::python::observed::repr::{Repr, parse};
use crate::python::plan::{Certainty, Edit, Node, Plan, Repair, Twin};
use crate::python::probe::matching::Target;
use crate::python::probe::{Condition, Entry, Field, Query, Report};
use crate::python::scene::Scene;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;

const NONE: Repr = Repr::Literal(Literal::None);

/// Which row is made to satisfy a query.
#[derive(Clone, Copy, PartialEq)]
enum Pick {
    /// One that the plan has.
    Planned,
    /// One that the event shows and the plan lacks.
    Shown,
    /// That, or else a made-up one.
    New,
}

impl Rows {
    pub(super) fn for_queries(
        &self,
        scene: &Scene,
        target: &Target,
        plan: &Plan,
        report: &Report,
    ) -> Vec<Repair> {
        let mut repairs = Vec::new();
        let queries: Vec<&Query> = report.queries().into_iter().rev().collect();
        if target.type_name.starts_with("Multiple") && report.site_runs > 0 {
            repairs.extend(self.more_rows(scene, plan, report));
        }
        let mut tried: Vec<String> = Vec::new();
        for query in queries {
            let Some(way) = query.ways.first() else {
                continue;
            };
            let text = format!("{:?}{way:?}", query.models);
            if tried.len() >= budget::QUERIES
                || tried.contains(&text)
                || self.seeks_nobody(query, way)
            {
                continue;
            }
            let mut shown = plan.clone();
            let added = (0..budget::ROWS_FOR_QUERY)
                .take_while(|_| {
                    self.satisfy(scene, &mut shown, query, way, Pick::Shown)
                        .is_some()
                })
                .count();
            let with = |pick, way: &[Condition]| {
                Some(plan.clone()).and_then(|mut plan| {
                    self.satisfy(scene, &mut plan, query, way, pick)
                        .map(|_| plan)
                })
            };
            let mut plans: Vec<Plan> = Vec::new();
            plans.extend(
                (query.found == 0)
                    .then(|| with(Pick::Planned, way))
                    .flatten(),
            );
            plans.extend(self.one_for_each(scene, plan, query, way));
            plans.extend((added > 0).then_some(shown));
            plans.extend(
                (query.found == 0)
                    .then(|| self.new_row(scene, plan, query, way))
                    .flatten(),
            );
            tried.extend((!plans.is_empty()).then_some(text));
            repairs.extend(self.onto_lent(plan, query));
            repairs.extend(plans.into_iter().map(whole));
        }
        repairs
    }

    pub(super) fn new_row(
        &self,
        scene: &Scene,
        plan: &Plan,
        query: &Query,
        way: &[Condition],
    ) -> Option<Plan> {
        let mut plan = plan.clone();
        self.satisfy(scene, &mut plan, query, way, Pick::New)
            .map(|_| plan)
    }

    /// Whether no two of the rows that the query reads can agree in this field.
    fn is_key(&self, query: &Query, name: &String) -> bool {
        let model = query
            .models
            .first()
            .and_then(|model| self.model_named(model))
            .map(|model| &self.schema.models[model]);
        model.is_some_and(|model| {
            model.field(name).is_some_and(|field| field.is_primary)
                || model
                    .unique
                    .iter()
                    .any(|set| set == std::slice::from_ref(name))
        })
    }

    /// As in `get(User, session.get("user_id", 0))`, where it is the session that lacks something.
    fn seeks_nobody(&self, query: &Query, way: &[Condition]) -> bool {
        matches!(way, [only] if only.operator == "eq" && only.values == ["0"] && self.is_key(query, &only.field))
    }

    /// A row for every key that the query lists.
    fn one_for_each(
        &self,
        scene: &Scene,
        plan: &Plan,
        query: &Query,
        way: &[Condition],
    ) -> Option<Plan> {
        let at = way.iter().position(|condition| {
            condition.table == 0
                && condition.operator == "in"
                && !condition.is_negated
                && self.is_key(query, &condition.field)
        })?;
        let mut plan = plan.clone();
        for value in way[at]
            .values
            .iter()
            .take(budget::ROWS_FOR_QUERY)
            .filter(|_| way[at].values.len() > query.found.max(1))
        {
            let mut one = way.to_vec();
            one[at].values = vec![value.clone()];
            self.satisfy(scene, &mut plan, query, &one, Pick::Planned)
                .or_else(|| self.satisfy(scene, &mut plan, query, &one, Pick::New));
        }
        (way[at].values.len() > query.found.max(1)).then_some(plan)
    }

    /// One more row for the latest queries that found some.
    pub(super) fn more_rows(&self, scene: &Scene, plan: &Plan, report: &Report) -> Vec<Repair> {
        let mut repairs = Vec::new();
        for query in report
            .queries()
            .into_iter()
            .rev()
            .filter(|query| (1..3).contains(&query.found))
            .take(budget::LATEST_STATEMENTS)
        {
            let Some(mut way) = query.ways.last().cloned() else {
                continue;
            };
            if way.iter().any(|condition| {
                let is_used_up = matches!(&*condition.operator, "eq" | "in")
                    && condition.values.len() <= query.found;
                condition.table == 0 && is_used_up && self.is_key(query, &condition.field)
            }) {
                continue;
            }
            for condition in way.iter_mut().filter(|condition| condition.table == 0) {
                match &*condition.operator {
                    "ieq" => condition
                        .values
                        .iter_mut()
                        .for_each(|value| *value = swap_case(value)),
                    "in" => condition.values.reverse(),
                    _ => {}
                }
            }
            repairs.extend(self.new_row(scene, plan, query, &way).map(whole));
        }
        repairs
    }

    /// For a duplicate key: the row that the run inserts, already there.
    pub(super) fn for_constraints(
        &self,
        scene: &Scene,
        target: &Target,
        plan: &Plan,
        report: &Report,
    ) -> Vec<Repair> {
        let inserts = report
            .journal
            .iter()
            .rev()
            .filter(|_| target.is_duplicate())
            .filter_map(|entry| match entry {
                Entry::Insert { model, values } => {
                    Some((&self.schema.models[self.model_named(model)?], values))
                }
                _ => None,
            });
        let mut repairs = Vec::new();
        for (model, values) in inserts
            .filter(|(model, _)| {
                target.message.contains(&model.table) || !target.message.contains("failed")
            })
            .take(budget::LATEST_STATEMENTS)
        {
            let key: Vec<String> = model
                .key()
                .map(|key| key.name.clone())
                .into_iter()
                .collect();
            let mut sets: Vec<&Vec<String>> = model.unique.iter().chain([&key]).collect();
            sets.sort_by_key(|set| {
                !set.iter().all(|name| {
                    model
                        .field(name)
                        .is_some_and(|field| target.message.contains(&field.column))
                })
            });
            let Some(set) = sets.first() else { continue };
            let equal = |name: &String| Some(Condition::equal(name, values.get(name)?.clone()));
            let way: Vec<Condition> = set.iter().filter_map(equal).collect();
            let query = Query::of(model);
            // The code may have looked for such a row first, with one condition too many.
            let checks = report
                .queries()
                .into_iter()
                .filter(|query| query.models.first() == Some(&model.name))
                .flat_map(|query| query.ways.first())
                .flatten();
            let evading = checks
                .filter(|check| check.table == 0 && !set.contains(&check.field))
                .map(|check| {
                    vec![Condition {
                        is_negated: !check.is_negated,
                        ..check.clone()
                    }]
                });
            for extra in [Vec::new()]
                .into_iter()
                .chain(evading.take(budget::EVADED_CONDITIONS))
            {
                repairs.extend(
                    self.new_row(scene, plan, &query, &[way.clone(), extra].concat())
                        .map(whole),
                );
            }
        }
        repairs
    }

    /// The row that the crash lacks, or the absence of the one too many.
    pub(super) fn row_cures(&self, scene: &Scene, plan: &Plan, report: &Report) -> Vec<Ranked> {
        let mut found = Vec::new();
        let type_name = scene.trace.type_name();
        let is_surplus = type_name.starts_with("Multiple")
            || type_name.contains("Integrity")
            || type_name.contains("Violation");
        let rows = self.in_plan(plan).into_iter().rev().filter(|(_, node, _)| {
            RowNode::of(node)
                .is_some_and(|row| !row.is_referred_to(&plan.root) && !row.is_idle(&plan.root))
        });
        found.extend(
            rows.take(budget::ROWS)
                .enumerate()
                .map(|(order, (index, ..))| {
                    (
                        if is_surplus { order } else { 9 + order },
                        vec![Edit::Remove(vec![index])],
                    )
                }),
        );
        let lacks = type_name.contains("NotExist")
            || type_name.contains("NoResult")
            || scene.trace.exception.message.contains("NoneType");
        let queries: Vec<&Query> = report
            .queries()
            .into_iter()
            .rev()
            .take(budget::LATEST_QUERIES)
            .collect();
        for (order, query) in queries
            .into_iter()
            .enumerate()
            .filter(|(order, query)| query.found == 0 || *order == 0)
        {
            let Some(fuller) = query
                .ways
                .first()
                .and_then(|way| self.new_row(scene, plan, query, way))
            else {
                continue;
            };
            let added = fuller.root.children[plan.root.children.len()..]
                .iter()
                .cloned()
                .map(Edit::arrange);
            found.push((
                if lacks && query.found == 0 {
                    2 * order
                } else {
                    6 + order
                },
                added.collect(),
            ));
        }
        found
    }

    /// Changes the plan so that the query finds a row. On `None` it is as it was.
    fn satisfy(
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
    fn pick(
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
    fn meeting(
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
                .find(|value| {
                    holds(condition, &parse(&crate::python::render::inline(value))) != Some(false)
                })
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

pub(super) fn set(row: &mut Node, value: Node) {
    row.children.retain(|child| child.label() != value.label());
    row.children.push(value);
}

pub(super) fn whole(plan: Plan) -> Repair {
    vec![Edit::Replace(Vec::new(), plan.root)]
}

fn swap_case(repr: &str) -> String {
    let Some(text) = parse(repr).text() else {
        return repr.to_owned();
    };
    Literal::str(if text == text.to_uppercase() {
        text.to_lowercase()
    } else {
        text.to_uppercase()
    })
    .to_string()
}
