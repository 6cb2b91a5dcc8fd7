//! What a JSON column may have held.

use crate::python::budget;
use crate::python::observed::repr::Repr;
use crate::python::plan::{Kind, Node, ValueSpec};
use crate::python::scene::{Scene, Vocabulary};
use crate::python::syntax::literal::{Literal, is_identifier};

/// A value that the run lacked or that the crashing frame held, whole or under a key that the code reads.
pub fn documents(scene: &Scene, vocabulary: &Vocabulary) -> Vec<Node> {
    let build = |seen: &Repr| scene.build(ValueSpec::new("", 0).showing(seen.clone()));
    let (list, dict) = (
        |item: Node| Node::new(Kind::List, vec![item]),
        |key: &str, value: Node| Node::new(Kind::Dict, vec![value.entry(key)]),
    );
    let keys = (vocabulary.constants.iter())
        .filter_map(Literal::as_str)
        .filter(|key| is_identifier(key));
    let is_container = |seen: &&Repr| matches!(seen, Repr::Mapping(_) | Repr::Sequence(..));
    let wanted = vocabulary.wanted.iter().filter(is_container);
    let mut found: Vec<Node> = wanted.take(budget::RECORDED_VALUES).map(build).collect();

    let mut held = scene.trace.site().locals.iter().map(|(_, seen)| seen);
    if let Some(record) = held.find(|it| matches!(it, Repr::Mapping(_)) && it.is_document()) {
        let outer = keys.clone().filter(|key| record.get(key).is_none());
        for key in outer.take(budget::PLACES) {
            found.extend([dict(key, list(build(record))), dict(key, build(record))]);
        }
        found.extend([list(build(record)), build(record)]);
    }
    found.push(list(Node::new(Kind::Dict, Vec::new())));
    let filler = Repr::Literal(Literal::str("example"));
    let plain = vocabulary
        .wanted
        .iter()
        .filter(|it| it.identity().is_none());
    for value in plain.take(budget::RECORDED_VALUES).chain([&filler]) {
        let keys = keys.clone().take(budget::CONSTANTS);
        found.extend(keys.map(|key| dict(key, build(value))));
    }
    found
}
