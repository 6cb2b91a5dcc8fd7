//! Reads attributes out of a repr by running the class's `__repr__` backwards.

use std::sync::LazyLock;

use regex::Regex;

use crate::python::syntax::{Expr, Function, Passing, StatementKind, in_scope};

static PERCENT: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"%[-#0 +.\d]*[a-z]").unwrap());
static BRACES: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\{(\w*)([\w.]*)[^{}]*\}").unwrap());

enum Piece {
    Text(String),
    /// With the attribute of `self` that fills it, dotted, where that is all it is.
    Hole(Option<String>),
}

/// The text that each attribute left in what `function` returned.
pub fn attributes_in_repr(function: &Function, text: &str) -> Vec<(String, String)> {
    let returns =
        in_scope(&function.body)
            .into_iter()
            .rev()
            .filter_map(|statement| match &statement.kind {
                StatementKind::Return(value) => value.as_ref(),
                _ => None,
            });
    returns
        .filter_map(|value| fill(&pieces(value), text))
        .find(|found| !found.is_empty())
        .unwrap_or_default()
}

fn fill(pieces: &[Piece], text: &str) -> Option<Vec<(String, String)>> {
    let pattern = pieces.iter().map(|piece| match piece {
        Piece::Text(text) => regex::escape(text),
        Piece::Hole(_) => "(.*?)".to_owned(),
    });
    let found = Regex::new(&format!("(?s)^{}$", pattern.collect::<String>()))
        .ok()?
        .captures(text)?;
    let holes = pieces.iter().filter_map(|piece| match piece {
        Piece::Hole(attribute) => Some(attribute),
        Piece::Text(_) => None,
    });
    Some(
        holes
            .zip(found.iter().skip(1))
            .filter_map(|(attribute, text)| Some((attribute.clone()?, text?.as_str().to_owned())))
            .collect(),
    )
}

fn pieces(expression: &Expr) -> Vec<Piece> {
    match expression {
        Expr::Literal(text) => vec![Piece::Text(text.text())],
        Expr::Format(parts) => parts.iter().flat_map(pieces).collect(),
        Expr::Binary(left, "+", right) => pieces(left).into_iter().chain(pieces(right)).collect(),
        Expr::Binary(format, "%", values) if format.as_str().is_some() => {
            let values: Vec<&Expr> = match &**values {
                Expr::Sequence(_, values) => values.iter().collect(),
                value => vec![value],
            };
            split(
                format.as_str().unwrap_or_default(),
                &PERCENT,
                |position, _| values.get(position).and_then(|value| attribute(value)),
            )
        }
        Expr::Call(callee, arguments) => match &**callee {
            Expr::Attribute(format, name) if name == "format" && format.as_str().is_some() => {
                split(
                    format.as_str().unwrap_or_default(),
                    &BRACES,
                    |position, field| {
                        let named = arguments
                            .iter()
                            .find(|(pass, _)| *pass == Passing::Keyword(field[1].to_owned()));
                        let (_, value) = named
                            .or_else(|| arguments.get(field[1].parse().unwrap_or(position)))?;
                        (value
                            .dotted()
                            .or_else(|| attribute(value).map(|name| format!("self.{name}")))?
                            + &field[2])
                            .strip_prefix("self.")
                            .map(Into::into)
                    },
                )
            }
            _ => vec![Piece::Hole(attribute(expression))],
        },
        other => vec![Piece::Hole(attribute(other))],
    }
}

fn split(
    format: &str,
    fields: &Regex,
    filler: impl Fn(usize, &regex::Captures) -> Option<String>,
) -> Vec<Piece> {
    let mut texts = fields
        .split(format)
        .map(|text| Piece::Text(text.to_owned()));
    let mut pieces: Vec<Piece> = texts.next().into_iter().collect();
    for (position, (field, text)) in fields.captures_iter(format).zip(texts).enumerate() {
        pieces.extend([Piece::Hole(filler(position, &field)), text]);
    }
    pieces
}

fn attribute(expression: &Expr) -> Option<String> {
    match expression {
        Expr::Call(callee, arguments) if matches!(callee.as_name(), Some("str" | "repr")) => {
            attribute(&arguments.first()?.1)
        }
        Expr::Or(options) => attribute(options.first()?),
        _ => expression
            .dotted()?
            .strip_prefix("self.")
            .filter(|name| !name.starts_with("__"))
            .map(Into::into),
    }
}
