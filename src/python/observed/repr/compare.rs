//! Compares what a run held with what the event recorded.

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::Regex;

use super::Repr;
use crate::python::syntax::literal::Literal;

/// The SDK keeps this many items of a container.
pub const BREADTH: usize = 10;

static ADDRESS: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"0x[0-9a-fA-F]{6,}|\b[0-9a-f]{12}\b|\b\d{15}\b").unwrap());

pub fn without_addresses(text: &str) -> Cow<'_, str> {
    ADDRESS.replace_all(text, "0x")
}

impl Repr {
    /// Whether a run's value is this recorded one, as far as the record goes.
    pub fn agrees_with(&self, run: &Repr) -> bool {
        self.differences(run).is_empty()
    }

    /// The innermost pairs of recorded and actual values that differ.
    pub fn differences<'a>(&'a self, run: &'a Repr) -> Vec<(&'a Repr, &'a Repr)> {
        let is_same = match (self, run) {
            (Self::Missing, _) => true,
            // A run shows only the object's own repr.
            _ if self.is_recorded_object() => run.identity().is_some(),
            (Self::Damaged(start), Self::Literal(whole) | Self::Damaged(whole)) => {
                whole.text().starts_with(
                    start
                        .text()
                        .split(super::FILTERED)
                        .next()
                        .unwrap_or_default(),
                )
            }
            (Self::Literal(Literal::Float(a)), Self::Literal(Literal::Float(b))) => {
                a.to_bits() == b.to_bits()
            }
            (Self::Sequence(_, recorded), Self::Sequence(_, actual))
                if recorded.len() == actual.len() =>
            {
                // A set's order is its own.
                if recorded.iter().all(|item| actual.contains(item)) {
                    return Vec::new();
                }
                return recorded
                    .iter()
                    .zip(actual)
                    .flat_map(|(a, b)| a.differences(b))
                    .collect();
            }
            (Self::Mapping(recorded), Self::Mapping(actual)) if recorded.len() == actual.len() => {
                let find = |key| {
                    actual
                        .iter()
                        .find(|(other, _)| other == key)
                        .map(|(_, value)| value)
                };
                if recorded.len() >= BREADTH || recorded.iter().all(|(key, _)| find(key).is_some())
                {
                    return recorded
                        .iter()
                        .filter_map(|(key, value)| Some(value.differences(find(key)?)))
                        .flatten()
                        .collect();
                }
                false
            }
            (
                Self::Call {
                    name, arguments, ..
                },
                Self::Call {
                    name: other,
                    arguments: actual,
                    ..
                },
            ) if name == other && arguments.len() == actual.len() => {
                match self.is_same_scalar(run) {
                    Some(is_same) => is_same,
                    _ => {
                        return arguments
                            .iter()
                            .zip(actual)
                            .flat_map(|((_, a), (_, b))| a.differences(b))
                            .collect();
                    }
                }
            }
            (Self::Opaque(recorded), Self::Opaque(actual)) => match recorded.strip_suffix("...") {
                Some(start) => without_addresses(actual).starts_with(&*without_addresses(start)),
                None => without_addresses(recorded) == without_addresses(actual),
            },
            _ => self == run,
        };
        if is_same {
            Vec::new()
        } else {
            vec![(self, run)]
        }
    }
}
