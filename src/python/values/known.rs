//! The standard library's value types: the only classes outside the repository that event text can name.

use std::sync::LazyLock;

use chrono::{DateTime, Datelike, FixedOffset, NaiveDateTime, Timelike};
use regex::Regex;

use crate::python::observed::repr::{Repr, SCALARS, Zone};
use crate::python::plan::{Key, Kind, Node};
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;

const CONTAINERS: &[(&str, &str)] = &[
    ("set", "builtins"),
    ("frozenset", "builtins"),
    ("deque", "collections"),
    ("OrderedDict", "collections"),
    ("Counter", "collections"),
    ("defaultdict", "collections"),
    ("SimpleNamespace", "types"),
    ("Namespace", "argparse"),
];
const EXCEPTIONS: &[&str] = &[
    "Exception",
    "ValueError",
    "TypeError",
    "KeyError",
    "RuntimeError",
    "OSError",
];
const BUILTIN_CLASSES: &[&str] = &[
    "int", "float", "str", "bytes", "bool", "list", "dict", "set", "tuple", "object",
];

static CLASS: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"^<class '([\w.]+)'>$").unwrap());
static COMPLEX: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"^\(?[-+.e0-9]+j\)?$").unwrap());

/// The value, if it is of a known type. `build` makes the values inside a container.
pub fn known_value(seen: &Repr, build: &mut dyn FnMut(&Repr) -> Node) -> Option<Node> {
    match seen.zone() {
        Some(Zone::Offset(seconds)) => return Some(offset(seconds)),
        Some(Zone::Named(name)) => {
            return Some(Node::call(
                Symbol::new("zoneinfo", "ZoneInfo"),
                vec![Node::str(name)],
            ));
        }
        None => {}
    }
    match seen {
        Repr::Call {
            name, arguments, ..
        } => {
            let last = name.rsplit('.').next()?;

            let is_its_name = |module: &str| name == last || *name == format!("{module}.{last}");
            if let Some((module, class)) = seen.scalar_type() {
                let symbol = Symbol {
                    is_qualified: module == "re",
                    ..Symbol::new(module, class)
                };
                let mut scalar = |inner: &Repr| {
                    inner
                        .literal()
                        .cloned()
                        .map(Node::from)
                        .or_else(|| known_value(inner, build))
                };
                let built: Option<Vec<Node>> = arguments
                    .iter()
                    .map(|(key, inner)| Some(keyed(key, scalar(inner)?)))
                    .collect();
                return Some(Node::call(symbol, built?));
            }
            let exception = EXCEPTIONS.contains(&last).then_some("builtins");
            let module = CONTAINERS
                .iter()
                .find(|row| row.0 == last)
                .map(|row| row.1)
                .or(exception)?;
            let built = arguments
                .iter()
                .map(|(key, inner)| keyed(key, build(inner)))
                .collect();
            is_its_name(module).then(|| Node::call(Symbol::new(module, last), built))
        }
        Repr::Name(name) => match name.as_str() {
            "Ellipsis" | "NotImplemented" => Some(Node::name(Symbol::builtin(name))),
            "re.IGNORECASE" | "re.MULTILINE" | "re.DOTALL" => {
                Some(Node::name(Symbol::qualified("re", &name[3..])))
            }
            _ => None,
        },
        Repr::Opaque(text) => opaque(text),
        _ => None,
    }
}

fn keyed(key: &Option<String>, node: Node) -> Node {
    node.keyed(key.clone().map_or(Key::Item, Key::Keyword))
}

fn utc() -> Node {
    Node::name(Symbol::new("datetime", "timezone.utc"))
}

fn offset(seconds: i64) -> Node {
    let (unit, count) = if seconds % 3600 == 0 {
        ("hours", seconds / 3600)
    } else {
        ("seconds", seconds)
    };
    let delta = Node::call(
        Symbol::new("datetime", "timedelta"),
        vec![Node::int(count).keyword(unit)],
    );
    if seconds == 0 {
        utc()
    } else {
        Node::call(Symbol::new("datetime", "timezone"), vec![delta])
    }
}

fn opaque(text: &str) -> Option<Node> {
    let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| text.starts_with(prefix));
    let empty =
        |module, name| Some(Node::call(Symbol::qualified(module, name), Vec::new()).inferred());
    if let Some(class) = CLASS.captures(text) {
        let (module, name) = class[1].rsplit_once('.').unwrap_or(("builtins", &class[1]));
        let is_known = SCALARS
            .iter()
            .any(|row| (row.1, row.2) == (module, name) && module != "re")
            || CONTAINERS.contains(&(name, module))
            || (module == "builtins"
                && (BUILTIN_CLASSES.contains(&name) || EXCEPTIONS.contains(&name)));
        return is_known.then(|| Node::name(Symbol::new(module, name)));
    }
    match text {
        _ if starts(&["<_io.BytesIO ", "<_io.Buffered", "<tempfile."]) => empty("io", "BytesIO"),
        _ if starts(&["<_io.StringIO ", "<_io.TextIOWrapper "]) => empty("io", "StringIO"),
        _ if starts(&["<list_iterator ", "<generator object ", "<tuple_iterator "]) => Some(
            Node::call(
                Symbol::builtin("iter"),
                vec![Node::new(Kind::List, Vec::new())],
            )
            .made_up(),
        ),
        _ if COMPLEX.is_match(text) => Some(Node::call(
            Symbol::builtin("complex"),
            vec![Node::str(text)],
        )),
        _ => None,
    }
}

/// A moment in ISO 8601, as a `datetime`.
pub fn datetime_node(text: &str) -> Option<Node> {
    let text = text.replacen(' ', "T", 1);
    let (local, zone) = match DateTime::<FixedOffset>::parse_from_rfc3339(&text) {
        Ok(moment) => (
            moment.naive_local(),
            Some(moment.offset().local_minus_utc()),
        ),
        Err(_) => (text.parse::<NaiveDateTime>().ok()?, None),
    };
    let mut numbers = vec![
        local.year().unsigned_abs(),
        local.month(),
        local.day(),
        local.hour(),
        local.minute(),
    ];
    let micros = local.nanosecond() / 1000;
    numbers.extend([local.second(), micros].into_iter().take(if micros > 0 {
        2
    } else {
        usize::from(local.second() > 0)
    }));
    let mut arguments: Vec<Node> = numbers
        .into_iter()
        .map(|number| Literal::int(number).into())
        .collect();
    arguments.extend(zone.map(|seconds| offset(seconds.into()).keyword("tzinfo")));
    Some(Node::call(Symbol::new("datetime", "datetime"), arguments))
}
