//! The values that would make a condition hold, for each of its operands.

use super::fillers;
use crate::python::budget;
use crate::python::observed::repr::{Repr, parse};
use crate::python::plan::{Certainty, Kind, Node, ValueSpec};
use crate::python::probe::{Demand, Operand, Relation};
use crate::python::render::as_repr;
use crate::python::scene::Scene;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;

/// A larger number may be a time or a random one, which would make the test differ from run to run.
const LARGEST_STEADY: f64 = 1e6;
const LONGEST_FILLER: usize = 300;

impl Scene<'_> {
    pub fn solutions<'c>(&self, condition: &'c Demand) -> Vec<(&'c Operand, Vec<Node>)> {
        let Demand {
            relation,
            left,
            right,
        } = condition;
        let for_right = match relation {
            Relation::Equal | Relation::Unequal => self.solve(right, *relation, left),
            Relation::Less => self.solve(right, Relation::Greater, left),
            Relation::AtMost => self.solve(right, Relation::AtLeast, left),
            Relation::Greater => self.solve(right, Relation::Less, left),
            Relation::AtLeast => self.solve(right, Relation::AtMost, left),
            Relation::Within => self.holding(right, left),
            Relation::Outside => self.solve(right, Relation::Falsy, left),
            _ => Vec::new(),
        };
        [
            (left, self.solve(left, *relation, right)),
            (right, for_right),
        ]
        .into_iter()
        .filter(|(operand, _)| !operand.is_constant)
        .map(|(operand, values)| (operand, values.into_iter().map(Node::made_up).collect()))
        .collect()
    }

    fn solve(&self, own: &Operand, relation: Relation, other: &Operand) -> Vec<Node> {
        let (held, wanted) = (own.shown.repr(), other.shown.repr());
        let name = own.names.first().map_or("", String::as_str);
        let step = match relation {
            Relation::Less => -1,
            Relation::Greater | Relation::Unequal => 1,
            _ => 0,
        };
        let bound = if other.is_length {
            length(&wanted).map(|length| length as f64)
        } else {
            wanted.number()
        };
        if let (true, Some(bound)) = (own.is_length, bound) {
            return self.of_length(name, &held, (bound as i64 + step).max(0) as usize);
        }
        let options = || match &wanted {
            Repr::Sequence(_, items) => items.iter().collect(),
            Repr::Mapping(entries) => entries.iter().map(|(key, _)| key).collect(),
            one => vec![one],
        };
        let taken = |values: Vec<&Repr>| -> Vec<Node> {
            let nodes = values.into_iter().filter_map(|it| self.taken(it, other));
            nodes.take(budget::CONSTANTS).collect()
        };
        match relation {
            Relation::Equal => taken(vec![&wanted]),
            Relation::Within => taken(options()),
            Relation::Less | Relation::AtMost | Relation::Greater | Relation::AtLeast => {
                let is_later = matches!(relation, Relation::Greater | Relation::AtLeast);
                let steady = bound.filter(|it| other.is_constant || it.abs() < LARGEST_STEADY);
                let number = steady.map(|bound| number_like(&held, bound.ceil() as i64 + step));
                let number = number.map(|it| if other.is_constant { it } else { it.deduced() });
                Vec::from_iter(number.or_else(|| far_moment(&held, is_later)))
            }
            Relation::Unequal | Relation::Outside => match held.literal() {
                Some(Literal::Bool(flag)) => vec![Literal::Bool(!flag).into()],
                Some(Literal::Int(_)) => vec![Node::int(2), Node::int(999)],
                Some(Literal::Str(_)) => vec![Node::str("other")],
                _ => self.filled(name, &held),
            },
            Relation::Truthy => [self.looped(own), self.filled(name, &held)].concat(),
            Relation::Falsy => {
                let empty = match held.literal() {
                    Some(Literal::Bool(_)) => vec![Literal::Bool(false).into()],
                    Some(Literal::Int(_) | Literal::Float(_)) => vec![Node::int(0)],
                    _ => self.of_length(name, &held, 0),
                };
                [empty, vec![Literal::None.into()]].concat()
            }
            Relation::Instance => {
                let instances = options()
                    .into_iter()
                    .filter_map(|it| self.instance(name, it));
                instances.take(budget::CLASSES).collect()
            }
            Relation::NoInstance => {
                let mut others = fillers(name, None, None);
                others.retain(|it| !own.shown.is_a(as_repr(it).type_name()));
                others
            }
            Relation::Startswith | Relation::Endswith => {
                let join = |end: Node| {
                    let (own, text) = (held.text()?, end.literal()?.as_str()?);
                    let ends = if relation == Relation::Startswith {
                        [text, &own]
                    } else {
                        [&own, text]
                    };
                    Some(Node::str(ends.concat()).deduced())
                };
                taken(options()).into_iter().filter_map(join).collect()
            }
        }
    }

    /// A value that the run had, unless another run may have another.
    fn taken(&self, value: &Repr, from: &Operand) -> Option<Node> {
        let is_in_source = |text: String| {
            let quoted = format!(r#"["']{}["']"#, regex::escape(&text));
            !self.code.grep(&quoted).is_empty()
        };
        let is_member = matches!(value, Repr::Opaque(text) if !text.contains(" at 0x"));
        let node = (*value != Repr::Missing).then(|| self.build_constant(value.clone()))?;
        if from.is_constant || value.text().is_some_and(is_in_source) {
            return Some(node.of_repository());
        }
        let is_steady = is_member
            || matches!(value.literal(), Some(Literal::None | Literal::Bool(_)))
            || value.number().is_some_and(|it| it.abs() < LARGEST_STEADY)
            || self.clues.all().iter().any(|(_, seen)| seen == value);
        is_steady.then(|| node.deduced().at_most(Certainty::Guess))
    }

    /// For a container that must have this item.
    fn holding(&self, container: &Operand, item: &Operand) -> Vec<Node> {
        let Some(item) = self.taken(&item.shown.repr(), item) else {
            return Vec::new();
        };
        let (held, text) = (container.shown.repr(), item.literal().map(Literal::text));
        match (&held, text) {
            (Repr::Literal(Literal::Str(own)), Some(text)) => {
                vec![Node::str(format!("{own}{text}{own}")).deduced()]
            }
            (Repr::Mapping(_), Some(key)) => {
                let value = self.build(ValueSpec::new(&key, 0));
                let entry = value.keyed(crate::python::plan::Key::Entry(item.into()));
                vec![Node::new(Kind::Dict, vec![entry])]
            }
            (Repr::Sequence(..), _) => vec![Node::new(Kind::List, vec![item])],
            _ => Vec::new(),
        }
    }

    /// A list of the item at which production's loop was.
    fn looped(&self, source: &Operand) -> Vec<Node> {
        let list = |name: &String| {
            let seen = (*self.clues.named(name).first()?).clone();
            let item = self.build(ValueSpec::new(name, 0).showing(seen));
            Some(Node::new(Kind::List, vec![item]))
        };
        Vec::from_iter(source.item.as_ref().and_then(list))
    }

    /// Values that count as true.
    fn filled(&self, name: &str, held: &Repr) -> Vec<Node> {
        match held {
            Repr::Literal(Literal::Bool(_)) => vec![Literal::Bool(true).into()],
            Repr::Literal(Literal::None) | Repr::Missing => {
                let likely = self.build(ValueSpec::new(name, 0));
                let is_empty = |it: &Node| match &it.kind {
                    Kind::Literal(literal) => {
                        matches!(literal, Literal::None | Literal::Bool(false))
                    }
                    Kind::List | Kind::Dict => it.children.is_empty(),
                    _ => false,
                };
                let mut all = vec![likely, Literal::Bool(true).into()];
                all.retain(|it| !is_empty(it));
                all.extend(self.of_length(name, &parse("[]"), 1));
                all
            }
            _ if held.number().is_some() => vec![number_like(held, 1)],
            Repr::Literal(literal) => fillers(name, Some(literal.type_name()), None),
            _ => self.of_length(name, held, 1),
        }
    }

    fn of_length(&self, name: &str, held: &Repr, length: usize) -> Vec<Node> {
        let item = || self.build(ValueSpec::new(name.strip_suffix('s').unwrap_or(name), 0));
        let entry = |place: usize| item().entry(&format!("key_{place}"));
        vec![match held {
            Repr::Literal(Literal::Str(_)) if length <= LONGEST_FILLER => {
                Node::str("a".repeat(length))
            }
            _ if length > budget::OPTIONS => return Vec::new(),
            Repr::Sequence(..) => Node::new(Kind::List, vec![item(); length]),
            Repr::Mapping(_) => Node::new(Kind::Dict, (1..=length).map(entry).collect()),
            _ => return Vec::new(),
        }]
    }

    fn instance(&self, name: &str, class: &Repr) -> Option<Node> {
        let dotted = class.identity()?.split('\'').nth(1)?;
        match self.class_named(dotted, 0) {
            Some(own) => Some(self.build(ValueSpec {
                class: Some(own.symbol.clone()),
                ..ValueSpec::new(name, 0)
            })),
            None => super::filler::of_type(dotted.rsplit('.').next()?, name).pop(),
        }
    }
}

fn length(value: &Repr) -> Option<usize> {
    match value {
        Repr::Sequence(_, items) => Some(items.len()),
        Repr::Mapping(entries) => Some(entries.len()),
        other => Some(other.text()?.chars().count()),
    }
}

fn number_like(held: &Repr, number: i64) -> Node {
    match held.type_name() {
        "Decimal" => Node::call(
            Symbol::new("decimal", "Decimal"),
            vec![Node::str(number.to_string())],
        ),
        "float" => Literal::Float(number as f64).into(),
        "str" => Node::str(number.to_string()),
        _ => Node::int(number),
    }
}

/// Before or after any moment that code compares with.
fn far_moment(held: &Repr, is_later: bool) -> Option<Node> {
    let class = Some(held.type_name()).filter(|it| matches!(*it, "date" | "datetime"))?;
    let mut parts = [if is_later { 2099 } else { 2000 }, 1, 1]
        .map(Node::int)
        .to_vec();
    let utc = || Node::name(Symbol::new("datetime", "timezone.utc")).keyword("tzinfo");
    parts.extend(held.get("tzinfo").map(|_| utc()));
    Some(Node::call(Symbol::new("datetime", class), parts))
}
