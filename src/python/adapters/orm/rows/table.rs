//! Builds one row: what is known of it, then filler for the columns that its table requires.

use chrono::{Datelike, NaiveDate};

use super::known::Known;
use super::{Identity, Reference, Row, Rows, is_reference, keeps_key};
use crate::python::observed::repr::{Repr, parse};
use crate::python::plan::{Kind, Node, Plan, ValueSpec};
use crate::python::probe::{Condition, Field, Model};
use crate::python::render::{as_repr, inline};
use crate::python::scene::Scene;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;
use crate::python::values::fillers;

/// Made-up keys start here, clear of those that the database hands out during a test.
const FIRST_KEY: usize = 101;
/// Columns that must agree across rows, so that the event's value is the best filler.
const SHARED: &[&str] = &["currency", "country", "locale", "language"];

impl Rows {
    /// The row with only what the event shows of it.
    pub(super) fn outline(&self, scene: &Scene, identity: Identity) -> Node {
        let known = self
            .known
            .get(identity.serial)
            .map(|known| &known.fields[..])
            .unwrap_or_default();
        let fields = known.iter().filter_map(|(name, seen)| {
            let field = identity.model().field(name)?;
            let is_shown = seen
                .identity()
                .is_none_or(|text| self.known.iter().any(|known| known.text == text));
            let value = match (&field.target, seen.literal()) {
                (Some(_), Some(key)) if *key != Literal::None => None,
                (Some(_), None) if !is_shown => None,
                _ => {
                    Some(self.value(scene, field, seen).deduced()).filter(|value| !value.is_guess())
                }
            };
            let is_overwritten = self.known[identity.serial].overwritten.contains(name);
            Some(self.placed(
                field,
                if is_overwritten {
                    value?.made_up()
                } else {
                    value?
                },
            ))
        });
        let fields = fields.collect();
        Node::of(Row::of(identity), fields)
    }

    pub(super) fn value(&self, scene: &Scene, field: &Field, seen: &Repr) -> Node {
        scene.build(ValueSpec::new(field.label(), 0).showing(seen.clone()))
    }

    pub(super) fn placed(&self, field: &Field, value: Node) -> Node {
        let may_go = self.schema.store.fills_in(field);
        let is_required = (field.is_required || field.is_primary) && !may_go;
        let is_spare = may_go && value.is_guess() && (field.is_required || field.is_primary);
        Node {
            is_required,
            is_spare,
            ..value.keyword(field.label())
        }
    }

    /// With its key and its required fields.
    pub(super) fn filled(&self, scene: &Scene, plan: &Plan, mut row: Node) -> Node {
        let Some(identity) = row.part::<Row>().map(|row| row.0.clone()) else {
            return row;
        };
        if keeps_key(&row) {
            return row;
        }
        let model = identity.model();
        let siblings: Vec<&Node> = self
            .in_plan(plan)
            .into_iter()
            .filter(|(.., other)| other.model == identity.model && other.serial != identity.serial)
            .map(|(_, node, _)| node)
            .collect();
        for field in model
            .fields
            .iter()
            .filter(|field| field.is_required || field.is_primary)
        {
            if row.child(field.label()).is_none() {
                let value = (self.later_date(model, field, &row)).unwrap_or_else(|| {
                    self.unused_filler(scene, plan, model, field, &row, &siblings)
                });
                row.children.push(self.placed(field, value));
            }
        }
        // Rows that one crash shows mostly belong together.
        let optional = model.fields.iter().filter(|field| {
            identity.serial < self.known.len() && row.child(field.label()).is_none()
        });
        let owners = optional.filter_map(|field| {
            let parent = self
                .model_named(field.target.as_ref()?)
                .filter(|parent| *parent != identity.model)?;
            let (.., owner) = self
                .in_plan(plan)
                .into_iter()
                .find(|(.., other)| other.model == parent && other.serial < self.known.len())?;
            Some(self.placed(field, self.reference(parent, owner.serial).made_up()))
        });
        let owners: Vec<Node> = owners.collect();
        row.children.extend(owners);
        row.children.sort_by_key(|child| {
            model
                .fields
                .iter()
                .position(|field| child.label() == Some(field.label()))
        });
        row
    }

    /// The second of a row's dates is mostly the end of what the first begins.
    fn later_date(&self, model: &Model, field: &Field, row: &Node) -> Option<Node> {
        let before = model.fields.iter().take_while(|it| it.name != field.name);
        let alike = before.filter(|it| it.type_name == field.type_name);
        let earlier = alike.filter_map(|it| row.child(it.label())).last()?;
        let is_date = matches!(&earlier.kind, Kind::Call(class) if class.module == "datetime");
        let part = |at: usize| earlier.children.get(at)?.literal()?.as_int();
        let day = NaiveDate::from_ymd_opt(part(0)? as i32, part(1)? as u32, part(2)? as u32)?;
        let day = day.succ_opt().filter(|_| is_date)?;
        let mut later = earlier.clone();
        let parts = [day.year(), day.month() as i32, day.day() as i32];
        for (child, number) in later.children.iter_mut().zip(parts) {
            child.kind = Kind::Literal(Literal::int(number));
        }
        Some(later.made_up())
    }

    /// Filler that breaks no unique constraint.
    fn unused_filler(
        &self,
        scene: &Scene,
        plan: &Plan,
        model: &Model,
        field: &Field,
        row: &Node,
        siblings: &[&Node],
    ) -> Node {
        let sets: Vec<&Vec<String>> = model
            .unique
            .iter()
            .filter(|set| set.contains(&field.name))
            .collect();
        let is_taken = |value: &Node| {
            let text = |node: &Node, name: &str| {
                node.child(model.field(name)?.label())
                    .map(Node::fingerprint)
            };
            siblings.iter().any(|sibling| {
                // A column that is yet to be filled can still tell the two apart.
                let clashes = |set: &&Vec<String>| {
                    set.iter()
                        .all(|name| *name == field.name || (text(sibling, name) == text(row, name)))
                };
                text(sibling, &field.name) == Some(value.fingerprint())
                    && (field.is_primary || sets.iter().any(clashes))
            })
        };
        let mut options =
            (0..siblings.len() + 2).map(|attempt| self.filler(scene, plan, field, attempt));
        options
            .find(|value| !is_taken(value))
            .unwrap_or_else(|| self.filler(scene, plan, field, 0))
    }

    /// A value that the column accepts; each `attempt` gives another.
    pub(super) fn filler(&self, scene: &Scene, plan: &Plan, field: &Field, attempt: usize) -> Node {
        if let Some((name, model)) = field
            .target
            .as_ref()
            .and_then(|name| Some((name, self.model_named(name)?)))
        {
            let fresh = || {
                self.reference(
                    model,
                    self.fresh_serial(plan) + attempt + 10 * field.name.len(),
                )
                .made_up()
            };
            return self
                .any_row(Some(plan), name)
                .filter(|_| attempt == 0)
                .unwrap_or_else(fresh);
        }
        let shared = SHARED
            .contains(&&*field.name)
            .then(|| {
                scene
                    .clues
                    .named(&field.name)
                    .into_iter()
                    .find(|seen| seen.text().is_some())
            })
            .flatten();
        let number = attempt + if field.is_primary { FIRST_KEY } else { 1 };
        let call = |module, class, arguments| Node::call(Symbol::new(module, class), arguments);
        let value = match (&*field.type_name, shared) {
            _ if !field.choices.is_empty() => {
                choice(scene, &field.choices[attempt % field.choices.len()])
            }
            (_, Some(seen)) if attempt == 0 => self.value(scene, field, seen),
            ("int", _) if field.name.ends_with("year") => Node::int(2020 + attempt as u64),
            ("int", _) => Node::int(number as u64),
            ("uuid", _) => call(
                "uuid",
                "UUID",
                vec![Node::int(number as u64).keyword("int")],
            ),
            ("date", _) => call(
                "datetime",
                "date",
                [2020, 1, 15 + attempt as i32 % 14].map(Node::int).into(),
            ),
            ("datetime", _) => self.moment(2020, 15 + attempt as i32 % 14),
            (kind, _) => {
                let plain = fillers(&field.name, Some(kind), None)
                    .into_iter()
                    .next()
                    .unwrap_or_else(|| Node::str("example"));
                match plain.literal().and_then(Literal::as_str) {
                    Some(text) => {
                        let text = if attempt == 0 {
                            text.to_owned()
                        } else {
                            format!("{}{text}", char::from(b'a' + (attempt % 26) as u8))
                        };
                        Node::str(
                            text.chars()
                                .take(field.max_length.unwrap_or(usize::MAX))
                                .collect::<String>(),
                        )
                    }
                    None => plain,
                }
            }
        };
        value.made_up()
    }

    pub(super) fn moment(&self, year: i32, day: i32) -> Node {
        self.zoned([year, 1, day].map(Node::int).into())
    }

    pub(super) fn zoned(&self, parts: Vec<Node>) -> Node {
        let zone = self
            .schema
            .uses_zones
            .then(|| Node::name(Symbol::new("datetime", "timezone.utc")).keyword("tzinfo"));
        Node::call(
            Symbol::new("datetime", "datetime"),
            parts.into_iter().chain(zone).collect(),
        )
    }

    /// A day, or its noon, in the year, month, day or date that the conditions name.
    pub(super) fn within(&self, field: &Field, conditions: &[&Condition]) -> Node {
        let named = |part: &str| {
            let condition = conditions
                .iter()
                .find(|it| it.field == field.name && it.operator == part)?;
            condition.values.first()
        };
        let numbers = |repr: &String| -> Vec<i32> {
            repr.split(|c: char| !c.is_ascii_digit())
                .filter_map(|digits| digits.parse().ok())
                .collect()
        };
        let whole = named("date").map(numbers).unwrap_or_default();
        let mut parts: Vec<Node> = [("year", 2020), ("month", 1), ("day", 15)]
            .into_iter()
            .enumerate()
            .map(|(at, (part, ordinary))| {
                let given = whole
                    .get(at)
                    .copied()
                    .or_else(|| numbers(named(part)?).first().copied());
                Node::int(given.unwrap_or(ordinary))
            })
            .collect();
        if field.type_name == "date" {
            return Node::call(Symbol::new("datetime", "date"), parts);
        }
        parts.push(Node::int(12));
        self.zoned(parts)
    }

    /// An object that was not in the database yet.
    pub(super) fn unsaved(&self, scene: &Scene, known: &Known) -> Node {
        let model = &self.schema.models[known.model];
        let empty = Plan::new(
            0,
            String::new(),
            crate::python::plan::Drive::Nothing,
            Node::int(0),
        );
        let value =
            |field: &Field| match known.fields.iter().find(|(name, _)| name == field.label()) {
                _ if field.is_primary => None,
                Some((_, seen)) => Some(self.value(scene, field, seen)),
                None => field
                    .is_required
                    .then(|| self.filler(scene, &empty, field, 0)),
            };
        let fields = model
            .fields
            .iter()
            .filter(|field| field.target.is_none() || field.relation.is_some());
        Node::new(
            Kind::Call(model.symbol.clone()),
            fields
                .filter_map(|field| Some(value(field)?.keyword(field.label())))
                .collect(),
        )
    }

    /// What a query would read from a row's field; `None` where the database or a function decides.
    pub(super) fn stored(&self, plan: &Plan, row: &Node, field: &Field) -> Option<Repr> {
        let Some(value) = row.child(field.label()) else {
            return match row.part::<Row>().filter(|row| row.0.lent.is_some()) {
                Some(row) => self.register.borrow().value(row.0.serial, field),
                None => field.default.as_deref().map(parse),
            };
        };
        if is_reference(value) {
            let parent = value.part::<Reference>()?.row(&plan.root)?;
            return match parent.lent {
                Some(_) => self
                    .register
                    .borrow()
                    .value(parent.serial, parent.model.key()?),
                None => Some(as_repr(&parent.key(&plan.root)?)),
            };
        }
        let text = inline(value);
        let choice = field
            .choices
            .iter()
            .find(|choice| choice.starts_with(&format!("<{text}:")));
        Some(parse(choice.unwrap_or(&text)))
    }
}

/// A value that the model itself offers, from its repr.
pub(super) fn choice(scene: &Scene, repr: &str) -> Node {
    scene.build_constant(parse(repr)).of_repository()
}
