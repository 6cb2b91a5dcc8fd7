//! Collects the pieces of one test file as a plan's nodes are written.

use std::collections::{BTreeMap, BTreeSet};

use super::imports::{self, Import};
use super::{Doc, Form, Style};
use crate::python::plan::Node;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::{is_identifier, snake_case};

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
    /// The variable that is being assigned to.
    pub owner: String,
    remembered: BTreeMap<String, String>,
    pub(super) made_up: Vec<String>,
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
            owner: String::new(),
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
        // A borrowed import may be relative.
        let is_its_module = |known: &str| match known.trim_start_matches('.') {
            rest if rest != known && !rest.is_empty() => module.ends_with(&format!(".{rest}")),
            _ => known == module,
        };
        let known = (self.imports.iter())
            .position(|import| is_its_module(&import.module) && import.name.as_deref() == name);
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
        let mut line = statement.into().indented(self.depth);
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
            if line.chars().count() + 2 + comment.len() <= self.style.width {
                line = format!("{line}  {comment}");
            } else {
                self.body.push(Doc::from(comment).indented(self.depth));
            }
        }
        self.body.push(line);
    }

    /// Whether it would fit on one line as the only argument of a statement here.
    pub fn fits_inside(&self, argument: &Doc) -> bool {
        argument.indented(self.depth + 1).chars().count() <= self.style.width
    }

    /// A statement whose block holds all that follows, until `close`.
    pub fn open(&mut self, head: impl Into<Doc>) {
        self.line(head.into().before(":"));
        self.depth += 1;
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
        self.line(value.after(&format!("{name} = ")));
        name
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
}
