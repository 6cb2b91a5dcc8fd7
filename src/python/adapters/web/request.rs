//! The recorded request, in terms that every test client understands.
//!
//! A request's node has the children `path`, `query`, `headers`, and one of `json`, `content`, or `form` and `files`.
//! The search may add `session` and `cookies`.

use super::signature::Signed;
use super::upload::{content, upload};
use crate::python::budget;
use crate::python::observed::Request;
use crate::python::observed::repr::{FILTERED, Repr};
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Drive, Key, Kind, Node, Part, Plan, ValueSpec};
use crate::python::probe::Report;
use crate::python::scene::Scene;
use crate::python::syntax::literal::{Literal, snake_case};
use crate::python::values::shaped_texts;

/// Headers that say how a request travelled, by how they start.
const NOISE: &[&str] = &[
    "host",
    "accept-encoding",
    "connection",
    "content-length",
    "content-type",
    "user-agent",
    "baggage",
    "sentry-",
    "trace",
    "x-forwarded",
    "x-real-ip",
    "x-amzn",
    "cf-",
    "sec-",
    "via",
    "cookie",
    "referer",
    "origin",
    "priority",
    "x-request-",
    "transfer-encoding",
];

impl Request {
    pub fn plan(&self, scene: &Scene, client: impl Part) -> Plan {
        Plan::new(
            0,
            format!("{} {}", self.method, self.path),
            Drive::Nothing,
            Node::of(client, self.nodes(scene)),
        )
    }

    pub fn nodes(&self, scene: &Scene) -> Vec<Node> {
        let mut nodes = vec![Node::str(&self.path).required().keyword("path")];
        nodes.extend((!self.query.is_empty()).then(|| self.query_node(scene).keyword("query")));
        let body = self.body_nodes(scene);
        let mut headers = self.header_nodes(scene);
        if body.iter().any(|node| node.label() == Some("content")) {
            headers.extend(
                self.header("content-type")
                    .map(|kind| Node::str(kind).required().entry("Content-Type")),
            );
        }
        nodes.push(Node::new(Kind::Dict, headers).required().keyword("headers"));
        nodes.extend(body);
        nodes
    }

    fn query_node(&self, scene: &Scene) -> Node {
        let mut entries: Vec<Node> = Vec::new();
        for (name, value) in &self.query {
            let value = scene.build(
                ValueSpec::new(name, 0)
                    .annotated(Some("str"))
                    .showing(Repr::from_data(&value.as_str().into())),
            );
            match entries.iter_mut().find(|entry| entry.label() == Some(name)) {
                Some(list) if matches!(list.kind, Kind::List) => list.children.push(value),
                Some(first) => {
                    *first = Node::new(Kind::List, vec![first.clone().keyed(Key::Item), value])
                        .entry(name)
                }
                None => entries.push(value.entry(name)),
            }
        }
        Node::new(Kind::Dict, entries)
    }

    fn header_nodes(&self, scene: &Scene) -> Vec<Node> {
        let is_read = |value: &str| {
            scene.clues.texts().iter().any(|text| {
                text.text().len() > 3
                    && value.contains(&text.text())
                    && 2 * text.text().len() > value.len()
            })
        };
        let is_plain = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
        };
        let matters = |(name, value): &&(String, String)| {
            let name = name.to_lowercase();
            let is_noise = NOISE.iter().any(|start| name.starts_with(start)) || value == "*/*";
            is_plain(&name)
                && (!is_noise
                    || (is_read(value) && !name.starts_with("content-") && name != "host"))
        };
        let node = |(name, value): &(String, String)| {
            let is_lost = value.is_empty() || value.contains(FILTERED);
            let spec = ValueSpec::new(&snake_case(name), 0).annotated(Some("str"));
            let mut node = if is_lost {
                scene.build(spec)
            } else {
                Node::str(value)
            };
            if is_lost && name.eq_ignore_ascii_case("authorization") && node.is_guess() {
                let shaped = shaped_texts(scene.trace)
                    .into_iter()
                    .find(|text| text.starts_with("Basic "));
                node.kind =
                    Kind::Literal(Literal::str(shaped.as_deref().unwrap_or("Bearer example")));
            }
            node.spare().entry(name)
        };
        self.headers
            .iter()
            .filter(matters)
            .take(budget::HEADERS)
            .map(node)
            .collect()
    }

    fn body_nodes(&self, scene: &Scene) -> Vec<Node> {
        let kind = self
            .header("content-type")
            .unwrap_or_default()
            .to_lowercase();
        let data = |seen: Repr| scene.build(ValueSpec::new("body", 0).showing(seen));
        match &self.body {
            Repr::Mapping(entries) if kind.contains("form") => {
                let is_file = |value: &Repr| {
                    kind.contains("multipart") && value.text().is_some_and(|text| text.is_empty())
                };
                // No token of production's would be valid, and test clients need none.
                let entries = entries
                    .iter()
                    .filter(|(name, _)| !name.text().is_some_and(|name| name.contains("csrf")));
                let (files, fields): (Vec<_>, Vec<_>) =
                    entries.cloned().partition(|(_, value)| is_file(value));
                let files: Vec<Node> = files
                    .iter()
                    .filter_map(|(name, _)| Some(upload(scene).entry(&name.text()?)))
                    .collect();
                let form =
                    (!fields.is_empty()).then(|| data(Repr::Mapping(fields)).keyword("form"));
                form.into_iter()
                    .chain(
                        (!files.is_empty()).then(|| Node::new(Kind::Dict, files).keyword("files")),
                    )
                    .collect()
            }
            Repr::Mapping(entries) if entries.is_empty() && !kind.contains("json") => Vec::new(),
            Repr::Mapping(_) | Repr::Sequence(..) => vec![data(self.body.clone()).keyword("json")],
            Repr::Literal(Literal::Str(text)) if !text.is_empty() => {
                vec![Node::from(Literal::Bytes(text.clone().into())).keyword("content")]
            }
            _ if kind.is_empty() || self.method == "GET" => Vec::new(),
            // Too large to be recorded.
            _ if kind.contains("json") => {
                let named = ["payload", "data", "body", "event"]
                    .iter()
                    .flat_map(|name| scene.clues.named(name));
                let seen = named
                    .into_iter()
                    .find(|seen| matches!(seen, Repr::Mapping(_) | Repr::Sequence(..)));
                vec![
                    seen.map_or_else(
                        || Node::new(Kind::Dict, Vec::new()).made_up(),
                        |seen| data(seen.clone()).inferred(),
                    )
                    .keyword("json"),
                ]
            }
            _ => vec![content(scene).keyword("content")],
        }
    }
}

/// Whether the application turned the request away for who sent it.
pub fn needs_sign_in(report: &Report) -> bool {
    matches!(report.status(), Some(401 | 403 | 302 | 303))
}

/// The body as bytes under a name, where a signature needs those very bytes.
pub fn signed_body(request: &Node, writer: &mut Writer) -> Option<String> {
    request
        .child("headers")?
        .children
        .iter()
        .find(|header| header.part::<Signed>().is_some())?;
    Some(writer.once("signed body", |writer| {
        let body = match (request.child("json"), request.child("content")) {
            (Some(json), _) => {
                let (payload, module) = (writer.expression(json), writer.module("json"));
                let payload = writer.bind("payload", payload);
                format!("{module}.dumps({payload}).encode()").into()
            }
            (None, Some(content)) => writer.expression(content),
            (None, None) => "b\"\"".into(),
        };
        writer.bind("body", body)
    }))
}

/// `method` is the one by which the client's jar takes a dict.
pub fn fill_cookies(client: &str, method: &str, request: &Node, writer: &mut Writer) {
    if let Some(cookies) = request.child("cookies") {
        let cookies = writer.expression(cookies);
        writer.line(Doc::call(
            format!("{client}.cookies.{method}"),
            vec![cookies],
        ));
    }
}

/// How a client's method names its arguments.
pub struct Dialect {
    pub query: &'static str,
    pub content: &'static str,
}

/// The arguments of a client that takes `json` and `headers`. Forms and files are the caller's to add.
pub fn arguments(request: &Node, dialect: &Dialect, writer: &mut Writer) -> Vec<Doc> {
    let mut request = request.clone();
    let signed = signed_body(&request, writer);
    if let Some(at) = request
        .position("headers")
        .filter(|_| signed.is_some() && request.child("json").is_some())
    {
        request.children[at]
            .children
            .push(Node::str("application/json").entry("Content-Type"));
    }
    let mut arguments: Vec<Doc> = request
        .child("path")
        .map(|path| writer.expression(path))
        .into_iter()
        .collect();
    let bodies = [("json", "json"), ("content", dialect.content)]
        .into_iter()
        .filter(|_| signed.is_none());
    for (child, keyword) in [("query", dialect.query)]
        .into_iter()
        .chain(bodies)
        .chain([("headers", "headers")])
    {
        let node = request
            .child(child)
            .filter(|node| child == "json" || child == "content" || !node.children.is_empty());
        arguments.extend(node.map(|node| writer.short(node, 60).after(&format!("{keyword}="))));
    }
    arguments.extend(signed.map(|body| format!("{}={body}", dialect.content).into()));
    arguments
}
