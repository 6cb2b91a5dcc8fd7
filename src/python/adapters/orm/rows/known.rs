//! The rows that the event shows, each with what its repr and the frames tell of its fields.

use std::sync::LazyLock;

use regex::Regex;

use crate::python::budget;
use crate::python::observed::clues::{Step, attributes_in_repr};
use crate::python::observed::repr::{Repr, parse};
use crate::python::probe::{Field, Model};
use crate::python::scene::Scene;
use crate::python::syntax::Expr;
use crate::python::syntax::literal::Literal;

/// The reprs that Django and Flask-SQLAlchemy give a model that has none of its own.
static PLAIN: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^<\w+(?:: \w+ object \((.+)\)| ([\w-]+))>$").unwrap());

pub struct Known {
    pub model: usize,
    /// Its repr; empty for a row that is only known through another.
    pub text: String,
    pub fields: Vec<(String, Repr)>,
    /// The fields that a frame assigned to before the crash, so that the database may have held something else.
    pub overwritten: Vec<String>,
    pub is_saved: bool,
}

struct Context<'a> {
    models: &'a [Model],
    /// The attributes that the frames assigned to.
    assigned: Vec<String>,
}

type Facts = Vec<(Vec<Step>, Repr)>;

pub fn gather(scene: &Scene, models: &[Model]) -> Vec<Known> {
    let statements = scene.trace.frames.iter().flat_map(|frame| frame.earlier());
    let assigned = statements
        .flat_map(|statement| statement.assignments())
        .filter_map(|(target, _)| match target {
            Expr::Attribute(_, name) => Some(name),
            _ => None,
        });
    let context = Context {
        models,
        assigned: assigned.collect(),
    };
    let mut found: Vec<Known> = Vec::new();
    for (_, seen) in scene.clues.all() {
        let Some((text, class)) = seen.identity().zip(seen.class_name()) else {
            continue;
        };
        let model = models.iter().position(|model| {
            class == model.symbol.name
                || (seen.is_recorded_object() && seen.type_name() == model.symbol.name)
                || class == format!("{}.{}", model.symbol.module, model.symbol.name)
        });
        if let Some(model) = model.filter(|_| {
            found.len() < budget::KNOWN_ROWS && !found.iter().any(|known| known.text == text)
        }) {
            let facts = [
                in_repr(scene, &models[model], seen),
                scene.clues.about(text),
            ]
            .concat();
            add(&mut found, &context, model, text, facts);
        }
    }
    link_by_keys(&mut found, models);
    // A variable that the event dropped may still have left facts, such as `order.status`.
    for (model, name) in models
        .iter()
        .map(|model| crate::python::syntax::literal::snake_case(model.symbol.last_name()))
        .enumerate()
    {
        let facts = scene.clues.about(&name);
        if !facts.is_empty() && !found.iter().any(|known| known.model == model) {
            add(&mut found, &context, model, "", facts);
        }
    }
    found
}

fn add(found: &mut Vec<Known>, context: &Context, model: usize, text: &str, facts: Facts) {
    let Context { models, assigned } = context;
    let mut fields: Vec<(String, Repr)> = Vec::new();
    let mut deeper: Vec<(usize, Facts)> = Vec::new();
    for (steps, value) in facts {
        let Some((Step::Attribute(name), rest)) = steps.split_first() else {
            continue;
        };
        let Some(field) = models[model].field(name) else {
            continue;
        };
        let parent = models
            .iter()
            .position(|other| field.target.as_ref() == Some(&other.name));
        // What a branch proves comes after what was assigned, and tells of the earlier value.
        fields.retain(|(known, _)| {
            !(rest.is_empty() && known == field.label() && assigned.contains(name))
        });
        match (rest, parent) {
            ([], _) if !fields.iter().any(|(known, _)| known == field.label()) => {
                fields.push((field.label().to_owned(), value))
            }
            ([Step::Key(key)], None) if field.type_name == "json" => fields.push((
                field.label().to_owned(),
                Repr::Mapping(vec![(Repr::Literal(Literal::str(key)), value)]),
            )),
            ([_, ..], Some(parent)) => {
                match deeper.iter_mut().find(|(known, _)| *known == parent) {
                    Some((_, facts)) => facts.push((rest.to_vec(), value)),
                    None => deeper.push((parent, vec![(rest.to_vec(), value)])),
                }
            }
            _ => {}
        }
    }
    let key = models[model].key().map(Field::label);
    let has_no_key = fields
        .iter()
        .any(|(name, value)| Some(&**name) == key && *value == Repr::Literal(Literal::None));
    let is_saved = !has_no_key && !text.contains("(transient ") && !text.contains("(pending)>")
        || text.contains(": ") && !has_no_key;
    found.push(Known {
        model,
        text: text.to_owned(),
        fields,
        overwritten: assigned.clone(),
        is_saved,
    });
    deeper
        .into_iter()
        .for_each(|(parent, facts)| add(found, context, parent, "", facts));
}

fn in_repr(scene: &Scene, model: &Model, seen: &Repr) -> Facts {
    let fact = |name: &str, value: Repr| {
        (
            name.split('.')
                .map(|step| Step::Attribute(step.to_owned()))
                .collect(),
            value,
        )
    };
    if let Repr::Call { .. } = seen {
        return seen
            .members()
            .into_iter()
            .map(|(name, value)| fact(name, value.clone()))
            .collect();
    }
    let text = seen.identity().unwrap_or_default();
    let class = scene.class(&model.symbol);
    let own = |method: &str, text: &str| {
        class
            .as_ref()
            .and_then(|class| scene.method(class, method))
            .map(|function| attributes_in_repr(&function, text))
    };
    let shown = text
        .strip_suffix('>')
        .and_then(|text| text.split_once(": "))
        .map(|(_, shown)| shown);
    let pieces = own("__repr__", text)
        .or_else(|| own("__str__", shown?))
        .or_else(|| {
            let plain = PLAIN
                .captures(text)
                .and_then(|found| found.get(1).or(found.get(2)));
            let login = || {
                Some((
                    ["username", "email"]
                        .into_iter()
                        .find(|name| model.field(name).is_some())?
                        .to_owned(),
                    shown?.to_owned(),
                ))
            };
            Some(
                plain
                    .map(|key| ("pk".to_owned(), key.as_str().to_owned()))
                    .or_else(login)
                    .into_iter()
                    .collect(),
            )
        });
    let typed =
        |(name, piece): (String, String)| Some(fact(&name, read(model.field(&name), &piece)?));
    pieces
        .unwrap_or_default()
        .into_iter()
        .filter_map(typed)
        .collect()
}

/// A field's value from the text that it left in a repr.
pub fn read(field: Option<&Field>, piece: &str) -> Option<Repr> {
    let parsed = parse(piece);
    let is_text = |choice: &&String| {
        choice
            .to_lowercase()
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .any(|word| word == piece.rsplit('.').next().unwrap_or(piece).to_lowercase())
    };
    if let Some(choice) = field.and_then(|field| field.choices.iter().find(is_text)) {
        return Some(parse(choice));
    }
    let call = |class: &str| parse(&format!("{class}({})", Literal::str(piece)));
    match field.map(|field| &*field.type_name) {
        _ if parsed == Repr::Missing => None,
        _ if field.is_some_and(|field| field.target.is_some()) => parsed
            .literal()
            .and_then(Literal::as_int)
            .map(|_| parsed.clone()),
        _ if parsed.text().is_some()
            || parsed.literal() == Some(&Literal::None)
            || matches!(parsed, Repr::Call { .. }) =>
        {
            Some(parsed)
        }
        Some("text") | None => Some(Repr::Literal(Literal::str(piece))),
        Some("uuid") => Some(call("UUID")),
        Some("decimal") => Some(call("Decimal")),
        Some("date") => chrono::NaiveDate::parse_from_str(piece, "%Y-%m-%d")
            .ok()
            .map(|day| parse(&day.format("datetime.date(%Y, %-m, %-d)").to_string())),
        _ => parsed.literal().is_some().then_some(parsed),
    }
}

/// Where a row holds the id of another that is known, it gets that row.
fn link_by_keys(rows: &mut [Known], models: &[Model]) {
    let key_of = |row: &Known| {
        let key = models[row.model].key()?.label();
        let (_, value) = row.fields.iter().find(|(name, _)| name == key)?;
        Some((&models[row.model].name, value.clone(), row.text.clone()))
    };
    let keys: Vec<_> = rows
        .iter()
        .filter(|row| row.is_saved)
        .filter_map(key_of)
        .collect();
    for row in rows {
        for (name, value) in &mut row.fields {
            let target = models[row.model]
                .field(name)
                .and_then(|field| field.target.as_ref());
            if let Some((.., text)) = keys
                .iter()
                .find(|(model, key, _)| Some(*model) == target && key == value)
            {
                *value = Repr::Opaque(text.clone());
            }
        }
    }
}
