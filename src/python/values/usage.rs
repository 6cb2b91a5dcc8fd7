//! What a value must be, going by the attributes that the code reads from it.

use std::collections::BTreeSet;

use super::filler::of_type;
use crate::python::budget;
use crate::python::observed::clues::name_likeness;
use crate::python::plan::{Node, ValueSpec};
use crate::python::probe::Line;
use crate::python::scene::Scene;
use crate::python::syntax::literal::{is_identifier, snake_case};
use crate::python::syntax::{Class, Expr, Scope, Symbol, in_scope};

/// Types of the standard library, by attributes that tell them.
const TELLING: &[(&str, &[&str])] = &[
    (
        "str",
        &[
            "lower",
            "upper",
            "strip",
            "lstrip",
            "rstrip",
            "split",
            "splitlines",
            "startswith",
            "endswith",
            "encode",
            "replace",
            "title",
            "format",
        ],
    ),
    ("bytes", &["decode"]),
    (
        "dict",
        &["get", "items", "keys", "values", "setdefault", "update"],
    ),
    ("list", &["append", "extend", "insert", "sort", "pop"]),
    ("set", &["add", "discard"]),
    (
        "datetime",
        &[
            "strftime",
            "isoformat",
            "year",
            "month",
            "day",
            "hour",
            "date",
            "tzinfo",
            "astimezone",
            "timestamp",
            "weekday",
        ],
    ),
    ("timedelta", &["days", "total_seconds"]),
    ("Decimal", &["quantize"]),
    ("Path", &["suffix", "stem", "exists", "read_text"]),
    ("Callable", &["__call__"]),
];

impl Scene<'_> {
    /// Values that have `attribute`, and as many as can be of the others that the function at `place` reads beside it.
    pub fn having(&self, name: &str, attribute: &str, place: &Line) -> Vec<Node> {
        if !is_identifier(attribute) {
            return Vec::new();
        }
        let plain = TELLING
            .iter()
            .filter(|(_, names)| names.contains(&attribute));
        let mut found: Vec<Node> = plain.flat_map(|(kind, _)| of_type(kind, name)).collect();
        if matches!(attribute, "read" | "readline" | "write" | "seek") {
            let stream = |class| Node::call(Symbol::qualified("io", class), Vec::new());
            found.extend(["BytesIO", "StringIO"].map(stream));
        }
        let classes = self.classes_with(name, attribute, &self.read_beside(attribute, place));
        found.extend(classes.into_iter().map(|class| {
            self.build(ValueSpec {
                class: Some(class),
                depth: 1,
                ..ValueSpec::new(name, 0)
            })
        }));
        if found.is_empty() {
            let field = self.build(ValueSpec::new(attribute, 0)).keyword(attribute);
            found.push(Node::call(
                Symbol::new("types", "SimpleNamespace"),
                vec![field],
            ));
        }
        found.into_iter().map(Node::made_up).collect()
    }

    fn read_beside(&self, attribute: &str, place: &Line) -> BTreeSet<String> {
        let scope = self
            .code
            .file(&place.file)
            .and_then(|it| it.scopes_at(place.line).pop());
        let expressions = scope
            .iter()
            .filter_map(Scope::function)
            .flat_map(|it| it.expressions());
        let reads: Vec<(&Expr, &String)> = expressions
            .filter_map(|it| match it {
                Expr::Attribute(owner, name) => Some((&**owner, name)),
                _ => None,
            })
            .collect();
        let is_its_owner = |owner: &Expr| reads.iter().any(|it| it.0 == owner && it.1 == attribute);
        let beside = reads.iter().filter(|(owner, _)| is_its_owner(owner));
        beside.map(|(_, name)| (*name).clone()).collect()
    }

    fn classes_with(&self, name: &str, attribute: &str, others: &BTreeSet<String>) -> Vec<Symbol> {
        let defining =
            format!(r"def {attribute}\(|self\.{attribute}\b[^=\n]*= |^\s+{attribute}(?::| =)");
        let paths = self
            .code
            .grep(&defining)
            .into_iter()
            .take(budget::MODULES_TO_IMPORT);
        let mut ranked = Vec::new();
        for module in paths.filter_map(|path| self.code.file(path)) {
            for scope in module.definitions() {
                let Scope::Class(class) = &scope else {
                    continue;
                };
                let members = members(class);
                if members.contains(attribute) && !module.name.is_empty() {
                    let fit = members.intersection(others).count()
                        + name_likeness(&snake_case(&class.name), name);
                    let constructor = module.definition(&format!("{}.__init__", class.name));
                    let parameters = constructor
                        .iter()
                        .filter_map(Scope::function)
                        .flat_map(|it| &it.parameters);
                    let needs = parameters.filter(|it| it.is_required()).count();
                    ranked.push((
                        (std::cmp::Reverse(fit), needs),
                        Symbol::new(&module.name, &class.name),
                    ));
                }
            }
        }
        ranked.sort_by_key(|(fit, _)| *fit);
        ranked
            .into_iter()
            .map(|(_, class)| class)
            .take(budget::CLASSES)
            .collect()
    }
}

/// Its methods, its fields, and what its methods assign to `self`.
fn members(class: &Class) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for statement in in_scope(&class.body) {
        let own = statement.heads().into_iter().filter_map(Expr::as_name);
        found.extend(own.map(str::to_owned));
        let Some(method) = Scope::of(statement) else {
            continue;
        };
        found.insert(method.name().to_owned());
        for (target, _) in in_scope(method.body())
            .into_iter()
            .flat_map(|it| it.assignments())
        {
            found.extend(
                target
                    .dotted()
                    .and_then(|it| Some(it.strip_prefix("self.")?.to_owned())),
            );
        }
    }
    found
}
