//! Rows that satisfy a query, or that break a constraint.

use super::conditions::Pick;
use super::{RowNode, Rows};
use crate::python::adapters::pass::Ranked;
use crate::python::budget;
use crate::python::observed::repr::parse;
use crate::python::plan::{Edit, Node, Plan, Repair};
use crate::python::probe::matching::Target;
use crate::python::probe::{Condition, Entry, Query, Report};
use crate::python::scene::Scene;
use crate::python::syntax::literal::Literal;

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
