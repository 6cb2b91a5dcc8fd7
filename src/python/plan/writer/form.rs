//! What encloses the test's statements: a function or a class, with its decorators and members.

use super::{AsyncPlugin, Doc, Heading, Writer};
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;

#[derive(Debug, Default)]
pub struct Form {
    /// Where the file goes, if it borrows from a test there.
    pub borrowed_in: Option<String>,
    pub class: Option<Class>,
    /// The test's own, as lines.
    pub decorators: Vec<String>,
    /// The parameters that decorators fill, in their order.
    pub mocks: Vec<String>,
    pub session: Option<BorrowedSession>,
}

#[derive(Debug, Default)]
pub struct Class {
    /// A neighbour's name, which shows how classes are named here.
    pub named_like: String,
    /// Empty where the class borrows none.
    pub bases: Vec<String>,
    pub decorators: Vec<String>,
    pub members: Vec<Vec<String>>,
    /// A `TestCase` can take no fixture.
    pub is_test_case: bool,
    wanted_base: Option<Symbol>,
}

/// The database session that borrowed code has at hand, or what makes one.
#[derive(Debug, Clone)]
pub struct BorrowedSession {
    pub name: String,
    pub is_async: bool,
    pub is_maker: bool,
    /// Where the borrowed test's file imports it.
    pub import: Option<crate::python::syntax::Import>,
}

impl Class {
    pub fn new(named_like: &str, is_test_case: bool) -> Self {
        Self {
            named_like: named_like.to_owned(),
            is_test_case,
            ..Self::default()
        }
    }

    fn name(&self, function: &str) -> String {
        let capitalized = |word: &str| word.get(..1).map(|first| first.to_uppercase() + &word[1..]);
        let words: String = function
            .split('_')
            .skip(1)
            .filter_map(capitalized)
            .collect();
        let words = if words.starts_with(char::is_alphabetic) {
            words
        } else {
            format!("Crash{words}")
        };
        match ["Tests", "TestCase", "Test"]
            .into_iter()
            .find(|ending| self.named_like.ends_with(ending))
        {
            Some(ending) if !self.named_like.starts_with("Test") => words + ending,
            _ => format!("Test{words}"),
        }
    }
}

impl Writer<'_> {
    /// Makes the test a method. Only for [`Part::enclose`](crate::python::plan::Part::enclose).
    pub fn enclose_in(&mut self, class: Option<Class>) {
        self.depth = 1 + usize::from(class.is_some());
        self.form.class = class;
    }

    pub fn is_test_case(&self) -> bool {
        self.form
            .class
            .as_ref()
            .is_some_and(|class| class.is_test_case)
    }

    pub fn is_borrowing(&self) -> bool {
        self.form.borrowed_in.is_some()
    }

    pub fn borrowed_session(&self) -> Option<BorrowedSession> {
        self.form.session.clone()
    }

    /// The `TestCase` to inherit from, unless one is borrowed.
    pub fn needs_base(&mut self, base: Symbol) {
        self.form
            .class
            .iter_mut()
            .for_each(|class| class.wanted_base = Some(base.clone()));
    }

    /// A method or attribute of the test's class.
    pub fn member(&mut self, write: impl FnOnce(&mut Self)) {
        let lines = self.aside(1, write);
        self.form
            .class
            .iter_mut()
            .for_each(|class| class.members.push(lines.clone()));
    }

    /// A fixture that the file defines itself, and the name of what it yields. In a `TestCase` it is a context manager.
    pub fn own_fixture(
        &mut self,
        wanted: &str,
        yields_value: bool,
        write: impl FnOnce(&mut Self),
    ) -> String {
        let name = self.fresh(wanted);
        let outer = std::mem::take(&mut self.fixtures);
        let body = self.aside(1, write);
        let parameters = std::mem::replace(&mut self.fixtures, outer);
        let decorator = match self.is_test_case() {
            true => self.named("contextlib", "contextmanager"),
            false => self.module("pytest") + ".fixture",
        };
        self.helper(|writer| {
            writer.line(format!("@{decorator}"));
            writer.open(Doc::call(
                format!("def {name}"),
                parameters.iter().map(Doc::from).collect(),
            ));
            writer.body.extend(body);
        });
        if !self.is_test_case() {
            return self.fixture(&name);
        }
        let value = if yields_value {
            self.fresh("session")
        } else {
            String::new()
        };
        self.open(format!(
            "with {name}(){}{value}",
            if yields_value { " as " } else { "" }
        ));
        value
    }

    /// The lines from the class's head, or the function's first decorator, to the test's colon.
    pub fn opening(&mut self, heading: &Heading) -> Vec<String> {
        let mut lines = Vec::new();
        let depth = usize::from(self.form.class.is_some());
        let signature = self.aside(depth, |writer| writer.signature(&heading.function));
        if let Some(mut class) = self.form.class.take() {
            if class.bases.is_empty() && class.is_test_case {
                let plain = if self.is_async() {
                    "IsolatedAsyncioTestCase"
                } else {
                    "TestCase"
                };
                let base = class
                    .wanted_base
                    .take()
                    .unwrap_or(Symbol::qualified("unittest", plain));
                class.bases.push(self.name(&base));
            }
            let head = format!("class {}", class.name(&heading.function));
            let bases: Vec<Doc> = class.bases.iter().map(Doc::from).collect();
            let head = if bases.is_empty() {
                head.into()
            } else {
                Doc::call(head, bases)
            };
            lines.append(&mut class.decorators);
            lines.extend(self.aside(0, |writer| writer.open(head)));
            let is_attribute = |member: &[String]| member.len() == 1;
            for (index, member) in class.members.iter().enumerate() {
                let is_run_on = is_attribute(member)
                    && class
                        .members
                        .get(index + 1)
                        .is_some_and(|it| is_attribute(it));
                lines.extend(member.iter().cloned().chain((!is_run_on).then(String::new)));
            }
        }
        lines.extend(signature);
        lines
    }

    fn signature(&mut self, function: &str) {
        self.body.append(&mut self.form.decorators);
        let is_marked = self.is_borrowing() && !self.is_async_for_us;
        if self.is_async() && !self.is_test_case() && !is_marked {
            self.mark_async();
        }
        let keyword = if self.is_async() { "async def" } else { "def" };
        let receiver = self.form.class.as_ref().map(|_| "self".to_owned());
        let parameters = receiver
            .iter()
            .chain(&self.form.mocks)
            .chain(&self.fixtures)
            .map(Doc::from)
            .collect();
        self.open(Doc::call(format!("{keyword} {function}"), parameters));
    }

    fn mark_async(&mut self) {
        match self.style().async_plugin {
            Some(AsyncPlugin::Automatic) => {}
            Some(AsyncPlugin::Anyio) => {
                let (pytest, backend) = (self.module("pytest"), Literal::str("anyio_backend"));
                self.line(format!("@{pytest}.mark.anyio"));
                self.line(format!(
                    "@{pytest}.mark.parametrize({backend}, [\"asyncio\"])"
                ));
            }
            _ => {
                let pytest = self.module("pytest");
                self.line(format!("@{pytest}.mark.asyncio"));
            }
        }
    }
}
