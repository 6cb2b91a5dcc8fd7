//! Uses the event as an oracle: where a run's local differs from the recorded one, finds where the value came from.

use regex::bytes::NoExpand;

use super::Search;
use super::attempt::Attempt;
use crate::model::finding::Origin;
use crate::python::observed::clues::name_likeness;
use crate::python::observed::repr::{Repr, parse};
use crate::python::plan::{Edit, Kind, Node, Plan, Repair, ValueSpec};
use crate::python::render::inline;
use crate::python::syntax::literal::Literal;

const MOST_CORRECTIONS: usize = 8;

/// A value that the run had where production had another.
pub struct Difference {
    pub name: String,
    pub recorded: Repr,
    pub actual: Repr,
}

impl Search<'_> {
    pub(super) fn differences(&self, attempt: &Attempt) -> Vec<Difference> {
        let mut found: Vec<Difference> = Vec::new();
        let mut note = |name: &str, recorded: &Repr, actual: &Repr| {
            if !found
                .iter()
                .any(|known| known.recorded == *recorded && known.actual == *actual)
            {
                found.push(Difference {
                    name: name.to_owned(),
                    recorded: recorded.clone(),
                    actual: actual.clone(),
                });
            }
        };
        if let Some(error) = attempt
            .report
            .errors
            .iter()
            .chain(&attempt.report.swallowed)
            .find(|error| self.target.is_at_site(error))
        {
            for (recorded, actual) in self.target.differing_words(error) {
                let read = |word: &str| {
                    Some(parse(word))
                        .filter(|seen| seen.literal().is_some())
                        .unwrap_or(Repr::Literal(Literal::str(word)))
                };
                note("", &read(&recorded), &read(&actual));
            }
        }
        for (name, recorded, actual) in self.compared_locals(attempt.plan.frame, &attempt.report) {
            // These tell of the server that ran, which no value in a test can change.
            if matches!(name, "request" | "scope" | "environ")
                && matches!(attempt.plan.act().kind, Kind::Part(_))
            {
                continue;
            }
            for (inner, other) in actual
                .iter()
                .flat_map(|actual| recorded.differences(actual))
            {
                let member = recorded
                    .flatten()
                    .into_iter()
                    .flat_map(Repr::members)
                    .find(|(_, value)| std::ptr::eq(*value, inner));
                note(member.map_or(name, |(key, _)| key), inner, other);
            }
        }
        found
    }

    /// Redaction may have taken one of the code's own texts, such as a column's title, for a person's name.
    fn unmasked(&self, plan: &Plan, recorded: &Repr, actual: &Repr) -> Option<Repair> {
        let (stand_in, own) = recorded
            .text()
            .zip(actual.text())
            .filter(|(a, b)| a.len() == b.len())?;
        self.scene
            .crash
            .replacements
            .iter()
            .find(|replacement| stand_in.contains(&replacement.text))?;
        self.scene
            .code
            .grep(&format!(r#"["']{}["']"#, regex::escape(&own)))
            .first()?;
        let in_bytes = regex::bytes::Regex::new(&regex::escape(&stand_in)).ok()?;
        let edits = plan.root.walk().into_iter().filter_map(|(path, node)| {
            let restored = match node
                .literal()
                .filter(|literal| literal.text().contains(&stand_in))?
            {
                Literal::Bytes(bytes) => {
                    Literal::Bytes(in_bytes.replace_all(bytes, NoExpand(own.as_bytes())).into())
                }
                other => Literal::str(other.text().replace(&stand_in, &own)),
            };
            Some(Edit::Replace(
                path,
                Node::from(restored).at_most(node.origin),
            ))
        });
        Some(edits.collect::<Repair>()).filter(|edits| !edits.is_empty())
    }

    pub(super) fn corrections(&self, attempt: &Attempt) -> Vec<Repair> {
        let (scene, plan) = (self.scene, &attempt.plan);
        let nodes = plan.root.walk();
        let mut ranked: Vec<(usize, Repair)> = Vec::new();
        for Difference {
            name,
            recorded,
            actual,
        } in self.differences(attempt)
        {
            ranked.extend(
                self.unmasked(plan, &recorded, &actual)
                    .map(|repair| (0, repair)),
            );
            let value = || {
                scene
                    .build(ValueSpec::new(&name, plan.frame).showing(recorded.clone()))
                    .inferred()
            };
            for (path, node) in nodes
                .iter()
                .filter(|(_, node)| node.origin == Origin::MadeUp || node.is_omitted())
            {
                // The code may have decoded it on its way.
                if let (Some(held @ Literal::Bytes(_)), Some(text)) =
                    (node.literal(), recorded.literal())
                    && actual.literal().and_then(Literal::as_str) == Some(&held.text())
                {
                    let encoded = Node::from(Literal::Bytes(text.text().into())).inferred();
                    ranked.push((1, vec![Edit::Replace(path.clone(), encoded)]));
                }
                let likeness = node.label().map_or(0, |label| name_likeness(label, &name));
                let holds_it = match node.is_omitted() {
                    true => {
                        node.spec
                            .as_ref()
                            .and_then(|spec| spec.default.as_deref())
                            .is_some_and(|default| parse(default) == actual)
                            && likeness > 0
                    }
                    false => {
                        (node.is_scalar() || node.children.is_empty())
                            && is_same_value(&parse(&inline(node)), &actual)
                    }
                };
                let is_data = recorded.literal().is_some()
                    || !matches!(recorded, Repr::Opaque(_))
                    || node.is_omitted();
                if is_data && (holds_it || (likeness == 2 && node.is_scalar())) {
                    ranked.push((
                        4 - likeness - usize::from(holds_it),
                        vec![Edit::Replace(path.clone(), value())],
                    ));
                }
            }
            for framework in &scene.frameworks {
                ranked.extend(framework.sources(scene, plan, &name, &recorded, &actual));
            }
        }
        ranked.sort_by_key(|(cost, _)| *cost);
        ranked
            .into_iter()
            .map(|(_, repair)| repair)
            .take(MOST_CORRECTIONS)
            .collect()
    }
}

/// A number may have been converted on its way.
fn is_same_value(held: &Repr, actual: &Repr) -> bool {
    held.agrees_with(actual)
        || held
            .number()
            .is_some_and(|number| Some(number) == actual.number())
}
