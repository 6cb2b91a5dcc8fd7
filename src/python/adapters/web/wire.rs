//! A request as it travels, for a client that takes no form, files or query of its own.

use super::request::signed_body;
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Kind, Node};
use crate::python::syntax::literal::Literal;

const BOUNDARY: &str = "boundary";

pub struct Wire {
    pub path: Doc,
    /// Encoded.
    pub query: Option<Doc>,
    /// Bytes.
    pub body: Option<Doc>,
    /// With the body's type.
    pub headers: Node,
}

impl Wire {
    pub fn of(request: &Node, writer: &mut Writer) -> Self {
        let mut headers = request
            .child("headers")
            .cloned()
            .unwrap_or_else(|| Node::new(Kind::Dict, Vec::new()));
        let (body, kind) = body(request, writer).unzip();
        if let Some(kind) = kind
            .flatten()
            .filter(|_| headers.child("Content-Type").is_none())
        {
            headers.children.push(Node::str(kind).entry("Content-Type"));
        }
        let query = request
            .child("query")
            .filter(|query| !query.children.is_empty());
        Self {
            path: request
                .child("path")
                .map_or("\"/\"".into(), |path| writer.expression(path)),
            query: query.map(|query| encoded(query, writer).into()),
            body,
            headers: headers.keyword("headers"),
        }
    }

    /// The path with the query.
    pub fn target(&self) -> Doc {
        let path = self.path.flat();
        match (
            &self.query,
            path.strip_suffix('"')
                .filter(|_| path.starts_with('"') || path.starts_with("f\"")),
        ) {
            (None, _) => self.path.clone(),
            (Some(query), Some(open)) if path.matches('"').count() == 2 => {
                format!("{open}?\" + {}", query.flat()).into()
            }
            (Some(query), _) => format!("{path} + \"?\" + {}", query.flat()).into(),
        }
    }

    pub fn header_argument(&self, writer: &mut Writer) -> Option<Doc> {
        (!self.headers.children.is_empty())
            .then(|| writer.short(&self.headers, 60).after("headers="))
    }
}

fn encoded(fields: &Node, writer: &mut Writer) -> String {
    let has_lists = fields
        .children
        .iter()
        .any(|field| matches!(field.kind, Kind::List));
    let (encode, fields) = (
        writer.named("urllib.parse", "urlencode"),
        writer.short(fields, 0).flat(),
    );
    format!(
        "{encode}({fields}{})",
        if has_lists { ", doseq=True" } else { "" }
    )
}

fn body(request: &Node, writer: &mut Writer) -> Option<(Doc, Option<String>)> {
    let json = request.child("json").map(|_| "application/json".to_owned());
    if let Some(signed) = signed_body(request, writer) {
        return Some((signed.into(), json));
    }
    if let Some(document) = request.child("json") {
        let (module, document) = (writer.module("json"), writer.short(document, 0).flat());
        return Some((format!("{module}.dumps({document}).encode()").into(), json));
    }
    if let Some(content) = request.child("content") {
        return Some((writer.expression(content), None));
    }
    if let Some(files) = request.child("files") {
        let parts = multipart(
            request.child("form").map_or(&[], |form| &form.children),
            &files.children,
        );
        let body = writer.bind("body", Literal::Bytes(parts).to_string().into());
        return Some((
            body.into(),
            Some(format!("multipart/form-data; boundary={BOUNDARY}")),
        ));
    }
    let form = encoded(request.child("form")?, writer);
    Some((
        format!("{form}.encode()").into(),
        Some("application/x-www-form-urlencoded".into()),
    ))
}

fn multipart(fields: &[Node], files: &[Node]) -> Vec<u8> {
    let bytes = |node: &Node| match node.literal() {
        Some(Literal::Bytes(bytes)) => bytes.clone(),
        other => other.map(Literal::text).unwrap_or_default().into_bytes(),
    };
    let mut body = Vec::new();
    for node in fields.iter().chain(files) {
        let (file_name, content) = match &node.children[..] {
            [name, content] => (
                format!("; filename=\"{}\"", String::from_utf8_lossy(&bytes(name))),
                content,
            ),
            _ => (String::new(), node),
        };
        let name = node.label().unwrap_or_default();
        body.extend(
            format!(
                "--{BOUNDARY}\r\nContent-Disposition: form-data; name=\"{name}\"{file_name}\r\n\r\n"
            )
            .bytes(),
        );
        body.extend(bytes(content).into_iter().chain(*b"\r\n"));
    }
    body.extend(format!("--{BOUNDARY}--\r\n").bytes());
    body
}
