use proptest::prelude::*;

use super::*;
use crate::python::render::inline;
use crate::python::syntax::literal::Literal;
use crate::python::values::known_value;
use crate::support::seeded;

const PIECES: &[&str] = &[
    "(",
    ")",
    "[",
    "]",
    "{",
    "}",
    "<",
    ">",
    ",",
    ", ",
    ": ",
    "=",
    "'",
    "\"",
    "b'",
    "\\",
    "\\x",
    "\\u",
    "\\U",
    "...",
    "1",
    "-",
    "0",
    ".",
    "e",
    "j",
    "\n",
    " ",
    "None",
    "nan",
    "Decimal",
    "datetime.date",
    "set",
    "re.compile",
    "tzfile",
    "tzoffset",
    "[Filtered]",
    "<class '",
    "os.system",
    "é",
    "d800",
];

fn literals() -> impl Strategy<Value = Literal> {
    prop_oneof![
        Just(Literal::None),
        any::<bool>().prop_map(Literal::Bool),
        any::<i128>().prop_map(Literal::int),
        prop::num::f64::NORMAL.prop_map(Literal::Float),
        any::<Vec<u8>>().prop_map(Literal::Bytes),
        prop_oneof![any::<String>(), seeded::text_from(PIECES)]
            .prop_filter("whole", |text| !text.contains(FILTERED))
            .prop_map(Literal::Str),
    ]
}

/// Values with their reprs.
fn values() -> impl Strategy<Value = (Repr, String)> {
    let leaves =
        literals().prop_map(|literal| (Repr::Literal(literal.clone()), literal.to_string()));
    leaves.prop_recursive(3, 20, 4, |inner| {
        let sequence = (prop::collection::vec(inner.clone(), 0..4), any::<bool>()).prop_map(
            |(items, is_list)| {
                let (values, texts): (Vec<Repr>, Vec<String>) = items.into_iter().unzip();
                let comma = if texts.len() == 1 { "," } else { "" };
                match is_list {
                    true => (
                        Repr::Sequence(Brackets::List, values),
                        format!("[{}]", texts.join(", ")),
                    ),
                    false => (
                        Repr::Sequence(Brackets::Tuple, values),
                        format!("({}{comma})", texts.join(", ")),
                    ),
                }
            },
        );
        let mapping = prop::collection::vec((literals(), inner), 0..4).prop_map(|entries| {
            let texts: Vec<String> = entries
                .iter()
                .map(|(key, (_, text))| format!("{key}: {text}"))
                .collect();
            (
                Repr::Mapping(
                    entries
                        .into_iter()
                        .map(|(key, (value, _))| (Repr::Literal(key), value))
                        .collect(),
                ),
                format!("{{{}}}", texts.join(", ")),
            )
        });
        prop_oneof![sequence, mapping]
    })
}

proptest! {
    #![proptest_config(seeded::config(600))]

    #[test]
    fn any_value_survives_its_repr((value, text) in values()) {
        prop_assert_eq!(parse(&text), value);
    }

    #[test]
    fn any_text_parses_and_a_known_value_in_it_is_one_python_expression(text in seeded::text_from(PIECES)) {
        for seen in parse(&text).flatten() {
            if let Some(node) = known_value(seen, &mut |_| Literal::None.into()) {
                prop_assert!(ruff_python_parser::parse_expression(&inline(&node)).is_ok(), "{}", inline(&node));
            }
        }
    }

    #[test]
    fn a_text_that_was_cut_is_never_taken_for_whole(text in "[a-z '\"\\\\\n]{4,30}", keep in 1..4usize) {
        let whole = Literal::str(text).to_string();
        let cut = parse(&format!("{}...", &whole[..whole.len() - keep]));
        prop_assert!(cut.literal().is_none(), "{cut:?}");
    }
}

fn rendered(repr: &str) -> Option<String> {
    known_value(&parse(repr), &mut |inner| {
        inner.literal().cloned().unwrap_or(Literal::None).into()
    })
    .map(|node| inline(&node))
}

#[test]
fn the_standard_library_s_values_are_rebuilt() {
    for (repr, code) in [
        ("Decimal('1.50')", r#"Decimal("1.50")"#),
        (
            "datetime.datetime(2024, 3, 1, 9, 0, tzinfo=datetime.timezone.utc)",
            "datetime(2024, 3, 1, 9, 0, tzinfo=timezone.utc)",
        ),
        (
            "datetime.time(9, 0, tzinfo=<DstTzInfo 'Europe/Oslo' CET+1:00:00 STD>)",
            r#"time(9, 0, tzinfo=ZoneInfo("Europe/Oslo"))"#,
        ),
        ("PosixPath('/a')", r#"Path("/a")"#),
    ] {
        assert_eq!(rendered(repr).as_deref(), Some(code));
    }
}

#[test]
fn nothing_else_is() {
    for repr in [
        "eval('1')",
        "os.system('true')",
        "evil.Decimal('1')",
        "Decimal(open('x'))",
        "<class 'subprocess.Popen'>",
        "<class 're.compile'>",
    ] {
        assert_eq!(rendered(repr), None, "{repr}");
    }
}

#[test]
fn relay_s_json_of_reprs_is_read_as_the_container_that_it_was() {
    let seen = Repr::from_local(&r#"{"count":"3","name":"'Emma'"}"#.into());
    assert_eq!(
        (
            seen.get("count").and_then(Repr::number),
            seen.get("name").and_then(Repr::text)
        ),
        (Some(3.0), Some("Emma".into()))
    );
}

#[test]
fn deep_nesting_and_long_numbers_stay_opaque() {
    for text in ["[".repeat(100_000), "9".repeat(5_000)] {
        assert_eq!(parse(&text), Repr::Opaque(text));
    }
}
