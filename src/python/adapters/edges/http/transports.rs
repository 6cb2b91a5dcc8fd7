//! The stand-in for each HTTP client. It replaces the lowest call, so that the client's own checks still run.

use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Kind, Node, Part};
use crate::python::syntax::literal::Literal;

/// As a part, its children are its routes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Transport {
    Requests,
    Httpx,
    HttpxAsync,
    Aiohttp,
    Urllib,
    Tornado,
}

impl Transport {
    pub const ALL: [Self; 6] = [
        Self::Requests,
        Self::Httpx,
        Self::HttpxAsync,
        Self::Aiohttp,
        Self::Urllib,
        Self::Tornado,
    ];

    pub fn named(edge: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|transport| transport.edge() == edge)
    }

    fn edge(self) -> &'static str {
        match self {
            Self::Requests => "requests",
            Self::Httpx => "httpx",
            Self::HttpxAsync => "httpx_async",
            Self::Aiohttp => "aiohttp",
            Self::Urllib => "urllib",
            Self::Tornado => "tornado",
        }
    }

    /// Its package, and patterns that show that code uses it.
    pub fn signs(self) -> (&'static str, &'static [&'static str]) {
        match self {
            Self::Requests => ("requests", &["(?:import|from) requests", "stripe"]),
            Self::Httpx => (
                "httpx",
                &["Client", r"httpx\.(?:get|post|put|patch|delete|request)"],
            ),
            Self::HttpxAsync => ("httpx", &["AsyncClient"]),
            Self::Aiohttp => ("aiohttp", &["ClientSession"]),
            Self::Urllib => ("urllib", &["urlopen"]),
            Self::Tornado => ("tornado", &["AsyncHTTPClient"]),
        }
    }

    /// The method that is replaced, the head of its stand-in, and the URL in it.
    fn seam(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::Requests => (
                "requests.adapters.HTTPAdapter.send",
                "def send(self, request, **kwargs)",
                "request.url",
            ),
            Self::Httpx => (
                "httpx.HTTPTransport.handle_request",
                "def send(self, request)",
                "request.url.path",
            ),
            Self::HttpxAsync => (
                "httpx.AsyncHTTPTransport.handle_async_request",
                "async def send(self, request)",
                "request.url.path",
            ),
            Self::Aiohttp => (
                "aiohttp.ClientSession._request",
                "async def send(self, method, url, **kwargs)",
                "str(url)",
            ),
            Self::Urllib => (
                "urllib.request.AbstractHTTPHandler.do_open",
                "def send(self, connection, request, **kwargs)",
                "request.full_url",
            ),
            Self::Tornado => (
                "tornado.simple_httpclient.SimpleAsyncHTTPClient.fetch_impl",
                "def send(self, request, callback)",
                "request.url",
            ),
        }
    }

    /// Where every call gets the same answer, a response under a name is enough.
    fn only_reply(self, node: &Node, shape: &Shape, writer: &mut Writer) -> Option<String> {
        let ordinary = [Node::int(200), Node::new(Kind::Dict, Vec::new())];
        let [status, body] = node
            .children
            .first()
            .map_or(&ordinary[..], |route| &route.children)
        else {
            return None;
        };
        // An error of requests quotes the URL, which only the request knows.
        let is_simple = matches!(self, Self::Httpx | Self::HttpxAsync)
            || (self == Self::Requests && !shape.has_error);
        if node.children.len() > 1 || shape.has_failure || !is_simple {
            return None;
        }
        if self != Self::Requests {
            let (httpx, status, body) = (
                writer.module("httpx"),
                writer.expression(status),
                writer.expression(body),
            );
            let body = body.after(if shape.has_bytes { "content=" } else { "json=" });
            return Some(writer.bind(
                "reply",
                Doc::call(format!("{httpx}.Response"), vec![status, body]),
            ));
        }
        let mut content = writer.short(&body.clone().keyword("answer"), 30).flat();
        if !shape.has_bytes {
            content = format!("{}.dumps({content}).encode()", writer.module("json"));
        }
        let (requests, status) = (writer.module("requests"), writer.expression(status).flat());
        let reply = writer.bind("reply", format!("{requests}.Response()").into());
        writer.line(format!("{reply}.status_code = {status}"));
        writer.line(format!("{reply}._content = {content}"));
        Some(reply)
    }

    fn respond(self, shape: &Shape, writer: &mut Writer) {
        if shape.has_failure {
            writer.open("if isinstance(body, Exception)");
            writer.line("raise body");
            writer.close();
        }
        if matches!(self, Self::Httpx | Self::HttpxAsync) && !shape.has_bytes {
            let httpx = writer.module("httpx");
            return writer.line(format!("return {httpx}.Response(status, json=body)"));
        }
        let mut content = format!("{}.dumps(body).encode()", writer.module("json"));
        if shape.has_bytes {
            content = writer.bind(
                "content",
                format!("body if isinstance(body, bytes) else {content}").into(),
            );
        }
        let needs_reason = shape.has_error || matches!(self, Self::Aiohttp | Self::Urllib);
        let reason =
            |writer: &mut Writer| format!("{}(status).phrase", writer.named("http", "HTTPStatus"));
        match self {
            Self::Httpx | Self::HttpxAsync => {
                let httpx = writer.module("httpx");
                return writer.line(format!(
                    "return {httpx}.Response(status, content={content})"
                ));
            }
            Self::Tornado => {
                let (response, io) = (
                    writer.named("tornado.httpclient", "HTTPResponse"),
                    writer.module("io"),
                );
                writer.line(format!("buffer = {io}.BytesIO({content})"));
                return writer.line(format!(
                    "callback({response}(request, status, buffer=buffer))"
                ));
            }
            Self::Requests => {
                let (requests, io) = (writer.module("requests"), writer.module("io"));
                writer.line(format!("response = {requests}.Response()"));
                writer.line("response.status_code, response.url = status, request.url");
                if needs_reason {
                    let reason = reason(writer);
                    writer.line(format!("response.reason = {reason}"));
                }
                writer.line(format!("response.raw = {io}.BytesIO({content})"));
            }
            Self::Aiohttp => {
                let (mock, aiohttp, json, reason) = (
                    writer.named("unittest", "mock"),
                    writer.module("aiohttp"),
                    writer.module("json"),
                    reason(writer),
                );
                writer.line(format!("raw = {content}"));
                writer.line(format!(
                    "response = {mock}.MagicMock(status=status, ok=status < 400, headers={{}})"
                ));
                writer.line(format!("response.reason = {reason}"));
                writer.line(format!(
                    "response.read = {mock}.AsyncMock(return_value=raw)"
                ));
                writer.line(format!(
                    "response.text = {mock}.AsyncMock(side_effect=lambda **_: raw.decode())"
                ));
                writer.line(format!(
                    "response.json = {mock}.AsyncMock(side_effect=lambda **_: {json}.loads(raw))"
                ));
                writer.line(format!("check = {aiohttp}.ClientResponse.raise_for_status"));
                writer.line("response.raise_for_status = lambda: check(response)");
                writer.line("response.__aenter__.return_value = response");
            }
            Self::Urllib => {
                let (wrap, io, reason) = (
                    writer.named("urllib.response", "addinfourl"),
                    writer.module("io"),
                    reason(writer),
                );
                writer.line(format!("stream = {io}.BytesIO({content})"));
                writer.line(format!(
                    "response = {wrap}(stream, {{}}, request.full_url, status)"
                ));
                writer.line(format!("response.msg = {reason}"));
            }
        }
        writer.line("return response");
    }
}

/// What the routes hold, so that the stand-in handles no more than that.
struct Shape {
    has_bytes: bool,
    has_failure: bool,
    has_error: bool,
}

impl Part for Transport {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let any = |index: usize, test: fn(&Node) -> bool| {
            node.children
                .iter()
                .filter_map(|route| route.children.get(index))
                .any(test)
        };
        let shape = Shape {
            has_bytes: any(1, |body| matches!(body.literal(), Some(Literal::Bytes(_)))),
            has_failure: any(1, |body| matches!(body.kind, Kind::Call(_))),
            has_error: any(0, |status| {
                status
                    .literal()
                    .and_then(Literal::as_int)
                    .is_some_and(|status| status >= 400)
            }),
        };
        let (method, head, url) = self.seam();
        if let Some(reply) = self.only_reply(node, &shape, writer) {
            let mock = writer.named("unittest", "mock");
            let class = if *self == Self::HttpxAsync {
                "AsyncMock"
            } else {
                "Mock"
            };
            writer.patch(method, format!("{mock}.{class}(return_value={reply})"));
            return None;
        }
        let name = writer.fresh(&format!("{}_replies", self.edge()));
        writer.helper(|writer| {
            writer.open(format!("def {name}(replies)"));
            if *self == Self::Tornado {
                let client = writer.named("tornado.simple_httpclient", "SimpleAsyncHTTPClient");
                writer.line(format!("original = {client}.fetch_impl"));
                writer.blank();
            }
            writer.open(head);
            writer.line(format!(
                "found = [replies[path] for path in replies if path in {url}]"
            ));
            if *self == Self::Tornado {
                writer.line("# The test reaches its own server through this client too.");
                writer.open("if not found and \"//127.0.0.1:\" in request.url");
                writer.line("return original(self, request, callback)");
                writer.close();
            }
            writer.line("status, body = found[0] if found else (200, {})");
            self.respond(&shape, writer);
            writer.close();
            writer.blank();
            writer.line("return send");
        });
        let replies = writer.short(
            &Node::new(Kind::Dict, node.children.clone()).keyword("replies"),
            0,
        );
        writer.patch(method, Doc::call(name, vec![replies]));
        None
    }

    fn label(&self) -> String {
        "the HTTP replies".into()
    }

    fn subject(&self) -> String {
        "reply".into()
    }
}
