//! Everything that the search knows about one crash in one project.

mod adapter;
mod vocabulary;

pub use adapter::{Adapters, Edge, Orm, Runtime, Web};
pub use vocabulary::Vocabulary;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use crate::python::observed::Observed;
use crate::python::observed::clues::Clues;
use crate::python::observed::trace::Trace;

use crate::python::budget;
use crate::python::plan::writer::Style;
use crate::python::probe::{ClassInfo, Inspector, Line, Report};
use crate::python::syntax::literal::Literal;
use crate::python::syntax::{Codebase, Expr, Module, Passing, Scope, Symbol};

pub struct Scene<'a> {
    pub observed: &'a Observed,
    /// These two are parts of `observed`, which nearly every step reads.
    pub trace: &'a Trace,
    pub clues: &'a Clues,
    pub code: &'a Codebase,
    pub probe: Inspector<'a>,
    /// The installed distributions, by normalized name.
    pub packages: &'a BTreeMap<String, String>,
    pub test_folder: &'a str,
    /// The project's own tests.
    pub test_files: Vec<String>,

    pub style: Style,
    pub adapters: Adapters,
    pub classes: RefCell<BTreeMap<Symbol, Option<Rc<ClassInfo>>>>,
}

impl Scene<'_> {
    pub fn class(&self, symbol: &Symbol) -> Option<Rc<ClassInfo>> {
        if !self.code.provides(&symbol.module) {
            return None;
        }
        self.classes
            .borrow_mut()
            .entry(symbol.clone())
            .or_insert_with(|| self.probe.describe(symbol).map(Rc::new))
            .clone()
    }

    /// The repository's class that a name means, seen from one of the event's frames.
    pub fn class_named(&self, name: &str, frame: usize) -> Option<Rc<ClassInfo>> {
        self.code
            .classes_named(name, &self.trace.frames[frame].module)
            .iter()
            .take(budget::CLASSES)
            .find_map(|symbol| self.class(symbol))
    }

    /// Whether a test can import this package, be it installed or the repository's own.
    pub fn can_import(&self, package: &str) -> bool {
        self.packages.contains_key(&package.replace('_', "-")) || self.code.provides(package)
    }

    /// Whether the application needs this package. The sandbox also has optional ones, which a team's tests may lack.
    pub fn depends_on(&self, package: &str) -> bool {
        let deployed = &self.observed.packages;
        self.packages.contains_key(package)
            && (deployed.is_empty() || deployed.iter().any(|name| name == package))
    }

    /// What the code was looking at when it went another way than production did.
    pub fn vocabulary_of(&self, report: &Report) -> Vocabulary {
        let stopped = match report.obstacle() {
            Some(error) if !error.trail.is_empty() => &error.trail[..],
            Some(_) => &report.trail[..],
            None => &[],
        };
        let next = self.trace.frames.get(report.next_frame).map(|frame| Line {
            file: frame.module.path.clone(),
            line: frame.line,
            ..Line::default()
        });
        let (near, far) = stopped.split_at(if self.has_moved_on(report) {
            0
        } else {
            stopped.len().min(budget::NEAR_LINES)
        });
        let mut found = self.vocabulary(
            near.iter()
                .chain(report.approach.iter().take(budget::APPROACH_LINES))
                .chain(&next)
                .chain(far.iter().take(budget::FAR_LINES)),
        );
        // A constructor or a validator names the field that it turned down.
        let complaint = report
            .error()
            .filter(|error| error.frames.len() <= 1)
            .map_or("", |error| error.message());
        let words = complaint
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .filter(|word| word.len() > 1)
            .take(budget::NEAR_NAMES);
        let at = if report.error().is_some_and(|error| error.frames.is_empty()) {
            0
        } else {
            found.names.len().min(4)
        };
        found.names.splice(at..at, words.map(str::to_owned));
        found
    }

    /// Whether the run left the event's way and failed only later, so that its error is beside the point.
    fn has_moved_on(&self, report: &Report) -> bool {
        let index = report
            .next_frame
            .saturating_sub(usize::from(report.advance == 0));
        let (Some(error), Some(frame)) = (report.error(), self.trace.frames.get(index)) else {
            return false;
        };
        let is_in_frame =
            |line: &Line| line.file == frame.module.path && line.function == frame.name;
        report.site_runs == 0
            && report.depth > 0
            && !error.frames.is_empty()
            && !error.frames.iter().any(is_in_frame)
    }

    pub fn vocabulary<'l>(&self, lines: impl Iterator<Item = &'l Line>) -> Vocabulary {
        let mut found = Vocabulary::default();
        for line in lines {
            let Some(module) = self.code.file(&line.file) else {
                continue;
            };
            let Some(statement) = module.statement_at(line.line) else {
                continue;
            };
            for expression in statement.expressions() {
                match expression {
                    Expr::Name(name) => {
                        found.add_name(name);
                        let behind = self.constants_behind(&module, name);
                        behind
                            .iter()
                            .for_each(|constant| found.add_constant(constant));
                        found.listed.extend(behind);
                    }
                    Expr::Attribute(owner, name) => {
                        found.add_name(name);
                        if matches!(owner.as_name(), Some("self" | "cls")) {
                            class_constants(&module, name)
                                .iter()
                                .for_each(|constant| found.add_constant(constant));
                        }
                    }
                    Expr::Literal(constant) => {
                        constant
                            .as_str()
                            .into_iter()
                            .for_each(|name| found.add_name(name));
                        found.add_constant(constant);
                    }
                    Expr::Call(_, arguments) => {
                        for (pass, _) in arguments {
                            if let Passing::Keyword(name) = pass {
                                found.add_name(name);
                            }
                        }
                    }
                    _ => {}
                }
            }
        }
        found
    }

    /// The value of a module's constant, or its first few items or keys.
    fn constants_behind(&self, module: &Module, name: &str) -> Vec<Literal> {
        let symbol = name
            .contains(char::is_uppercase)
            .then(|| self.code.resolve(module, name))
            .flatten();
        let Some((home, symbol)) =
            symbol.and_then(|symbol| Some((self.code.module(&symbol.module)?, symbol)))
        else {
            return Vec::new();
        };
        let parts: Vec<&Expr> = match home
            .assignments()
            .into_iter()
            .find(|(known, _)| *known == symbol.name)
        {
            Some((_, Expr::Sequence(_, items))) => items.iter().collect(),
            Some((_, Expr::Dict(entries))) => entries.iter().map(|(key, _)| key).collect(),
            other => other.map(|(_, value)| value).into_iter().collect(),
        };
        let literals = parts.into_iter().filter_map(|part| match part {
            Expr::Literal(literal) => Some(literal.clone()),
            _ => None,
        });
        literals.take(budget::CONSTANTS).collect()
    }
}

/// What the module's classes set an attribute of this name to.
fn class_constants(module: &Module, name: &str) -> Vec<Literal> {
    let mut found = Vec::new();
    for scope in module.definitions() {
        let Scope::Class(class) = scope else { continue };
        for (target, value) in class
            .body
            .iter()
            .flat_map(|statement| statement.assignments())
        {
            if let (true, Expr::Literal(constant)) = (target.as_name() == Some(name), value) {
                found.extend((*constant != Literal::None).then(|| constant.clone()));
            }
        }
    }
    found
}
