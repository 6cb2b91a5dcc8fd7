//! The event's path, with its ids, slugs and names mapped onto those that a test has made.

use super::parts::Borrowed;
use crate::python::adapters::web::path::path_of;
use crate::python::budget;
use crate::python::plan::{Kind, Node};
use crate::python::probe::{Scalar, Sent};
use crate::python::scene::Scene;

/// A shorter text may stand inside a segment by chance.
const SHORTEST_PIECE: usize = 8;
pub const SAME: usize = 100;

pub struct Route {
    pub method: String,
    /// What the code calls it, such as a view's or a URL's name.
    pub names: Vec<String>,
    segments: Vec<Segment>,
}

struct Segment {
    text: String,
    is_parameter: bool,
}

fn split(path: &str) -> Vec<&str> {
    path.split('/').skip(1).collect()
}

impl Route {
    pub fn of(scene: &Scene) -> Option<Self> {
        let request = scene.observed.request.as_ref()?;
        let texts = split(&request.path);
        let transaction = &scene.observed.transaction;
        let template = Some(split(transaction))
            .filter(|it| it.len() == texts.len() && transaction.contains(['{', '<']));
        let resolved = scene.probe.route(&request.path);
        let is_parameter = |index: usize, text: &str| match (&resolved, &template) {
            (Some(route), _) => route
                .parameters
                .values()
                .any(|value| !value.is_empty() && text.contains(value)),
            (None, Some(template)) => template[index] != text,
            (None, None) => {
                let is_spelled = || {
                    !scene
                        .code
                        .grep(&format!(r#"["'/^]{}["'/$<(\\.]"#, regex::escape(text)))
                        .is_empty()
                };
                !text.is_empty()
                    && (text.bytes().all(|byte| byte.is_ascii_digit()) || !is_spelled())
            }
        };
        let segment = |(index, text): (usize, &&str)| Segment {
            text: (*text).to_owned(),
            is_parameter: is_parameter(index, text),
        };
        let segments = texts
            .iter()
            .enumerate()
            .take(budget::PATH_SEGMENTS)
            .map(segment)
            .collect();
        let mut names = resolved.map(|route| route.names).unwrap_or_default();
        names.extend(
            transaction
                .rsplit('.')
                .take(2)
                .filter(|_| !transaction.contains('/'))
                .map(Into::into),
        );
        Some(Self {
            method: request.method.clone(),
            names,
            segments,
        })
    }

    pub fn fixed_segments(&self) -> impl Iterator<Item = &str> {
        self.segments
            .iter()
            .filter(|segment| !segment.is_parameter)
            .map(|segment| segment.text.as_str())
    }

    /// For the path as a test would spell it.
    pub fn pattern(&self) -> String {
        let piece = |segment: &Segment| match segment.is_parameter || !segment.text.is_ascii() {
            true => r"/[^/\n]+".to_owned(),
            false => format!("/{}", regex::escape(&segment.text)),
        };
        format!(
            r#"["']{}["'?]"#,
            self.segments.iter().map(piece).collect::<String>()
        )
    }

    /// Up to [`SAME`], for the same route. Production may serve it under another prefix.
    pub fn likeness(&self, path: &str) -> usize {
        let other = split(path);
        let fits = |(own, other): &(&Segment, &&str)| {
            own.text == **other || (own.is_parameter && !other.is_empty())
        };
        let from_start = self.segments.iter().zip(&other).take_while(fits).count();
        let from_end = self
            .segments
            .iter()
            .rev()
            .zip(other.iter().rev())
            .take_while(fits)
            .count();
        SAME * from_start.max(from_end) / self.segments.len().max(other.len()).max(1)
    }

    /// With each parameter taken from a request of the test's that has one after the same segment, the last first.
    pub fn mapped(&self, sent: &[&Sent], source: &str) -> Node {
        let segment = |(index, own): (usize, &Segment)| {
            let previous = index.checked_sub(1).map(|index| &self.segments[index]);
            let counterpart = sent
                .iter()
                .rev()
                .filter(|_| own.is_parameter)
                .find_map(|sent| {
                    let texts = split(&sent.path);
                    let at = match previous {
                        Some(previous) if !previous.is_parameter => {
                            texts.iter().position(|it| *it == previous.text)? + 1
                        }
                        // Nothing names it, so the rest of the route must agree.
                        _ => Some(index).filter(|_| {
                            self.likeness(&sent.path) >= SAME / 2 || texts.len() > index + 1
                        })?,
                    };
                    let text = texts.get(at).filter(|text| !text.is_empty())?;
                    (is_number(text) == is_number(&own.text))
                        .then(|| abstracted(text, &sent.pieces, source))
                });
            counterpart.unwrap_or_else(|| Node::str(&own.text))
        };
        path_of(self.segments.iter().enumerate().map(segment).collect())
    }

    /// The event's parameters, each with its place among the segments and the segment before it.
    pub fn parameters(&self) -> Vec<(usize, &str, &str)> {
        let before = |index: usize| {
            index
                .checked_sub(1)
                .map_or("", |index| &self.segments[index].text)
        };
        let all = self
            .segments
            .iter()
            .enumerate()
            .filter(|(_, segment)| segment.is_parameter);
        all.map(|(index, segment)| (index, segment.text.as_str(), before(index)))
            .collect()
    }

    pub fn length(&self) -> usize {
        self.segments.len()
    }
}

pub fn is_number(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// The path of a request that the test sent, in terms of what it has at hand. `source` is the test's.
pub fn as_sent(sent: &Sent, source: &str) -> Node {
    match sent
        .pieces
        .iter()
        .find(|piece| piece.text == sent.path && piece.is_nameable())
    {
        Some(whole) => Borrowed::value(&whole.name, None),
        None => path_of(
            split(&sent.path)
                .iter()
                .map(|text| abstracted(text, &sent.pieces, source))
                .collect(),
        ),
    }
}

/// A text that the test spells out is safe as it is. Any other may differ from run to run.
fn abstracted(text: &str, pieces: &[Scalar], source: &str) -> Node {
    let is_inside = |piece: &&Scalar| {
        piece.text == text || (piece.text.len() >= SHORTEST_PIECE && text.contains(&piece.text))
    };
    let is_spelled = !is_number(text) && source.contains(&format!("/{text}"));
    let found = pieces
        .iter()
        .filter(|piece| piece.is_nameable() && !is_spelled)
        .filter(is_inside);
    let owner = |piece: &Scalar| {
        piece
            .name
            .rsplit_once('.')
            .map_or(piece.name.clone(), |(owner, _)| format!("{owner}."))
    };
    let Some(piece) = found
        .rev()
        .max_by_key(|piece| (source.rfind(&piece.name), source.rfind(&owner(piece))))
    else {
        return Node::str(text).of_repository();
    };
    let value = Borrowed::value(&piece.name, Some(&piece.text));
    match text.split_once(&piece.text) {
        Some(("", "")) | None => value,
        Some((before, after)) => Node::new(
            Kind::Format,
            vec![Node::str(before), value, Node::str(after)],
        ),
    }
}
