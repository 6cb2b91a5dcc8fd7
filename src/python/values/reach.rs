//! Questions about the event's frames that several adapters ask.

use std::collections::BTreeSet;
use std::rc::Rc;

use crate::python::budget;
use crate::python::observed::clues::{Step, as_document};
use crate::python::observed::repr::Repr;
use crate::python::plan::ValueSpec;
use crate::python::scene::Scene;
use crate::python::syntax::{Expr, Function, Module};

const STORES: &[&str] = &["redis", "cache", "client", "conn", "store"];

impl Scene<'_> {
    /// A spec for what some frame, the outermost first, holds under this name.
    pub fn spec_named(&self, name: &str) -> ValueSpec {
        for (index, frame) in self.trace.frames.iter().enumerate() {
            if let Some(parameter) = frame.function().and_then(|function| {
                function
                    .parameters
                    .iter()
                    .find(|parameter| parameter.name == name)
            }) {
                return self.spec_for_parameter(index, parameter);
            }
            if frame.local(name).is_some() {
                return self.spec_for_local(index, name);
            }
        }
        ValueSpec {
            seen: self
                .clues
                .named(name)
                .into_iter()
                .take(1)
                .cloned()
                .collect(),
            ..ValueSpec::new(name, 0)
        }
    }

    /// What calls or attributes of these names gave, going by the locals that took it; the innermost first.
    ///
    /// With no names, what any call gave. Where a local took only a part, the whole is rebuilt around it.
    pub fn values_from(&self, names: &[&str]) -> Vec<Repr> {
        self.values_of(|origin| match names {
            [] => matches!(origin, Expr::Call(..)),
            _ => {
                origin.as_name().is_none()
                    && origin.last_name().is_some_and(|name| names.contains(&name))
            }
        })
    }

    /// What any call gave, as the JSON that it may have been read from: plain data first, then models.
    pub fn returned_documents(&self) -> Vec<Repr> {
        let (plain, others): (Vec<_>, Vec<_>) = self
            .values_from(&[])
            .into_iter()
            .partition(Repr::is_document);
        plain
            .into_iter()
            .chain(
                others
                    .iter()
                    .filter_map(as_document)
                    .filter(Repr::is_document),
            )
            .collect()
    }

    /// As [`Self::values_from`], for a method of something that is named like a cache or a connection to one.
    pub fn values_from_store(&self, method: &str) -> Vec<Repr> {
        let is_store = |name: &str| {
            name.len() <= 2 || STORES.iter().any(|word| name.to_lowercase().contains(word))
        };
        let is_read = |callee: &Expr| matches!(callee, Expr::Attribute(owner, name) if name == method && owner.last_name().is_some_and(is_store));
        self.values_of(|origin| matches!(origin, Expr::Call(callee, _) if is_read(callee)))
    }

    fn values_of(&self, is_wanted: impl Fn(&Expr) -> bool) -> Vec<Repr> {
        let mut found = Vec::new();
        for (index, frame) in self.trace.frames.iter().enumerate().rev() {
            let assigned = frame
                .earlier()
                .into_iter()
                .rev()
                .flat_map(|statement| statement.assignments());
            let assigned = assigned.filter_map(|(target, source)| {
                Some((source, frame.local(target.as_name()?)?.clone()))
            });
            let looped =
                frame
                    .earlier()
                    .into_iter()
                    .filter_map(|statement| match &statement.kind {
                        crate::python::syntax::StatementKind::For { target, source, .. } => Some((
                            source,
                            Repr::Sequence(
                                crate::python::syntax::Brackets::List,
                                vec![frame.local(target.as_name()?)?.clone()],
                            ),
                        )),
                        _ => None,
                    });
            let passed =
                self.trace
                    .passed(index)
                    .into_iter()
                    .filter_map(|(argument, callee, parameter)| {
                        Some((
                            argument,
                            self.trace.frames[callee].local(&parameter.name)?.clone(),
                        ))
                    });
            for (source, value) in assigned.chain(looped).chain(passed) {
                let (origin, steps) = peel(source);
                if is_wanted(origin) {
                    found.push(steps.into_iter().fold(value, wrap));
                }
            }
        }
        found.dedup();
        found
    }

    /// Whether a file of the event's frames holds this word.
    pub fn is_named_in_frames(&self, word: &str) -> bool {
        let Ok(pattern) =
            regex::bytes::Regex::new(&format!(r"(?-u:\b){}(?-u:\b)", regex::escape(word)))
        else {
            return false;
        };
        self.trace
            .frames
            .iter()
            .filter_map(|frame| self.code.snapshot.read(&frame.module.path))
            .any(|text| pattern.is_match(text))
    }

    /// Whether the frames' functions, or those that they call, are in a module that mentions one of these names.
    pub fn may_call(&self, names: &[&str]) -> bool {
        let mut reached: Vec<(Rc<Module>, Rc<Function>)> = self
            .trace
            .frames
            .iter()
            .filter_map(|frame| Some((frame.module.clone(), frame.function()?.clone())))
            .collect();
        let mut modules: BTreeSet<String> = reached
            .iter()
            .map(|(module, _)| module.name.clone())
            .collect();
        // What a method calls through `self` is of the classes that its module imports.
        let methods = self
            .trace
            .frames
            .iter()
            .filter(|frame| frame.receiver().is_some());
        modules.extend(methods.flat_map(|frame| {
            frame
                .module
                .imports()
                .iter()
                .map(|import| import.module.clone())
                .collect::<Vec<_>>()
        }));
        for _ in 0..budget::CALL_HOPS {
            let named = reached.iter().flat_map(|(module, function)| {
                function
                    .expressions()
                    .into_iter()
                    .filter_map(|expression| self.code.resolve(module, &expression.dotted()?))
                    .collect::<Vec<_>>()
            });
            let symbols: BTreeSet<_> = named.collect();
            modules.extend(symbols.iter().map(|symbol| symbol.module.clone()));
            reached = symbols
                .iter()
                .filter_map(|symbol| {
                    Some((
                        self.code.module(&symbol.module)?,
                        self.code.definition(symbol)?.function()?.clone(),
                    ))
                })
                .collect();
        }
        let users = self.code.grep(&format!(r"\b(?:{})\b", names.join("|")));
        users
            .into_iter()
            .filter_map(|path| self.code.name_of(path))
            .any(|name| modules.contains(name))
    }
}

/// What an expression starts from, and the keys that it then reads, the last first.
fn peel(expression: &Expr) -> (&Expr, Vec<Step>) {
    let (mut origin, mut steps) = (expression, Vec::new());
    loop {
        let (owner, key) = match origin {
            Expr::Index(owner, key) => (&**owner, &**key),
            Expr::Call(callee, arguments) => match (&**callee, arguments.first()) {
                (Expr::Attribute(owner, name), Some((_, key)))
                    if name == "get"
                        && (owner.last_name() == Some("json")
                            || matches!(**owner, Expr::Index(..))) =>
                {
                    (&**owner, key)
                }
                _ => return (origin, steps),
            },
            _ => return (origin, steps),
        };
        steps.push(
            key.as_str()
                .map_or(Step::Item(0), |key| Step::Key(key.to_owned())),
        );
        origin = owner;
    }
}

fn wrap(value: Repr, step: Step) -> Repr {
    match step {
        Step::Key(key) | Step::Attribute(key) => Repr::Mapping(vec![(
            Repr::Literal(crate::python::syntax::literal::Literal::Str(key)),
            value,
        )]),
        Step::Item(_) => Repr::Sequence(crate::python::syntax::Brackets::List, vec![value]),
    }
}
