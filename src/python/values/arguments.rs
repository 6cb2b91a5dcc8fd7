//! Fills a call's parameters.

use super::DEEPEST;
use crate::python::budget;
use crate::python::observed::clues::{Step, is_same_name};
use crate::python::observed::repr::{Repr, parse};
use crate::python::plan::{Key, Kind, Node, ValueSpec};
use crate::python::probe::ClassInfo;
use crate::python::scene::Scene;
use crate::python::syntax::{Expr, Function, Parameter, ParameterKind, Scope, Symbol, in_scope};
use std::rc::Rc;

impl Scene<'_> {
    pub(super) fn constructed(&self, spec: &ValueSpec, class: &ClassInfo) -> Node {
        let arguments = self.arguments(&class.parameters, |parameter| {
            self.for_parameter(spec, class, parameter)
        });
        Node::new(Kind::Call(class.symbol.clone()), arguments)
    }

    pub(super) fn for_parameter(
        &self,
        spec: &ValueSpec,
        class: &ClassInfo,
        parameter: &Parameter,
    ) -> ValueSpec {
        let mut attributes = vec![parameter.name.clone()];
        for function in self.methods(class, "__init__") {
            for (target, value) in in_scope(&function.body)
                .into_iter()
                .flat_map(|statement| statement.assignments())
            {
                let source = if let Expr::Or(options) = value {
                    &options[0]
                } else {
                    value
                };
                let is_kept = source.as_name() == Some(&parameter.name)
                    || matches!(source, Expr::Call(_, arguments) if arguments.first().is_some_and(|(_, first)| first.mentions(&parameter.name)));
                attributes.extend(
                    target
                        .dotted()
                        .and_then(|name| Some(name.strip_prefix("self.")?.to_owned()))
                        .filter(|_| is_kept),
                );
            }
        }
        let is_its_step = |step: &Step| matches!(step, Step::Attribute(name) if attributes.iter().any(|known| is_same_name(known, name)));
        let mut inner = spec
            .inner(&parameter.name, is_its_step)
            .annotated(parameter.annotation.as_deref());
        if parameter.is_required()
            && !inner.has_evidence()
            && inner.annotation.is_none()
            && inner.depth < DEEPEST
        {
            inner.class = self.passed_by_owner(class, parameter);
        }
        inner
    }

    /// Where another class builds this one and passes itself, the parameter is of that class.
    pub(super) fn passed_by_owner(
        &self,
        class: &ClassInfo,
        parameter: &Parameter,
    ) -> Option<Symbol> {
        let name = class.symbol.last_name();
        let position = class
            .parameters
            .iter()
            .position(|other| other.name == parameter.name)?;
        let modules = self
            .code
            .grep(&format!(r"\b{name}\b"))
            .into_iter()
            .take(budget::MODULES_WITH_NAME)
            .filter_map(|path| self.code.file(path));
        modules.flat_map(|module| module.definitions().into_iter().map(move |scope| (module.clone(), scope))).find_map(|(module, scope)| {
            let Scope::Class(owner) = &scope else { return None };
            let methods = owner.body.iter().filter_map(|statement| module.scopes_at(*statement.lines.end()).get(1)?.function().cloned());
            let passes_itself = |function: Rc<Function>| {
                let expressions = function.expressions();
                let mentions_class = expressions.iter().any(|expression| expression.as_name() == Some(name));
                mentions_class && expressions.iter().any(|expression| {
                    matches!(expression, Expr::Call(callee, arguments)
                        if callee.as_name().is_some() && arguments.get(position).is_some_and(|(_, passed)| passed.as_name() == Some("self")))
                })
            };
            (owner.name != name && methods.into_iter().any(passes_itself)).then(|| Symbol::new(&module.name, &owner.name))
        })
    }

    /// One node for each parameter. An optional one is left out unless the event shows another value than its default.
    pub fn arguments(
        &self,
        parameters: &[Parameter],
        spec_for: impl Fn(&Parameter) -> ValueSpec,
    ) -> Vec<Node> {
        let spread = |parameter: &Parameter| {
            let spec = spec_for(parameter).annotated(None);
            let whole = spec
                .seen
                .iter()
                .any(|seen| matches!(seen, Repr::Sequence(..) | Repr::Mapping(_)))
                .then(|| self.build(spec));
            whole.map(|whole| whole.children).unwrap_or_default()
        };
        let rest: Vec<Node> = parameters
            .iter()
            .filter(|parameter| parameter.kind == ParameterKind::Rest)
            .flat_map(spread)
            .collect();
        let mut found = Vec::new();
        for parameter in parameters {
            let name = parameter.name.clone();
            let by_position = match parameter.kind {
                ParameterKind::Rest => {
                    found.extend(rest.iter().cloned().map(Node::required));
                    continue;
                }
                ParameterKind::Keywords => {
                    let named = spread(parameter)
                        .into_iter()
                        .filter_map(|entry| Some(entry.clone().keyword(entry.label()?)));
                    found.extend(named.filter(|entry| {
                        !parameters
                            .iter()
                            .any(|known| entry.label() == Some(&known.name))
                    }));
                    continue;
                }
                ParameterKind::Positional => true,
                ParameterKind::Plain => parameter.is_required() || !rest.is_empty(),
                ParameterKind::Keyword => false,
            };
            let spec = ValueSpec {
                default: parameter.default.clone(),
                ..spec_for(parameter)
            };
            let node = if by_position || parameter.is_required() {
                self.build(spec).required()
            } else {
                self.optional(spec)
            };
            found.push(node.keyed(if by_position {
                Key::Positional(name)
            } else {
                Key::Keyword(name)
            }));
        }
        found
    }

    pub(super) fn optional(&self, spec: ValueSpec) -> Node {
        let default = parse(spec.default.as_deref().unwrap_or_default());
        let is_given = match spec.seen.first() {
            None | Some(Repr::Missing) => !spec.facts.is_empty(),
            // A named default that shows as an opaque object is a sentinel.
            Some(Repr::Opaque(_) | Repr::Name(_)) if default.literal().is_none() => {
                matches!(default, Repr::Call { .. })
            }
            Some(Repr::Sequence(_, items)) if items.is_empty() => {
                !matches!(default, Repr::Sequence(..) | Repr::Call { .. })
            }
            Some(seen) => *seen != default,
        };
        match is_given.then(|| self.build(spec.clone())) {
            Some(node) if !node.is_guess() => node,
            _ => Node {
                spec: Some(Rc::new(spec)),
                ..Node::new(Kind::Omitted, Vec::new())
            },
        }
    }
}
