//! FastAPI and Starlette: the test client, and signing in by overriding a dependency.

use super::request::{self, Dialect};
use super::{App, upload};
use crate::python::adapters::Findings;
use crate::python::adapters::pass::{Pass, Passes, Propose, Situation};
use crate::python::observed::repr::{FILTERED, Repr};
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Kind, Node, Part, Plan, Repair, ValueSpec};
use crate::python::probe::{Dependency, Obstacle, Report};
use crate::python::scene::{Scene, Web};
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::{Literal, is_dotted_name};
use crate::python::{budget, observed};

/// Words in the name of a dependency that decides who is calling.
const GUARDS: &[&str] = &[
    "current", "auth", "user", "require", "verify", "token", "key", "admin", "staff", "caller",
    "tenant",
];

pub struct Asgi {
    app: App,
    dependencies: Vec<Dependency>,
}

#[derive(Debug)]
struct Request {
    app: App,
    method: String,
}

/// Its one child is what the dependency gives.
#[derive(Debug)]
struct Override {
    app: App,
    dependency: Symbol,
}

impl Asgi {
    pub fn new(project: &Findings) -> Option<Self> {
        let app = project.app.clone().filter(|app| !app.is_flask)?;
        let dependencies = project.survey.dependencies.iter().filter(|dependency| {
            is_dotted_name(&dependency.symbol.module) && is_dotted_name(&dependency.symbol.name)
        });
        Some(Self {
            app,
            dependencies: dependencies.cloned().collect(),
        })
    }

    /// The dependencies that may have stopped the request: those that raised, then those that its frames took.
    fn suspects(&self, scene: &Scene, plan: &Plan, report: &Report) -> Vec<&Dependency> {
        let is_taken = |dependency: &Dependency| {
            scene.trace.frames.iter().any(|frame| {
                dependency
                    .parameter
                    .as_ref()
                    .is_some_and(|name| frame.locals.iter().any(|(local, _)| local == name))
            })
        };
        let has_raised = |dependency: &Dependency| {
            report.obstacle().is_some_and(|error| {
                error
                    .frames
                    .iter()
                    .any(|frame| frame.function == dependency.function)
            })
        };
        let is_guard = |dependency: &Dependency| {
            request::needs_sign_in(report)
                && GUARDS
                    .iter()
                    .any(|word| dependency.symbol.name.to_lowercase().contains(word))
        };
        // A dependency among the event's frames is the code under test.
        let is_free = |dependency: &Dependency| {
            !scene
                .trace
                .frames
                .iter()
                .any(|frame| frame.name == dependency.function)
                && !plan
                    .parts::<Override>()
                    .iter()
                    .any(|(.., known)| known.dependency == dependency.symbol)
        };
        let mut found: Vec<&Dependency> = self
            .dependencies
            .iter()
            .filter(|dependency| {
                is_free(dependency) && (has_raised(dependency) || is_guard(dependency))
            })
            .collect();
        found.sort_by_key(|dependency| (!has_raised(dependency), !is_taken(dependency)));
        found.dedup_by_key(|dependency| &dependency.symbol);
        found
    }

    fn overriding(&self, scene: &Scene, dependency: &Dependency) -> Node {
        let name = dependency.parameter.as_deref().unwrap_or("user");
        let returns = scene
            .code
            .definition(&dependency.symbol)
            .and_then(|scope| scope.function()?.returns.clone());
        let spec = scene.spec_named(name);
        let spec = if spec.annotation.is_some() && returns.is_none() {
            spec
        } else {
            spec.annotated(returns.as_deref())
        };
        let is_session = spec
            .seen
            .first()
            .is_some_and(|seen| seen.type_name().ends_with("Session"));
        let value = scene.build(if is_session {
            spec.annotated(None)
        } else {
            spec
        });
        Node::of(
            Override {
                app: self.app.clone(),
                dependency: dependency.symbol.clone(),
            },
            vec![value.required().keyword(name)],
        )
    }
}

impl Web for Asgi {
    fn entry(&self, scene: &Scene) -> Option<Plan> {
        let plan = |request: &observed::Request| {
            request.plan(
                scene,
                Request {
                    app: self.app.clone(),
                    method: request.method.clone(),
                },
            )
        };
        scene
            .observed
            .request
            .as_ref()
            .filter(|_| has_client(scene))
            .map(plan)
    }

    /// The SDK writes a request as its scope.
    fn values(&self, scene: &Scene, spec: &ValueSpec) -> Vec<Node> {
        if let Some(channel) = channel(scene, spec) {
            return vec![channel];
        }
        let is_scope = spec.seen.first().is_some_and(|seen| {
            matches!(seen, Repr::Mapping(_))
                && seen.get("headers").is_some()
                && spec.name == "request"
        });
        if !is_scope && spec.annotation.as_deref() != Some("Request") {
            return Vec::new();
        }
        let request = scene.observed.request.iter();
        let bytes = |text: &str| Node::from(Literal::Bytes(text.into())).required();
        let sent = request
            .flat_map(|request| &request.headers)
            .filter(|(_, value)| !value.is_empty() && !value.contains(FILTERED));
        let headers = sent
            .map(|(name, value)| {
                Node::new(Kind::Tuple, vec![bytes(&name.to_lowercase()), bytes(value)]).spare()
            })
            .collect();
        let scope = vec![
            Node::str("http").required().entry("type"),
            Node::new(Kind::List, headers).required().entry("headers"),
        ];
        vec![Node::call(
            Symbol::new("starlette.requests", "Request"),
            vec![Node::new(Kind::Dict, scope)],
        )]
    }
}

impl Passes for Asgi {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "run-lifespan",
            obstacle: "The code reads what the application's start puts in its state.",
            propose: Propose::Repair(Self::run_lifespan),
        },
        Pass {
            name: "override-dependency",
            obstacle: "A FastAPI dependency raises, or turns the request away.",
            propose: Propose::Repair(Self::override_dependency),
        },
        Pass {
            name: "share-session",
            obstacle: "A row that an override gives belongs to the test's session, and the code uses another.",
            propose: Propose::Repair(Self::share_session),
        },
    ];
}

impl Asgi {
    fn run_lifespan(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, .. } = *at;
        let lacks_state = matches!(own_obstacle(at), Some(Obstacle::MissingAttribute { owner: Some(owner), .. }) if owner == "State");
        let lifespan = Node::from(Literal::Bool(true)).keyword("lifespan");
        Vec::from_iter(lacks_state.then(|| vec![Edit::set(plan, Plan::ACT, lifespan)]))
    }

    fn override_dependency(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        if plan.act().part::<Request>().is_none() || report.depth > 0 {
            return Vec::new();
        }
        let suspects = self
            .suspects(scene, plan, report)
            .into_iter()
            .take(budget::DEPENDENCIES);
        suspects
            .map(|dependency| vec![Edit::arrange(self.overriding(scene, dependency))])
            .collect()
    }

    fn share_session(&self, at: &Situation) -> Vec<Repair> {
        let is_needed = own_obstacle(at) == Some(&Obstacle::OtherSession);
        let gives_session = |it: &&Dependency| {
            is_needed
                && matches!(
                    it.parameter.as_deref(),
                    Some("db" | "session" | "db_session")
                )
        };
        let dependency = self.dependencies.iter().find(gives_session);
        Vec::from_iter(dependency.map(|it| vec![Edit::arrange(self.overriding(at.scene, it))]))
    }
}

/// ASGI's `send`, or a `receive` that gives the messages that the frames show.
fn channel(scene: &Scene, spec: &ValueSpec) -> Option<Node> {
    let is_function = spec
        .seen
        .first()
        .is_none_or(|seen| seen.class_name() == Some("function") || *seen == Repr::Missing);
    let mock = |arguments| Node::call(Symbol::new("unittest", "mock.AsyncMock"), arguments);
    match &*spec.name {
        "send" if is_function => return Some(mock(Vec::new())),
        "receive" if is_function => {}
        _ => return None,
    }
    let kind = |seen: &Repr| {
        seen.get("type")
            .and_then(Repr::text)
            .filter(|kind| kind.starts_with("http.") || kind.starts_with("websocket."))
    };
    let message = |kind: &str, more: Vec<Node>| {
        Node::new(
            Kind::Dict,
            [vec![Node::str(kind).required().entry("type")], more].concat(),
        )
        .inferred()
    };
    let shown = scene
        .clues
        .own()
        .iter()
        .map(|(_, seen)| seen)
        .find(|seen| kind(seen).is_some());
    let opening = shown
        .and_then(kind)
        .filter(|kind| kind.starts_with("websocket."))
        .map(|_| message("websocket.connect", Vec::new()));
    let last = shown.map_or_else(
        || message("http.request", vec![upload::content(scene).entry("body")]),
        |seen| scene.build(ValueSpec::new("message", 0).showing(seen.clone())),
    );
    Some(mock(vec![
        Node::new(Kind::List, opening.into_iter().chain([last]).collect()).keyword("side_effect"),
    ]))
}

/// Starlette's test client needs one of these.
pub fn has_client(scene: &Scene) -> bool {
    scene.can_import("httpx") || scene.can_import("requests")
}

/// The method of an httpx or requests client, and its arguments. `content` is the keyword for raw bytes.
pub fn call(
    method: &str,
    node: &Node,
    content: &'static str,
    writer: &mut Writer,
) -> (String, Vec<Doc>) {
    let mut arguments = request::arguments(
        node,
        &Dialect {
            query: "params",
            content,
        },
        writer,
    );
    for (child, keyword) in [("form", "data="), ("files", "files=")] {
        arguments.extend(
            node.child(child)
                .map(|child| writer.short(child, 60).after(keyword)),
        );
    }
    let has_body = ["json", "content", "form"]
        .iter()
        .any(|child| node.child(child).is_some());
    if has_body && !matches!(method, "POST" | "PUT" | "PATCH") {
        arguments.insert(0, format!("\"{method}\"").into());
        return ("request".into(), arguments);
    }
    (method.to_lowercase(), arguments)
}

impl Part for Request {
    fn status(&self) -> Option<&'static str> {
        Some(".status_code")
    }

    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let app = self.app.write_routed(writer);
        let has_lifespan = node.child("lifespan").is_some();
        let client = if writer.is_async() {
            let httpx = writer.module("httpx");
            if has_lifespan {
                writer.open(format!("async with {app}.router.lifespan_context({app})"));
            }
            let mut transport = format!("{httpx}.ASGITransport({app})");
            if writer.style().width < 96 {
                transport = writer.bind("transport", transport.into());
            }
            writer.bind(
                "client",
                Doc::call(
                    format!("{httpx}.AsyncClient"),
                    vec![
                        format!("transport={transport}").into(),
                        "base_url=\"http://testserver\"".into(),
                    ],
                ),
            )
        } else {
            let class = writer.named("starlette.testclient", "TestClient");
            match has_lifespan {
                true => {
                    let client = writer.fresh("client");
                    writer.open(format!("with {class}({app}) as {client}"));
                    client
                }
                false => writer.bind("client", format!("{class}({app})").into()),
            }
        };
        request::fill_cookies(&client, "update", node, writer);
        let (method, arguments) = call(&self.method, node, "content", writer);
        Some(Doc::call(
            format!(
                "{}{client}.{method}",
                if writer.is_async() { "await " } else { "" }
            ),
            arguments,
        ))
    }

    fn label(&self) -> String {
        "the request".into()
    }
}

impl Part for Override {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let (app, dependency) = (self.app.write(writer), writer.name(&self.dependency));
        let value = node.children.first()?;
        let value = match writer.expression(value) {
            name if is_dotted_name(&name.flat()) || name.flat() == "None" => name.flat(),
            other => writer.bind(value.label().unwrap_or_default(), other),
        };
        writer.set_item(
            &format!("{app}.dependency_overrides"),
            &dependency,
            format!("lambda: {value}"),
        );
        None
    }

    fn label(&self) -> String {
        format!("an override of `{}`", self.dependency.name)
    }
}

/// What failed a request that this adapter sent.
fn own_obstacle<'a>(at: &Situation<'a>) -> Option<&'a Obstacle> {
    at.plan.act().part::<Request>()?;
    at.report.error()?.obstacle.as_ref()
}
