//! The event's repository frames, each joined with its source.

use std::rc::Rc;

use super::locate::Located;
use super::repr::Repr;
use crate::crash::{Crash, Exception};
use crate::python::syntax::{
    Codebase, Expr, Function, Module, Parameter, Passing, Scope, Statement, StatementKind, in_scope,
};

/// The SDK sends no more locals than this, and may not say that it cut.
const MOST_LOCALS: usize = 10;

pub struct Trace {
    pub exception: Exception,
    /// From caller to callee; never empty.
    pub frames: Vec<Frame>,
}

pub struct Frame {
    /// Among the exception's frames, libraries' included.
    pub index: usize,
    pub module: Rc<Module>,
    pub line: u32,
    /// The code's name, such as `save` or `<lambda>`.
    pub name: String,
    pub scopes: Vec<Scope>,
    pub statement: Option<Statement>,
    pub locals: Vec<(String, Repr)>,
    /// Locals that hold fewer items than they had.
    pub cut: Vec<String>,
}

impl Trace {
    pub fn new(crash: &Crash, located: &Located, code: &Codebase) -> Option<Self> {
        let exception = crash.exceptions[located.exception].clone();
        let mut frames: Vec<Frame> = Vec::new();
        for place in &located.places {
            let (Some(line), Some(module)) = (place.line, code.file(&place.path)) else {
                continue;
            };
            // Deep recursion repeats its cycle; a few turns tell all that it can.
            if frames
                .iter()
                .filter(|frame| frame.line == line && frame.module.path == place.path)
                .count()
                >= 4
            {
                continue;
            }
            let recorded = &exception.frames[place.index];
            frames.push(Frame {
                index: place.index,
                name: recorded.function.clone(),
                scopes: module.scopes_at(line),
                statement: module.statement_at(line),
                locals: recorded
                    .locals
                    .iter()
                    .map(|(name, value)| (name.clone(), Repr::from_local(value)))
                    .collect(),
                cut: recorded
                    .cuts
                    .iter()
                    .filter_map(|cut| cut.path.first().cloned())
                    .collect(),
                module,
                line,
            });
        }
        (!frames.is_empty()).then_some(Self { exception, frames })
    }

    pub fn site(&self) -> &Frame {
        &self.frames[self.frames.len() - 1]
    }

    /// As in a plain traceback.
    pub fn has_no_locals(&self) -> bool {
        !self.exception.has_locals()
    }

    /// The exception's class, without what encloses it.
    pub fn type_name(&self) -> &str {
        self.exception
            .type_name
            .rsplit('.')
            .next()
            .unwrap_or_default()
    }

    /// The first frame inward from `frame` that is a function of its own, not a comprehension within it.
    pub fn callee(&self, frame: usize) -> Option<usize> {
        (frame + 1..self.frames.len()).find(|&next| self.frames[next].function().is_some())
    }

    /// The expressions that a frame passed to the parameters of the function that it was calling.
    pub fn passed(&self, frame: usize) -> Vec<(&Expr, usize, &Parameter)> {
        let Some(index) = self.callee(frame) else {
            return Vec::new();
        };
        let (caller, callee) = (&self.frames[frame], &self.frames[index]);
        let (Some(function), Some(statement)) = (callee.function(), &caller.statement) else {
            return Vec::new();
        };
        let expressions = statement.expressions();
        let calls: Vec<(&Expr, &[(Passing, Expr)])> = (expressions.iter())
            .filter_map(|expression| match expression {
                Expr::Call(target, arguments) => Some((&**target, &arguments[..])),
                _ => None,
            })
            .collect();
        let is_constructor = matches!(&*function.name, "__init__" | "__new__");
        let named = calls.iter().find(|(target, _)| match target.last_name() {
            Some(name) if is_constructor => {
                name.trim_start_matches('_').starts_with(char::is_uppercase)
                    || matches!(name, "cls" | "__init__")
            }
            name => name == Some(&function.name),
        });
        let through_variable = || {
            let is_direct = callee.index == self.frames[index - 1].index + 1
                && !function.is_decorated("property");
            calls.iter().find(|(target, _)| {
                is_direct
                    && (calls.len() == 1
                        || target
                            .as_name()
                            .is_some_and(|name| caller.local(name).is_some()))
            })
        };
        let mut found = Vec::new();
        let mut parameters = function.parameters.iter();
        let receiver = callee.receiver().and_then(|_| parameters.next());
        let owner = expressions.iter().find_map(|expression| match expression {
            Expr::Attribute(owner, name) if *name == function.name => Some(&**owner),
            _ => None,
        });
        found.extend(
            owner
                .zip(receiver)
                .map(|(owner, receiver)| (owner, index, receiver)),
        );
        let Some((_, arguments)) = named.or_else(through_variable) else {
            return found;
        };
        let mut positions = parameters.take_while(|parameter| !parameter.is_variadic());
        for (pass, argument) in *arguments {
            let parameter = match pass {
                Passing::Position => positions.next(),
                Passing::Keyword(name) => function
                    .parameters
                    .iter()
                    .find(|parameter| parameter.name == *name),
                Passing::Star => positions.by_ref().last().and(None),
                Passing::DoubleStar => None,
            };
            found.extend(parameter.map(|parameter| (argument, index, parameter)));
        }
        found
    }
}

impl Frame {
    /// The function whose own frame this is.
    pub fn function(&self) -> Option<&Rc<Function>> {
        self.scopes
            .last()?
            .function()
            .filter(|function| function.name == self.name)
    }

    /// The statements of its scope, in source order.
    pub fn body(&self) -> Vec<&Statement> {
        in_scope(
            self.scopes
                .last()
                .map_or(&self.module.body[..], Scope::body),
        )
    }

    /// Those that start before the statement that was running.
    pub fn earlier(&self) -> Vec<&Statement> {
        let start = self
            .statement
            .as_ref()
            .map_or(self.line, |statement| *statement.lines.start());
        self.body()
            .into_iter()
            .filter(|statement| *statement.lines.start() < start)
            .collect()
    }

    pub fn local(&self, name: &str) -> Option<&Repr> {
        self.locals
            .iter()
            .find(|(known, seen)| known == name && *seen != Repr::Missing)
            .map(|(_, seen)| seen)
    }

    /// Whether its line raises on purpose, so that a healthy run never gets there.
    pub fn raises(&self) -> bool {
        self.statement
            .as_ref()
            .is_some_and(|statement| matches!(statement.kind, StatementKind::Raise(_)))
    }

    pub fn is_rebound(&self, name: &str) -> bool {
        self.earlier().iter().any(|statement| statement.binds(name))
    }

    /// Whether locals may be absent only because the SDK or Relay had no room for them.
    pub fn is_crowded(&self) -> bool {
        self.locals.len() >= MOST_LOCALS || self.locals.is_empty()
    }

    /// The dotted name of the class that it is a method of.
    pub fn class(&self) -> Option<String> {
        let (_, outer) = self.scopes.split_last()?;
        let is_plain =
            !outer.is_empty() && outer.iter().all(|scope| matches!(scope, Scope::Class(_)));
        is_plain.then(|| outer.iter().map(Scope::name).collect::<Vec<_>>().join("."))
    }

    /// A method's `self` or `cls`.
    pub fn receiver(&self) -> Option<&Parameter> {
        let function = self
            .function()
            .filter(|function| !function.is_decorated("staticmethod"))?;
        let is_method = matches!(self.scopes.iter().rev().nth(1), Some(Scope::Class(_)));
        function
            .parameters
            .first()
            .filter(|first| is_method && !first.is_variadic())
    }

    /// Such as `Cart.total`.
    pub fn qualified_name(&self) -> String {
        self.scopes
            .iter()
            .map(Scope::name)
            .collect::<Vec<_>>()
            .join(".")
    }
}
