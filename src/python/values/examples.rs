//! Objects whose constructor takes no filler: made from the text of their repr, or as the repository makes them.

use std::sync::LazyLock;

use regex::Regex;

use crate::python::budget;
use crate::python::observed::repr::{Repr, parse};
use crate::python::plan::{Key, Kind, Node, ValueSpec};
use crate::python::probe::ClassInfo;
use crate::python::scene::Scene;
use crate::python::syntax::literal::Literal;

const LONGEST_EXAMPLE: usize = 300;

/// As in `<Range: '1-5'>` and `<Range [1-5]>`.
static WRAPPED: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?s)^<[\w.]+:? ?[(\[]?(.+?)[)\]]?>$").unwrap());

impl Scene<'_> {
    /// Many classes parse the very text that their repr shows.
    pub(super) fn parsed_from_repr(&self, class: &ClassInfo, seen: &Repr) -> Option<Node> {
        let Repr::Opaque(text) = seen else {
            return None;
        };
        let inner = WRAPPED
            .captures(text)
            .and_then(|it| it.get(1))
            .map_or(&**text, |it| it.as_str());
        let first = class.parameters.first()?;
        let is_enough = !class.parameters[1..].iter().any(|it| it.is_required());
        let argument = parse(inner)
            .literal()
            .cloned()
            .unwrap_or_else(|| Literal::str(inner));
        let argument = Node::from(argument).keyed(Key::Positional(first.name.clone()));
        (is_enough && !text.contains(" at 0x"))
            .then(|| Node::call(class.symbol.clone(), vec![argument]).inferred())
    }

    /// From its own repr, then like another of its class that the event shows, then as in the repository.
    pub fn made_otherwise(&self, spec: &ValueSpec, class: &ClassInfo) -> Vec<Node> {
        let own = spec
            .seen
            .first()
            .and_then(|seen| self.parsed_from_repr(class, seen));
        let mut others: Vec<&Repr> = self.clues.own().iter().map(|(_, seen)| seen).collect();
        others.retain(|seen| {
            seen.type_name() == class.symbol.last_name() && !spec.seen.contains(seen)
        });
        others.dedup();
        let alike = others.into_iter().filter_map(|seen| {
            self.as_called(class, seen, |it| {
                self.build(ValueSpec::new("", 0).showing(it.clone()))
            })
            .or_else(|| self.parsed_from_repr(class, seen))
        });
        let files = self.code.snapshot.contents().map(|(_, bytes)| &bytes[..]);
        let examples = calls_in(files, class.symbol.last_name());
        let examples = examples
            .iter()
            .filter_map(|seen| self.as_called(class, seen, |it| self.build_constant(it.clone())));
        own.into_iter()
            .chain(alike.take(budget::RECORDED_VALUES).map(Node::made_up))
            .chain(examples.take(budget::EXAMPLES).map(Node::of_repository))
            .collect()
    }

    /// Only for a call whose arguments are plain data.
    fn as_called(
        &self,
        class: &ClassInfo,
        seen: &Repr,
        build: impl Fn(&Repr) -> Node,
    ) -> Option<Node> {
        let Repr::Call { arguments, .. } = seen else {
            return None;
        };
        let is_data =
            |it: &&Repr| matches!(it, Repr::Literal(_) | Repr::Sequence(..) | Repr::Mapping(_));
        let argument = |(place, (name, value)): (usize, &(Option<String>, Repr))| {
            let key = match name {
                Some(name) => Key::Keyword(name.clone()),
                None => class
                    .parameters
                    .get(place)
                    .map_or(Key::Item, |it| Key::Positional(it.name.clone())),
            };
            let node = Node {
                is_required: name.is_none(),
                ..build(value).keyed(key)
            };
            value.flatten().iter().all(is_data).then_some(node)
        };
        let arguments: Vec<Node> = arguments
            .iter()
            .enumerate()
            .map(argument)
            .collect::<Option<_>>()?;
        (!arguments.is_empty()).then(|| Node::new(Kind::Call(class.symbol.clone()), arguments))
    }

    /// With what the tests' fullest call of the constructor passes, wherever the event shows nothing.
    pub(super) fn like_in_tests(&self, made: &Node, class: &ClassInfo, depth: u8) -> Option<Node> {
        let files = (self.test_files.iter()).filter_map(|path| self.code.snapshot.read(path));
        let calls = calls_in(files, class.symbol.last_name()).into_iter().rev();
        let Repr::Call { arguments, .. } = calls.max_by_key(|it| it.flatten().len())? else {
            return None;
        };
        let mut like = made.clone();
        for (place, (name, value)) in arguments.iter().enumerate() {
            let name = name
                .as_ref()
                .or(class.parameters.get(place).map(|it| &it.name));
            let at = name.and_then(|name| like.position(name));
            let Some(child) = at.map(|at| &mut like.children[at]) else {
                continue;
            };
            let value = as_shown(value);
            if (child.is_guess() || child.is_omitted()) && value != Repr::Missing {
                let spec = ValueSpec {
                    depth: depth + 1,
                    ..ValueSpec::new(child.label().unwrap_or_default(), 0)
                };
                *child = Node {
                    key: child.key.clone(),
                    is_required: child.is_required,
                    spec: child.spec.clone(),
                    ..self.build_unlabelled(spec.showing(value)).of_repository()
                };
            }
        }
        (like.fingerprint() != made.fingerprint()).then_some(like)
    }
}

/// A test's source as a repr would be: with no variables, which mean nothing outside that test.
fn as_shown(value: &Repr) -> Repr {
    match value {
        Repr::Name(name) if !name.contains('.') => Repr::Missing,
        Repr::Sequence(brackets, items) => {
            Repr::Sequence(*brackets, items.iter().map(as_shown).collect())
        }
        Repr::Call {
            name,
            arguments,
            text,
        } => Repr::Call {
            name: name.clone(),
            arguments: Vec::from_iter(
                (arguments.iter()).map(|(name, it)| (name.clone(), as_shown(it))),
            ),
            text: text.clone(),
        },
        other => other.clone(),
    }
}

fn calls_in<'f>(files: impl Iterator<Item = &'f [u8]>, name: &str) -> Vec<Repr> {
    let opening = format!("{name}(");
    let mut found = Vec::new();
    for bytes in files {
        for start in memchr::memmem::find_iter(bytes, &opening) {
            let is_whole_name = start == 0 || !bytes[start - 1].is_ascii_alphanumeric();
            let text =
                String::from_utf8_lossy(&bytes[start..bytes.len().min(start + LONGEST_EXAMPLE)]);
            // The parser would take a call that is cut short too.
            let starts = text.match_indices(')').map(|(end, _)| &text[..=end]);
            let closed = starts.filter(|it| it.matches('(').count() == it.matches(')').count());
            let call = closed.map(parse).find(|it| matches!(it, Repr::Call { .. }));
            found.extend(call.filter(|it| is_whole_name && !found.contains(it)));
            if found.len() == budget::CALLS_READ {
                return found;
            }
        }
    }
    found
}
