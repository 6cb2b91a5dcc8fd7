//! Made-up values, for what the event does not show.

use std::sync::LazyLock;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use regex::Regex;

use crate::python::observed::repr::{Repr, parse};
use crate::python::observed::trace::Trace;
use crate::python::plan::{Kind, Node};
use crate::python::syntax::literal::Literal;
use crate::python::syntax::{Expr, Symbol};

static WORD: LazyLock<Regex> = LazyLock::new(|| Regex::new(r#"'[^']*'|"[^"]*"|\w+"#).unwrap());
static UNPACK: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"values to unpack \(expected (\d)(?:, got (\d))?").unwrap());

/// By a word in the name.
const TEXTS: &[(&str, &str)] = &[
    ("email", "user@example.com"),
    ("url", "https://example.com"),
    ("uri", "https://example.com"),
    ("host", "example.com"),
    ("currency", "EUR"),
    ("country", "DE"),
    ("locale", "en"),
    ("language", "en"),
    ("encoding", "utf-8"),
    ("charset", "utf-8"),
    ("timezone", "UTC"),
    ("tz", "UTC"),
    ("phone", "+12025550100"),
    ("iban", "DE36000000000000000000"),
    ("method", "GET"),
];
const NUMBERS: &[&str] = &[
    "id", "count", "size", "length", "index", "number", "amount", "quantity", "total", "code",
    "port", "rate", "price", "cents", "fee",
];

/// The ordinary values of a type, or of what a name suggests.
pub fn fillers(name: &str, annotation: Option<&str>, default: Option<&str>) -> Vec<Node> {
    let mut found: Vec<Node> = match default.map(parse) {
        Some(Repr::Literal(Literal::Bool(flag))) => {
            return vec![Node::from(Literal::Bool(!flag)).made_up()];
        }
        _ => words(annotation)
            .into_iter()
            .flat_map(|word| of_type(word, name))
            .collect(),
    };
    found.sort_by_key(Node::is_none);
    if found.iter().all(Node::is_none) {
        let has = |wanted: &[&str]| {
            name.to_lowercase()
                .split('_')
                .any(|word| wanted.contains(&word))
        };
        let guessed: &[&str] = match () {
            () if has(&["is", "has"]) => &["bool"],
            () if has(&["at", "datetime"]) => &["datetime", "str"],
            () if has(&["date", "day", "on"]) => &["date", "str"],
            () if has(NUMBERS) => &["int", "str", "Decimal", "dict", "None"],
            () if has(&[
                "options", "config", "context", "data", "headers", "params", "metadata",
            ]) =>
            {
                &["dict", "None", "str"]
            }
            () if name.ends_with('s') => &["list", "dict", "str", "int", "None"],
            () => &["str", "int", "dict", "None", "list"],
        };
        found.extend(guessed.iter().flat_map(|word| of_type(word, name)));
    }
    found.into_iter().map(Node::made_up).collect()
}

/// An annotation's outermost names, and the strings of a `Literal`.
fn words(annotation: Option<&str>) -> Vec<&str> {
    let annotation = annotation.unwrap_or_default().trim_matches(['"', '\'']);
    let mut found = Vec::new();
    let mut hidden_until = 0;
    for word in WORD.find_iter(annotation) {
        if word.start() < hidden_until {
            continue;
        }
        let is_wrapper = matches!(
            word.as_str(),
            "Optional" | "Union" | "Annotated" | "Literal" | "Mapped" | "Final"
        );
        if annotation[word.end()..].starts_with('[') && !is_wrapper {
            let mut open = 0;
            let closing = annotation[word.end()..].find(|c| {
                open += i32::from(c == '[') - i32::from(c == ']');
                open == 0
            });
            hidden_until = closing.map_or(annotation.len(), |offset| word.end() + offset);
        }
        found.push(if word.as_str() == "Optional" {
            "None"
        } else {
            word.as_str()
        });
    }
    found
}

pub(super) fn of_type(word: &str, name: &str) -> Vec<Node> {
    let call = |module, class, numbers: &[i32]| {
        Node::call(
            Symbol::new(module, class),
            numbers.iter().map(|&n| Node::int(n)).collect(),
        )
    };
    let text_call =
        |module, class, text: &str| Node::call(Symbol::new(module, class), vec![Node::str(text)]);
    let empty = |kind| Node::new(kind, Vec::new());
    vec![match word {
        "str" | "text" | "Text" | "AnyStr" | "EmailStr" => {
            let name = name.to_lowercase();
            let known = TEXTS
                .iter()
                .find(|(word, _)| name.split('_').any(|part| part == *word));
            Node::str(known.map_or("example", |(_, text)| text))
        }
        "int" => Node::int(1),
        "float" => Literal::Float(1.0).into(),
        "bool" => return vec![Literal::Bool(false).into(), Literal::Bool(true).into()],
        "bytes" => Literal::Bytes(b"example".to_vec()).into(),
        "None" | "NoneType" => Literal::None.into(),
        "Decimal" | "decimal" => text_call("decimal", "Decimal", "1.00"),
        "UUID" | "uuid" => text_call("uuid", "UUID", "00000000-0000-4000-8000-000000000001"),
        "Path" => text_call("pathlib", "Path", "example"),
        "datetime" => call("datetime", "datetime", &[2020, 1, 15, 12, 0]),
        "date" => call("datetime", "date", &[2020, 1, 15]),
        "time" => call("datetime", "time", &[12, 0]),
        "timedelta" | "duration" => call("datetime", "timedelta", &[1]),
        "list" | "List" | "Sequence" | "Iterable" | "Collection" => empty(Kind::List),
        "tuple" | "Tuple" => empty(Kind::Tuple),
        "set" | "Set" | "frozenset" => empty(Kind::Set),
        "dict" | "Dict" | "json" | "Mapping" | "MutableMapping" => empty(Kind::Dict),
        "Callable" => call("unittest", "mock.Mock", &[]),
        quoted if quoted.starts_with(['"', '\'']) => Node::str(quoted.trim_matches(['"', '\''])),
        _ => return Vec::new(),
    }]
}

/// Whether a value can be what the annotation asks for; true where that cannot be told.
pub fn fits(seen: &Repr, annotation: Option<&str>) -> bool {
    let words = words(annotation);
    let kinds: Vec<Node> = words.iter().flat_map(|word| of_type(word, "")).collect();
    let is_of_kind = |kind: &Node| match &kind.kind {
        Kind::Literal(literal) => literal.type_name() == seen.type_name(),
        Kind::Call(class) => class.last_name() == seen.type_name(),
        Kind::Dict => matches!(seen, Repr::Mapping(_)),
        _ => matches!(seen, Repr::Sequence(..)),
    };
    let is_untold = words.is_empty()
        || words.contains(&"Any")
        || (kinds.iter().all(Node::is_none) && seen.literal().is_none());
    is_untold || words.contains(&seen.type_name()) || kinds.iter().any(is_of_kind)
}

/// Texts of the shape that the crashing function demands and its message describes: the crashing one, then a sound one.
pub fn shaped_texts(trace: &Trace) -> Vec<String> {
    let site = trace.site();
    let (mut prefix, mut separator, mut is_encoded) = (String::new(), None, false);
    for expression in site
        .earlier()
        .into_iter()
        .chain(&site.statement)
        .flat_map(|statement| statement.expressions())
    {
        let Expr::Call(callee, arguments) = expression else {
            continue;
        };
        let constant = arguments
            .first()
            .and_then(|(_, argument)| argument.as_str());
        match (callee.last_name(), constant) {
            (Some("startswith" | "removeprefix"), Some(start)) if !prefix.contains(start) => {
                prefix.push_str(start)
            }
            (Some("split" | "rsplit"), _) => separator = Some(constant.unwrap_or(" ")),
            (Some("b64decode"), _) => is_encoded = true,
            _ => {}
        }
    }
    let Some((counts, separator)) = UNPACK
        .captures(&trace.exception.message)
        .zip(separator.filter(|text| !text.is_empty()))
    else {
        return (!prefix.is_empty())
            .then(|| format!("{prefix}example"))
            .into_iter()
            .collect();
    };
    let count = |group| {
        counts
            .get(group)
            .and_then(|digits| digits.as_str().parse::<usize>().ok())
    };
    let expected = count(1).unwrap_or(2);
    let with_parts = |parts: usize| {
        let present = if separator == " " {
            0
        } else {
            prefix.matches(separator).count()
        };
        let letters: Vec<String> = ('a'..='z')
            .take(parts.saturating_sub(present))
            .map(|letter| letter.to_string().repeat(3))
            .collect();
        let text = letters.join(separator);
        format!(
            "{prefix}{}",
            if is_encoded {
                BASE64_STANDARD.encode(text)
            } else {
                text
            }
        )
    };
    vec![
        with_parts(count(2).unwrap_or(expected + 1)),
        with_parts(expected),
    ]
}
