//! Turns what is known of a value into the nodes that could stand for it, the likeliest first.

mod arguments;
mod described;
mod entry;
mod examples;
mod filler;
mod instance;
mod known;
mod reach;
mod recipe;
mod reference;
mod solving;
mod subclassed;
mod usage;

use std::cell::OnceCell;
use std::rc::Rc;

pub use described::{described, described_texts, edges};
pub use filler::{fillers, fits, shaped_texts};
pub use known::{datetime_node, known_value};

use crate::model::finding::Origin;
use crate::python::budget;
use crate::python::observed::clues::Step;
use crate::python::observed::repr::{FILTERED, Repr, parse};
use crate::python::plan::{Key, Kind, Node, Provenance, ValueSpec};
use crate::python::scene::Scene;
use crate::python::syntax::literal::Literal;
use crate::python::syntax::{Brackets, Symbol};

/// How many objects deep one is built from others.
const DEEPEST: u8 = 4;

/// Options cost questions to the sandbox, so the rest are only made once the first has failed.
#[derive(Clone, Copy, PartialEq)]
enum Effort {
    First,
    All,
}

impl Scene<'_> {
    pub fn build(&self, spec: ValueSpec) -> Node {
        let first = self.generate(&spec, Effort::First).into_iter().next();
        Node {
            spec: Some(Rc::new(spec)),
            ..first.unwrap_or_else(|| Node::from(Literal::None).made_up())
        }
    }

    /// For a repr that is not the event's. The caller says whose it is.
    pub fn build_constant(&self, repr: Repr) -> Node {
        self.build_unlabelled(ValueSpec::new("", 0).showing(repr))
    }

    /// What had to be made up stays so.
    fn build_unlabelled(&self, spec: ValueSpec) -> Node {
        let mut node = self.build(spec);
        node.for_each_mut(&mut |node| {
            if node.origin() != Origin::MadeUp {
                node.provenance = Provenance::default();
            }
        });
        node
    }

    pub fn options<'w>(&self, spec: &'w ValueSpec) -> &'w [Node] {
        spec.options.get_or_init(|| {
            let mut distinct = std::collections::BTreeSet::new();
            self.generate(spec, Effort::All)
                .into_iter()
                .filter(|option| distinct.insert(option.fingerprint()))
                .collect()
        })
    }

    fn generate(&self, spec: &ValueSpec, effort: Effort) -> Vec<Node> {
        let mut found = self.library_values(spec);
        // Nothing else can stand for a row or a session, unless only the name of a scrubbed value suggests one.
        let is_scrubbed = !spec.has_evidence()
            && spec.class.is_none()
            && spec.annotation.is_none()
            && !self.trace.has_no_locals();
        if !is_scrubbed && found.iter().any(|node| matches!(node.kind, Kind::Part(_))) {
            return found;
        }
        let is_done = |found: &[Node]| effort == Effort::First && !found.is_empty();
        for (index, seen) in spec.seen.iter().enumerate() {
            if is_done(&found) {
                return found;
            }
            let label = if index == 0 {
                Node::recorded
            } else {
                Node::inferred
            };
            found.extend(self.shown(spec, seen, effort).into_iter().map(label));
        }
        let is_object = spec
            .seen
            .first()
            .is_some_and(|seen| !matches!(seen, Repr::Missing | Repr::Damaged(_)));
        if !is_done(&found) && !is_object {
            found.extend(self.unseen(spec, effort));
        }
        if !is_done(&found)
            && spec
                .seen
                .first()
                .is_some_and(|seen| seen.identity().is_some())
        {
            found.push(Node::from(Literal::None).made_up());
            // Only a library's object may be stood in for: the repository's are the code under test.
            if spec.class.is_none()
                && spec.seen[0]
                    .class_name()
                    .is_none_or(|name| self.class_named(name, spec.frame).is_none())
            {
                found.push(
                    Node::call(Symbol::new("unittest", "mock.MagicMock"), Vec::new()).made_up(),
                );
            }
        }
        found
    }

    /// Options for a value that the event shows.
    fn shown(&self, spec: &ValueSpec, seen: &Repr, effort: Effort) -> Vec<Node> {
        let mut build_inner =
            |inner: &Repr| self.build(spec.inner(&spec.name, |_| false).showing(inner.clone()));
        match seen {
            Repr::Missing => Vec::new(),
            Repr::Literal(literal) if spec.class.is_none() => vec![literal.clone().into()],
            Repr::Damaged(literal) => self.mended(literal),
            Repr::Literal(_) | Repr::Sequence(..) | Repr::Mapping(_) => {
                self.containers(spec, seen, effort)
            }
            _ => match known_value(seen, &mut build_inner).filter(|_| spec.class.is_none()) {
                Some(known) => vec![known],
                None => self
                    .references(spec, seen)
                    .unwrap_or_else(|| self.objects(spec, Some(seen), effort)),
            },
        }
    }

    /// A text that was cut or partly scrubbed: a whole one from elsewhere, else what is left of it.
    fn mended(&self, damaged: &Literal) -> Vec<Node> {
        let start = Repr::Damaged(damaged.clone());
        let whole = self
            .clues
            .all()
            .iter()
            .filter(|(_, seen)| seen.text().is_some() && start.agrees_with(seen));
        let mut found: Vec<Node> = whole
            .filter_map(|(_, seen)| seen.literal())
            .take(budget::RECORDED_VALUES)
            .map(|text| Node::from(text.clone()).inferred())
            .collect();
        let text = damaged.text().replace(FILTERED, "example");
        let retyped = |text: &str| {
            if damaged.as_str().is_some() {
                Literal::str(text)
            } else {
                Literal::Bytes(text.into())
            }
        };
        let as_it_is = if damaged.text().contains(FILTERED) {
            retyped(&text)
        } else {
            damaged.clone()
        };
        found.push(Node::from(as_it_is).inferred());
        found.extend(
            text.rsplit_once('\n')
                .map(|(lines, _)| Node::from(retyped(&format!("{lines}\n"))).inferred()),
        );
        found
    }

    fn containers(&self, spec: &ValueSpec, seen: &Repr, effort: Effort) -> Vec<Node> {
        let mut plain = match seen {
            Repr::Sequence(brackets, items) => self.sequences(spec, *brackets, items),
            Repr::Mapping(entries) => self.mappings(spec, entries),
            other => other
                .literal()
                .cloned()
                .map(Node::from)
                .into_iter()
                .collect(),
        };
        // The SDK writes a subclass of dict, list or tuple as the plain one.
        let needs_class = spec.class.is_some();
        if needs_class || effort == Effort::All || spec.annotation.is_some() {
            let class = spec
                .class
                .as_ref()
                .and_then(|class| self.class(class))
                .or_else(|| self.annotated_class(spec));
            let classed = class
                .zip(plain.first())
                .map(|(class, data)| self.around_data(spec, &class, data))
                .unwrap_or_default();
            plain = if needs_class {
                classed
            } else {
                [classed, plain].concat()
            };
        }
        if effort == Effort::All && spec.depth < DEEPEST {
            plain.extend(self.recipes(spec));
            plain.extend(self.by_use(spec, seen, plain.first()));
        }
        plain
    }

    fn sequences(&self, spec: &ValueSpec, brackets: Brackets, items: &[Repr]) -> Vec<Node> {
        let name = spec.name.strip_suffix('s').unwrap_or(&spec.name);
        let item = |(position, seen): (usize, &Repr)| {
            let inner = spec.inner(name, |step| *step == Step::Item(position));
            self.build(ValueSpec {
                seen: vec![seen.clone()],
                depth: spec.depth,
                ..inner
            })
        };
        let children: Vec<Node> = items.iter().enumerate().map(item).collect();
        let is_hashable = children.iter().all(Node::is_scalar);
        let starts_with = |word: &str| {
            spec.annotation.as_ref().is_some_and(|text| {
                text.to_lowercase()
                    .trim_start_matches("typing.")
                    .starts_with(word)
            })
        };
        let kinds = match brackets {
            Brackets::List => vec![Kind::List],
            Brackets::Tuple => vec![Kind::Tuple],
            Brackets::Set => vec![Kind::Set],
            Brackets::Unknown if starts_with("tuple") || spec.default.as_deref() == Some("()") => {
                vec![Kind::Tuple, Kind::List]
            }
            Brackets::Unknown if spec.annotation_has("set[") && is_hashable => {
                vec![Kind::Set, Kind::List]
            }
            Brackets::Unknown if is_hashable => vec![Kind::List, Kind::Tuple, Kind::Set],
            Brackets::Unknown => vec![Kind::List, Kind::Tuple],
        };
        kinds
            .into_iter()
            .map(|kind| Node::new(kind, children.clone()))
            .collect()
    }

    fn mappings(&self, spec: &ValueSpec, entries: &[(Repr, Repr)]) -> Vec<Node> {
        let build = |seen: &Repr| self.build(spec.inner("", |_| false).showing(seen.clone()));
        let is_data = entries.iter().all(|(_, seen)| seen.identity().is_none());
        let entry = |(key, seen): &(Repr, Repr)| {
            let name = key.text().unwrap_or_default();
            let inner = spec.inner(&name, |step| *step == Step::Key(name.clone()));
            let seen = [seen.clone()]
                .into_iter()
                .chain(inner.seen.clone())
                .filter(|seen| *seen != Repr::Missing)
                .collect();
            self.build(ValueSpec {
                seen,
                depth: spec.depth,
                is_data,
                ..inner
            })
            .keyed(Key::Entry(Rc::new(build(key))))
        };
        let as_text = Node::new(Kind::Dict, entries.iter().map(entry).collect());
        // The SDK writes every key as text.
        let read = |key: &Repr| {
            key.text()
                .map(|text| parse(&text))
                .filter(|key| matches!(key, Repr::Literal(_) | Repr::Sequence(..)))
        };
        let mut retyped = as_text.clone();
        for ((key, _), child) in entries.iter().zip(&mut retyped.children) {
            read(key)
                .into_iter()
                .for_each(|key| child.key = Key::Entry(Rc::new(build(&key))));
        }
        match entries.iter().any(|(key, _)| read(key).is_some()) {
            true if spec.annotation_has("[int,") => vec![retyped, as_text],
            true => vec![as_text, retyped],
            false => vec![as_text],
        }
    }

    /// Options for a value that the event does not show.
    fn unseen(&self, spec: &ValueSpec, effort: Effort) -> Vec<Node> {
        let mut found = Vec::new();
        let is_done = |found: &[Node]| effort == Effort::First && !found.is_empty();
        if spec.depth < DEEPEST {
            found.extend(self.shaped_by_facts(spec));
            let namesakes = if effort == Effort::All {
                self.clues.named_anywhere(&spec.name)
            } else {
                self.clues.named(&spec.name)
            };
            for seen in namesakes
                .into_iter()
                .filter(|seen| spec.class.is_none() && fits(seen, spec.annotation.as_deref()))
                .filter(|seen| !(spec.is_data && matches!(seen, Repr::Opaque(_))))
                .take(budget::HINTED_VALUES)
            {
                if !is_done(&found) {
                    let namesake = ValueSpec {
                        depth: spec.depth + 1,
                        options: OnceCell::new(),
                        ..spec.clone()
                    }
                    .showing(seen.clone());
                    found.extend(
                        self.generate(&namesake, Effort::First)
                            .into_iter()
                            .take(1)
                            .map(Node::inferred),
                    );
                }
            }
            if !is_done(&found) {
                found.extend(self.objects(spec, None, effort));
            }
        }
        found.extend(fillers(
            &spec.name,
            spec.annotation.as_deref(),
            spec.default.as_deref(),
        ));
        let may_be_text = fits(&Repr::Literal(Literal::str("")), spec.annotation.as_deref())
            || spec.annotation_has("bytes");
        if effort == Effort::All
            && may_be_text
            && (spec.default.is_none() || self.trace.has_no_locals())
        {
            let shaped = shaped_texts(self.trace)
                .into_iter()
                .map(|text| Node::str(text).made_up());
            let recorded = self
                .clues
                .texts()
                .into_iter()
                .take(budget::RECORDED_TEXTS)
                .map(|text| Node::from(text.clone()).inferred());
            let at = found.len().min(1);
            found.splice(at..at, shaped.chain(recorded));
        }
        found
    }

    /// A dict or list whose only traces are the items that were read from it.
    fn shaped_by_facts(&self, spec: &ValueSpec) -> Option<Node> {
        let mut steps: Vec<&Step> = Vec::new();
        for step in spec.facts.iter().filter_map(|(steps, _)| steps.first()) {
            if !steps.contains(&step) && !matches!(step, Step::Attribute(_)) {
                steps.push(step);
            }
        }
        let child = |step: &&Step| match step {
            Step::Key(key) => self
                .build(spec.inner(key, |other| other == *step))
                .entry(key),
            _ => self.build(
                spec.inner(spec.name.strip_suffix('s').unwrap_or(&spec.name), |other| {
                    other == *step
                }),
            ),
        };
        let kind = if matches!(steps.first()?, Step::Key(_)) {
            Kind::Dict
        } else {
            Kind::List
        };
        Some(Node::new(kind, steps.iter().map(child).collect()).inferred())
    }
}
