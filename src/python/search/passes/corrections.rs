//! Uses the event as an oracle: where a run's local differs from the recorded one, finds where the value came from.

use regex::bytes::NoExpand;

use crate::python::adapters::pass::{Difference, Pass, Passes, Propose, Ranked, Situation};
use crate::python::observed::clues::name_likeness;
use crate::python::observed::repr::{Repr, parse};
use crate::python::plan::{Edit, Key, Node, Path, Plan, Repair, ValueSpec};
use crate::python::render::as_repr;
use crate::python::scene::Scene;
use crate::python::syntax::literal::Literal;

/// For any code, whatever its libraries.
pub struct Corrections;

impl Passes for Corrections {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "restore-source-text",
            obstacle: "Redaction took one of the code's own texts for personal data.",
            propose: Propose::Correct(Self::restore_source_text),
        },
        Pass {
            name: "correct-value",
            obstacle: "A made-up value reaches a local that production recorded otherwise.",
            propose: Propose::Correct(Self::correct_value),
        },
        Pass {
            name: "correct-key",
            obstacle: "A made-up key misses the entry that production's lookup found.",
            propose: Propose::Correct(Self::correct_key),
        },
    ];
}

impl Corrections {
    fn restore_source_text(&self, at: &Situation, difference: &Difference) -> Vec<Ranked> {
        let Situation { scene, plan, .. } = *at;
        let Difference {
            recorded, actual, ..
        } = difference;
        Vec::from_iter(unmasked(scene, plan, recorded, actual).map(|repair| (0, repair)))
    }

    fn correct_key(&self, at: &Situation, difference: &Difference) -> Vec<Ranked> {
        let nodes = at.plan.root.walk();
        let key = nodes.iter().find_map(|(_, node)| match &node.key {
            Key::Entry(key) if !node.is_guess() && as_repr(node) == difference.recorded => {
                Some(key)
            }
            _ => None,
        });
        let statements = at.scene.trace.frames.iter().flat_map(|frame| {
            let earlier = frame.earlier().into_iter();
            earlier.chain(&frame.statement)
        });
        let sought: Vec<&str> = (statements.flat_map(|it| it.expressions()))
            .filter_map(|it| it.as_lookup()?.1.last_name())
            .collect();
        let edit = |(path, node): &(Path, &Node)| {
            let is_sought = node.is_guess() && sought.contains(&node.label()?);
            let is_alike = node.literal()?.type_name() == key?.literal()?.type_name();
            let key = Node::clone(key?).inferred();
            (is_sought && is_alike).then(|| Edit::Replace(path.clone(), key))
        };
        let edits: Repair = nodes.iter().filter_map(edit).collect();
        Vec::from_iter((!edits.is_empty()).then_some((2, edits)))
    }

    fn correct_value(&self, at: &Situation, difference: &Difference) -> Vec<Ranked> {
        let Situation { scene, plan, .. } = *at;
        let Difference {
            name,
            recorded,
            actual,
        } = difference;
        let mut ranked = Vec::new();
        let value = || {
            scene
                .build(ValueSpec::new(name, plan.frame).showing(recorded.clone()))
                .inferred()
        };
        for (path, node) in plan
            .root
            .walk()
            .iter()
            .filter(|(_, node)| node.is_guess() || node.is_omitted())
        {
            // The code may have decoded it on its way.
            if let (Some(held @ Literal::Bytes(_)), Some(text)) =
                (node.literal(), recorded.literal())
                && actual.literal().and_then(Literal::as_str) == Some(&held.text())
            {
                let encoded = Node::from(Literal::Bytes(text.text().into())).inferred();
                ranked.push((1, vec![Edit::Replace(path.clone(), encoded)]));
            }
            let likeness = node.label().map_or(0, |label| name_likeness(label, name));
            let holds_it = match node.is_omitted() {
                true => {
                    node.spec
                        .as_ref()
                        .and_then(|spec| spec.default.as_deref())
                        .is_some_and(|default| parse(default) == *actual)
                        && likeness > 0
                }
                false => {
                    (node.is_scalar() || node.children.is_empty())
                        && is_same_value(&as_repr(node), actual)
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
        ranked
    }
}

/// A number may have been converted on its way.
fn is_same_value(held: &Repr, actual: &Repr) -> bool {
    held.agrees_with(actual)
        || held
            .number()
            .is_some_and(|number| Some(number) == actual.number())
}

/// Redaction may have taken one of the code's own texts, such as a column's title, for a person's name.
fn unmasked(scene: &Scene, plan: &Plan, recorded: &Repr, actual: &Repr) -> Option<Repair> {
    let (stand_in, own) = recorded
        .text()
        .zip(actual.text())
        .filter(|(a, b)| a.len() == b.len())?;
    scene
        .observed
        .replacements
        .iter()
        .find(|replacement| stand_in.contains(&replacement.text))?;
    scene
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
        Some(Edit::Replace(path, Node::from(restored).derived_from(node)))
    });
    Some(edits.collect::<Repair>()).filter(|edits| !edits.is_empty())
}
