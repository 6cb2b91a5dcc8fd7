//! Follows values through assignments, calls, branches and the exception's message.

use std::sync::LazyLock;

use regex::Regex;

use super::evaluation::{evaluate, inward, step_into};
use crate::python::observed::repr::Repr;
use crate::python::observed::trace::{Frame, Trace};
use crate::python::syntax::literal::Literal;
use crate::python::syntax::{Expr, Passing, Statement, StatementKind};

/// Calls that leave a value much as it was.
pub(super) const TRANSPARENT: &[&str] = &[
    "str", "int", "float", "Decimal", "list", "tuple", "dict", "sorted", "cast", "deepcopy",
];
pub(super) const TRANSPARENT_METHODS: &[&str] =
    &["strip", "upper", "lower", "copy", "decode", "encode", "all"];

static NONE_ATTRIBUTE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^'NoneType' object has no attribute '(\w+)'").unwrap());

/// `subject`, followed by `steps`, had this value.
#[derive(Debug, Clone)]
pub struct Fact {
    /// An object's repr; or, where the variable's own value is unknown, its name.
    pub subject: String,
    pub steps: Vec<Step>,
    pub value: Repr,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Step {
    Attribute(String),
    Key(String),
    /// The item at this position.
    Item(usize),
}

pub fn facts(trace: &Trace) -> Vec<Fact> {
    let mut found = Vec::new();
    for (index, frame) in trace.frames.iter().enumerate().rev() {
        let mut learner = Learner {
            frame,
            found: &mut found,
        };
        if index + 1 == trace.frames.len() {
            learner.read_message(&trace.exception.message);
        }
        for (argument, callee, parameter) in trace.passed(index) {
            if let Some(value) = inward(trace, callee, &parameter.name).first() {
                learner.learn(argument, value, &[]);
            }
        }
        learner.read_assignments();
        learner.read_loops(
            trace
                .frames
                .get(index + 1)
                .filter(|inner| inner.name.starts_with('<'))
                .unwrap_or(frame),
        );
        learner.read_branches();
    }
    found
}

struct Learner<'a> {
    frame: &'a Frame,
    found: &'a mut Vec<Fact>,
}

impl Learner<'_> {
    /// Takes note that `expression`, followed by `then`, had this value.
    fn learn(&mut self, expression: &Expr, value: &Repr, then: &[Step]) {
        match (expression, value) {
            (_, Repr::Missing) => {}
            (Expr::Dict(entries), _) => {
                for (key, inner) in entries {
                    key.as_str()
                        .and_then(|key| value.get(key))
                        .into_iter()
                        .for_each(|value| self.learn(inner, value, &[]));
                }
            }
            (Expr::Sequence(_, parts), Repr::Sequence(_, values)) => {
                parts
                    .iter()
                    .zip(values)
                    .for_each(|(part, value)| self.learn(part, value, &[]));
            }
            (
                Expr::Comprehension {
                    element,
                    target,
                    source,
                    ..
                },
                Repr::Sequence(_, values),
            ) => {
                for (position, value) in values.iter().enumerate() {
                    let parts: Vec<(&Expr, &Repr)> = match (&**element, value) {
                        (Expr::Sequence(_, parts), Repr::Sequence(_, values)) => {
                            parts.iter().zip(values).collect()
                        }
                        whole => vec![whole],
                    };
                    for (part, value) in parts {
                        if let Some((_, steps)) =
                            path(part).filter(|(name, _)| target.as_name() == Some(name))
                        {
                            self.learn(
                                source,
                                value,
                                &[vec![Step::Item(position)], steps].concat(),
                            );
                        }
                    }
                }
            }
            (Expr::Call(callee, arguments), _)
                if matches!(callee.as_name(), Some("min" | "max")) =>
            {
                let mut others = arguments
                    .iter()
                    .map(|(_, argument)| (argument, evaluate(self.frame, argument)));
                if let (Some((a, known_a)), Some((b, known_b)), None) =
                    (others.next(), others.next(), others.next())
                {
                    match (known_a, known_b) {
                        (Some(known), None) if known != *value => self.learn(b, value, then),
                        (None, Some(known)) if known != *value => self.learn(a, value, then),
                        _ => {}
                    }
                }
            }
            (
                Expr::Call(callee, arguments),
                Repr::Call {
                    arguments: shown, ..
                },
            ) if path(expression).is_none() => {
                // What a function returns as a date or a Decimal tells nothing of its arguments.
                let is_scalar = value.scalar_type().is_some();
                if is_scalar && callee.last_name() != Some(value.type_name()) {
                    return;
                }
                for (position, (pass, argument)) in arguments.iter().enumerate() {
                    let value = match pass {
                        Passing::Keyword(name) => value.get(name),
                        _ => shown.get(position).map(|(_, value)| value),
                    };
                    value
                        .into_iter()
                        .for_each(|value| self.learn(argument, value, &[]));
                }
            }
            _ => self.learn_path(expression, value, then),
        }
    }

    fn learn_path(&mut self, expression: &Expr, value: &Repr, then: &[Step]) {
        let Some((variable, mut steps)) = path(expression) else {
            return;
        };
        steps.extend_from_slice(then);
        let mut holder = self.frame.local(variable);
        // Facts belong to the innermost object that the event shows.
        while let Some(inner) = holder
            .zip(steps.first())
            .and_then(|(holder, step)| step_into(holder, step))
        {
            holder = Some(inner);
            steps.remove(0);
        }
        let subject = holder.and_then(Repr::identity).unwrap_or(variable);
        let mut add = |steps, value: &Repr| {
            self.found.push(Fact {
                subject: subject.to_owned(),
                steps,
                value: value.clone(),
            });
        };
        match &steps[..] {
            [] => {}
            [Step::Attribute(name)] if name == "__dict__" => {
                value
                    .members()
                    .into_iter()
                    .for_each(|(name, value)| add(vec![Step::Attribute(name.to_owned())], value));
            }
            _ => add(steps, value),
        }
    }

    fn read_assignments(&mut self) {
        let frame = self.frame;
        let mut settled: Vec<String> = Vec::new();
        for statement in frame.earlier().into_iter().rev() {
            for (target, source) in statement.assignments() {
                let is_latest = target
                    .as_name()
                    .is_none_or(|name| !settled.iter().any(|known| known == name));
                let is_plain = matches!(target, Expr::Name(_) | Expr::Sequence(..));
                match (evaluate(frame, &target), evaluate(frame, source)) {
                    (Some(value), _) if is_latest && is_plain => self.learn(source, &value, &[]),
                    (None, Some(value)) if !is_plain => self.learn(&target, &value, &[]),
                    _ => {}
                }
            }
            if let StatementKind::For { target, source, .. } = &statement.kind {
                self.learn_item(source, evaluate(frame, target));
            }
            settled.extend(
                frame
                    .locals
                    .iter()
                    .map(|(name, _)| name)
                    .filter(|name| statement.binds(name))
                    .cloned(),
            );
        }
    }

    /// The comprehensions of the running statement. Their variables are the locals of `inner`.
    fn read_loops(&mut self, inner: &Frame) {
        for expression in self
            .frame
            .statement
            .iter()
            .flat_map(|statement| statement.expressions())
        {
            if let Expr::Comprehension { target, source, .. } = expression {
                self.learn_item(source, evaluate(inner, target));
            }
        }
    }

    /// Takes note that a loop over `source` gave this item.
    fn learn_item(&mut self, source: &Expr, item: Option<Repr>) {
        let Some(item) = item else { return };
        match (source, &item) {
            (Expr::Call(callee, arguments), Repr::Sequence(_, pair)) if pair.len() == 2 => {
                match (&**callee, arguments.first()) {
                    (Expr::Attribute(owner, name), _)
                        if name == "items" && pair[0] != Repr::Missing =>
                    {
                        self.learn_path(
                            owner,
                            &Repr::Mapping(vec![(pair[0].clone(), pair[1].clone())]),
                            &[],
                        );
                    }
                    (Expr::Name(name), Some((_, inner))) if name == "enumerate" => self.learn_item(
                        inner,
                        Some(pair[1].clone()).filter(|item| *item != Repr::Missing),
                    ),
                    _ => self.learn_path(source, &item, &[Step::Item(0)]),
                }
            }
            _ => self.learn_path(source, &item, &[Step::Item(0)]),
        }
    }

    /// The frame's line proves which way each enclosing branch, and each early exit, went.
    fn read_branches(&mut self) {
        let line = self.frame.line;
        for statement in self.frame.earlier() {
            let StatementKind::If {
                test,
                body,
                otherwise,
            } = &statement.kind
            else {
                continue;
            };
            let holds_line = |block: &[_]| {
                block
                    .iter()
                    .any(|inner: &Statement| inner.lines.contains(&line))
            };
            let exits = body.last().is_some_and(|last| {
                matches!(
                    last.kind,
                    StatementKind::Return(_) | StatementKind::Raise(_)
                )
            });
            if holds_line(body) {
                self.read_test(test, true);
            } else if holds_line(otherwise) || exits {
                self.read_test(test, false);
            }
        }
    }

    fn read_test(&mut self, test: &Expr, held: bool) {
        match (test, held) {
            (Expr::Not(inner), _) => self.read_test(inner, !held),
            (Expr::And(all), true) | (Expr::Or(all), false) => {
                all.iter().for_each(|inner| self.read_test(inner, held))
            }
            (Expr::Compare(left, "==" | "is", right), true)
            | (Expr::Compare(left, "!=" | "is not", right), false) => {
                evaluate(self.frame, right)
                    .into_iter()
                    .for_each(|value| self.learn(left, &value, &[]));
            }
            (Expr::Compare(left, "in", right), true)
            | (Expr::Compare(left, "not in", right), false) => {
                if let Some(Repr::Sequence(_, options)) = evaluate(self.frame, right) {
                    options
                        .first()
                        .into_iter()
                        .for_each(|value| self.learn(left, value, &[]));
                }
            }
            _ => {}
        }
    }

    fn read_message(&mut self, message: &str) {
        let Some(statement) = &self.frame.statement else {
            return;
        };
        let attribute = NONE_ATTRIBUTE
            .captures(message)
            .map(|found| found[1].to_owned());
        let suspects: Vec<&Expr> = (statement.expressions().into_iter())
            .filter_map(|expression| match expression {
                Expr::Attribute(owner, name) if Some(name) == attribute.as_ref() => Some(&**owner),
                Expr::Index(owner, _)
                    if message.starts_with("'NoneType' object is not subscriptable") =>
                {
                    Some(owner)
                }
                Expr::Compare(_, "in" | "not in", right)
                    if message.starts_with("argument of type 'NoneType'") =>
                {
                    Some(right)
                }
                Expr::Binary(_, operator, right)
                    if message.ends_with("and 'NoneType'") && message.contains(operator) =>
                {
                    Some(right)
                }
                Expr::Binary(left, operator, _)
                    if message.contains(&format!("{operator}: 'NoneType'")) =>
                {
                    Some(left)
                }
                _ => None,
            })
            .filter(|suspect| path(suspect).is_some() && evaluate(self.frame, suspect).is_none())
            .collect();
        // With several suspects the search tries each.
        if suspects.iter().all(|suspect| *suspect == suspects[0]) {
            suspects
                .first()
                .into_iter()
                .for_each(|suspect| self.learn(suspect, &Repr::Literal(Literal::None), &[]));
        }
    }
}

/// The variable and the steps from it that an expression reads, if it does little else.
pub(super) fn path(expression: &Expr) -> Option<(&str, Vec<Step>)> {
    let extend =
        |owner, step| path(owner).map(|(variable, steps)| (variable, [steps, vec![step]].concat()));
    match expression {
        Expr::Name(name) => Some((name, Vec::new())),
        Expr::Attribute(owner, name) => extend(owner, Step::Attribute(name.clone())),
        Expr::Index(owner, key) => match &**key {
            Expr::Literal(Literal::Str(key)) => extend(owner, Step::Key(key.clone())),
            Expr::Literal(position) => {
                extend(owner, Step::Item(position.as_int()?.try_into().ok()?))
            }
            _ => None,
        },
        Expr::Call(callee, arguments) => match (&**callee, &arguments[..]) {
            (Expr::Attribute(owner, name), [(_, key), ..]) if name == "get" || name == "pop" => {
                extend(owner, Step::Key(key.as_str()?.into()))
            }
            (Expr::Attribute(owner, name), _) if TRANSPARENT_METHODS.contains(&&**name) => {
                path(owner)
            }
            (Expr::Name(name), [(_, owner), (_, attribute), ..]) if name == "getattr" => {
                extend(owner, Step::Attribute(attribute.as_str()?.into()))
            }
            (_, [.., (Passing::Position, inner)]) if TRANSPARENT.contains(&callee.last_name()?) => {
                path(inner)
            }
            _ => None,
        },
        Expr::Or(options) => path(options.first()?),
        Expr::Walrus(_, inner) => path(inner),
        _ => None,
    }
}
