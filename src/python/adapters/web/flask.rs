//! Flask: the test client, and the contexts that views and models need.

use std::sync::LazyLock;

use regex::Regex;

use super::App;
use super::request::{self, Dialect, Recorded};
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Key, Kind, Node, Part, Plan, Repair, ValueSpec};
use crate::python::probe::Report;
use crate::python::probe::matching::Target;
use crate::python::scene::{Framework, Scene};
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::is_identifier;

const DIALECT: Dialect = Dialect {
    query: "query_string",
    content: "data",
};

static SESSION_KEY: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#"session(?:\.get\(|\[)["'](\w*_?id)["']"#).unwrap());

static SHOWN_USER: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"^<User (\d+)\b").unwrap());

pub struct Flask {
    pub app: App,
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

impl Framework for Flask {
    fn entries(&self, scene: &Scene) -> Vec<Plan> {
        let plan = |request: Recorded| {
            request.plan(
                scene,
                Request {
                    app: self.app.clone(),
                    method: request.method.clone(),
                },
            )
        };
        Recorded::of(scene).map(plan).into_iter().collect()
    }

    fn values(&self, scene: &Scene, spec: &ValueSpec) -> Vec<Node> {
        let Some("FileStorage") = spec.seen.first().and_then(|seen| seen.class_name()) else {
            return Vec::new();
        };
        let [name, content] = &request::upload(scene).children[..] else {
            return Vec::new();
        };
        let stream = Node::call(Symbol::qualified("io", "BytesIO"), vec![content.clone()]);
        vec![Node::call(
            Symbol::new("werkzeug.datastructures", "FileStorage"),
            vec![stream, name.clone()],
        )]
    }

    fn repairs(&self, scene: &Scene, _: &Target, plan: &Plan, report: &Report) -> Vec<Repair> {
        if plan.act().part::<Request>().is_some() {
            let sign_in = (request::needs_sign_in(report) && plan.act().child("session").is_none())
                .then(|| sign_in(scene, plan));
            return sign_in
                .into_iter()
                .flatten()
                .chain(request::without_prefix(plan, report))
                .collect();
        }
        let Some(error) = report.error() else {
            return Vec::new();
        };
        let context = plan.parts::<Context>().into_iter().next();
        let new_context = |request: Option<Recorded>| {
            let children = request
                .as_ref()
                .map(|request| request.nodes(scene))
                .unwrap_or_default();
            Node::of(
                Context {
                    app: self.app.clone(),
                    method: request.map(|request| request.method),
                },
                children,
            )
        };
        let edit = if error.message().starts_with("Working outside of") {
            let node = new_context(
                Recorded::of(scene).filter(|_| error.message().contains("request context")),
            );
            context.map_or_else(
                || Edit::arrange(node.clone()),
                |(path, ..)| Edit::Replace(path, node.clone()),
            )
        } else if error.type_name == "AttributeError" && is_identifier(error.message()) {
            let value = scene
                .build(scene.spec_named(error.message()))
                .keyed(Key::Assigned(error.message().to_owned()));
            match context {
                Some((path, ..)) => Edit::set(plan, &path, value),
                None => Edit::arrange(Node {
                    children: vec![value],
                    ..new_context(None)
                }),
            }
        } else {
            return Vec::new();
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
        .take(2);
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

pub fn fill_session(client: &str, request: &Node, writer: &mut Writer) {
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
