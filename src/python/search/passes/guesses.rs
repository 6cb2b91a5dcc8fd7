//! Where nothing says what stopped a run: other values for what the code was looking at, the likeliest first.

use std::collections::BTreeSet;

use crate::model::finding::Origin;
use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::budget;
use crate::python::observed::repr::{BREADTH, Repr, parse};
use crate::python::plan::{Certainty, Edit, Kind, Node, Path, Repair};
use crate::python::probe::matching::Target;
use crate::python::render::as_repr;
use crate::python::scene::Scene;
use crate::python::syntax::literal::Literal;
use crate::python::values::{described, described_texts, edges};

/// The cost of a node that no nearby line names.
const UNNAMED: usize = 14;

/// For any code, whatever its libraries.
pub struct Guesses;

impl Passes for Guesses {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "guess-value",
            obstacle: "The code turned off after it read a value that is in doubt.",
            propose: Propose::Guess(Self::guess_value),
        },
        Pass {
            name: "lost-item",
            obstacle: "The guilty item of a long list may lie past those that the SDK kept.",
            propose: Propose::Guess(Self::lost_item),
        },
    ];
}

impl Guesses {
    fn guess_value(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            plan, vocabulary, ..
        } = *at;
        let mut nodes: Vec<(usize, Path, &Node)> = Vec::new();
        for (path, node) in plan
            .root
            .walk()
            .into_iter()
            .filter(|(path, _)| !plan.is_left_alone(path))
        {
            let rank = node.label().and_then(|label| vocabulary.rank(label));
            let is_settled = node.certainty == Certainty::Known && !node.is_omitted();
            let has_others = node
                .spec
                .as_ref()
                .is_some_and(|spec| !is_settled || !node.is_scalar() || spec.seen.len() > 1);
            if (has_others || node.is_guess()) && (rank.is_some() || !node.is_omitted()) {
                let trust = if is_settled {
                    4
                } else {
                    usize::from(!node.is_guess()) * 2
                };
                nodes.push((
                    rank.map_or(UNNAMED, |rank| (rank / 2).min(UNNAMED - 1))
                        + trust
                        + path.len() / 2,
                    path,
                    node,
                ));
            }
        }
        nodes.sort_by_key(|(cost, ..)| *cost);
        let mut ranked: Vec<(usize, Repair)> = Vec::new();
        for (cost, path, node) in nodes.into_iter().take(budget::GUESSED_NODES) {
            let options = alternatives(at, node).into_iter().enumerate();
            ranked.extend(options.map(|(place, option)| {
                // Emptied, a test's example may crash at the same line for another reason than production's.
                let is_emptied = node.origin() == Origin::Repository
                    && option.children.len() < node.children.len().min(1);
                let cost = cost + 2 * place + UNNAMED * usize::from(is_emptied);
                (cost, vec![Edit::Replace(path.clone(), option)])
            }));
        }
        ranked
    }

    fn lost_item(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            target,
            plan,
            vocabulary,
            ..
        } = *at;
        let suspects = suspects_in_message(scene, target);
        let mut found = Vec::new();
        for (path, list) in plan.root.walk() {
            let is_long =
                matches!(list.kind, Kind::List | Kind::Tuple) && list.children.len() >= BREADTH;
            let Some(model) = list.children.first().filter(|_| is_long) else {
                continue;
            };
            let mut add =
                |cost, item: Node| found.push((cost, vec![Edit::Insert(path.clone(), item)]));
            for (place, suspect) in suspects.iter().enumerate() {
                if model.is_scalar() {
                    add(2 * place, suspect.clone());
                }
                for (index, field) in model
                    .children
                    .iter()
                    .enumerate()
                    .filter(|_| !model.is_scalar())
                {
                    let Some(rank) = field.label().and_then(|label| vocabulary.rank(label)) else {
                        continue;
                    };
                    // A field that many items share is the less likely to be odd in one.
                    let values: BTreeSet<_> = list
                        .children
                        .iter()
                        .filter_map(|item| Some(item.children.get(index)?.fingerprint()))
                        .collect();
                    let rank =
                        rank + 12 * (list.children.len() - values.len()) / list.children.len();
                    let mut item = model.clone().made_up();
                    item.children[index] = suspect.clone().keyed(field.key.clone());
                    add(rank / 2 + 2 * place, item.clone());
                    if place == 0 && target.type_name == "KeyError" {
                        item.children.remove(index);
                        add(rank / 2, item);
                    }
                }
            }
        }
        found
    }
}

fn alternatives(at: &Situation, node: &Node) -> Vec<Node> {
    let Situation {
        scene,
        target,
        vocabulary,
        ..
    } = *at;
    let mut found: Vec<Node> = node
        .spec
        .iter()
        .flat_map(|spec| scene.options(spec))
        .take(budget::OPTIONS)
        .cloned()
        .collect();
    let is_free = node.is_omitted() || (node.is_guess() && node.literal().is_some());
    if is_free {
        let default = node
            .spec
            .as_ref()
            .and_then(|spec| spec.default.as_deref())
            .map(parse);
        let like = node
            .literal()
            .or(default.as_ref().and_then(Repr::literal))
            .filter(|literal| **literal != Literal::None);
        let fits =
            |constant: &&Literal| like.is_none_or(|like| like.type_name() == constant.type_name());
        let constants = vocabulary
            .wanted
            .iter()
            .filter_map(Repr::literal)
            .filter(fits)
            .take(budget::RECORDED_VALUES)
            .map(|value| Node::from(value.clone()).deduced());
        let nearby = vocabulary
            .constants
            .iter()
            .filter(fits)
            .take(budget::CONSTANTS)
            .map(|value| Node::from(value.clone()).of_repository());
        let at = found.len().min(2);
        found.splice(at..at, constants.chain(nearby).map(Node::made_up));
        if !node.is_omitted() && target.message.contains("None") {
            found.insert(0, Node::from(Literal::None).made_up());
        }
    }
    let is_made_up = node.is_guess() && !matches!(node.kind, Kind::Part(_));
    if scene.trace.has_no_locals() && (is_made_up || node.is_omitted()) {
        let at = found.len().min(usize::from(node.is_omitted()) * 2);
        found.splice(at..at, described(scene.trace, node));
    }
    if is_made_up && node.literal().and_then(Literal::as_str).is_some() {
        found.splice(..0, described_texts(scene.trace));
    }
    if is_made_up {
        found.splice(..0, scene.other_members(node));
    }
    // A test's number is an ordinary one, and production's was not.
    if node.origin() == Origin::Repository && node.is_scalar() && is_number(node) {
        found.splice(..0, edges(node).into_iter().map(Node::made_up));
    }
    let own = node.fingerprint();
    found.retain(|option| option.fingerprint() != own);
    found
}

fn is_number(node: &Node) -> bool {
    let shown = as_repr(node);
    shown.number().is_some() || shown.text().is_some_and(|it| it.parse::<f64>().is_ok())
}

fn suspects_in_message(scene: &Scene, target: &Target) -> Vec<Node> {
    let message = &target.message;
    let typed = [
        ("NoneType", Literal::None),
        ("'str'", Literal::str("example")),
        ("'int'", Literal::int(1)),
        ("'float'", Literal::Float(1.5)),
    ];
    let mut found: Vec<Node> = typed
        .into_iter()
        .filter(|(name, _)| message.contains(name))
        .map(|(_, value)| value.into())
        .collect();
    let innermost = scene
        .trace
        .site()
        .locals
        .iter()
        .filter_map(|(_, seen)| seen.literal());
    let quoted = scene.clues.quoted().filter_map(Repr::literal);
    found.extend(
        quoted
            .take(1)
            .chain(innermost.take(budget::RECORDED_VALUES))
            .map(|value| Node::from(value.clone()).deduced())
            .chain([Node::int(0), Node::str("")]),
    );
    found.into_iter().map(Node::made_up).collect()
}
