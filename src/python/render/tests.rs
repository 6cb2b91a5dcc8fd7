use proptest::prelude::*;

use super::*;
use crate::python::plan::Key;
use crate::python::syntax::{Expr, Module, Scope, Symbol};
use crate::support::seeded;

const PIECES: &[&str] = &[
    "\"", "'", "\"\"\"", "\\", "\n", "\r", "#", "{", "}", ")", ":", "=", " ", "\0", "\u{202e}",
    "\u{2028}", "import", "os", "a", "_", "1", "é", "None", "lambda",
];

fn written(arguments: Vec<Node>) -> String {
    let plan = Plan::new(
        0,
        String::new(),
        Drive::Nothing,
        Node::new(Kind::Call(Symbol::new("desk", "lend")), arguments),
    );
    finished(
        &plan,
        &Style {
            width: 88,
            ..Style::default()
        },
        &Heading {
            summary: "A crash.".into(),
            function: "test_lend".into(),
            has_locals: true,
            ..Heading::default()
        },
        Expectation::default(),
    )
    .source
}

/// Every expression of the test function, as Python reads the file.
fn expressions(source: &str) -> Vec<Expr> {
    let definitions = Module::parse("test.py", String::new(), source.as_bytes()).definitions();
    let [Scope::Function(function)] = &definitions[..] else {
        panic!("not one function:\n{source}")
    };
    function.expressions().into_iter().cloned().collect()
}

proptest! {
    #![proptest_config(seeded::config(600))]

    #[test]
    fn any_text_in_any_place_is_read_back_as_that_text(text in seeded::text_from(PIECES), is_made_up in any::<bool>()) {
        let value = if is_made_up { Node::str(&text).made_up() } else { Node::str(&text) };
        let object = Node::new(Kind::Call(Symbol::new("desk", "Book")), vec![value.clone().keyed(Key::Assigned(text.clone()))]);
        let source = written(vec![
            Node::new(Kind::Dict, vec![value.clone().entry(&text)]).keyed(Key::Positional(text.clone())),
            object.keyed(Key::Positional(text.clone())),
            value.keyword(&text),
        ]);

        let found = expressions(&source);
        let calls: Vec<&str> = found.iter().filter(|part| matches!(part, Expr::Call(..))).filter_map(Expr::last_name).collect();
        prop_assert_eq!(calls, ["Book", "lend"], "{}", source);
        prop_assert!(found.iter().filter_map(Expr::as_str).all(|read| read == text), "{}", source);
        let is_hidden = |c: char| (c.is_control() && c != '\n') || matches!(c, '\u{202e}' | '\u{2028}');
        prop_assert!(!source.contains(is_hidden));
    }

    #[test]
    fn any_bytes_are_read_back_as_those_bytes(bytes in any::<Vec<u8>>()) {
        let literal = Literal::Bytes(bytes);
        prop_assert!(expressions(&written(vec![literal.clone().into()])).contains(&Expr::Literal(literal)));
    }
}

#[test]
fn a_long_call_breaks_as_the_formatter_would_and_made_up_values_are_named() {
    let books = (0..3)
        .map(|_| {
            Node::new(
                Kind::Dict,
                vec![Node::str("A rather long title, as books go").entry("title")],
            )
        })
        .collect();
    let source = written(vec![
        Node::new(Kind::List, books).keyed(Key::Positional("books".into())),
        Node::int(1).made_up().keyword("days"),
    ]);

    let expected = r#"def test_lend():
    books = [
        {"title": "A rather long title, as books go"},
        {"title": "A rather long title, as books go"},
        {"title": "A rather long title, as books go"},
    ]

    lend(books, days=1)  # made up: days
    # No assertion: not raising is all that any fix must do.
"#;
    assert!(source.ends_with(expected), "{source}");
}
