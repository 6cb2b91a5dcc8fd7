//! A request's path, segment by segment.

use crate::python::adapters::pass::{Pass, Passes, Propose, Situation};
use crate::python::plan::{Edit, Key, Kind, Node, Plan, Repair};
use crate::python::syntax::literal::Literal;

/// A path's segments: literals, expressions, or formats of both. None if the path is one expression.
pub fn segments(path: &Node) -> Vec<Node> {
    let pieces = if matches!(path.kind, Kind::Format) {
        &path.children[..]
    } else {
        std::slice::from_ref(path)
    };
    let mut found: Vec<Vec<Node>> = Vec::new();
    for piece in pieces {
        let Some(text) = piece.literal().and_then(Literal::as_str) else {
            found
                .last_mut()
                .into_iter()
                .for_each(|last| last.push(piece.clone()));
            continue;
        };
        for (index, part) in text.split('/').enumerate() {
            found.extend((index > 0).then(Vec::new));
            let part = (!part.is_empty()).then(|| Node::str(part).derived_from(piece));
            found
                .last_mut()
                .into_iter()
                .for_each(|last| last.extend(part.clone()));
        }
    }
    let joined = |mut pieces: Vec<Node>| match pieces.len() {
        0 => Node::str(""),
        1 => pieces.remove(0),
        _ => Node::new(Kind::Format, pieces),
    };
    found.into_iter().map(joined).collect()
}

/// The reverse of [`segments`].
pub fn path_of(segments: Vec<Node>) -> Node {
    let inside = |segment: Node| {
        if matches!(segment.kind, Kind::Format) {
            segment.children
        } else {
            vec![segment]
        }
    };
    let mut pieces: Vec<Node> = Vec::new();
    for piece in segments
        .into_iter()
        .flat_map(|segment| [Node::str("/")].into_iter().chain(inside(segment)))
    {
        match (
            pieces.last_mut().map(|last| &mut last.kind),
            piece.literal(),
        ) {
            (Some(Kind::Literal(Literal::Str(text))), Some(more)) => text.push_str(&more.text()),
            _ => pieces.push(piece.keyed(Key::Item).required()),
        }
    }
    if pieces.len() == 1 {
        pieces.remove(0)
    } else {
        Node::new(Kind::Format, pieces).required()
    }
}

pub struct Prefixes;

impl Passes for Prefixes {
    const PASSES: &[Pass<Self>] = &[Pass {
        name: "drop-path-prefix",
        obstacle: "A proxy served the application under a prefix that the sandbox lacks.",
        propose: Propose::Repair(Self::drop_path_prefix),
    }];
}

impl Prefixes {
    fn drop_path_prefix(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, report, .. } = *at;
        let is_unrouted = report.status() == Some(404) && report.depth == 0;
        let path = plan.act().child("path").filter(|_| is_unrouted);
        let all = path.map(segments).filter(|all| all.len() > 1);
        let shorter = all.map(|all| path_of(all[1..].to_vec()).keyword("path"));
        Vec::from_iter(shorter.map(|path| vec![Edit::set(plan, Plan::ACT, path)]))
    }
}
