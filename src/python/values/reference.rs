//! Values that a repr names rather than describes: classes, functions, methods, modules and enum members.
//!
//! Only the repository's own are looked up, so a forged repr cannot name `os.system`.

use std::sync::LazyLock;

use regex::Regex;

use crate::python::budget;
use crate::python::observed::repr::{Repr, parse};
use crate::python::plan::{Kind, Node, ValueSpec};
use crate::python::scene::Scene;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::is_identifier;

static CLASS: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^<(?:class|enum) '([\w.]+)'>$").unwrap());
static FUNCTION: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"^<function (\S+) at 0x").unwrap());
static METHOD: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?s)^<bound method (?:\S+\.)?(\w+) of (.*)>$").unwrap());
static MEMBER: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^<?([\w.]+)\.(\w+)(?:: .*>|>)?$").unwrap());

impl Scene<'_> {
    /// `None` where the repr is of another kind.
    pub(super) fn references(&self, spec: &ValueSpec, seen: &Repr) -> Option<Vec<Node>> {
        let (Repr::Opaque(text) | Repr::Name(text)) = seen else {
            return None;
        };
        if let Some(found) = CLASS.captures(text) {
            return Some(
                self.class_named(&found[1], spec.frame)
                    .map(|class| Node::name(class.symbol.clone()))
                    .into_iter()
                    .collect(),
            );
        }
        if let Some(found) = FUNCTION.captures(text) {
            let own = self
                .functions_named(&found[1], spec.frame)
                .into_iter()
                .map(Node::name);
            let callback = Node::call(Symbol::new("unittest", "mock.Mock"), Vec::new()).made_up();
            // A function among the event's frames is under test, and gets no stand-in.
            let is_under_test = self
                .trace
                .frames
                .iter()
                .any(|frame| found[1].rsplit('.').next() == Some(&frame.name));
            return Some(own.chain((!is_under_test).then_some(callback)).collect());
        }
        if let Some(found) = METHOD.captures(text) {
            let owner = self.build(spec.inner("owner", |_| false).showing(parse(&found[2])));
            let is_own = !owner.is_none()
                && owner.literal().is_none()
                && parse(&found[2]).class_name().is_some_and(|name| {
                    name == "class" || self.class_named(name, spec.frame).is_some()
                });
            return Some(
                (is_own && is_identifier(&found[1]) && !found[1].starts_with("__"))
                    .then(|| owner.attribute(&found[1]))
                    .into_iter()
                    .collect(),
            );
        }
        let found = MEMBER.captures(text)?;
        if let Some(class) = self
            .class_named(&found[1], spec.frame)
            .filter(|class| class.members.iter().any(|name| *name == found[2]))
        {
            return Some(vec![Node::name(class.symbol.member(&found[2]))]);
        }
        // A sentinel, such as `<package.missing>`.
        let module = self.code.module(&found[1])?;
        let is_value = |symbol: &Symbol| {
            self.code.provides(&symbol.module) && self.code.definition(symbol).is_none()
        };
        self.code
            .resolve(&module, &found[2])
            .filter(is_value)
            .map(|symbol| vec![Node::name(symbol)])
    }

    /// Of the enum that the node is a member of, starting with one that the message names.
    pub fn other_members(&self, node: &Node) -> Vec<Node> {
        let Kind::Name(member) = &node.kind else {
            return Vec::new();
        };
        let Some((class, own)) = member.name.rsplit_once('.') else {
            return Vec::new();
        };
        let class = self.class(&Symbol::new(&member.module, class));
        let members = class.iter().flat_map(|class| {
            let names = class
                .members
                .iter()
                .filter(|it| is_identifier(it) && *it != own);
            names.map(|name| class.symbol.member(name))
        });
        let mut members: Vec<Symbol> = members.collect();
        members.sort_by_key(|it| !self.trace.exception.message.contains(it.last_name()));
        let members = members.into_iter().take(budget::ENUM_MEMBERS);
        members.map(|it| Node::name(it).of_repository()).collect()
    }

    fn functions_named(&self, name: &str, frame: usize) -> Vec<Symbol> {
        let last = name.rsplit('.').next().unwrap_or(name);
        if !name.split('.').all(is_identifier) {
            return Vec::new();
        }
        let in_frames = self.trace.frames[frame..]
            .iter()
            .map(|frame| frame.module.clone());
        let elsewhere = self
            .code
            .grep(&format!(r"def {last}\("))
            .into_iter()
            .take(budget::MODULES_WITH_NAME)
            .filter_map(|path| self.code.file(path));
        let homes = in_frames
            .chain(elsewhere)
            .filter(|module| !module.name.is_empty() && module.definition(name).is_some());
        homes
            .map(|module| Symbol::new(&module.name, name))
            .take(budget::CLASSES)
            .collect()
    }
}
