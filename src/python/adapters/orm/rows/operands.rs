//! Gives a branch's operand its value, in the column that it was read from.

use super::variations::accepts;
use super::{Row, Rows};
use crate::python::budget;
use crate::python::plan::{Edit, Kind, Node, Plan};
use crate::python::probe::{Field, Operand, Shown};
use crate::python::render::as_repr;

impl Rows {
    pub(super) fn feed(&self, plan: &Plan, operand: &Operand, value: &Node) -> Vec<(usize, Edit)> {
        let held = operand.shown.repr();
        let edit = |(index, row, field): (usize, &Node, &Field)| {
            let value = as_column(row, field, operand, value)
                .or_else(|| as_entry(row, field, operand, value))?;
            let stored = self.stored(plan, row, field);
            Some((
                usize::from(!stored.is_some_and(|it| it.agrees_with(&held))),
                Edit::set(plan, &[index], self.placed(field, value)),
            ))
        };
        let open = self.open_fields(plan).into_iter();
        open.filter_map(edit).take(budget::ROWS).collect()
    }
}

fn is_row(row: &Node, shown: Option<&Shown>) -> bool {
    let model = row.part::<Row>().map(|it| it.0.model().symbol.last_name());
    model.zip(shown).is_some_and(|(model, it)| it.is_a(model))
}

fn as_column(row: &Node, field: &Field, operand: &Operand, value: &Node) -> Option<Node> {
    let fits = match value.is_none() {
        true => field.is_nullable,
        false => {
            field.target.is_none() && (!field.choices.is_empty() || accepts(field, &as_repr(value)))
        }
    };
    let is_read = operand.names.iter().any(|it| it == field.label());
    (fits && is_read && !field.is_primary && is_row(row, operand.owner.as_ref()))
        .then(|| value.clone())
}

/// Of a JSON column, beside the entries that it has.
fn as_entry(row: &Node, field: &Field, operand: &Operand, value: &Node) -> Option<Node> {
    let is_read = field.type_name == "json" && operand.container.as_deref() == Some(field.label());
    let key =
        (operand.names.first()).filter(|_| is_read && is_row(row, operand.keeper.as_ref()))?;
    let document = row.child(field.label());
    let others = document.iter().flat_map(|it| &it.children);
    let others = others.filter(|it| it.label().is_some_and(|other| other != key));
    let entries = others.cloned().chain([value.clone().entry(key)]);
    Some(Node::new(Kind::Dict, entries.collect()).deduced().made_up())
}
