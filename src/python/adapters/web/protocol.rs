//! An application that no test of the repository drives: through WSGI or ASGI, or Tornado's or aiohttp's test server.

use super::wire::Wire;
use super::{asgi, client};
use crate::python::adapters::Findings;
use crate::python::adapters::pass::Passes;
use crate::python::plan::writer::{Class, Doc, Writer};
use crate::python::plan::{Node, Part, Plan};
use crate::python::probe::{Application, Making, Protocol, Role};
use crate::python::scene::{Scene, Web};
use crate::python::syntax::Symbol;
use crate::python::{budget, observed};

const USUAL_NAMES: &[&str] = &[
    "app",
    "application",
    "main",
    "wsgi",
    "asgi",
    "server",
    "api",
    "web",
];

const SEND_WSGI: &str = r#"def send(app, method, path, query="", body=b"", headers=None):
    environ = {"REQUEST_METHOD": method, "PATH_INFO": unquote(path, "latin-1")}
    environ.update(QUERY_STRING=query, CONTENT_LENGTH=str(len(body)), SCRIPT_NAME="")
    environ["wsgi.input"] = io.BytesIO(body)
    for name, value in (headers or {}).items():
        prefix = "" if name == "Content-Type" else "HTTP_"
        environ[prefix + name.upper().replace("-", "_")] = value
    setup_testing_defaults(environ)
    start_response = mock.Mock()
    list(app(environ, start_response))
    return int(start_response.call_args.args[0][:3])"#;

const SEND_ASGI: &str = r#"async def send(app, method, path, query="", body=b"", headers=None):
    pairs = {"host": "testserver", **(headers or {})}.items()
    scope = {"type": "http", "asgi": {"version": "3.0"}, "http_version": "1.1"}
    scope.update(method=method, scheme="http", root_path="", path=unquote(path))
    scope.update(raw_path=path.encode(), query_string=query.encode(), state={})
    scope.update(server=("testserver", 80), client=("127.0.0.1", 50000))
    scope["headers"] = [(key.lower().encode(), text.encode()) for key, text in pairs]
    messages, answer = asyncio.Queue(), mock.AsyncMock()
    messages.put_nowait({"type": "http.request", "body": body})
    await app(scope, messages.get, answer)
    return answer.call_args_list[0].args[0]["status"]"#;

const SEND_AIOHTTP: &str = r"async def send(app, method, path, **arguments):
    async with TestClient(TestServer(app)) as client:
        return (await client.request(method, path, **arguments)).status";

/// It asks the probe only when its turn comes, since that imports more of the project.
pub struct Protocols;

#[derive(Debug)]
struct Request {
    application: Application,
    method: String,
}

/// Where an application may be made: the modules that are named so, then those of the frames and their packages.
fn likely_modules(scene: &Scene) -> Vec<String> {
    let makers = scene
        .code
        .grep(r"^(?:(?:async )?def \w*(?:app|application|main)\(|\w*(?:app|application|api)\b.*=)");
    let mut found: Vec<&str> = makers
        .into_iter()
        .filter_map(|path| scene.code.name_of(path))
        .collect();
    let top = scene.trace.frames[0]
        .module
        .name
        .split('.')
        .next()
        .unwrap_or_default();
    found.sort_by_key(|name| {
        let last = name.rsplit('.').next().unwrap_or_default();
        (
            name.contains('.') && !name.starts_with(top),
            !USUAL_NAMES.contains(&last),
        )
    });
    found.truncate(budget::MODULES_TO_IMPORT);
    found.extend([&*scene.trace.frames[0].module.name, top]);
    found.into_iter().map(Into::into).collect()
}

impl Protocols {
    /// Only where no framework's own client can send the request.
    pub fn new(project: &Findings) -> Option<Self> {
        let has_client = project
            .app
            .as_ref()
            .is_some_and(|app| app.is_flask || asgi::has_client(project.scene));
        let has_urls = project
            .survey
            .django
            .as_ref()
            .is_some_and(|django| django.has_urls);
        (!has_client && !has_urls).then_some(Self)
    }
}

impl Web for Protocols {
    fn entry(&self, scene: &Scene) -> Option<Plan> {
        let plan = |request: &observed::Request| {
            let application = scene.probe.application(&likely_modules(scene))?;
            Some(request.plan(
                scene,
                Request {
                    application,
                    method: request.method.clone(),
                },
            ))
        };
        scene.observed.request.as_ref().and_then(plan)
    }
}

impl Passes for Protocols {}

impl Request {
    fn application(&self, writer: &mut Writer) -> String {
        let name = writer.name(&self.application.symbol);
        match self.application.making {
            Making::Made => name,
            Making::Called => format!("{name}()"),
            Making::Paste => format!("{name}({{}})"),
        }
    }

    /// The function that speaks the protocol, with the imports that its text relies on.
    fn sender(&self) -> (&'static str, &'static [(&'static str, &'static str)]) {
        match self.application.protocol {
            Protocol::Wsgi => (
                SEND_WSGI,
                &[
                    ("io", ""),
                    ("unittest", "mock"),
                    ("urllib.parse", "unquote"),
                    ("wsgiref.util", "setup_testing_defaults"),
                ],
            ),
            Protocol::Asgi => (
                SEND_ASGI,
                &[
                    ("asyncio", ""),
                    ("unittest", "mock"),
                    ("urllib.parse", "unquote"),
                ],
            ),
            Protocol::Aiohttp => (
                SEND_AIOHTTP,
                &[
                    ("aiohttp.test_utils", "TestClient"),
                    ("aiohttp.test_utils", "TestServer"),
                ],
            ),
            Protocol::Tornado => ("", &[]),
        }
    }
}

impl Part for Request {
    fn enclose(&self, _: &Node, writer: &mut Writer) {
        if self.application.protocol == Protocol::Tornado {
            writer.enclose_in(Some(Class::new("Tests", true)));
            return writer.needs_base(Symbol::qualified("tornado.testing", "AsyncHTTPTestCase"));
        }
        writer.reserve("send");
        for (module, name) in self.sender().1 {
            if name.is_empty() {
                writer.module(module)
            } else {
                writer.named(module, name)
            };
        }
    }

    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let application = self.application(writer);
        if self.application.protocol == Protocol::Tornado {
            writer.member(|writer| {
                writer.open("def get_app(self)");
                writer.line(format!("return {application}"));
            });
            let (method, arguments) = client::Request {
                client: Role::Tornado,
                method: self.method.clone(),
            }
            .call("self", node, writer);
            return Some(Doc::call(format!("self.{method}"), arguments));
        }
        writer.helper(|writer| self.sender().0.lines().for_each(|line| writer.line(line)));
        let wire = Wire::of(node, writer);
        let mut arguments: Vec<Doc> =
            vec![application.into(), format!("\"{}\"", self.method).into()];
        if self.application.protocol == Protocol::Aiohttp {
            arguments.extend(
                [wire.target()]
                    .into_iter()
                    .chain(wire.body.clone().map(|body| body.after("data="))),
            );
        } else {
            let rest = [
                wire.query.clone().map(|it| it.after("query=")),
                wire.body.clone().map(|it| it.after("body=")),
            ];
            arguments.extend(
                [wire.path.clone()]
                    .into_iter()
                    .chain(rest.into_iter().flatten()),
            );
        }
        arguments.extend(wire.header_argument(writer));
        let call = Doc::call("send", arguments);
        Some(match self.application.protocol {
            Protocol::Wsgi => call,
            _ if writer.is_async() => call.after("await "),
            _ => Doc::call(writer.module("asyncio") + ".run", vec![call]),
        })
    }

    fn status(&self) -> Option<&'static str> {
        Some(if self.application.protocol == Protocol::Tornado {
            ".code"
        } else {
            ""
        })
    }

    fn label(&self) -> String {
        "the request".into()
    }
}
