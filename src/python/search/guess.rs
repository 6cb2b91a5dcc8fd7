//! Where nothing says what stopped a run: other values for what the code was looking at, the likeliest first.

use std::collections::BTreeSet;

use super::Search;
use super::attempt::Attempt;
use crate::model::finding::Origin;
use crate::python::observed::repr::{Repr, parse};
use crate::python::plan::{Edit, Kind, Node, Path, Plan, Repair};
use crate::python::scene::Vocabulary;
use crate::python::syntax::literal::Literal;
use crate::python::values::{described, described_texts};

const MOST_NODES: usize = 14;
const MOST_OPTIONS: usize = 9;
/// The cost of a node that no nearby line names.
const UNNAMED: usize = 14;
/// A list of this length may have been cut.
const BREADTH: usize = 10;

impl Search<'_> {
    pub(super) fn guesses(&self, attempt: &Attempt) -> Vec<Repair> {
        let Attempt { plan, report, .. } = attempt;
        let mut vocabulary = self.scene.vocabulary_of(report);
        vocabulary.wanted = self
            .differences(attempt)
            .into_iter()
            .map(|difference| difference.recorded)
            .collect();
        let mut nodes: Vec<(usize, Path, &Node)> = Vec::new();
        let is_left_alone = |path: &Path| match &plan.root.at(&path[..path.len() - 1]).kind {
            Kind::Part(part) => part.has_own_guesses(),
            kind => matches!(kind, Kind::Format),
        };
        for (path, node) in plan
            .root
            .walk()
            .into_iter()
            .filter(|(path, _)| !is_left_alone(path))
        {
            let rank = node.label().and_then(|label| vocabulary.rank(label));
            let is_settled = node.origin == Origin::Recorded && !node.is_omitted();
            let has_others = node
                .spec
                .as_ref()
                .is_some_and(|spec| !is_settled || !node.is_scalar() || spec.seen.len() > 1);
            if (has_others || node.origin == Origin::MadeUp)
                && (rank.is_some() || !node.is_omitted())
            {
                let trust = if is_settled {
                    4
                } else {
                    usize::from(node.origin != Origin::MadeUp) * 2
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
        for (cost, path, node) in nodes.into_iter().take(MOST_NODES) {
            let options = self.alternatives(node, &vocabulary).into_iter().enumerate();
            ranked.extend(options.map(|(place, option)| {
                (cost + 2 * place, vec![Edit::Replace(path.clone(), option)])
            }));
        }
        ranked.extend(self.lost_items(plan, &vocabulary));
        ranked.extend(
            self.scene
                .frameworks
                .iter()
                .flat_map(|framework| framework.guesses(self.scene, plan, report, &vocabulary)),
        );
        ranked.sort_by_key(|(cost, _)| *cost);
        ranked.into_iter().map(|(_, repair)| repair).collect()
    }

    fn alternatives(&self, node: &Node, vocabulary: &Vocabulary) -> Vec<Node> {
        let mut found: Vec<Node> = node
            .spec
            .iter()
            .flat_map(|spec| self.scene.options(spec))
            .take(MOST_OPTIONS)
            .cloned()
            .collect();
        let is_free =
            node.is_omitted() || (node.origin == Origin::MadeUp && node.literal().is_some());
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
            let fits = |constant: &&Literal| {
                like.is_none_or(|like| like.type_name() == constant.type_name())
            };
            let constants = vocabulary
                .wanted
                .iter()
                .filter_map(Repr::literal)
                .filter(fits)
                .take(2)
                .chain(vocabulary.constants.iter().filter(fits).take(3));
            let at = found.len().min(2);
            found.splice(
                at..at,
                constants.map(|constant| Node::from(constant.clone()).made_up()),
            );
            if !node.is_omitted() && self.target.message.contains("None") {
                found.insert(0, Node::from(Literal::None).made_up());
            }
        }
        let is_made_up = node.origin == Origin::MadeUp && !matches!(node.kind, Kind::Part(_));
        if self.scene.trace.has_no_locals() && (is_made_up || node.is_omitted()) {
            let at = found.len().min(usize::from(node.is_omitted()) * 2);
            found.splice(at..at, described(self.scene.trace, node));
        }
        if is_made_up && node.literal().and_then(Literal::as_str).is_some() {
            found.splice(..0, described_texts(self.scene.trace));
        }
        let own = node.fingerprint();
        found.retain(|option| option.fingerprint() != own);
        found
    }

    /// The guilty item of a long list may lie past those that the SDK kept. The message tells its type.
    fn lost_items(&self, plan: &Plan, vocabulary: &Vocabulary) -> Vec<(usize, Repair)> {
        let suspects = self.suspects_in_message();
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
                    if place == 0 && self.target.type_name == "KeyError" {
                        item.children.remove(index);
                        add(rank / 2, item);
                    }
                }
            }
        }
        found
    }

    fn suspects_in_message(&self) -> Vec<Node> {
        let message = &self.target.message;
        let typed = [
            ("NoneType", Literal::None),
            ("'str'", Literal::str("example")),
            ("'int'", Literal::int(1)),
            ("'float'", Literal::Float(1.5)),
        ];
        let mut found: Vec<Literal> = typed
            .into_iter()
            .filter(|(name, _)| message.contains(name))
            .map(|(_, value)| value)
            .collect();
        let innermost = self
            .scene
            .trace
            .site()
            .locals
            .iter()
            .filter_map(|(_, seen)| seen.literal());
        let quoted = self
            .scene
            .clues
            .own()
            .iter()
            .filter(|(name, _)| name.is_empty())
            .filter_map(|(_, seen)| seen.literal());
        found.extend(
            quoted
                .take(1)
                .chain(innermost.take(2))
                .cloned()
                .chain([Literal::int(0), Literal::str("")]),
        );
        found
            .into_iter()
            .map(|value| Node::from(value).made_up())
            .collect()
    }
}
