//! Collects the pieces of one test file as a plan's nodes are written.

use std::collections::{BTreeMap, BTreeSet};

use super::imports::{self, Import};
use super::{Doc, Form, Style};
use crate::model::finding::Origin;
use crate::python::plan::{Key, Kind, Node};
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::{Literal, is_identifier, snake_case};

const RESERVED: &[&str] = &[
    "monkeypatch",
    "caplog",
    "tmp_path",
    "list",
    "dict",
    "set",
    "str",
    "int",
    "float",
    "bytes",
    "type",
    "id",
    "object",
    "range",
    "filter",
    "format",
    "input",
    "iter",
    "next",
    "len",
    "l",
];
/// A longer argument reads better under a name of its own.
const LONGEST_ARGUMENT: usize = 56;

pub struct Writer<'a> {
    style: &'a Style,
    pub imports: Vec<Import>,
    pub fixtures: Vec<String>,
    pub helpers: Vec<Vec<String>>,
    pub body: Vec<String>,
    pub is_async: bool,
    /// The whole plan, for parts that refer to others.
    pub root: &'a Node,
    pub form: Form,
    /// The test is `async` for what crashcase adds to it.
    pub is_async_for_us: bool,
    /// Whether something beyond the process is stood in for.
    pub has_stand_in: bool,
    /// Borrowed assignments by their place in the body, each with its name.
    pub unread: Vec<(usize, String)>,
    pub taken: BTreeSet<String>,
    remembered: BTreeMap<String, String>,
    made_up: Vec<String>,
    pub depth: usize,
}

impl<'a> Writer<'a> {
    pub fn new(style: &'a Style, root: &'a Node) -> Self {
        Self {
            style,
            root,
            imports: Vec::new(),
            fixtures: Vec::new(),
            helpers: Vec::new(),
            body: Vec::new(),
            is_async: false,
            form: Form::default(),
            is_async_for_us: false,
            has_stand_in: false,
            unread: Vec::new(),
            taken: RESERVED.iter().map(|name| (*name).to_owned()).collect(),
            remembered: BTreeMap::new(),
            made_up: Vec::new(),
            depth: 1,
        }
    }

    pub fn style(&self) -> &'a Style {
        self.style
    }

    /// Imports the symbol, and gives the expression for it.
    pub fn name(&mut self, symbol: &Symbol) -> String {
        if symbol.module == "builtins" {
            return symbol.name.clone();
        }
        if self.style.has_utc && *symbol == Symbol::new("datetime", "timezone.utc") {
            return self.named("datetime", "UTC");
        }
        if symbol.is_qualified {
            return format!("{}.{}", self.module(&symbol.module), symbol.name);
        }
        let (first, rest) = symbol
            .name
            .split_at(symbol.name.find(['.', '(']).unwrap_or(symbol.name.len()));
        self.import(&symbol.module, Some(first)).bound.clone() + rest
    }

    pub fn named(&mut self, module: &str, name: &str) -> String {
        self.name(&Symbol::new(module, name))
    }

    pub fn module(&mut self, module: &str) -> String {
        self.import(module, None).bound.clone()
    }

    pub fn import_for_effect(&mut self, module: &str) {
        if !self.imports.iter().any(|import| import.module == module) {
            let (parent, name) = module
                .rsplit_once('.')
                .map_or((module, None), |(parent, name)| (parent, Some(name)));
            self.import(parent, name).is_unused = true;
        }
    }

    fn import(&mut self, module: &str, name: Option<&str>) -> &mut Import {
        let known = self
            .imports
            .iter()
            .position(|import| import.module == module && import.name.as_deref() == name);
        let index = known.unwrap_or_else(|| {
            let wanted = name.unwrap_or(module);
            // Pytest would collect a name that starts like a test's.
            let is_free = !wanted.starts_with("test") && self.taken.insert(wanted.to_owned());
            let bound = if is_free {
                wanted.to_owned()
            } else {
                self.fresh(&format!(
                    "{}_{wanted}",
                    module.rsplit('.').next().unwrap_or(module)
                ))
            };
            let (section, is_late) = imports::place(module, self.style);
            self.imports.push(Import {
                module: module.into(),
                name: name.map(Into::into),
                bound,
                section,
                is_late,
                is_unused: false,
            });
            self.imports.len() - 1
        });
        self.imports[index].is_unused = false;
        &mut self.imports[index]
    }

    /// An import that the preamble itself needs.
    pub fn early(&mut self, module: &str, name: Option<&str>) -> String {
        let import = self.import(module, name);
        import.is_late = false;
        import.bound.clone()
    }

    /// An identifier near `wanted` that nothing else in the file has.
    pub fn fresh(&mut self, wanted: &str) -> String {
        let base = Some(snake_case(wanted))
            .filter(|name| is_identifier(name) && name.len() <= 30)
            .unwrap_or("value".into());
        let mut numbered =
            std::iter::once(base.clone()).chain((2..).map(|number| format!("{base}_{number}")));
        let name = numbered
            .find(|name| !self.taken.contains(name))
            .unwrap_or(base.clone());
        self.taken.insert(name.clone());
        name
    }

    /// Makes the test take this fixture. A `TestCase` cannot, and fails for lack of the name.
    pub fn fixture(&mut self, name: &str) -> String {
        if !self.fixtures.iter().any(|known| known == name) && !self.is_test_case() {
            self.taken.insert(name.to_owned());
            self.fixtures.push(name.to_owned());
        }
        name.to_owned()
    }

    /// Writes something the first time that it is needed, and gives its name every time.
    pub fn once(&mut self, what: &str, write: impl FnOnce(&mut Self) -> String) -> String {
        if let Some(name) = self.remembered.get(what) {
            return name.clone();
        }
        // The placeholder ends a cycle of rows that refer to each other.
        self.remembered.insert(what.to_owned(), String::new());
        let outer = std::mem::take(&mut self.made_up);
        let name = write(self);
        self.made_up = outer;
        self.remembered.insert(what.to_owned(), name.clone());
        name
    }

    pub fn make_async(&mut self) {
        self.is_async_for_us |= !self.is_async;
        self.is_async = true;
    }

    pub fn is_async(&self) -> bool {
        self.is_async
    }

    /// A top-level definition.
    pub fn helper(&mut self, write: impl FnOnce(&mut Self)) {
        let lines = self.aside(0, write);
        self.helpers.push(lines);
    }

    pub fn aside(&mut self, depth: usize, write: impl FnOnce(&mut Self)) -> Vec<String> {
        let (body, made_up) = (
            std::mem::take(&mut self.body),
            std::mem::take(&mut self.made_up),
        );
        let outer = std::mem::replace(&mut self.depth, depth);
        write(self);
        (self.depth, self.made_up) = (outer, made_up);
        std::mem::replace(&mut self.body, body)
    }

    /// One statement, with a comment on the values in it that are made up.
    pub fn line(&mut self, statement: impl Into<Doc>) {
        let mut lines = statement.into().lines(self.depth, self.style.width);
        let mut labels = std::mem::take(&mut self.made_up);
        if !labels.is_empty() {
            labels.retain(|label| is_identifier(&label.replace('-', "_")) && label.len() <= 30);
            let mut comment = String::from("# made up");
            for (index, label) in labels.iter().enumerate() {
                if 4 * self.depth + comment.len() + label.len() + 12 > self.style.width {
                    comment.push_str(" and more");
                    break;
                }
                comment = format!("{comment}{} {label}", if index == 0 { ":" } else { "," });
            }
            match &mut lines[..] {
                [only] if only.chars().count() + 2 + comment.len() <= self.style.width => {
                    *only = format!("{only}  {comment}")
                }
                _ => self
                    .body
                    .extend(Doc::from(comment).lines(self.depth, self.style.width)),
            }
        }
        self.body.extend(lines);
    }

    /// How many lines a statement would take here.
    pub fn height(&self, statement: &Doc) -> usize {
        statement.lines(self.depth, self.style.width).len()
    }

    /// A statement whose block holds all that follows, until `close`.
    pub fn open(&mut self, head: impl Into<Doc>) {
        self.line(head.into().before(":"));
        self.depth += 1;
    }

    /// `if a and b:`, broken at each `and` if it is too long.
    pub fn open_if(&mut self, test: &str) {
        if 4 * self.depth + test.len() + 4 <= self.style.width {
            return self.open(format!("if {test}"));
        }
        self.line("if (");
        for (index, part) in test.split(" and ").enumerate() {
            self.line(format!(
                "    {}{part}",
                if index == 0 { "" } else { "and " }
            ));
        }
        self.open(")");
    }

    pub fn close(&mut self) {
        self.depth -= 1;
    }

    pub fn blank(&mut self) {
        if self
            .body
            .last()
            .is_some_and(|line| !line.is_empty() && !line.ends_with(':'))
        {
            self.body.push(String::new());
        }
    }

    /// `name = value`, under a fresh name.
    pub fn bind(&mut self, wanted: &str, value: Doc) -> String {
        let name = self.fresh(wanted);
        let room = self.style.width.saturating_sub(4 * self.depth);
        let length = value.flat().chars().count();
        // The formatter puts parentheses around a value that fits only on a line of its own.
        let needs_parentheses =
            !value.has_items() && length + name.len() + 3 > room && length + 4 <= room;
        self.line(
            if needs_parentheses {
                Doc::call("", vec![value])
            } else {
                value
            }
            .after(&format!("{name} = ")),
        );
        name
    }

    pub fn expression(&mut self, node: &Node) -> Doc {
        let assigned: Vec<&Node> = node
            .children
            .iter()
            .filter(|child| matches!(child.key, Key::Assigned(_)))
            .collect();
        if assigned.is_empty() || matches!(node.kind, Kind::Part(_)) {
            return self.bare(node);
        }
        let name = self.apart(|writer| {
            let value = writer.bare(node);
            writer.bind(&variable_for(node), value)
        });
        for child in assigned {
            self.apart(|writer| writer.assign(&name, child));
        }
        name.into()
    }

    /// `owner.label = child`
    pub fn assign(&mut self, owner: &str, child: &Node) {
        let value = self.expression(child);
        if let Some(label) = child.label().filter(|label| is_identifier(label)) {
            self.line(value.after(&format!("{owner}.{label} = ")));
        }
    }

    /// Statements that are written in the middle of another keep their comments to themselves.
    pub fn apart<T>(&mut self, write: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::take(&mut self.made_up);
        let written = write(self);
        self.made_up.extend(outer);
        written
    }

    /// For values inside borrowed text, where no comment can go.
    pub fn unremarked<T>(&mut self, write: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::take(&mut self.made_up);
        let written = write(self);
        self.made_up = outer;
        written
    }

    /// The node as a short expression, through a variable where it is not one.
    pub fn short(&mut self, node: &Node, longest: usize) -> Doc {
        self.apart(|writer| match writer.expression(node) {
            value if value.has_items() && value.flat().len() > longest => {
                writer.bind(&variable_for(node), value).into()
            }
            value => value,
        })
    }

    fn bare(&mut self, node: &Node) -> Doc {
        let is_leaf = node.is_scalar()
            || (node.children.is_empty() && !matches!(node.kind, Kind::Part(_) | Kind::Call(_)));
        let mut labels = self.made_up.clone();
        let doc = self.compose(node);
        if is_leaf {
            let label = node.label().unwrap_or_default().to_owned();
            if node.origin() == Origin::MadeUp
                && !matches!(node.kind, Kind::Name(_) | Kind::Fixture(_))
                && !labels.contains(&label)
            {
                labels.push(label);
            }
            self.made_up = labels;
        }
        doc
    }

    fn compose(&mut self, node: &Node) -> Doc {
        let mut items = |brackets| {
            Doc::collection(
                brackets,
                node.children
                    .iter()
                    .map(|child| self.expression(child))
                    .collect(),
            )
        };
        match &node.kind {
            Kind::Literal(literal) => literal.to_string().into(),
            Kind::List => items("[]"),
            Kind::Tuple => items("()"),
            Kind::Set if node.children.is_empty() => "set()".into(),
            Kind::Set => items("{}"),
            Kind::Dict
                if matches!(
                    &node.children[..],
                    [Node {
                        key: Key::Item,
                        kind: Kind::Part(_),
                        ..
                    }]
                ) =>
            {
                self.expression(&node.children[0])
            }
            Kind::Dict => Doc::collection(
                "{}",
                node.children
                    .iter()
                    .map(|child| self.entry(child))
                    .collect(),
            ),
            Kind::Name(symbol) => self.name(symbol).into(),
            Kind::Call(symbol) => Doc::call(self.name(symbol), self.arguments(&node.children)),
            Kind::Method(name) => {
                let owner = self.short(&node.children[0], 0).flat();
                Doc::call(
                    if name.is_empty() {
                        owner
                    } else {
                        format!("{owner}.{name}")
                    },
                    self.arguments(&node.children[1..]),
                )
            }
            Kind::Attribute(name) => {
                format!("{}.{name}", self.short(&node.children[0], 0).flat()).into()
            }
            Kind::Format => self.format(node).into(),
            Kind::Omitted => "...".into(),
            Kind::Fixture(name) => self.fixture(name).into(),
            Kind::Part(part) => part.write(node, self).unwrap_or_else(|| "None".into()),
        }
    }

    fn format(&mut self, node: &Node) -> String {
        let mut inside = String::new();
        for piece in &node.children {
            if let Some(literal) = piece.literal() {
                // A path spells its quotes so, which leaves one way to quote it.
                let text = literal
                    .text()
                    .replace('"', "%22")
                    .replace('{', "{{")
                    .replace('}', "}}");
                let quoted = Literal::str(text).to_string();
                inside.push_str(&quoted[1..quoted.len() - 1]);
                continue;
            }
            let value = self.expression(piece);
            let is_plain = !value.flat().contains(['"', '\\', '\n', '{', ':', '!', '#']);
            let name = if is_plain {
                value.flat()
            } else {
                self.bind(piece.label().unwrap_or("key"), value)
            };
            inside.push_str(&format!("{{{name}}}"));
        }
        if node.children.iter().all(|piece| piece.literal().is_some()) {
            return format!("\"{}\"", inside.replace("{{", "{").replace("}}", "}"));
        }
        format!("f\"{inside}\"")
    }

    fn entry(&mut self, child: &Node) -> Doc {
        let key = match &child.key {
            Key::Entry(key) => self.expression(key).flat(),
            Key::Item if matches!(child.kind, Kind::Part(_)) => {
                return self.expression(child).after("**");
            }
            _ => Literal::str(child.label().unwrap_or_default()).to_string(),
        };
        self.expression(child).after(&format!("{key}: "))
    }

    pub fn arguments(&mut self, children: &[Node]) -> Vec<Doc> {
        let (mut positional, mut keywords, mut odd) = (Vec::new(), Vec::new(), Vec::new());
        for child in children.iter().filter(|child| !child.is_omitted()) {
            let longest = if child.label().is_some() && !child.is_scalar() {
                LONGEST_ARGUMENT
            } else {
                usize::MAX
            };
            match &child.key {
                Key::Assigned(_) => {}
                Key::Keyword(name) if is_identifier(name) => {
                    keywords.push(self.expression(child).after(&format!("{name}=")))
                }
                Key::Keyword(_) | Key::Entry(_) => odd.push(self.entry(child)),
                Key::Item | Key::Positional(_) => positional.push(self.short(child, longest)),
            }
        }
        let spread = (!odd.is_empty()).then(|| Doc::collection("{}", odd).after("**"));
        positional
            .into_iter()
            .chain(keywords)
            .chain(spread)
            .collect()
    }
}

fn variable_for(node: &Node) -> String {
    match (
        node.label()
            .filter(|label| !matches!(*label, "self" | "cls")),
        &node.kind,
    ) {
        (Some("json"), _) => "payload".to_owned(),
        (Some(label), _) => label.to_owned(),
        (None, Kind::Call(symbol)) => symbol
            .name
            .split('.')
            .rfind(|name| name.contains(char::is_uppercase))
            .unwrap_or("result")
            .to_owned(),
        _ => "value".to_owned(),
    }
}
