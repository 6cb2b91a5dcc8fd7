//! A project's Python source, read and never run.

mod excerpt;
pub mod literal;
mod lower;
mod module;
pub mod outline;
mod standard;
mod symbol;
mod tree;

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use regex::bytes::Regex;

pub use excerpt::Excerpt;
pub use module::{Module, Scope, decode};
pub use standard::is_standard;
pub use symbol::Symbol;
pub use tree::*;

use crate::repository::Snapshot;
use literal::is_dotted_name;

/// How many re-exports a name is followed through.
const MOST_HOPS: usize = 6;

pub struct Codebase {
    pub snapshot: Arc<Snapshot>,
    /// Paths by module name, and the reverse.
    paths: BTreeMap<String, String>,
    names: BTreeMap<String, String>,
    parsed: RefCell<BTreeMap<String, Rc<Module>>>,
    classes: OnceCell<BTreeMap<String, Vec<String>>>,
}

impl Codebase {
    /// `roots` are the folders on `sys.path`.
    pub fn new(snapshot: Arc<Snapshot>, roots: &[String]) -> Self {
        let mut roots: Vec<String> = roots
            .iter()
            .map(|root| {
                if root.is_empty() {
                    String::new()
                } else {
                    format!("{root}/")
                }
            })
            .collect();
        roots.sort_by_key(|root| std::cmp::Reverse(root.len()));
        let (mut paths, mut names) = (BTreeMap::new(), BTreeMap::new());
        for path in snapshot.files.keys() {
            let Some(stem) = path.strip_suffix(".py") else {
                continue;
            };
            let stem = stem.strip_suffix("/__init__").unwrap_or(stem);
            for name in roots
                .iter()
                .filter_map(|root| stem.strip_prefix(root.as_str()))
                .map(|rest| rest.replace('/', "."))
            {
                if is_dotted_name(&name) {
                    names.entry(path.clone()).or_insert_with(|| name.clone());
                    paths.entry(name).or_insert_with(|| path.clone());
                }
            }
        }
        Self {
            snapshot,
            paths,
            names,
            parsed: RefCell::default(),
            classes: OnceCell::new(),
        }
    }

    /// Makes a file go by the name that production imported it under, where the project offers that name too.
    pub fn prefer_name(&mut self, path: &str, name: &str) {
        if self.paths.get(name).is_some_and(|known| known == path) {
            self.names.insert(path.to_owned(), name.to_owned());
        }
    }

    /// Any Python file of the repository; its name is empty if the project cannot import it.
    pub fn file(&self, path: &str) -> Option<Rc<Module>> {
        if let Some(module) = self.parsed.borrow().get(path) {
            return Some(module.clone());
        }
        let name = self.names.get(path).cloned().unwrap_or_default();
        let module = Rc::new(Module::parse(path, name, self.snapshot.read(path)?));
        self.parsed
            .borrow_mut()
            .insert(path.to_owned(), module.clone());
        Some(module)
    }

    pub fn module(&self, name: &str) -> Option<Rc<Module>> {
        self.file(self.paths.get(name)?)
    }

    pub fn name_of(&self, path: &str) -> Option<&str> {
        self.names.get(path).map(String::as_str)
    }

    /// Whether the project itself provides this module or package.
    pub fn provides(&self, module: &str) -> bool {
        let inside = format!("{module}.");
        self.paths.contains_key(module)
            || self
                .paths
                .range(inside.clone()..)
                .next()
                .is_some_and(|(name, _)| name.starts_with(&inside))
    }

    pub fn top_packages(&self) -> std::collections::BTreeSet<String> {
        self.paths
            .keys()
            .filter_map(|name| name.split('.').next())
            .map(str::to_owned)
            .collect()
    }

    /// The project's files, tests and migrations aside, whose text matches; shallow ones first.
    pub fn grep(&self, pattern: &str) -> Vec<&str> {
        let Ok(pattern) = Regex::new(&format!("(?m-u){pattern}")) else {
            return Vec::new();
        };
        let mut found: Vec<&str> = self
            .product_files()
            .filter(|(_, text)| pattern.is_match(text))
            .map(|(path, _)| path)
            .collect();
        found.sort_by_key(|path| path.matches('/').count());
        found
    }

    fn product_files(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.names
            .keys()
            .filter(|path| !is_auxiliary(path))
            .filter_map(|path| Some((path.as_str(), self.snapshot.read(path)?)))
    }

    /// Where a name that a module uses is defined, following imports through the project.
    pub fn resolve(&self, module: &Module, dotted: &str) -> Option<Symbol> {
        let mut symbol = Symbol::new(module.name.clone(), dotted);
        for _ in 0..MOST_HOPS {
            let (first, rest) = symbol.name.split_once('.').unwrap_or((&symbol.name, ""));
            let inner = format!("{}.{first}", symbol.module);
            let source = self.module(&symbol.module);
            let defines = |source: &Module| {
                source.definition(first).is_some()
                    || source.assignments().iter().any(|(name, _)| name == first)
            };
            if source.as_deref().is_some_and(defines) {
                return Some(symbol);
            }
            let import = source.and_then(|source| {
                source
                    .imports()
                    .into_iter()
                    .rfind(|import| import.bound == first)
            });
            symbol = match import {
                Some(Import {
                    module,
                    name: Some(name),
                    ..
                }) if module != symbol.module => {
                    Symbol::new(module, [&name, rest].join(".").trim_end_matches('.'))
                }
                Some(Import {
                    module, name: None, ..
                }) if !rest.is_empty() => Symbol::new(module, rest),
                _ if self.provides(&inner) && !rest.is_empty() => Symbol::new(inner, rest),
                _ => return None,
            };
            if !self.provides(&symbol.module) {
                return Some(symbol);
            }
        }
        None
    }

    pub fn definition(&self, symbol: &Symbol) -> Option<Scope> {
        self.module(&symbol.module)?.definition(&symbol.name)
    }

    /// The project's classes that a name in a repr or annotation can mean, the likeliest first.
    pub fn classes_named(&self, dotted: &str, near: &Module) -> Vec<Symbol> {
        let mut splits = dotted
            .rmatch_indices('.')
            .map(|(at, _)| Symbol::new(&dotted[..at], &dotted[at + 1..]));
        if let Some(symbol) = splits.find(|symbol| {
            self.module(&symbol.module)
                .is_some_and(|module| self.resolve(&module, &symbol.name).is_some())
        }) {
            return vec![symbol];
        }
        let is_class = |symbol: &Symbol| match self.definition(symbol) {
            Some(scope) => matches!(scope, Scope::Class(_)),
            None => {
                self.provides(&symbol.module) && symbol.last_name().starts_with(char::is_uppercase)
            }
        };
        let mut found: Vec<Symbol> = self
            .resolve(near, dotted)
            .filter(is_class)
            .into_iter()
            .collect();
        let (owner, name) = dotted.rsplit_once('.').unwrap_or(("", dotted));
        let mut paths: Vec<&String> = self.class_index().get(name).into_iter().flatten().collect();
        paths.retain(|path| owner.is_empty() || self.names[*path].ends_with(owner));
        paths.sort_by_key(|path| {
            std::cmp::Reverse(
                path.bytes()
                    .zip(near.path.bytes())
                    .take_while(|(a, b)| a == b)
                    .count(),
            )
        });
        for symbol in paths
            .into_iter()
            .map(|path| Symbol::new(&self.names[path], name))
        {
            if !found.contains(&symbol) {
                found.push(symbol);
            }
        }
        found
    }

    fn class_index(&self) -> &BTreeMap<String, Vec<String>> {
        self.classes.get_or_init(|| {
            let pattern =
                Regex::new(r"(?m-u)^(?:class (\w+)|(\w+) = (?:\w+\.)?(?:namedtuple|NamedTuple)\()")
                    .unwrap();
            let mut index: BTreeMap<String, Vec<String>> = BTreeMap::new();
            for (path, text) in self.product_files() {
                for name in pattern
                    .captures_iter(text)
                    .filter_map(|found| found.get(1).or(found.get(2)))
                {
                    index
                        .entry(String::from_utf8_lossy(name.as_bytes()).into_owned())
                        .or_default()
                        .push(path.to_owned());
                }
            }
            index
        })
    }
}

fn is_auxiliary(path: &str) -> bool {
    let (folders, file) = path.rsplit_once('/').unwrap_or(("", path));
    folders
        .split('/')
        .any(|folder| matches!(folder, "tests" | "migrations" | "alembic" | "docs"))
        || file.starts_with("test_")
        || file.ends_with("_test.py")
        || matches!(
            file,
            "conftest.py" | "setup.py" | "__main__.py" | "tests.py" | "noxfile.py"
        )
}
