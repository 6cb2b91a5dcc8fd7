//! Builds a value the way production did: by the expression that its caller wrote.

use super::DEEPEST;
use crate::python::budget;
use crate::python::observed::clues::{Step, evaluate, value_at_entry};
use crate::python::observed::repr::{Repr, is_scalar_type};
use crate::python::observed::trace::Frame;
use crate::python::plan::{Key, Kind, Node, ValueSpec};
use crate::python::scene::Scene;
use crate::python::syntax::{Brackets, Expr, Parameter, Passing, Scope, Symbol};

impl Scene<'_> {
    /// For a parameter as it was when its function was entered.
    pub fn spec_for_parameter(&self, frame: usize, parameter: &Parameter) -> ValueSpec {
        let mut spec = self
            .spec_for_local(frame, &parameter.name)
            .annotated(parameter.annotation.as_deref());
        spec.seen = value_at_entry(self.trace, frame, &parameter.name);
        spec.recipes = self.passed_as(frame, &parameter.name);
        let here = &self.trace.frames[frame];
        if let Some(Repr::Mapping(entries)) = spec.seen.first_mut() {
            entries.extend(popped(here, &parameter.name));
        }
        // An optional parameter that was overwritten most often held its default.
        if parameter.default.is_some()
            && here.is_rebound(&parameter.name)
            && spec.seen.first() == here.local(&parameter.name)
        {
            spec.seen.insert(0, Repr::Missing);
            spec.facts.clear();
        }
        spec
    }

    pub fn spec_for_local(&self, frame: usize, name: &str) -> ValueSpec {
        let here = &self.trace.frames[frame];
        let mut spec = ValueSpec::new(name, frame);
        spec.seen.extend(here.local(name).cloned());
        spec.facts = self.clues.about(name);
        let assignments = here
            .earlier()
            .into_iter()
            .rev()
            .flat_map(|statement| statement.assignments());
        spec.recipes = match assignments
            .into_iter()
            .find(|(target, _)| target.as_name() == Some(name))
        {
            Some((_, value)) => vec![(frame, value.clone())],
            None => self.passed_as(frame, name),
        };
        spec
    }

    fn passed_as(&self, frame: usize, name: &str) -> Vec<(usize, Expr)> {
        let passed = (0..frame).rev().take(budget::CALLERS).flat_map(|caller| {
            self.trace
                .passed(caller)
                .into_iter()
                .map(move |passed| (caller, passed))
        });
        let mut its =
            passed.filter(|(_, (_, callee, parameter))| *callee == frame && parameter.name == name);
        match its.next() {
            Some((caller, (Expr::Name(name), ..)))
                if self.trace.frames[caller].local(name).is_some() =>
            {
                self.spec_for_local(caller, name).recipes
            }
            other => other
                .map(|(caller, (expression, ..))| (caller, expression.clone()))
                .into_iter()
                .collect(),
        }
    }

    pub(super) fn recipes(&self, spec: &ValueSpec) -> Vec<Node> {
        let made = spec
            .recipes
            .iter()
            .filter_map(|(frame, expression)| self.translate(*frame, expression, spec.depth + 1));
        made.map(Node::inferred).collect()
    }

    /// The expression as a node, if it only calls and names the repository's own things.
    fn translate(&self, frame: usize, expression: &Expr, depth: u8) -> Option<Node> {
        if depth > DEEPEST {
            return None;
        }
        let here = &self.trace.frames[frame];
        let global = |expression: &Expr| {
            let dotted = expression.dotted()?;
            let is_local = here.function().is_some_and(|function| {
                function
                    .parameters
                    .iter()
                    .any(|known| dotted.split('.').next() == Some(&known.name))
            });
            self.code.resolve(&here.module, &dotted).filter(|symbol| {
                !is_local && (self.code.provides(&symbol.module) || is_scalar_type(symbol))
            })
        };
        match expression {
            Expr::Name(_) | Expr::Attribute(..) => global(expression).map(Node::name),
            Expr::Call(callee, arguments) => {
                let symbol = global(callee)?;
                let parameters = self.parameters_of(&symbol)?;
                let argument = |(position, (pass, value)): (usize, &(Passing, Expr))| {
                    let parameter = match pass {
                        Passing::Position => parameters.get(position),
                        Passing::Keyword(name) => {
                            parameters.iter().find(|parameter| parameter.name == *name)
                        }
                        Passing::Star | Passing::DoubleStar => return None,
                    };
                    let name = if let Passing::Keyword(name) = pass {
                        name
                    } else {
                        parameter.map_or("", |parameter| &parameter.name)
                    };
                    let spec = self
                        .spec_for_expression(frame, value, name, depth)
                        .annotated(parameter.and_then(|p| p.annotation.as_deref()));
                    let key = if *pass == Passing::Position {
                        Key::Positional(name.to_owned())
                    } else {
                        Key::Keyword(name.to_owned())
                    };
                    Some(self.build(spec).required().keyed(key))
                };
                Some(Node::new(
                    Kind::Call(symbol),
                    arguments
                        .iter()
                        .enumerate()
                        .map(argument)
                        .collect::<Option<_>>()?,
                ))
            }
            Expr::Comprehension { element, .. } => Some(Node::new(
                Kind::List,
                vec![self.translate(frame, element, depth)?],
            )),
            Expr::Sequence(brackets, items) => {
                let children = items
                    .iter()
                    .map(|item| self.build(self.spec_for_expression(frame, item, "", depth)))
                    .collect();
                Some(Node::new(
                    if *brackets == Brackets::Tuple {
                        Kind::Tuple
                    } else {
                        Kind::List
                    },
                    children,
                ))
            }
            _ => None,
        }
    }

    /// Of a class, or of a function that gives its result without being awaited.
    fn parameters_of(&self, symbol: &Symbol) -> Option<Vec<Parameter>> {
        match self.code.definition(symbol) {
            Some(Scope::Function(function)) if function.is_async => None,
            Some(Scope::Function(function)) => Some(
                function.parameters[usize::from(function.is_decorated("classmethod"))..].to_vec(),
            ),
            Some(Scope::Class(_)) => Some(self.class(symbol)?.parameters.clone()),
            None => is_scalar_type(symbol).then(Vec::new),
        }
    }

    fn spec_for_expression(
        &self,
        frame: usize,
        expression: &Expr,
        parameter: &str,
        depth: u8,
    ) -> ValueSpec {
        let here = &self.trace.frames[frame];
        let mut spec = match expression {
            Expr::Name(name) => self.spec_for_local(frame, name),
            Expr::Attribute(owner, name) => {
                let subject = evaluate(here, owner)
                    .and_then(|seen| seen.identity().map(str::to_owned))
                    .or_else(|| owner.dotted());
                let owner = ValueSpec {
                    facts: self.clues.about(&subject.unwrap_or_default()),
                    ..ValueSpec::new("", frame)
                };
                owner.inner(name, |step| *step == Step::Attribute(name.clone()))
            }
            _ => ValueSpec::new(parameter, frame),
        };
        if let Some(value) = evaluate(here, expression) {
            spec.seen = vec![value];
        }
        spec.recipes.push((frame, expression.clone()));
        ValueSpec { depth, ..spec }
    }
}

/// The entries that the frame took out of a dict before the crash, from the locals that got them.
fn popped(frame: &Frame, dict: &str) -> Vec<(Repr, Repr)> {
    let entry = |(target, source): (Expr, &Expr)| {
        let Expr::Call(callee, arguments) = source else {
            return None;
        };
        let (key, value) = (
            evaluate(frame, &arguments.first()?.1)?,
            frame.local(target.as_name()?)?,
        );
        let default = arguments.get(1).and_then(|(_, it)| evaluate(frame, it));
        let is_gone = frame.local(dict)?.get(&key.text()?).is_none();
        let is_taken = callee.dotted()? == format!("{dict}.pop") && default.as_ref() != Some(value);
        (is_taken && is_gone).then(|| (key, value.clone()))
    };
    frame
        .earlier()
        .into_iter()
        .flat_map(|it| it.assignments())
        .filter_map(entry)
        .collect()
}
