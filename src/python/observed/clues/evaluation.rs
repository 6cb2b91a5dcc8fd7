//! What an expression held, or a parameter as its function began, from the frames' locals.

use super::conversion::text_before;
use super::flow::{Step, path};
use crate::python::budget;
use crate::python::observed::repr::Repr;
use crate::python::observed::trace::{Frame, Trace};
use crate::python::syntax::literal::Literal;
use crate::python::syntax::{Brackets, Expr};

pub(super) fn step_into<'a>(holder: &'a Repr, step: &Step) -> Option<&'a Repr> {
    let inner = match (holder, step) {
        (Repr::Sequence(_, items), Step::Item(position)) => items.get(*position),
        (_, Step::Attribute(name) | Step::Key(name)) => holder.get(name),
        _ => None,
    };
    inner.filter(|inner| **inner != Repr::Missing)
}

/// An expression's value, where constants and the frame's locals settle it.
pub fn evaluate(frame: &Frame, expression: &Expr) -> Option<Repr> {
    match expression {
        Expr::Literal(literal) => Some(Repr::Literal(literal.clone())),
        Expr::Sequence(brackets, items) => {
            let values: Vec<Repr> = items
                .iter()
                .map(|item| evaluate(frame, item).unwrap_or(Repr::Missing))
                .collect();
            values
                .iter()
                .any(|value| *value != Repr::Missing)
                .then_some(Repr::Sequence(*brackets, values))
        }
        Expr::Dict(entries) if entries.is_empty() => Some(Repr::Mapping(Vec::new())),
        Expr::Call(callee, _) if callee.last_name() != Some("get") => None,
        _ => {
            let (variable, steps) = path(expression)?;
            steps
                .iter()
                .try_fold(frame.local(variable)?, step_into)
                .cloned()
        }
    }
}

/// Each variable that the frame split, put together again from the pieces that it kept.
pub fn rejoined(frame: &Frame) -> Vec<(String, Repr)> {
    let join = |(target, source): (Expr, &Expr)| {
        let Expr::Call(callee, arguments) = source else {
            return None;
        };
        let Expr::Attribute(owner, method) = &**callee else {
            return None;
        };
        let (variable, _) = path(owner).filter(|(_, steps)| steps.is_empty())?;
        let separator = match &**method {
            "partition" | "rpartition" => "",
            "split" | "rsplit" => arguments
                .first()
                .map_or(Some(" "), |(_, separator)| separator.as_str())?,
            "splitlines" => "\n",
            _ => return None,
        };
        let Repr::Sequence(_, pieces) = evaluate(frame, &target)? else {
            return None;
        };
        let pieces: Option<Vec<&str>> = pieces
            .iter()
            .map(|piece| piece.literal()?.as_str())
            .collect();
        Some((
            variable.to_owned(),
            Repr::Literal(Literal::str(pieces?.join(separator))),
        ))
    };
    frame
        .earlier()
        .into_iter()
        .flat_map(|statement| statement.assignments())
        .filter_map(join)
        .collect()
}

/// What a parameter may have held when its function was entered, the likeliest first.
pub fn value_at_entry(trace: &Trace, index: usize, name: &str) -> Vec<Repr> {
    let frame = &trace.frames[index];
    let is_intact = |seen: &Repr| {
        !seen
            .flatten()
            .iter()
            .any(|part| matches!(part, Repr::Damaged(_)))
    };
    let mut found: Vec<Repr> = frame
        .local(name)
        .filter(|seen| !frame.is_rebound(name) && is_intact(seen))
        .cloned()
        .into_iter()
        .collect();
    for caller in (0..index).rev().take(budget::CALLERS) {
        for (argument, ..) in trace
            .passed(caller)
            .iter()
            .filter(|(_, callee, parameter)| *callee == index && parameter.name == name)
        {
            found.extend(evaluate(&trace.frames[caller], argument).filter(is_intact));
        }
    }
    found.extend(inward(trace, index, name));
    found.extend(frame.local(name).cloned());
    // What the SDK flattened, the caller's own brackets may tell.
    if let [
        Repr::Sequence(unknown @ Brackets::Unknown, _),
        Repr::Sequence(known, _),
        ..,
    ] = &mut found[..]
    {
        *unknown = *known;
    }
    found.dedup();
    found
}

/// A parameter's value from its own frame, from another name for it, or from the frames that it was passed to.
pub(super) fn inward(trace: &Trace, index: usize, name: &str) -> Vec<Repr> {
    let frame = &trace.frames[index];
    let earlier = frame.earlier();
    let rebinding = earlier.iter().position(|statement| statement.binds(name));
    let mut found: Vec<Repr> = frame
        .local(name)
        .filter(|_| rebinding.is_none())
        .cloned()
        .into_iter()
        .collect();
    for statement in &earlier[..rebinding.unwrap_or(earlier.len())] {
        for (target, source) in statement.assignments() {
            if path(source).is_some_and(|(variable, steps)| variable == name && steps.is_empty()) {
                found.extend(
                    target
                        .as_name()
                        .and_then(|other| frame.local(other))
                        .cloned(),
                );
            }
        }
    }
    found.extend(
        rejoined(frame)
            .into_iter()
            .filter(|(variable, _)| variable == name)
            .map(|(_, whole)| whole),
    );
    for (argument, callee, parameter) in trace.passed(index) {
        if path(argument).is_some_and(|(variable, steps)| variable == name && steps.is_empty()) {
            found.extend(inward(trace, callee, &parameter.name));
        }
    }
    found.extend(rebinding.and_then(|at| text_before(earlier[at], name, frame.local(name)?)));
    // `text = text.strip()` leaves something that is likely to do as well.
    let keeps_it = |at: usize| {
        earlier[at]
            .heads()
            .first()
            .is_some_and(|source| source.mentions(name))
    };
    found.extend(
        frame
            .local(name)
            .filter(|_| rebinding.is_some_and(keeps_it))
            .cloned(),
    );
    found
}
