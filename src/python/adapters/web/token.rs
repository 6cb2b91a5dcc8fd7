//! Makes anew the JSON Web Token that Sentry scrubbed, with the claims that the event shows.

use super::secret;
use crate::python::adapters::pass::{Pass, Passes, Propose, Situation};
use crate::python::observed::repr::Repr;
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Kind, Node, Part, Repair, ValueSpec};
use crate::python::probe::{Entry, Token};
use crate::python::scene::Scene;
use crate::python::syntax::literal::Literal;

const HEADER: &str = "Authorization";
/// A test has the key only where it is a shared secret.
const ALGORITHMS: [&str; 3] = ["HS256", "HS384", "HS512"];
/// Production's have run out.
const TIMES: [&str; 3] = ["exp", "iat", "nbf"];

pub struct Tokens;

/// The value of `Authorization`. Its one child is the claims.
#[derive(Debug)]
struct Bearer(Token);

impl Passes for Tokens {
    const PASSES: &[Pass<Self>] = &[Pass {
        name: "issue-token",
        obstacle: "The code reads a JSON Web Token, and Sentry scrubbed production's.",
        propose: Propose::Repair(Self::issue_token),
    }];
}

impl Tokens {
    fn issue_token(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, report, .. } = *at;
        let read = report.journal.iter().rev().find_map(|entry| match entry {
            Entry::Token(token) => Some(token),
            _ => None,
        });
        let can_issue = |token: &&Token| {
            ALGORITHMS.contains(&&*token.algorithm) && token.key.iter().all(secret::is_nameable)
        };
        let (Some(token), Some(headers)) = (read.filter(can_issue), plan.act().position("headers"))
        else {
            return Vec::new();
        };
        // Some libraries read a token once without the key, to choose one.
        let issued = plan.parts::<Bearer>();
        if issued.iter().any(|(.., it)| it.0.key.is_some()) {
            return Vec::new();
        }
        let claims = claims(at.scene).required().keyword("claims");
        let sent = plan.act().children[headers].children.iter();
        let name = (sent.filter_map(Node::label))
            .find(|name| name.eq_ignore_ascii_case(HEADER))
            .unwrap_or(HEADER);
        let bearer = Node::of(Bearer(token.clone()), vec![claims]).entry(name);
        vec![vec![Edit::set(plan, &[0, headers], bearer)]]
    }
}

fn claims(scene: &Scene) -> Node {
    let mut shown = scene.values_from(&["decode"]).into_iter();
    let Some(seen) = shown.find(|it| matches!(it, Repr::Mapping(_))) else {
        return Node::new(Kind::Dict, vec![Node::str("101").entry("sub")]).made_up();
    };
    let mut claims = scene.build(ValueSpec::new("claims", 0).showing(seen));
    (claims.children).retain(|it| !it.label().is_some_and(|name| TIMES.contains(&name)));
    claims.inferred()
}

impl Part for Bearer {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let library = match &*self.0.library {
            "jose" => writer.named("jose", "jwt"),
            _ => writer.module("jwt"),
        };
        let key = match &self.0.key {
            Some(key) => secret::read(key, writer),
            None => Literal::str("example").to_string(),
        };
        let arguments = vec![
            writer.short(node.children.first()?, 40),
            key.into(),
            format!("algorithm={}", Literal::str(&self.0.algorithm)).into(),
        ];
        let token = writer.bind("token", Doc::call(format!("{library}.encode"), arguments));
        Some(format!("f\"Bearer {{{token}}}\"").into())
    }

    fn label(&self) -> String {
        "a fresh token".into()
    }
}
