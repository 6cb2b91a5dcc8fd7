//! Writes a node as an expression.

use super::Doc;
use super::core::Writer;
use crate::model::finding::Origin;
use crate::python::plan::{Key, Kind, Node};
use crate::python::syntax::literal::{Literal, is_identifier};

impl Writer<'_> {
    pub fn expression(&mut self, node: &Node) -> Doc {
        let assigned: Vec<&Node> = node
            .children
            .iter()
            .filter(|child| matches!(child.key, Key::Assigned(_)))
            .collect();
        if assigned.is_empty() || matches!(node.kind, Kind::Part(_)) {
            return self.bare(node);
        }
        let name = self.apart(|writer| {
            let value = writer.bare(node);
            writer.bind(&variable_for(node), value)
        });
        for child in assigned {
            self.owner.clone_from(&name);
            self.apart(|writer| match node.kind {
                Kind::Dict => writer.assign_entry(&name, child),
                _ => writer.assign(&name, child),
            });
        }
        name.into()
    }

    /// `owner["label"] = child`
    fn assign_entry(&mut self, owner: &str, child: &Node) {
        let key = Literal::str(child.label().unwrap_or_default());
        let value = self.expression(child);
        self.line(value.after(&format!("{owner}[{key}] = ")));
    }

    /// `owner.label = child`, unless the child is a part that writes its own statement.
    pub fn assign(&mut self, owner: &str, child: &Node) {
        let value = match &child.kind {
            Kind::Part(part) => part.write(child, self),
            _ => Some(self.expression(child)),
        };
        if let Some((label, value)) = child
            .label()
            .filter(|label| is_identifier(label))
            .zip(value)
        {
            self.line(value.after(&format!("{owner}.{label} = ")));
        }
    }

    /// The node as a short expression, through a variable where it is not one.
    pub fn short(&mut self, node: &Node, longest: usize) -> Doc {
        self.apart(|writer| match writer.expression(node) {
            value if value.has_items() && value.flat().len() > longest => {
                writer.bind(&variable_for(node), value).into()
            }
            value => value,
        })
    }

    pub(super) fn bare(&mut self, node: &Node) -> Doc {
        let is_leaf = node.is_scalar()
            || (node.children.is_empty() && !matches!(node.kind, Kind::Part(_) | Kind::Call(_)));
        let mut labels = self.made_up.clone();
        let doc = self.compose(node);
        if is_leaf {
            let label = node.label().unwrap_or_default().to_owned();
            if node.origin() == Origin::MadeUp
                && !matches!(node.kind, Kind::Name(_) | Kind::Fixture(_))
                && !labels.contains(&label)
            {
                labels.push(label);
            }
            self.made_up = labels;
        }
        doc
    }

    pub(super) fn compose(&mut self, node: &Node) -> Doc {
        let mut items = |brackets| {
            Doc::collection(
                brackets,
                node.children
                    .iter()
                    .map(|child| self.expression(child))
                    .collect(),
            )
        };
        match &node.kind {
            Kind::Literal(literal) => literal.to_string().into(),
            Kind::List => items("[]"),
            Kind::Tuple => items("()"),
            Kind::Set if node.children.is_empty() => "set()".into(),
            Kind::Set => items("{}"),
            Kind::Dict
                if matches!(
                    &node.children[..],
                    [Node {
                        key: Key::Item,
                        kind: Kind::Part(_),
                        ..
                    }]
                ) =>
            {
                self.expression(&node.children[0])
            }
            Kind::Dict => Doc::collection(
                "{}",
                node.children
                    .iter()
                    .filter(|child| !matches!(child.key, Key::Assigned(_)))
                    .map(|child| self.entry(child))
                    .collect(),
            ),
            Kind::Name(symbol) => self.name(symbol).into(),
            Kind::Call(symbol) => Doc::call(self.name(symbol), self.arguments(&node.children)),
            Kind::Method(name) => {
                let owner = self.short(&node.children[0], 0).flat();
                Doc::call(
                    if name.is_empty() {
                        owner
                    } else {
                        format!("{owner}.{name}")
                    },
                    self.arguments(&node.children[1..]),
                )
            }
            Kind::Attribute(name) => {
                format!("{}.{name}", self.short(&node.children[0], 0).flat()).into()
            }
            Kind::Format => self.format(node).into(),
            Kind::Omitted => "...".into(),
            Kind::Fixture(name) => self.fixture(name).into(),
            Kind::Part(part) => part.write(node, self).unwrap_or_else(|| "None".into()),
        }
    }

    pub(super) fn format(&mut self, node: &Node) -> String {
        let mut inside = String::new();
        for piece in &node.children {
            if let Some(literal) = piece.literal() {
                // A path spells its quotes so, which leaves one way to quote it.
                let text = literal
                    .text()
                    .replace('"', "%22")
                    .replace('{', "{{")
                    .replace('}', "}}");
                let quoted = Literal::str(text).to_string();
                inside.push_str(&quoted[1..quoted.len() - 1]);
                continue;
            }
            let value = self.expression(piece);
            let is_plain = !value.flat().contains(['"', '\\', '\n', '{', ':', '!', '#']);
            let name = if is_plain {
                value.flat()
            } else {
                self.bind(piece.label().unwrap_or("key"), value)
            };
            inside.push_str(&format!("{{{name}}}"));
        }
        if node.children.iter().all(|piece| piece.literal().is_some()) {
            return format!("\"{}\"", inside.replace("{{", "{").replace("}}", "}"));
        }
        format!("f\"{inside}\"")
    }

    pub(super) fn entry(&mut self, child: &Node) -> Doc {
        let key = match &child.key {
            Key::Entry(key) => self.expression(key).flat(),
            Key::Item if matches!(child.kind, Kind::Part(_)) => {
                return self.expression(child).after("**");
            }
            _ => Literal::str(child.label().unwrap_or_default()).to_string(),
        };
        self.expression(child).after(&format!("{key}: "))
    }

    pub fn arguments(&mut self, children: &[Node]) -> Vec<Doc> {
        let (mut positional, mut keywords, mut odd) = (Vec::new(), Vec::new(), Vec::new());
        for child in children.iter().filter(|child| !child.is_omitted()) {
            let longest = if child.label().is_some() && !child.is_scalar() {
                LONGEST_ARGUMENT
            } else {
                usize::MAX
            };
            match &child.key {
                Key::Assigned(_) => {}
                Key::Keyword(name) if is_identifier(name) => {
                    keywords.push(self.expression(child).after(&format!("{name}=")))
                }
                Key::Keyword(_) | Key::Entry(_) => odd.push(self.entry(child)),
                Key::Item | Key::Positional(_) => positional.push(self.short(child, longest)),
            }
        }
        let spread = (!odd.is_empty()).then(|| Doc::collection("{}", odd).after("**"));
        positional
            .into_iter()
            .chain(keywords)
            .chain(spread)
            .collect()
    }
}

/// A longer argument reads better under a name of its own.
const LONGEST_ARGUMENT: usize = 56;

fn variable_for(node: &Node) -> String {
    match (
        node.label()
            .filter(|label| !matches!(*label, "self" | "cls")),
        &node.kind,
    ) {
        (Some("json"), _) => "payload".to_owned(),
        (Some(label), _) => label.to_owned(),
        (None, Kind::Call(symbol)) => symbol
            .name
            .split('.')
            .rfind(|name| name.contains(char::is_uppercase))
            .unwrap_or("result")
            .to_owned(),
        _ => "value".to_owned(),
    }
}
