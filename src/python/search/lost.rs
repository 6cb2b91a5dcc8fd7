//! Finds the value that the event does not show, and for lack of which the closest attempt stopped.

use std::collections::BTreeSet;

use super::Search;
use super::attempt::Attempt;
use super::remedies::{self, Sdk};
use crate::model::finding::{Refusal, RefusalCode};
use crate::python::observed::Reporter;
use crate::python::observed::repr::{FILTERED, Repr};
use crate::python::observed::trace::Frame;
use crate::python::plan::Kind;
use crate::python::syntax::{Expr, Statement, StatementKind};
use crate::support::text::shorten;

impl Search<'_> {
    pub(super) fn lost_value(&self, attempt: &Attempt) -> Option<Refusal> {
        let (message, next_step) = self
            .lack_of_locals()
            .or_else(|| self.lack_at_stop(attempt))?;
        Some(Refusal::new(RefusalCode::ValuesMissing, message, next_step))
    }

    fn lack_of_locals(&self) -> Option<(String, String)> {
        let (message, next_step) = if self.scene.observed.reporter == Reporter::Log {
            (
                "the traceback holds no local variables, and no made-up value crashes the same way",
                "give the crash's Sentry event, or a log with locals, such as that of `pytest --showlocals`",
            )
        } else {
            (
                "the event holds no local variables",
                Sdk::of(self.scene.observed.reporter).for_no_locals(),
            )
        };
        self.scene
            .trace
            .frames
            .iter()
            .all(|frame| frame.locals.is_empty())
            .then(|| (message.into(), next_step.into()))
    }

    /// Follows what decided the stop back through assignments, and out through the callers' arguments.
    fn lack_at_stop(&self, attempt: &Attempt) -> Option<(String, String)> {
        let trace = &self.scene.trace;
        let (stopped_in, mut names) = self.stop(attempt)?;
        for index in (attempt.plan.frame..=stopped_in).rev() {
            let frame = &trace.frames[index];
            let sources = with_sources(frame, names);
            if let Some(lack) = sources
                .iter()
                .find_map(|name| self.lack_of(attempt, index, name))
            {
                return Some(lack);
            }
            let caller = index.checked_sub(1)?;
            let passed = trace.passed(caller);
            names = match (frame.function(), &passed[..]) {
                // A comprehension or a lambda sees its function's variables.
                (None, _) => [
                    sources,
                    names_in(
                        trace.frames[caller]
                            .statement
                            .iter()
                            .flat_map(Statement::heads),
                    ),
                ]
                .concat(),
                (_, []) => names_in(
                    trace.frames[caller]
                        .statement
                        .iter()
                        .flat_map(Statement::heads),
                ),
                _ => names_in(
                    passed
                        .iter()
                        .filter(|(.., to)| sources.contains(&to.name))
                        .map(|(from, ..)| *from),
                ),
            };
        }
        None
    }

    /// The event's frame in which the run failed or turned off, and the names that decided it there.
    fn stop(&self, attempt: &Attempt) -> Option<(usize, Vec<String>)> {
        let (frames, report) = (&self.scene.trace.frames, &attempt.report);
        let site = frames.len() - 1;
        if !report.acted {
            return None;
        }
        if report.site_runs > 0 {
            let frame = &frames[site];
            // What leads to a `raise` is in the conditions before it.
            let conditions = if frame.raises() {
                conditions_of(frame)
            } else {
                Vec::new()
            };
            return Some((
                site,
                names_in(
                    frame
                        .statement
                        .iter()
                        .flat_map(Statement::heads)
                        .chain(conditions),
                ),
            ));
        }
        if let Some(error) = report.error() {
            return error.frames.iter().rev().find_map(|line| {
                let index = frames
                    .iter()
                    .rposition(|it| it.module.path == line.file && it.name == line.function)?;
                Some((
                    index,
                    names_in(frames[index].module.statement_at(line.line)?.heads()),
                ))
            });
        }
        let entered = report.next_frame.min(site);
        (report.advance > 0).then(|| (entered, names_in(conditions_of(&frames[entered]))))
    }

    fn lack_of(&self, attempt: &Attempt, index: usize, name: &String) -> Option<(String, String)> {
        if is_provided(attempt, index, name) {
            return None;
        }
        let (frame, sdk) = (
            &self.scene.trace.frames[index],
            Sdk::of(self.scene.observed.reporter),
        );
        let recorded = &self.scene.trace.exception.frames[frame.index];
        let is_parameter = frame
            .function()
            .is_some_and(|it| it.parameters.iter().any(|known| known.name == *name));
        let (finding, next_step) = match frame
            .locals
            .iter()
            .find(|(known, _)| known == name)
            .map(|(_, seen)| seen)
        {
            None if frame.is_crowded() && (is_parameter || frame.is_rebound(name)) => (
                "is not among the ten locals that Sentry keeps",
                remedies::FOR_CROWDED_FRAME.to_owned(),
            ),
            Some(Repr::Missing)
                if recorded.locals[name]
                    .as_str()
                    .is_some_and(|text| text.contains(FILTERED)) =>
            {
                (
                    "was scrubbed",
                    sdk.for_scrubbed(name, recorded.removed_by_sdk.contains(name)),
                )
            }
            Some(Repr::Missing) if recorded.locals[name].is_null() && !frame.cut.contains(name) => {
                (
                    "was removed from the event",
                    sdk.for_scrubbed(name, recorded.removed_by_sdk.contains(name)),
                )
            }
            Some(Repr::Damaged(text)) if text.text().contains(FILTERED) => {
                ("was partly scrubbed", sdk.for_partly_scrubbed())
            }
            Some(Repr::Sequence(..) | Repr::Mapping(_)) if frame.cut.contains(name) => {
                ("was cut short", sdk.for_cut_container().to_owned())
            }
            Some(seen) if frame.cut.contains(name) || matches!(seen, Repr::Damaged(_)) => {
                ("was cut short", sdk.for_cut_text())
            }
            Some(seen)
                if matches!(seen, Repr::Missing)
                    || matches!(seen, Repr::Opaque(it) if it.contains(" at 0x")) =>
            {
                (
                    "has no useful repr, and its state could not be inferred",
                    sdk.for_opaque().to_owned(),
                )
            }
            _ => return None,
        };
        Some((
            format!(
                "`{}` in `{}` {finding}",
                shorten(name, 40),
                shorten(&frame.name, 40)
            ),
            next_step,
        ))
    }
}

/// Whether a fixture, a framework or the application itself gave the run an object there, as with a database session.
fn is_provided(attempt: &Attempt, frame: usize, name: &String) -> bool {
    let nodes = attempt.plan.root.walk();
    let mut own = nodes.iter().map(|(_, node)| node).filter(|node| {
        node.label() == Some(name) || node.spec.as_ref().is_some_and(|spec| spec.name == *name)
    });
    match own.next() {
        Some(node) => matches!(node.kind, Kind::Fixture(_) | Kind::Part(_)),
        None => {
            let actual = attempt
                .report
                .locals
                .get(frame)
                .and_then(|locals| locals.get(name));
            matches!(
                actual.map(Repr::from_local),
                Some(Repr::Opaque(_) | Repr::Call { .. })
            )
        }
    }
}

fn conditions_of(frame: &Frame) -> Vec<&Expr> {
    let steers = |statement: &&Statement| {
        matches!(
            statement.kind,
            StatementKind::If { .. } | StatementKind::For { .. } | StatementKind::Block { .. }
        )
    };
    frame
        .earlier()
        .into_iter()
        .rev()
        .filter(steers)
        .flat_map(Statement::heads)
        .collect()
}

fn names_in<'a>(expressions: impl IntoIterator<Item = &'a Expr>) -> Vec<String> {
    let mut seen = BTreeSet::new();
    let names = expressions
        .into_iter()
        .flat_map(Expr::flatten)
        .filter_map(Expr::as_name);
    names
        .filter(|name| seen.insert(*name))
        .map(String::from)
        .collect()
}

/// The names, then those that their values were made from.
fn with_sources(frame: &Frame, mut names: Vec<String>) -> Vec<String> {
    for statement in frame.earlier().into_iter().rev() {
        if names.iter().any(|name| statement.binds(name)) {
            let sources = names_in(statement.heads())
                .into_iter()
                .filter(|name| !names.contains(name));
            names.extend(sources.collect::<Vec<_>>());
        }
    }
    names
}
