//! The statement that the database turned down. The library's frames hold it, with values that ours have lost.

use std::sync::LazyLock;

use regex::Regex;

use super::repr::{Repr, parse};
use crate::crash::{Crash, Frame};
use crate::python::budget;

const TEXT_NAMES: [&str; 4] = ["sql", "statement", "query", "operation"];
const PARAMETER_NAMES: [&str; 5] = [
    "params",
    "parameters",
    "vars",
    "args",
    "effective_parameters",
];
/// Drivers' classes that only tell a value's SQL type.
const ADAPTERS: [&str; 6] = ["Int2", "Int4", "Int8", "Json", "Jsonb", "Float8"];

static TABLE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"(?i)\b(?:INSERT INTO|UPDATE|FROM)\s+(?:["`]?\w+["`]?\.)?["`]?(\w+)"#).unwrap()
});
static INSERT: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?is)^\s*INSERT INTO[^(]+\(([^)]*)\)\s*VALUES\s*\((.*)").unwrap()
});
/// With the column that it is compared with or assigned to.
static PLACEHOLDER: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"(?:(?<column>\w+)["`]?\s*=\s*)?(?:%s|\?|\$(?<number>\d+)|%\((?<name>\w+)\)s)"#)
        .unwrap()
});
static JSON_KEY: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"->>?\s*'([^']+)'").unwrap());
static IN_MESSAGE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?s)\n\[SQL: (.*?)\](?:\n\[parameters: ([^\n]*)\])?(?:\n\(Background|$)").unwrap()
});

#[derive(Debug, Clone, PartialEq)]
pub struct Statement {
    pub table: String,
    pub is_write: bool,
    /// In order, each with its column where the text shows that.
    pub values: Vec<(Option<String>, Repr)>,
    /// The keys that its text reads from JSON columns.
    pub json_keys: Vec<String>,
}

impl Statement {
    /// The SDK keeps only ten parameters of a frame, so the fullest copy is taken.
    pub fn of(crash: &Crash) -> Option<Self> {
        let in_messages = crash.exceptions.iter().filter_map(|exception| {
            let found = IN_MESSAGE.captures(&exception.message)?;
            Self::read(
                &found[1],
                &found
                    .get(2)
                    .map_or(Repr::Missing, |text| parse(text.as_str())),
            )
        });
        let frames = crash
            .exceptions
            .iter()
            .flat_map(|exception| &exception.frames);
        frames
            .filter_map(Self::in_frame)
            .chain(in_messages)
            .max_by_key(|statement| statement.values.len())
    }

    fn in_frame(frame: &Frame) -> Option<Self> {
        let locals = |names: &'static [&str]| {
            names
                .iter()
                .filter_map(|name| frame.locals.get(*name))
                .map(Repr::from_local)
        };
        let text = locals(&TEXT_NAMES).find_map(|seen| match seen {
            Repr::Literal(text) | Repr::Damaged(text) => text.as_str().map(str::to_owned),
            _ => None,
        })?;
        let parameters = locals(&PARAMETER_NAMES)
            .find(|seen| matches!(seen, Repr::Sequence(..) | Repr::Mapping(_)));
        Self::read(&text, &parameters.unwrap_or(Repr::Missing))
    }

    fn read(text: &str, parameters: &Repr) -> Option<Self> {
        let table = TABLE.captures(text)?[1].to_owned();
        let insert = INSERT.captures(text);
        let columns: Vec<&str> = insert
            .iter()
            .flat_map(|found| found.extract::<2>().1[0].split(','))
            .collect();
        // Of several rows, the first.
        let parameters = match parameters {
            Repr::Sequence(_, rows)
                if rows.len() == 1 && columns.len() > 1 && !rows[0].is_scalar() =>
            {
                &rows[0]
            }
            other => other,
        };
        let rest = insert
            .as_ref()
            .map_or(text, |found| found.extract::<2>().1[1]);
        let value = |(order, found): (usize, regex::Captures)| {
            let number = found
                .name("number")
                .and_then(|number| number.as_str().parse::<usize>().ok()?.checked_sub(1));
            let value = match (parameters, found.name("name")) {
                (Repr::Sequence(_, items), None) => items.get(number.unwrap_or(order)),
                (_, name) => parameters.get(name?.as_str()),
            };
            let listed = columns.get(items_before(&rest[..found.get(0)?.start()]));
            let column = found
                .name("column")
                .map(|column| column.as_str())
                .or(listed.copied());
            Some((
                column.map(|column| column.trim().trim_matches(['"', '`']).to_owned()),
                bare(value?)?,
            ))
        };
        Some(Self {
            table,
            is_write: insert.is_some() || text.trim_start().to_uppercase().starts_with("UPDATE"),
            values: PLACEHOLDER
                .captures_iter(rest)
                .take(budget::STATEMENT_PARAMETERS)
                .enumerate()
                .filter_map(value)
                .collect(),
            json_keys: JSON_KEY
                .captures_iter(text)
                .map(|found| found[1].to_owned())
                .collect(),
        })
    }

    pub fn value_of(&self, column: &str) -> Option<&Repr> {
        self.values
            .iter()
            .find(|(known, _)| known.as_deref() == Some(column))
            .map(|(_, value)| value)
    }
}

impl Repr {
    fn is_scalar(&self) -> bool {
        !matches!(self, Self::Sequence(..) | Self::Mapping(_))
    }
}

/// How many items of a list end within this start of it.
fn items_before(start: &str) -> usize {
    let mut depth = 0;
    let ends_item = |c: &char| {
        depth += i32::from(*c == '(') - i32::from(*c == ')');
        *c == ',' && depth <= 0
    };
    start.chars().filter(ends_item).count()
}

fn bare(value: &Repr) -> Option<Repr> {
    match value {
        Repr::Missing => None,
        Repr::Call {
            name, arguments, ..
        } if ADAPTERS.contains(&name.as_str()) => bare(&arguments.first()?.1),
        other => Some(other.clone()),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::crash::Exception;

    #[test]
    fn each_style_of_placeholder_finds_its_column() {
        let statements = [
            (
                r#"INSERT INTO "pens" ("made", "ink", "size") VALUES (now(), %s, %s)"#,
                "['red', Int4(3)]",
            ),
            (
                "INSERT INTO shop.pens (ink, size) VALUES ($1::VARCHAR, $2::NUMERIC(4, 2))",
                "[('red', 3)]",
            ),
            (
                "INSERT INTO pens (size, ink) VALUES (%(size)s, %(ink)s)",
                "{'ink': 'red', 'size': 3}",
            ),
            ("UPDATE pens SET ink=? WHERE pens.size = ?", "('red', 3)"),
        ];
        for (text, parameters) in statements {
            let statement = Statement::read(text, &parse(parameters)).unwrap();
            assert_eq!(statement.table, "pens");
            assert_eq!(statement.value_of("ink"), Some(&parse("'red'")), "{text}");
            assert_eq!(statement.value_of("size"), Some(&parse("3")), "{text}");
        }
    }

    #[test]
    fn sqlalchemy_s_message_holds_the_statement() {
        let message = "(a.B) no\n[SQL: SELECT a ->> 'kg' \nFROM pens WHERE ink = $1]\n[parameters: ('red',)]\n(Background on";
        let exceptions = vec![Exception {
            message: message.into(),
            ..Exception::default()
        }];

        let statement = Statement::of(&Crash {
            exceptions,
            ..Crash::default()
        })
        .unwrap();

        assert_eq!(statement.value_of("ink"), Some(&parse("'red'")));
        assert_eq!(statement.json_keys, ["kg"]);
        assert!(!statement.is_write);
    }

    proptest! {
        #![proptest_config(crate::support::seeded::config(256))]

        #[test]
        fn a_statement_gives_only_values_that_it_was_given(rest in "([(),=é ]|%s|\\$[0-9]{1,22}|%\\(a\\)s|a){0,20}") {
            let statement = Statement::read(&format!("INSERT INTO t (a, b) VALUES ({rest}"), &parse("[7, 7]")).unwrap();
            prop_assert!(statement.values.iter().all(|(_, value)| *value == parse("7")));
        }
    }
}
