//! Turns the reprs in a frame's locals back into data.
//!
//! A repr is untrusted text: it is parsed, never evaluated. Sentry cuts long values short,
//! so a value says where it is not whole.

mod compare;
mod parser;
mod scalars;
#[cfg(test)]
mod tests;

use serde_json::Value;

pub use compare::{BREADTH, without_addresses};
pub use parser::parse;
pub use scalars::{SCALARS, Zone, is_scalar_type};

pub use crate::crash::FILTERED;
use crate::python::syntax::Brackets;
use crate::python::syntax::literal::Literal;

/// The recorder's last argument, whose number tells an object from an equal one.
pub const RECORDED: &str = "__recorded__";

/// A value as an event shows it.
#[derive(Debug, Clone, PartialEq)]
pub enum Repr {
    Literal(Literal),
    /// The start of a text that was cut, or one with a part scrubbed.
    Damaged(Literal),
    Sequence(Brackets, Vec<Repr>),
    Mapping(Vec<(Repr, Repr)>),
    /// `Money(3, currency='EUR')`; the text is the whole repr.
    Call {
        name: String,
        arguments: Vec<(Option<String>, Repr)>,
        text: String,
    },
    /// A dotted name with nothing around it, such as `datetime.timezone.utc`.
    Name(String),
    /// Any other repr, such as `<Order: 7>`.
    Opaque(String),
    /// Scrubbed, cut away or unprintable.
    Missing,
}

impl Repr {
    /// From JSON whose leaves are reprs, as in a frame's locals.
    pub fn from_local(value: &Value) -> Self {
        match value {
            Value::Null => Self::Missing,
            Value::String(text) => from_text(text),
            container => Self::from_container(container, Self::from_local, Brackets::Unknown),
        }
    }

    /// From real JSON values, as in a request's body.
    pub fn from_data(value: &Value) -> Self {
        match value {
            Value::Null => Self::Literal(Literal::None),
            Value::String(text) if text == FILTERED => Self::Missing,
            Value::String(text) if text.contains(FILTERED) => Self::Damaged(Literal::str(text)),
            Value::String(text) => Self::Literal(Literal::str(text)),
            container => Self::from_container(container, Self::from_data, Brackets::List),
        }
    }

    fn from_container(value: &Value, read: fn(&Value) -> Self, brackets: Brackets) -> Self {
        match value {
            Value::Array(items) => Self::Sequence(brackets, items.iter().map(read).collect()),
            Value::Object(entries) => Self::Mapping(
                entries
                    .iter()
                    .map(|(key, item)| (Self::Literal(Literal::str(key)), read(item)))
                    .collect(),
            ),
            Value::Bool(flag) => Self::Literal(Literal::Bool(*flag)),
            other => parse(&other.to_string()),
        }
    }

    pub fn literal(&self) -> Option<&Literal> {
        match self {
            Self::Literal(literal) => Some(literal),
            _ => None,
        }
    }

    /// A string's or bytes' content.
    pub fn text(&self) -> Option<String> {
        self.literal()
            .filter(|literal| matches!(literal, Literal::Str(_) | Literal::Bytes(_)))
            .map(Literal::text)
    }

    /// An int's, float's or Decimal's value.
    pub fn number(&self) -> Option<f64> {
        match self {
            Self::Literal(number @ (Literal::Int(_) | Literal::Float(_))) => {
                number.text().parse().ok()
            }
            Self::Call {
                name, arguments, ..
            } if name == "Decimal" => arguments.first()?.1.text()?.parse().ok(),
            _ => None,
        }
    }

    /// An entry of a mapping, or a keyword of a call.
    pub fn get(&self, name: &str) -> Option<&Repr> {
        self.members()
            .into_iter()
            .find(|(key, _)| *key == name)
            .map(|(_, value)| value)
    }

    /// What it holds under a name.
    pub fn members(&self) -> Vec<(&str, &Repr)> {
        match self {
            Self::Mapping(entries) => entries
                .iter()
                .filter_map(|(key, value)| Some((key.literal()?.as_str()?, value)))
                .collect(),
            Self::Call { arguments, .. } => arguments
                .iter()
                .filter_map(|(name, value)| Some((name.as_deref()?, value)))
                .collect(),
            _ => Vec::new(),
        }
    }

    /// Itself and all that it holds, outermost first.
    pub fn flatten(&self) -> Vec<&Repr> {
        let inner: Vec<&Repr> = match self {
            Self::Sequence(_, items) => items.iter().collect(),
            Self::Mapping(entries) => entries.iter().map(|(_, value)| value).collect(),
            Self::Call { arguments, .. } => arguments.iter().map(|(_, value)| value).collect(),
            _ => Vec::new(),
        };
        std::iter::once(self)
            .chain(inner.into_iter().flat_map(Self::flatten))
            .collect()
    }

    /// Whether it is an object with all its attributes, as the recorder writes one.
    pub fn is_recorded_object(&self) -> bool {
        matches!(self, Self::Call { .. }) && self.get(RECORDED).is_some()
    }

    /// A container that JSON could have given.
    pub fn is_document(&self) -> bool {
        matches!(self, Self::Mapping(_) | Self::Sequence(..))
            && self
                .flatten()
                .iter()
                .all(|inner| inner.identity().is_none())
    }

    /// The repr of an object, which also tells it from the event's other objects.
    pub fn identity(&self) -> Option<&str> {
        match self {
            Self::Opaque(text) | Self::Call { text, .. } => Some(text),
            _ => None,
        }
    }

    /// The dotted name that an object's repr starts with.
    pub fn class_name(&self) -> Option<&str> {
        let text = self.identity()?.trim_start_matches('<');
        let name = &text[..text
            .find(|c: char| !(c.is_alphanumeric() || c == '_' || c == '.'))
            .unwrap_or(text.len())];
        Some(name.trim_end_matches('.')).filter(|name| !name.is_empty())
    }

    /// Python's name for its type, as an error message would give it.
    pub fn type_name(&self) -> &str {
        match self {
            Self::Literal(literal) | Self::Damaged(literal) => literal.type_name(),
            Self::Sequence(Brackets::Tuple, _) => "tuple",
            Self::Sequence(Brackets::Set, _) => "set",
            Self::Sequence(..) => "list",
            Self::Mapping(_) => "dict",
            _ => self
                .class_name()
                .and_then(|name| name.rsplit('.').next())
                .unwrap_or_default(),
        }
    }
}

fn from_text(text: &str) -> Repr {
    // Relay writes containers past its depth limit as JSON whose leaves are still reprs.
    let may_be_json = text.starts_with("[\"")
        || text.starts_with("{\"")
        || text.starts_with("[{\"")
        || text.starts_with("[[");
    match may_be_json
        .then(|| serde_json::from_str::<Value>(text).ok())
        .flatten()
    {
        Some(nested) => Repr::from_local(&nested),
        None => parse(text),
    }
}
