//! The request, through a test client that the repository's own tests have made.
//!
//! Beside a request's usual children its node has `client`, and may have `passed`: further keywords of the call.

use super::request::{self, Dialect};
use super::wire::Wire;
use super::{asgi, django, flask};
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Node, Part};
use crate::python::probe::Role;

#[derive(Debug)]
pub(super) struct Request {
    pub client: Role,
    pub method: String,
}

pub fn request(client: Role, method: &str, children: Vec<Node>) -> Option<Node> {
    match client {
        Role::Django | Role::RestFramework => Some(django::request(
            method,
            client == Role::RestFramework,
            children,
        )),
        _ => client.is_client().then(|| {
            Node::of(
                Request {
                    client,
                    method: method.to_owned(),
                },
                children,
            )
        }),
    }
}

impl Request {
    /// The client's method, and its arguments.
    pub(super) fn call(
        &self,
        client: &str,
        node: &Node,
        writer: &mut Writer,
    ) -> (String, Vec<Doc>) {
        let (verb, quoted) = (self.method.to_lowercase(), format!("\"{}\"", self.method));
        if matches!(self.client, Role::Httpx | Role::HttpxAsync | Role::Requests) {
            request::fill_cookies(client, "update", node, writer);
        }
        match self.client {
            Role::Werkzeug => {
                flask::fill_session(client, node, writer);
                (verb, flask::arguments(node, writer))
            }
            Role::Httpx | Role::HttpxAsync => asgi::call(&self.method, node, "content", writer),
            Role::Requests => asgi::call(&self.method, node, "data", writer),
            Role::Aiohttp if node.child("files").is_none() => {
                let mut arguments = request::arguments(
                    node,
                    &Dialect {
                        query: "params",
                        content: "data",
                    },
                    writer,
                );
                arguments.extend(
                    node.child("form")
                        .map(|form| writer.short(form, 60).after("data=")),
                );
                (verb, arguments)
            }
            _ => {
                let wire = Wire::of(node, writer);
                let (target, body) = (wire.target(), wire.body.clone());
                let method = (self.method != "GET").then(|| Doc::from(format!("method={quoted}")));
                let (name, mut arguments): (&str, Vec<Doc>) = match self.client {
                    Role::Aiohttp => (
                        &verb,
                        [target]
                            .into_iter()
                            .chain(body.map(|it| it.after("data=")))
                            .collect(),
                    ),
                    Role::Falcon => {
                        let first = [quoted.into(), target].into_iter();
                        (
                            "simulate_request",
                            first.chain(body.map(|it| it.after("body="))).collect(),
                        )
                    }
                    Role::Webtest => {
                        let first = [target]
                            .into_iter()
                            .chain(method)
                            .chain(body.map(|it| it.after("body=")));
                        (
                            "request",
                            first.chain(["expect_errors=True".into()]).collect(),
                        )
                    }
                    _ => {
                        let needs_body = matches!(&*self.method, "POST" | "PUT" | "PATCH");
                        let body = body
                            .or(needs_body.then(|| "b\"\"".into()))
                            .filter(|_| needs_body);
                        let first = [target]
                            .into_iter()
                            .chain(method)
                            .chain(body.map(|it| it.after("body=")));
                        ("fetch", first.collect())
                    }
                };
                arguments.extend(wire.header_argument(writer));
                (name.to_owned(), arguments)
            }
        }
    }
}

impl Part for Request {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let client = writer.expression(node.child("client")?).flat();
        let (method, mut arguments) = self.call(&client, node, writer);
        arguments.extend(
            node.child("passed")
                .map(|passed| writer.arguments(&passed.children))
                .unwrap_or_default(),
        );
        let is_awaited = matches!(self.client, Role::HttpxAsync | Role::Aiohttp);
        Some(Doc::call(
            format!(
                "{}{client}.{method}",
                if is_awaited { "await " } else { "" }
            ),
            arguments,
        ))
    }

    fn status(&self) -> Option<&'static str> {
        Some(match self.client {
            Role::Tornado => ".code",
            Role::Aiohttp => ".status",
            _ => ".status_code",
        })
    }

    fn label(&self) -> String {
        "the request".into()
    }
}
