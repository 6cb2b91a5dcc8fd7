//! Ids. A database hands them out as other tests have left it, so a test takes each one from its row.

use super::queries::whole;
use super::{Identity, Lookup, Reference, Row, Rows};
use crate::python::adapters::web::path::{path_of, segments};
use crate::python::budget;
use crate::python::observed::repr::{Repr, parse};
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Kind, Node, Part, Path, Plan, Repair, Twin};
use crate::python::probe::{Field, Model};
use crate::python::render::{as_repr, inline};
use crate::python::scene::Scene;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::{Literal, snake_case};

/// Unlike any id of an event's that is small enough to be generated in a test, and within a `smallint`.
const FIRST_STRANGE_KEY: usize = 20_001;

/// Its one child is the reference to the row.
#[derive(Debug)]
struct KeyOf(Identity);

/// A place in the act that holds an id.
#[derive(Clone, PartialEq)]
struct Use {
    path: Path,
    /// Of a request's path.
    segment: Option<usize>,
    /// The parameter, key or earlier segment that says what it is the id of.
    name: String,
    text: String,
}

impl Rows {
    /// For each row whose id the act spells out, the plans in which it asks the row instead.
    pub(super) fn without_ids(&self, scene: &Scene, plan: &Plan) -> Vec<Repair> {
        let mut repairs = Vec::new();
        for (index, node, row) in self.in_plan(plan) {
            let Some(field) = row.model().key().filter(|key| self.is_generated(key)) else {
                continue;
            };
            let Some(own) = node.child(field.label()).filter(|key| !key.is_guess()) else {
                continue;
            };
            let text = inline(own);
            if own.differs_in_twin() || self.is_spelled_elsewhere(scene, plan, &text) {
                continue;
            }
            // With an id that no run could have by chance.
            let strange = self.placed(
                field,
                Node::int((FIRST_STRANGE_KEY + index) as u64).made_up(),
            );
            let mut renumbered = plan.clone();
            super::queries::set(&mut renumbered.root.children[index], strange);
            let mut plans = self.taking_key(&renumbered, row, &text);
            // The same number may be a quantity, and then must stay.
            let is_meant =
                |it: &Use| it.text == text && (it.may_be_id() || self.names(&it.name, row.model()));
            if !uses(plan).iter().any(is_meant) {
                plans.insert(0, renumbered);
            }
            repairs.extend(plans.into_iter().map(whole));
        }
        repairs.extend(self.without_lent_id(&self.stocked(plan)).map(whole));
        repairs
    }

    /// Where production's id happens to be that of a borrowed row, no run can tell which use of that number is meant.
    fn without_lent_id(&self, plan: &Plan) -> Option<Plan> {
        let all = uses(plan);
        let sought = self.register.borrow().sought.clone();
        let lent = |(model, text): &(usize, String)| {
            let has_id = |(_, node, row): &(usize, &Node, &Identity)| {
                let key = row
                    .model()
                    .key()
                    .filter(|key| key.type_name == "int" && row.lent.is_some());
                row.model == *model
                    && key
                        .and_then(|key| text_of(&self.stored(plan, node, key)?))
                        .as_ref()
                        == Some(text)
            };
            let alike: Vec<&Use> = all.iter().filter(|it| it.text == *text).collect();
            Some((self.in_plan(plan).into_iter().find(has_id)?.2, alike))
        };
        let rows: Vec<(&Identity, Vec<&Use>)> = sought.iter().filter_map(lent).collect();
        let pick = |is_meant: &dyn Fn(&Use, &Identity, usize) -> bool| {
            rows.iter().find_map(|(row, alike)| {
                Some(
                    alike
                        .iter()
                        .find(|it| is_meant(it, row, alike.len()))?
                        .replaced(plan, &key_of(row)),
                )
            })
        };
        let is_of_a_model = |it: &Use| {
            self.schema
                .models
                .iter()
                .any(|model| self.names(&it.name, model))
        };
        // The run also looks up who is signed in, the rows that the test names, and their parents.
        let has_other_cause = |text: &str, row: &Identity| {
            let points_at_it = |(_, node, other): (usize, &Node, &Identity)| {
                let mut keys = other
                    .model()
                    .fields
                    .iter()
                    .filter(|it| it.target.as_ref() == Some(&row.model().name));
                keys.any(|key| {
                    self.stored(plan, node, key)
                        .as_ref()
                        .and_then(text_of)
                        .as_deref()
                        == Some(text)
                })
            };
            matches!(row.lent.as_deref(), Some(Lookup::Variable(_)))
                || row.model().field("password").is_some()
                || self.in_plan(plan).into_iter().any(points_at_it)
        };
        pick(&|it, row, _| self.names(&it.name, row.model()))
            .or_else(|| pick(&|it, _, _| it.may_be_id() && !is_of_a_model(it)))
            .or_else(|| pick(&|it, row, count| count == 1 && !has_other_cause(&it.text, row)))
    }

    /// Leaves made-up ids to the database. A fixed one would clash on the day that a sequence reaches it.
    pub(super) fn without_made_up_ids(&self, plan: &Plan) -> Vec<Repair> {
        let own = |(index, node, row): (usize, &Node, &Identity)| {
            let at = node.position(
                row.model()
                    .key()
                    .filter(|key| self.is_generated(key))?
                    .label(),
            )?;
            let key = &node.children[at];
            (key.is_guess() && !key.differs_in_twin()).then(|| Edit::Remove(vec![index, at]))
        };
        let all: Repair = self.in_plan(plan).into_iter().filter_map(own).collect();
        let singly = all
            .iter()
            .take(budget::ROWS)
            .filter(|_| all.len() > 1)
            .map(|edit| vec![edit.clone()]);
        Some(all.clone())
            .filter(|all| !all.is_empty())
            .into_iter()
            .chain(singly)
            .collect()
    }

    /// Plans whose act has the row's id in place of this one: wherever it may be meant, or in some of those places.
    pub(super) fn taking_key(&self, plan: &Plan, row: &Identity, text: &str) -> Vec<Plan> {
        let uses = uses(plan).into_iter().filter(|it| it.text == text);
        let (sure, others): (Vec<Use>, Vec<Use>) =
            uses.partition(|it| self.names(&it.name, row.model()));
        let is_likely = |it: &Use| {
            it.may_be_id()
                && !self
                    .schema
                    .models
                    .iter()
                    .any(|model| self.names(&it.name, model))
        };
        let (likely, unlikely): (Vec<Use>, Vec<Use>) = others.into_iter().partition(is_likely);
        let mut choices = vec![[&sure[..], &likely].concat(), sure.clone()];
        let singles = likely.iter().chain(&unlikely).take(budget::OPEN_PLACES);
        choices.extend(singles.map(|one| [&sure[..], std::slice::from_ref(one)].concat()));
        choices.dedup();
        let key = key_of(row);
        let replaced = |uses: &Vec<Use>| {
            uses.iter()
                .fold(plan.clone(), |plan, one| one.replaced(&plan, &key))
        };
        choices
            .iter()
            .filter(|uses| !uses.is_empty())
            .map(replaced)
            .collect()
    }

    /// A write that failed early never looked for the rows that it refers to, but the fixed code will.
    pub(super) fn with_parents(&self, scene: &Scene, plan: &Plan) -> Vec<Repair> {
        let Some(statement) = self
            .statement
            .as_deref()
            .filter(|statement| statement.is_write)
        else {
            return Vec::new();
        };
        let keys_of = |model: &'_ Model| {
            model
                .fields
                .iter()
                .filter(|it| it.target.is_some())
                .cloned()
                .collect::<Vec<_>>()
        };
        let (written, others): (Vec<&Model>, Vec<&Model>) = self
            .schema
            .models
            .iter()
            .partition(|model| model.table == statement.table);
        let add = |one: Use| {
            let is_meant = |field: &Field| {
                let was_written =
                    statement.value_of(&field.column).and_then(text_of).as_ref() == Some(&one.text);
                snake_case(&one.name) == field.name || (was_written && one.may_be_id())
            };
            let by_name = others
                .iter()
                .flat_map(|model| keys_of(model))
                .filter(|it| snake_case(&one.name) == it.name);
            let field = written
                .iter()
                .flat_map(|model| keys_of(model))
                .filter(is_meant)
                .chain(by_name)
                .next()?;
            let key = match &*field.type_name {
                "int" => Repr::Literal(Literal::int(one.text.parse::<i32>().ok()?)),
                "uuid" => parse(&format!("UUID('{}')", one.text.parse::<uuid::Uuid>().ok()?)),
                _ => Repr::Literal(Literal::str(&one.text)),
            };
            let mut fuller = plan.clone();
            self.parent_with_key(scene, &mut fuller, &field, &key)?;
            fuller
                .root
                .children
                .get_mut(plan.root.children.len())?
                .is_required = true;
            Some(whole(fuller))
        };
        uses(plan)
            .into_iter()
            .filter_map(add)
            .take(budget::ROWS)
            .collect()
    }

    /// An id that the event gave must not be dropped because the database happens to hand out the same.
    pub(super) fn pin_keys(&self, plan: &mut Plan) {
        for row in &mut plan.root.children {
            let Some(key) = row
                .part::<Row>()
                .and_then(|row| row.0.model().key().cloned())
            else {
                continue;
            };
            let own = row
                .children
                .iter_mut()
                .filter(|child| child.label() == Some(key.label()));
            own.filter(|_| self.is_generated(&key))
                .for_each(|own| own.is_required = !own.is_guess());
        }
    }

    fn is_generated(&self, key: &Field) -> bool {
        key.type_name == "int" && key.target.is_none() && self.schema.store.fills_in(key)
    }

    /// Whether a name says that its value is the id of such a row.
    fn names(&self, name: &str, model: &Model) -> bool {
        let name = snake_case(name);
        let stem = ["_ids", "_id", "_pk"]
            .iter()
            .find_map(|end| name.strip_suffix(end))
            .unwrap_or(&name);
        let own = snake_case(model.symbol.last_name());
        let singulars = [Some(stem), stem.strip_suffix('s'), stem.strip_suffix("es")];
        let keys = self.schema.models.iter().flat_map(|other| &other.fields);
        singulars.contains(&Some(&own))
            || stem
                .strip_suffix("ies")
                .is_some_and(|start| own.strip_suffix('y') == Some(start))
            || keys
                .filter(|it| it.target.as_ref() == Some(&model.name))
                .any(|it| it.name == name || it.label() == stem)
    }

    /// In the message, a reply or another row, where it would have to change too.
    fn is_spelled_elsewhere(&self, scene: &Scene, plan: &Plan, key: &str) -> bool {
        let has_it = |text: &str| {
            text.split(|c: char| !c.is_alphanumeric())
                .any(|word| word == key)
        };
        let in_part = |part: &Node| {
            let own_key = part
                .part::<Row>()
                .and_then(|row| row.0.model().key())
                .map(Field::label);
            let others = part
                .walk()
                .into_iter()
                .filter(|(_, node)| own_key.is_none() || node.label() != own_key);
            others.into_iter().any(|(_, node)| match node.literal() {
                Some(Literal::Str(text)) => key.len() > 1 && has_it(text),
                other => {
                    other.is_some_and(|it| it.text() == key) && node.label().is_some_and(is_id_name)
                }
            })
        };
        let is_in_message = self.complaint.is_none() && has_it(&scene.trace.exception.message);
        is_in_message || plan.root.children[1..].iter().any(in_part)
    }
}

fn key_of(row: &Identity) -> Node {
    Node::of(
        KeyOf(row.clone()),
        vec![Node::of(Reference(row.clone()), Vec::new()).required()],
    )
    .inferred()
}

impl Use {
    fn may_be_id(&self) -> bool {
        self.segment.is_some() || is_id_name(&self.name)
    }
    fn replaced(&self, plan: &Plan, key: &Node) -> Plan {
        let old = plan.root.at(&self.path);
        let new = match self.segment {
            Some(at) => {
                let mut pieces = segments(old);
                pieces[at] = key.clone();
                path_of(pieces)
            }
            None if old.literal().is_some_and(|it| it.as_str().is_some()) => {
                Node::call(Symbol::builtin("str"), vec![key.clone()])
            }
            None => key.clone(),
        };
        plan.edited(&[Edit::Replace(self.path.clone(), new)])
    }
}

fn uses(plan: &Plan) -> Vec<Use> {
    let mut found = Vec::new();
    let address = plan
        .act()
        .position("path")
        .filter(|_| matches!(plan.act().kind, Kind::Part(_)))
        .map(|at| vec![0, at]);
    for (path, node) in plan
        .root
        .walk()
        .into_iter()
        .filter(|(path, _)| path.len() > 1 && path[0] == 0)
    {
        if address.as_ref() == Some(&path) {
            let texts: Vec<String> = segments(node)
                .iter()
                .map(|it| it.literal().map(Literal::text).unwrap_or_default())
                .collect();
            let names = std::iter::once(String::new()).chain(texts.clone());
            let each = names
                .zip(texts)
                .enumerate()
                .filter(|(_, (_, text))| !text.is_empty());
            found.extend(each.map(|(at, (name, text))| Use {
                path: path.clone(),
                segment: Some(at),
                name,
                text,
            }));
        } else if node.is_scalar()
            && matches!(node.twin, Twin::Same)
            && !address.iter().any(|it| path.starts_with(it))
        {
            let name = node
                .label()
                .or(plan.root.at(&path[..path.len() - 1]).label())
                .unwrap_or_default()
                .to_owned();
            found.extend(text_of(&as_repr(node)).map(|text| Use {
                path,
                segment: None,
                name,
                text,
            }));
        }
    }
    found
}

/// An id as a URL would have it.
pub(super) fn text_of(key: &Repr) -> Option<String> {
    match key {
        Repr::Literal(literal @ (Literal::Int(_) | Literal::Str(_))) => Some(literal.text()),
        Repr::Call { arguments, .. } if key.type_name() == "UUID" => arguments.first()?.1.text(),
        _ => None,
    }
}

fn is_id_name(name: &str) -> bool {
    matches!(
        snake_case(name).rsplit('_').next(),
        Some("id" | "ids" | "pk" | "pks")
    )
}

impl Part for KeyOf {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let row = node
            .children
            .first()?
            .part::<Reference>()?
            .row(writer.root)?;
        Some(self.0.schema.store.write_key(&row, writer))
    }

    fn label(&self) -> String {
        format!("the id of a `{}`", self.0.model().symbol.last_name())
    }

    fn has_own_guesses(&self) -> bool {
        true
    }
}
