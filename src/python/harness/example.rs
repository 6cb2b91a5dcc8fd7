//! One of the repository's tests, and the nodes that repeat it up to a statement.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::parts::{Borrowed, Home, Role, as_fixture};
use crate::python::plan::Node;
use crate::python::syntax::outline::{Call, Decorator, Definition, Item, Shape};
use crate::python::syntax::{Expr, Import, Passing};

/// A helper of more lines is imported from the test's file, where that can be done.
const LONGEST_COPY: usize = 12;
/// Without these marks the fixed code could not run, though the crashing code might.
const ENABLING: &[&str] = &["django_db", "asyncio", "anyio"];
const CLEANING: &[&str] = &["addCleanup", "addClassCleanup", "addfinalizer", "super("];
/// A `with` that names one of these checks its block, and does not arrange for it.
const CHECKING: &[&str] = &[
    "raises(",
    "assert",
    "warns(",
    "deprecated_call",
    "suppress(",
    "subTest(",
    "ExpectLog",
];

pub struct TestFile {
    pub path: String,
    pub items: Vec<Item>,
    /// Whether a neighbour can import it as `.name`.
    pub is_in_package: bool,
}

pub struct Example {
    pub file: Rc<TestFile>,
    pub class: Option<Rc<Definition>>,
    pub test: Rc<Definition>,
    pub text: String,
}

impl TestFile {
    pub fn examples(self: &Rc<Self>) -> Vec<Example> {
        let mut found = Vec::new();
        for item in &self.items {
            let (class, items) = match &item.shape {
                Shape::Class(class) => (Some(class), &class.body[..]),
                _ => (None, std::slice::from_ref(item)),
            };
            found.extend(items.iter().filter_map(|item| {
                let test = as_test(item)?.clone();
                Some(Example {
                    file: self.clone(),
                    class: class.cloned(),
                    test,
                    text: item.excerpt.text.clone(),
                })
            }));
        }
        found.retain(|example| example.decorators().is_some());
        found
    }
}

fn as_test(item: &Item) -> Option<&Rc<Definition>> {
    match &item.shape {
        Shape::Function(function)
            if function.name.starts_with("test") && fixture_name(function).is_none() =>
        {
            Some(function)
        }
        _ => None,
    }
}

fn keyword<'e>(call: &'e Expr, name: &str) -> Option<&'e Expr> {
    let Expr::Call(_, arguments) = call else {
        return None;
    };
    arguments
        .iter()
        .find(|(pass, _)| *pass == Passing::Keyword(name.into()))
        .map(|(_, value)| value)
}

fn fixture_name(function: &Definition) -> Option<&str> {
    let decorator = function
        .decorators
        .iter()
        .find(|it| it.expression.last_name() == Some("fixture"))?;
    Some(
        keyword(&decorator.expression, "name")
            .and_then(Expr::as_str)
            .unwrap_or(&function.name),
    )
}

/// A definition, which as a fixture also gives and asks for fixtures.
fn defining(role: Role, item: &Item) -> Borrowed {
    let mut piece = Borrowed::new(role, &item.excerpt);
    if let Shape::Function(function) = &item.shape
        && let Some(name) = fixture_name(function)
    {
        piece.binds = [as_fixture(name)].into();
        piece
            .uses
            .extend(function.parameters.iter().map(|name| as_fixture(name)));
    }
    piece
}

/// Whether `mock.patch` makes the mock, and so passes it to the test.
fn passes_mock(decorator: &Expr) -> bool {
    let Expr::Call(callee, arguments) = decorator else {
        return false;
    };
    let (name, given) = (
        callee.dotted().unwrap_or_default(),
        arguments
            .iter()
            .filter(|it| it.0 == Passing::Position)
            .count(),
    );
    keyword(decorator, "new").is_none()
        && ((name.ends_with("patch") && given < 2) || (name.ends_with("patch.object") && given < 3))
}

fn kept_if(is_required: bool, piece: Borrowed) -> Node {
    Node {
        is_required,
        ..piece.node()
    }
}

fn mentions(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| text.contains(word))
}

impl Example {
    /// The test whole, with a mark before each statement and one at its end.
    pub fn whole(&self) -> Vec<Node> {
        fn mark(items: &[Item], count: &mut usize, nodes: &mut Vec<Node>) {
            for item in items {
                if let Shape::With(head, body) = &item.shape {
                    nodes.push(Borrowed::new(Role::Opening, head).node());
                    mark(body, count, nodes);
                    nodes.push(Borrowed::new(Role::Closing, &Rc::default()).node());
                    continue;
                }
                nodes.push(Borrowed::new(Role::Step(*count), &Rc::default()).node());
                nodes.push(Borrowed::new(Role::Statement, &item.excerpt).node());
                *count += 1;
            }
        }
        let (mut count, mut nodes) = (0, Vec::new());
        mark(&self.test.body, &mut count, &mut nodes);
        nodes.push(Borrowed::new(Role::Step(count), &Rc::default()).node());
        nodes
    }

    /// The statements before this step that arrange something. `sends` tells the steps that made a request.
    pub fn before(&self, step: usize, sends: &dyn Fn(usize) -> bool) -> Vec<Node> {
        let (mut items, mut at, mut nodes) = (self.test.body.iter(), 0, Vec::new());
        while let Some(item) = items.next() {
            let steps = at..at + flat(std::slice::from_ref(item)).len();
            let has_sent = steps.clone().any(sends);
            let statement = match &item.shape {
                Shape::With(head, body) if steps.contains(&step) => {
                    nodes.extend(
                        (!mentions(&head.text, CHECKING))
                            .then(|| Borrowed::new(Role::Opening, head).node()),
                    );
                    items = body.iter();
                    continue;
                }
                _ if steps.contains(&step) => break,
                Shape::With(head, _) if mentions(&head.text, CHECKING) && !has_sent => None,
                Shape::Assertion(calls) => {
                    calls.first().filter(|_| has_sent).map(|call| &call.excerpt)
                }
                Shape::Nothing => None,
                _ => Some(&item.excerpt),
            };
            let node = |excerpt| {
                kept_if(
                    mentions(&item.excerpt.text, CLEANING),
                    Borrowed::new(Role::Statement, excerpt),
                )
            };
            nodes.extend(statement.map(node));
            at = steps.end;
        }
        nodes
    }

    pub fn calls_at(&self, step: usize) -> &[Call] {
        match self.statement_at(step).map(|item| &item.shape) {
            Some(Shape::Simple(calls) | Shape::Assertion(calls)) => calls,
            _ => &[],
        }
    }

    pub fn statement_at(&self, step: usize) -> Option<&Item> {
        flat(&self.test.body).get(step).copied()
    }

    pub fn home(&self) -> Home {
        let imports = self.file.items.iter().flat_map(|item| match &item.shape {
            Shape::Import(imports) => imports.clone(),
            _ => Vec::new(),
        });
        Home {
            path: self.file.path.clone(),
            test: self.test.name.clone(),
            imports: imports
                .chain(
                    self.file
                        .items
                        .iter()
                        .filter_map(|item| self.import_in_place_of(item)),
                )
                .collect(),
            class: self
                .class
                .as_ref()
                .map(|class| (class.name.clone(), class.bases.clone())),
            is_async: self.test.is_async,
            ..Home::default()
        }
    }

    /// All that a plan arranges with these statements: the file's definitions, the class, decorators and fixtures.
    ///
    /// `act` is what else the plan reads. `in_use` are the fixtures that the test ran with, where that is known.
    pub fn around(
        &self,
        home: Home,
        statements: Vec<Node>,
        act: &Node,
        in_use: Option<&[String]>,
    ) -> Vec<Node> {
        let inner = [
            self.members(),
            self.decorators().unwrap_or_default(),
            statements,
        ]
        .concat();
        let below = act.walk().into_iter().map(|(_, node)| node);
        let pieces = inner
            .iter()
            .chain([act])
            .chain(below)
            .filter_map(Node::part::<Borrowed>);
        let bases = self
            .class
            .iter()
            .flat_map(|class| &class.bases)
            .flat_map(|base| &base.uses);
        let wanted = pieces
            .flat_map(|piece| &piece.uses)
            .chain(bases)
            .chain(home.session.as_ref().map(|session| &session.name))
            .cloned()
            .collect();
        let mut home = home;
        let definitions = self.definitions(wanted, in_use, &mut home);
        [
            vec![Node::of(home, Vec::new()).required()],
            definitions,
            inner,
        ]
        .concat()
    }

    fn import_in_place_of(&self, item: &Item) -> Option<Import> {
        let (Shape::Function(definition) | Shape::Class(definition)) = &item.shape else {
            return None;
        };
        let is_helper = fixture_name(definition).is_none() && !is_tested(item);
        let module = format!(
            ".{}",
            self.file.path.rsplit('/').next()?.strip_suffix(".py")?
        );
        (is_helper && self.file.is_in_package && item.excerpt.height() > LONGEST_COPY).then(|| {
            Import {
                bound: definition.name.clone(),
                module,
                name: Some(definition.name.clone()),
            }
        })
    }

    fn definitions(
        &self,
        mut wanted: BTreeSet<String>,
        in_use: Option<&[String]>,
        home: &mut Home,
    ) -> Vec<Node> {
        let mut nodes = Vec::new();
        let mut pieces: Vec<(Borrowed, bool)> = Vec::new();
        for item in self
            .file
            .items
            .iter()
            .filter(|item| !is_tested(item) && self.import_in_place_of(item).is_none())
        {
            match &item.shape {
                Shape::Import(imports) if item.is_exempt_from_linting => {
                    let for_effect = |import: &Import| {
                        Borrowed::new(Role::Import(import.clone()), &Rc::default())
                    };
                    nodes.extend(imports.iter().map(|import| for_effect(import).node()));
                }
                Shape::Import(_) | Shape::Nothing => {}
                _ if item.excerpt.text.starts_with("if __name__") => {}
                _ => pieces.push((defining(Role::Definition, item), false)),
            }
        }
        let is_in_use = |name: &String| match (name.strip_prefix(&as_fixture("")), in_use) {
            (Some(name), Some(in_use)) => in_use.iter().any(|used| used == name),
            (fixture, _) => fixture.is_some() || name == "pytestmark",
        };
        while let Some((piece, is_kept)) = pieces.iter_mut().find(|(piece, is_kept)| {
            !is_kept
                && (piece.binds.is_empty()
                    || piece
                        .binds
                        .iter()
                        .any(|it| wanted.contains(it) || is_in_use(it)))
        }) {
            *is_kept = true;
            wanted.extend(piece.uses.iter().cloned());
        }
        // A name that the file defines anew is not the imported one.
        home.imports.retain(|import| {
            !pieces
                .iter()
                .any(|(it, _)| it.binds.contains(&import.bound) && !it.uses.contains(&import.bound))
        });
        let is_enabling = |piece: &Borrowed| {
            piece.binds.contains("pytestmark") && mentions(&piece.excerpt.text, ENABLING)
        };
        let kept = pieces.into_iter().filter(|(_, is_kept)| *is_kept);
        nodes.extend(kept.map(|(piece, _)| kept_if(is_enabling(&piece), piece)));
        nodes
    }

    fn members(&self) -> Vec<Node> {
        let mut nodes = Vec::new();
        for item in self
            .class
            .iter()
            .flat_map(|class| &class.body)
            .filter(|item| as_test(item).is_none())
        {
            let method = if let Shape::Function(method) = &item.shape {
                Some(method)
            } else {
                None
            };
            let plain_name = method.map_or(String::new(), |it| {
                it.name.to_lowercase().replace('_', "").replace("async", "")
            });
            if let Some(method) =
                method.filter(|it| plain_name.starts_with("setup") && fixture_name(it).is_none())
            {
                for item in method
                    .body
                    .iter()
                    .filter(|it| !matches!(it.shape, Shape::Assertion(_) | Shape::Nothing))
                {
                    let mut piece =
                        Borrowed::new(Role::Preparation(method.head.clone()), &item.excerpt);
                    piece.uses.extend(method.head.uses.iter().cloned());
                    nodes.push(kept_if(
                        mentions(&item.excerpt.text, CLEANING) && piece.binds.is_empty(),
                        piece,
                    ));
                }
            } else if !matches!(item.shape, Shape::Nothing) {
                let mut piece = defining(Role::Member, item);
                let as_attribute =
                    |name: &String| (!name.contains(['.', ' '])).then(|| format!("self.{name}"));
                let (own, read): (Vec<_>, Vec<_>) = (
                    piece.binds.iter().filter_map(as_attribute).collect(),
                    piece
                        .uses
                        .iter()
                        .filter(|_| method.is_none())
                        .filter_map(as_attribute)
                        .collect(),
                );
                piece.binds.retain(|name| name.contains(['.', ' ']));
                piece.binds.extend(own);
                piece.uses.extend(read);
                // These name what Django loads and opens, which the fixed code may need more of.
                let is_enabling = piece.binds.contains("self.databases");
                nodes.push(kept_if(
                    plain_name.starts_with("teardown") || is_enabling,
                    piece,
                ));
            }
        }
        nodes
    }

    /// The decorators, then the fixtures. `None` if the test's cases cannot be cut down to one.
    fn decorators(&self) -> Option<Vec<Node>> {
        let of_class = self
            .class
            .iter()
            .flat_map(|class| &class.decorators)
            .map(|it| (it, false));
        let all: Vec<(&Decorator, bool)> = of_class
            .chain(self.test.decorators.iter().map(|it| (it, true)))
            .collect();
        let mut parameters = self
            .test
            .parameters
            .iter()
            .skip(usize::from(self.class.is_some()));
        let (mut nodes, mut in_cases) = (Vec::new(), Vec::new());
        for (decorator, is_of_test) in all.into_iter().rev() {
            let name = decorator.expression.last_name().unwrap_or_default();
            if mentions(name, &["skip", "xfail", "expectedFailure"]) {
                continue;
            }
            let excerpt = if name == "parametrize" {
                decorator.first_case.as_ref()?
            } else {
                &decorator.excerpt
            };
            let mock = passes_mock(&decorator.expression)
                .then(|| parameters.next().cloned())
                .flatten();
            let texts = excerpt
                .constants
                .iter()
                .filter_map(|constant| constant.value.as_str());
            let named: Vec<&str> = texts
                .flat_map(|text| text.split(','))
                .map(str::trim)
                .collect();
            let is_of_case =
                |parameter: &&String| name == "parametrize" && named.contains(&parameter.as_str());
            let case: Vec<String> = self
                .test
                .parameters
                .iter()
                .filter(is_of_case)
                .cloned()
                .collect();
            in_cases.extend(case.clone());
            let role = Role::Decorator {
                is_of_test,
                mock: mock.clone(),
                case: case.clone(),
            };
            let mut piece = Borrowed::new(role, excerpt);
            piece.binds.extend(mock.into_iter().chain(case));
            piece.uses.extend(
                named
                    .iter()
                    .filter(|_| name == "usefixtures")
                    .map(|name| as_fixture(name)),
            );
            nodes.insert(0, kept_if(ENABLING.contains(&name), piece));
        }
        let fixtures = parameters.filter(|name| !in_cases.contains(*name));
        nodes.extend(
            fixtures.map(|name| kept_if(name == "transactional_db", Borrowed::fixture(name))),
        );
        Some(nodes)
    }
}

/// Whether a runner would collect it.
fn is_tested(item: &Item) -> bool {
    match &item.shape {
        Shape::Class(class) => class.body.iter().any(|item| as_test(item).is_some()),
        _ => as_test(item).is_some(),
    }
}

/// The statements that count as steps: those inside a `with` in its place.
fn flat(items: &[Item]) -> Vec<&Item> {
    items
        .iter()
        .flat_map(|item| {
            if let Shape::With(_, body) = &item.shape {
                flat(body)
            } else {
                vec![item]
            }
        })
        .collect()
}
