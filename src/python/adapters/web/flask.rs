//! Flask: the test client, and the contexts that views and models need.

use std::sync::LazyLock;

use regex::Regex;

use super::request::{self, Dialect};
use super::{App, upload};
use crate::python::adapters::Findings;
use crate::python::adapters::pass::{Pass, Passes, Propose, Situation};
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Key, Kind, Node, Part, Plan, Repair, ValueSpec};
use crate::python::probe::Obstacle;
use crate::python::scene::{Scene, Web};
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::{Literal, is_identifier};
use crate::python::{budget, observed};

const DIALECT: Dialect = Dialect {
    query: "query_string",
    content: "data",
};

static SESSION_KEY: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#"session(?:\.get\(|\[)["'](\w*_?id)["']"#).unwrap());

static SHOWN_USER: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"^<User (\d+)\b").unwrap());

pub struct Flask {
    app: App,
}

#[derive(Debug)]
struct Request {
    app: App,
    method: String,
}

/// For a view that is called directly. Its assigned children go on `g`.
#[derive(Debug)]
struct Context {
    app: App,
    method: Option<String>,
}

impl Web for Flask {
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
        scene.observed.request.as_ref().map(plan)
    }

    fn values(&self, scene: &Scene, spec: &ValueSpec) -> Vec<Node> {
        let Some("FileStorage") = spec.seen.first().and_then(|seen| seen.class_name()) else {
            return Vec::new();
        };
        let [name, content] = &upload::upload(scene).children[..] else {
            return Vec::new();
        };
        let stream = Node::call(Symbol::qualified("io", "BytesIO"), vec![content.clone()]);
        vec![Node::call(
            Symbol::new("werkzeug.datastructures", "FileStorage"),
            vec![stream, name.clone()],
        )]
    }
}

impl Passes for Flask {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "flask-sign-in",
            obstacle: "The view turns away a visitor with no session.",
            propose: Propose::Repair(Self::flask_sign_in),
        },
        Pass {
            name: "flask-context",
            obstacle: "A function that is called directly needs Flask's context, or a value on `g`.",
            propose: Propose::Repair(Self::flask_context),
        },
    ];
}

impl Flask {
    pub fn new(project: &Findings) -> Option<Self> {
        let app = project.app.clone().filter(|app| app.is_flask)?;
        Some(Self { app })
    }

    fn flask_sign_in(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        let is_anonymous =
            plan.act().part::<Request>().is_some() && plan.act().child("session").is_none();
        if is_anonymous && request::needs_sign_in(report) {
            sign_in(scene, plan)
        } else {
            Vec::new()
        }
    }

    fn flask_context(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        let obstacle = report
            .error()
            .and_then(|error| error.obstacle.as_ref())
            .filter(|_| plan.act().part::<Request>().is_none());
        let context = plan.parts::<Context>().into_iter().next();
        let new_context = |request: Option<&observed::Request>| {
            let children = request
                .map(|request| request.nodes(scene))
                .unwrap_or_default();
            Node::of(
                Context {
                    app: self.app.clone(),
                    method: request.map(|request| request.method.clone()),
                },
                children,
            )
        };
        let edit = match obstacle {
            Some(Obstacle::MissingContext { needs_request }) => {
                let node = new_context(scene.observed.request.as_ref().filter(|_| *needs_request));
                context.map_or_else(
                    || Edit::arrange(node.clone()),
                    |(path, ..)| Edit::Replace(path, node.clone()),
                )
            }
            Some(Obstacle::MissingAttribute { owner: None, name }) if is_identifier(name) => {
                let value = scene
                    .build(scene.spec_named(name))
                    .keyed(Key::Assigned(name.clone()));
                match context {
                    Some((path, ..)) => Edit::set(plan, &path, value),
                    None => Edit::arrange(Node {
                        children: vec![value],
                        ..new_context(None)
                    }),
                }
            }
            _ => return Vec::new(),
        };
        vec![vec![edit]]
    }
}

/// Puts a user's id into the session, where Flask-Login or the application's own code looks for it.
fn sign_in(scene: &Scene, plan: &Plan) -> Vec<Repair> {
    let texts = scene
        .code
        .grep("session")
        .into_iter()
        .filter_map(|path| scene.code.snapshot.read(path))
        .map(String::from_utf8_lossy);
    let own = texts.filter_map(|text| Some(SESSION_KEY.captures(&text)?[1].to_owned()));
    let keys = scene
        .can_import("flask_login")
        .then(|| "_user_id".to_owned())
        .into_iter()
        .chain(own)
        .take(budget::PLACES);
    let user = scene
        .clues
        .named("user_id")
        .into_iter()
        .find_map(|seen| seen.literal()?.as_int());
    let shown = || {
        scene
            .clues
            .own()
            .iter()
            .find_map(|(_, seen)| SHOWN_USER.captures(seen.identity()?)?[1].parse().ok())
    };
    let id = user
        .or_else(shown)
        .map_or_else(|| Node::int(101).made_up(), |id| Node::int(id).inferred());
    keys.map(|key| {
        vec![Edit::set(
            plan,
            Plan::ACT,
            Node::new(Kind::Dict, vec![id.clone().required().entry(&key)]).keyword("session"),
        )]
    })
    .collect()
}

/// The application that gets the test's request, which a borrowed client has made already.
pub fn serving(app: &App, writer: &mut Writer) -> String {
    match writer.root.children[0].child("client") {
        Some(client) => format!("{}.application", writer.expression(client).flat()),
        None => app.write(writer),
    }
}

/// Opens the application's context for the rest of the test.
pub fn enter(app: &App, writer: &mut Writer) {
    writer.once("app context", |writer| {
        let app = app.write(writer);
        writer.open(format!("with {app}.app_context()"));
        app
    });
}

pub fn arguments(request: &Node, writer: &mut Writer) -> Vec<Doc> {
    let mut arguments = request::arguments(request, &DIALECT, writer);
    let mut form = request
        .child("form")
        .cloned()
        .unwrap_or_else(|| Node::new(Kind::Dict, Vec::new()).keyword("form"));
    for file in request
        .child("files")
        .into_iter()
        .flat_map(|files| &files.children)
    {
        let [name, content] = &file.children[..] else {
            continue;
        };
        let stream = Node::call(Symbol::qualified("io", "BytesIO"), vec![content.clone()]);
        form.children
            .push(Node::new(Kind::Tuple, vec![stream, name.clone()]).keyed(file.key.clone()));
    }
    arguments.extend((!form.children.is_empty()).then(|| writer.short(&form, 60).after("data=")));
    arguments
}

/// With its cookies too.
pub fn fill_session(client: &str, request: &Node, writer: &mut Writer) {
    for cookie in request.child("cookies").iter().flat_map(|it| &it.children) {
        let name = Literal::str(cookie.label().unwrap_or_default()).to_string();
        let arguments = vec![name.into(), writer.expression(cookie)];
        writer.line(Doc::call(format!("{client}.set_cookie"), arguments));
    }
    let Some(values) = request.child("session") else {
        return;
    };
    writer.once("filled session", |writer| {
        let session = writer.fresh("session");
        writer.open(format!("with {client}.session_transaction() as {session}"));
        let values = writer.expression(values);
        writer.line(Doc::call(format!("{session}.update"), vec![values]));
        writer.close();
        session
    });
}

impl Part for Request {
    fn status(&self) -> Option<&'static str> {
        Some(".status_code")
    }

    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let app = self.app.write_routed(writer);
        writer.set_item(&format!("{app}.config"), "\"PROPAGATE_EXCEPTIONS\"", "True");
        let client = writer.bind("client", format!("{app}.test_client()").into());
        fill_session(&client, node, writer);
        Some(Doc::call(
            format!("{client}.{}", self.method.to_lowercase()),
            arguments(node, writer),
        ))
    }

    fn label(&self) -> String {
        "the request".into()
    }
}

impl Part for Context {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        match &self.method {
            None => enter(&self.app, writer),
            Some(method) => {
                let app = self.app.write(writer);
                let arguments = [
                    arguments(node, writer),
                    vec![format!("method=\"{method}\"").into()],
                ]
                .concat();
                writer.open(Doc::call(
                    format!("with {app}.test_request_context"),
                    arguments,
                ));
            }
        }
        for child in node
            .children
            .iter()
            .filter(|child| matches!(child.key, Key::Assigned(_)))
        {
            let g = writer.named("flask", "g");
            writer.assign(&g, child);
        }
        None
    }

    fn label(&self) -> String {
        "the request's context".into()
    }

    fn rank(&self) -> u8 {
        8
    }
}
