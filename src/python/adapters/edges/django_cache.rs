//! Puts into Django's in-memory cache what production found in its own.

use crate::python::adapters::pass::{Pass, Passes, Propose, Situation};
use crate::python::budget;
use crate::python::observed::repr::Repr;
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Kind, Node, Part, Repair, ValueSpec};
use crate::python::probe::Entry;
use crate::python::syntax::literal::Literal;

pub struct Cache;

/// Its children are the entries.
#[derive(Debug)]
struct Cached;

impl Passes for Cache {
    const PASSES: &[Pass<Self>] = &[Pass {
        name: "fill-cache",
        obstacle: "The code misses in Django's cache what production found there.",
        propose: Propose::Repair(Self::fill_cache),
    }];
}

impl Cache {
    fn fill_cache(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        let keys: Vec<&String> = report
            .journal
            .iter()
            .rev()
            .filter_map(|entry| {
                if let Entry::CacheMiss { key } = entry {
                    Some(key)
                } else {
                    None
                }
            })
            .take(budget::CACHE_KEYS)
            .collect();
        let entry = |key: &str, seen: &Repr| {
            scene
                .build(ValueSpec::new(key, 0).showing(seen.clone()))
                .entry(key)
        };
        let keyed: Vec<Node> = keys
            .iter()
            .filter_map(|key| Some(entry(key, scene.clues.named(key).first()?)))
            .collect();
        let read = ["get", "get_or_set"]
            .into_iter()
            .flat_map(|method| scene.values_from_store(method))
            .filter(|seen| *seen != Repr::Literal(Literal::None))
            .take(budget::RECORDED_VALUES);
        let mut options: Vec<Vec<Node>> = vec![keyed];
        options.extend(read.flat_map(|seen| {
            keys.iter()
                .take(budget::PLACES)
                .map(|key| vec![entry(key, &seen)])
                .collect::<Vec<_>>()
        }));
        let edits = |entries: Vec<Node>| match plan.parts::<Cached>().first() {
            Some((path, ..)) => entries
                .into_iter()
                .map(|entry| Edit::set(plan, path, entry))
                .collect(),
            None => vec![Edit::arrange(Node::of(Cached, entries))],
        };
        options
            .into_iter()
            .filter(|entries| !entries.is_empty())
            .map(edits)
            .collect()
    }
}

impl Part for Cached {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let cache = writer.named("django.core.cache", "cache");
        let entries = writer.short(
            &Node::new(Kind::Dict, node.children.clone()).keyword("cached"),
            50,
        );
        writer.line(Doc::call(format!("{cache}.set_many"), vec![entries]));
        writer.on_exit(&format!("{cache}.clear"));
        None
    }

    fn label(&self) -> String {
        "these entries in the cache".into()
    }

    fn subject(&self) -> String {
        "cache".into()
    }
}
