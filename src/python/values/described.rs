//! Values that an exception's message describes. They are all there is to go on where a crash has no locals.

use std::sync::LazyLock;

use regex::Regex;

use super::fillers;
use crate::python::observed::clues::TYPE;
use crate::python::observed::repr::parse;
use crate::python::observed::trace::Trace;
use crate::python::plan::{Kind, Node};
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;

/// Further in, the filler before the byte would swamp the test.
const FURTHEST_BYTE: usize = 2_000;
/// Beyond 64 bits.
const HUGE: i128 = 10_i128.pow(20);

static UNDECODABLE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"can't decode byte 0x([0-9a-f]{2}) in position (\d+): (unexpected end)?").unwrap()
});
static UNENCODABLE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"can't encode character ('[^']+') in position (\d+)").unwrap());
static LONGEST: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?:longer than|more than|at most|exceeds?|varying\() ?(\d+)(?:\)| bytes| char)")
        .unwrap()
});

/// What a made-up value may have to be for the crash to happen, the likeliest first.
pub fn described(trace: &Trace, filler: &Node) -> Vec<Node> {
    let (kind, message) = (trace.type_name(), &trace.exception.message);
    let mut found: Vec<Node> = undecodable(message).into_iter().collect();
    let says = |words: &[&str]| {
        words
            .iter()
            .any(|word| message.contains(word) || kind.contains(word))
    };
    if says(&["infinity"]) {
        found.extend([Literal::Float(f64::INFINITY).into(), Node::str("inf")]);
    } else if says(&["NaN"]) {
        found.extend([Literal::Float(f64::NAN).into(), Node::str("nan")]);
    } else if says(&["Overflow", "too large"]) {
        found.extend([Node::int(HUGE), Node::str(HUGE.to_string())]);
    } else if says(&["ZeroDivision", "DivisionByZero"]) {
        found.push(Node::int(0));
    }
    if matches!(kind, "TypeError" | "AttributeError") {
        let named = TYPE.captures_iter(message);
        found.extend(named.filter_map(|name| match &name[1] {
            "NoneType" => Some(Literal::None.into()),
            name => fillers("", Some(name), None).into_iter().next(),
        }));
    }
    // What the code never enters cannot crash, so a filled list goes before all else.
    let at = if matches!(filler.kind, Kind::List) {
        0
    } else {
        found.len()
    };
    found.splice(at..at, edges(filler));
    found.into_iter().map(Node::made_up).collect()
}

/// Texts of which the message complains without quoting them, as it does of a password that Sentry scrubbed.
pub fn described_texts(trace: &Trace) -> Vec<Node> {
    let message = &trace.exception.message;
    let padding = |digits: &str| {
        digits
            .parse()
            .ok()
            .filter(|length| *length <= FURTHEST_BYTE)
            .map(|n| "a".repeat(n))
    };
    let too_long = LONGEST
        .captures(message)
        .and_then(|found| Some(padding(&found[1])? + "a"));
    let unencodable = UNENCODABLE
        .captures(message)
        .and_then(|found| Some(padding(&found[2])? + &parse(&found[1]).text()?));
    let named = [
        ("non-ASCII", "ex\u{e4}mple"),
        ("null byte", "exa\0mple"),
        ("NUL", "exa\0mple"),
        ("newline", "exa\nmple"),
    ];
    let named = named
        .into_iter()
        .filter(|(words, _)| message.contains(words))
        .map(|(_, text)| text.to_owned());
    let quoting = unencodable.map(|text| Node::str(text).deduced());
    let texts = too_long.map(Node::str).into_iter().chain(quoting);
    texts
        .chain(named.map(Node::str))
        .map(Node::made_up)
        .collect()
}

fn undecodable(message: &str) -> Option<Node> {
    let found = UNDECODABLE.captures(message)?;
    let mut bytes = vec![
        b'a';
        found[2]
            .parse()
            .ok()
            .filter(|position| *position <= FURTHEST_BYTE)?
    ];
    bytes.push(u8::from_str_radix(&found[1], 16).ok()?);
    bytes.extend(found.get(3).is_none().then_some(b'a'));
    Some(Node::from(Literal::Bytes(bytes)).deduced())
}

/// The unusual values of a filler's own type.
pub fn edges(filler: &Node) -> Vec<Node> {
    let decimal = |text| Node::call(Symbol::new("decimal", "Decimal"), vec![Node::str(text)]);
    match &filler.kind {
        Kind::Literal(Literal::Int(_)) => vec![Node::int(0), Node::int(-1), Node::int(1_000_000)],
        Kind::Literal(Literal::Str(text)) if text.parse::<f64>().is_ok() => {
            vec![Node::str("0"), Node::str("1000000")]
        }
        Kind::Literal(Literal::Str(_)) => vec![Node::str(""), Node::str("1")],
        Kind::Call(class) if class.last_name() == "Decimal" => {
            ["0", "NaN", "1000000"].map(decimal).into()
        }
        Kind::List if filler.children.is_empty() => {
            [Node::new(Kind::Dict, Vec::new()), Node::str("example")]
                .map(|item| Node::new(Kind::List, vec![item.made_up()]))
                .into()
        }
        _ => Vec::new(),
    }
}
