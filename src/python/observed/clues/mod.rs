//! What the event says beyond each frame's own locals. What one frame lost, another place often has.

mod conversion;
mod evaluation;
mod flow;
mod template;

use std::sync::LazyLock;

use regex::Regex;

pub use conversion::as_document;
pub use evaluation::{evaluate, value_at_entry};
pub use flow::{Fact, Step};
pub use template::attributes_in_repr;

use super::repr::{Repr, parse};
use super::trace::Trace;
use crate::crash::Crash;
use crate::python::syntax::literal::Literal;

static QUOTED: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#"(?:\bb|\B)'(?:[^'\\]|\\.)*'|b?"(?:[^"\\]|\\.)*""#).unwrap());

pub struct Clues {
    pub facts: Vec<Fact>,
    /// Every value with the name that it stood under; the repository's frames first, from the innermost.
    named: Vec<(String, Repr)>,
    /// How many of `named` are not from library frames.
    own: usize,
}

impl Clues {
    pub fn gather(crash: &Crash, trace: &Trace) -> Self {
        let facts = flow::facts(trace);
        let mut named: Vec<(String, Repr)> = Vec::new();
        for fact in &facts {
            if let Some(Step::Attribute(name) | Step::Key(name)) = fact.steps.last() {
                named.push((name.clone(), fact.value.clone()));
            }
        }
        named.extend(
            trace
                .frames
                .iter()
                .rev()
                .flat_map(|frame| frame.locals.clone()),
        );
        named.extend(trace.frames.iter().rev().flat_map(evaluation::rejoined));
        if let Some(request) = &crash.request {
            named.extend(
                (!request.body.is_null())
                    .then(|| ("body".to_owned(), Repr::from_data(&request.body))),
            );
            named.extend(
                request
                    .query
                    .iter()
                    .map(|(name, value)| (name.clone(), Repr::from_data(&value.as_str().into()))),
            );
        }
        named.extend(
            crash
                .task
                .iter()
                .map(|task| ("kwargs".to_owned(), Repr::from_data(&task.kwargs))),
        );
        let files = crash.recording().into_iter().flat_map(|it| &it.files);
        named.extend(files.map(|file| ("content".to_owned(), Repr::from_local(file))));
        let quoted = QUOTED
            .find_iter(&trace.exception.message)
            .map(|text| text.as_str());
        let is_name = |text: &str| trace.type_name() == "AttributeError" || self::names_type(text);
        let values = quoted.filter(|text| !(trace.has_no_locals() && is_name(text)));
        named.extend(values.map(|text| (String::new(), parse(text))));
        let mut named = with_members(named);
        let own = named.len();
        let others = crash
            .exceptions
            .iter()
            .rev()
            .flat_map(|exception| exception.frames.iter().rev());
        let others = others
            .flat_map(|frame| &frame.locals)
            .map(|(name, value)| (name.clone(), Repr::from_local(value)));
        let rows = crash.recording().into_iter().flat_map(|it| &it.rows);
        let rows = rows.map(|row| ("row".to_owned(), Repr::from_local(row)));
        named.extend(with_members(others.chain(rows).collect()));
        Self { facts, named, own }
    }

    /// What stood under this name in the repository's frames, the request or the task.
    pub fn named(&self, name: &str) -> Vec<&Repr> {
        distinct(
            self.named[..self.own]
                .iter()
                .filter(|(known, _)| is_same_name(known, name))
                .map(|(_, seen)| seen),
        )
    }

    /// Likewise, in any frame.
    pub fn named_anywhere(&self, name: &str) -> Vec<&Repr> {
        distinct(
            self.named
                .iter()
                .filter(|(known, _)| is_same_name(known, name))
                .map(|(_, seen)| seen),
        )
    }

    /// All values outside library frames, with their names.
    pub fn own(&self) -> &[(String, Repr)] {
        &self.named[..self.own]
    }

    pub fn all(&self) -> &[(String, Repr)] {
        &self.named
    }

    /// The values that the exception's message holds.
    pub fn quoted(&self) -> impl Iterator<Item = &Repr> {
        let unnamed = self.own().iter().filter(|(name, _)| name.is_empty());
        unnamed.map(|(_, seen)| seen)
    }

    /// The strings and bytes outside library frames, longest first: an input is longer than its pieces.
    pub fn texts(&self) -> Vec<&Literal> {
        let texts = distinct(
            self.own()
                .iter()
                .map(|(_, seen)| seen)
                .filter(|seen| seen.text().is_some()),
        );
        let mut texts: Vec<&Literal> = texts.into_iter().filter_map(Repr::literal).collect();
        texts.sort_by_key(|text| std::cmp::Reverse(text.text().len()));
        texts
    }

    /// What is known of the inside of one object.
    pub fn about(&self, subject: &str) -> Vec<(Vec<Step>, Repr)> {
        self.facts
            .iter()
            .filter(|fact| fact.subject == subject)
            .map(|fact| (fact.steps.clone(), fact.value.clone()))
            .collect()
    }
}

pub fn is_same_name(a: &str, b: &str) -> bool {
    !a.is_empty()
        && a.trim_matches('_')
            .eq_ignore_ascii_case(b.trim_matches('_'))
}

/// 2 for the same name, 1 for a shared word, else 0.
pub fn name_likeness(a: &str, b: &str) -> usize {
    let shares_word = || {
        a.split('_').any(|word| {
            word.len() > 1 && b.split('_').any(|other| word.eq_ignore_ascii_case(other))
        })
    };
    if is_same_name(a, b) {
        2
    } else {
        usize::from(shares_word())
    }
}

fn with_members(mut named: Vec<(String, Repr)>) -> Vec<(String, Repr)> {
    let mut next = 0;
    while let Some((name, seen)) = named.get(next) {
        let inner: Vec<(String, Repr)> = match seen {
            Repr::Sequence(_, items) => items
                .iter()
                .map(|item| (format!("{name}[]"), item.clone()))
                .collect(),
            other => other
                .members()
                .into_iter()
                .map(|(name, value)| (name.to_owned(), value.clone()))
                .collect(),
        };
        named.extend(inner);
        next += 1;
    }
    named.retain(|(_, seen)| *seen != Repr::Missing);
    named
}

fn distinct<'a>(values: impl Iterator<Item = &'a Repr>) -> Vec<&'a Repr> {
    let mut found: Vec<&Repr> = Vec::new();
    for value in values {
        if !found.contains(&value) {
            found.push(value);
        }
    }
    found
}

pub static TYPE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"'(?:decimal\.|datetime\.)?(NoneType|str|int|float|bytes|list|tuple|dict|Decimal|datetime|date)'")
        .unwrap()
});

/// Whether a message's quoted word is a type, and so no value that the code had.
pub fn names_type(quoted: &str) -> bool {
    TYPE.is_match(quoted)
}
