//! The recorded request, through Django's test client or the REST framework's.

use super::{request as common, upload};
use crate::python::adapters::Findings;
use crate::python::adapters::orm::rows::Rows;
use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::observed;
use crate::python::observed::repr::Repr;
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Key, Kind, Node, Part, Plan, Repair, ValueSpec};
use crate::python::probe::{Error, Obstacle, Report};
use crate::python::scene::{Scene, Web};
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;

pub struct Requests {
    rows: Rows,
    user_model: Option<String>,
    has_urls: bool,
}

#[derive(Debug)]
struct Request {
    method: String,
    sender: Sender,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Sender {
    Client,
    ApiClient,
    /// Gives the request itself, for a view that is called directly.
    Factory,
}

/// For a client that the node's `client` names.
pub fn request(method: &str, is_api: bool, children: Vec<Node>) -> Node {
    let sender = if is_api {
        Sender::ApiClient
    } else {
        Sender::Client
    };
    Node::of(
        Request {
            method: method.to_owned(),
            sender,
        },
        children,
    )
}

impl Requests {
    pub fn new(project: &Findings) -> Option<Self> {
        let survey = project.survey.django.as_ref()?;
        Some(Self {
            rows: project.django_rows()?,
            user_model: survey.user_model.clone(),
            has_urls: survey.has_urls,
        })
    }

    fn user(&self, plan: Option<&Plan>) -> Option<Node> {
        Some(
            self.rows
                .any_row(plan, self.user_model.as_ref()?)?
                .keyword("user"),
        )
    }
}

impl Web for Requests {
    fn entry(&self, scene: &Scene) -> Option<Plan> {
        let is_api = scene
            .trace
            .exception
            .frames
            .iter()
            .any(|frame| frame.path.contains("rest_framework"));
        let sender = if is_api {
            Sender::ApiClient
        } else {
            Sender::Client
        };
        let plan = |request: &observed::Request| {
            request.plan(
                scene,
                Request {
                    method: request.method.clone(),
                    sender,
                },
            )
        };
        scene
            .observed
            .request
            .as_ref()
            .filter(|_| self.has_urls)
            .map(plan)
    }

    fn values(&self, scene: &Scene, spec: &ValueSpec) -> Vec<Node> {
        let shown = spec
            .seen
            .first()
            .and_then(Repr::class_name)
            .unwrap_or_default();
        if shown.ends_with("UploadedFile") {
            return vec![uploaded(&upload::upload(scene))];
        }
        let request = scene
            .observed
            .request
            .as_ref()
            .filter(|_| matches!(shown, "WSGIRequest" | "ASGIRequest"));
        let node = |request: &observed::Request| {
            Node::of(
                Request {
                    method: request.method.clone(),
                    sender: Sender::Factory,
                },
                request
                    .nodes(scene)
                    .into_iter()
                    .chain(self.user(None))
                    .collect(),
            )
        };
        request.map(node).into_iter().collect()
    }
}

impl Passes for Requests {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "send-over-https",
            obstacle: "Django redirects a request that is not secure.",
            propose: Propose::Repair(Self::send_over_https),
        },
        Pass {
            name: "django-sign-in",
            obstacle: "The view turns an anonymous visitor away.",
            propose: Propose::Repair(Self::django_sign_in),
        },
        Pass {
            name: "grant-staff",
            obstacle: "The view turns an ordinary user away.",
            propose: Propose::Repair(Self::grant_staff),
        },
        Pass {
            name: "guess-signed-in",
            obstacle: "The code treats a signed-in user otherwise, without turning anyone away.",
            propose: Propose::Guess(Self::guess_signed_in),
        },
    ];
}

impl Requests {
    fn send_over_https(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, report, .. } = *at;
        let is_redirected = plan.act().part::<Request>().is_some() && report.status() == Some(301);
        Vec::from_iter(is_redirected.then(|| vec![Edit::set(plan, Plan::ACT, flag("secure"))]))
    }

    fn django_sign_in(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        let is_anonymous = lacks_user(report) && plan.act().child("user").is_none();
        let Some(Request { method, sender }) = plan.act().part().filter(|_| is_anonymous) else {
            return Vec::new();
        };
        // An error that was only logged shows no frame of the view that served it, but Django itself sends no 401.
        let is_api = report.status() == Some(401)
            && scene.packages.contains_key("djangorestframework")
            && !plan.is_borrowing();
        let request = Request {
            method: method.clone(),
            sender: if is_api { Sender::ApiClient } else { *sender },
        };
        let signed_in = |user| {
            Node::of(
                request,
                plan.act().children.iter().cloned().chain([user]).collect(),
            )
        };
        let act = self.user(Some(plan)).map(signed_in);
        Vec::from_iter(act.map(|act| vec![Edit::Replace(Plan::ACT.into(), act)]))
    }

    fn grant_staff(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, report, .. } = *at;
        let is_barred = plan.act().part::<Request>().is_some() && lacks_user(report);
        let user = plan.act().child("user").filter(|_| is_barred);
        let Some(index) = user.and_then(|user| self.rows.place_of(plan, user)) else {
            return Vec::new();
        };
        let grants = [
            &["is_staff"][..],
            &["is_superuser"],
            &["is_staff", "is_superuser"],
        ];
        grants
            .map(|names| {
                names
                    .iter()
                    .map(|name| Edit::set(plan, &[index], flag(name)))
                    .collect()
            })
            .into()
    }

    fn guess_signed_in(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            plan, vocabulary, ..
        } = *at;
        let asked = [
            "is_authenticated",
            "is_anonymous",
            "is_superuser",
            "is_staff",
        ];
        let rank = asked.iter().filter_map(|name| vocabulary.rank(name)).min();
        let is_anonymous =
            plan.act().part::<Request>().is_some() && plan.act().child("user").is_none();
        let user = self.user(Some(plan)).filter(|_| is_anonymous);
        rank.zip(user)
            .map(|(rank, user)| (2 + rank / 4, vec![Edit::set(plan, Plan::ACT, user)]))
            .into_iter()
            .collect()
    }
}

fn uploaded(file: &Node) -> Node {
    Node::call(
        Symbol::new("django.core.files.uploadedfile", "SimpleUploadedFile"),
        file.children.clone(),
    )
    .keyed(file.key.clone())
}

impl Request {
    fn body(&self, node: &Node, writer: &mut Writer) -> Vec<Doc> {
        let declared = node
            .child("headers")
            .and_then(|headers| headers.child("Content-Type"))
            .and_then(Node::literal)
            .cloned();
        let kind = declared.unwrap_or(Literal::str(if node.child("json").is_some() {
            "application/json"
        } else {
            "application/octet-stream"
        }));
        let typed = |body: Doc| vec![body, format!("content_type={kind}").into()];
        if let Some(body) = common::signed_body(node, writer) {
            return typed(body.into());
        }
        match (node.child("json"), node.child("content")) {
            (Some(json), _) if self.sender == Sender::ApiClient => {
                vec![writer.short(json, 60), "format=\"json\"".into()]
            }
            (Some(body), _) | (_, Some(body)) => typed(writer.short(body, 60)),
            (None, None) => {
                let mut fields = node
                    .child("form")
                    .map(|form| form.children.clone())
                    .unwrap_or_default();
                fields.extend(
                    node.child("files")
                        .into_iter()
                        .flat_map(|files| &files.children)
                        .map(uploaded),
                );
                (!fields.is_empty())
                    .then(|| writer.short(&Node::new(Kind::Dict, fields).keyword("form"), 60))
                    .into_iter()
                    .collect()
            }
        }
    }

    fn arguments(&self, node: &Node, writer: &mut Writer) -> Vec<Doc> {
        let mut arguments: Vec<Doc> = node
            .child("path")
            .map(|path| writer.expression(path))
            .into_iter()
            .collect();
        let query = node
            .child("query")
            .filter(|query| !query.children.is_empty());
        if matches!(&*self.method, "GET" | "HEAD") {
            arguments.extend(query.map(|query| writer.short(query, 60)));
        } else {
            arguments.extend(self.body(node, writer));
            if let Some(query) = query {
                let (encode, query) = (
                    writer.named("urllib.parse", "urlencode"),
                    writer.short(query, 40),
                );
                arguments.push(Doc::call(
                    format!("QUERY_STRING={encode}"),
                    vec![query, "doseq=True".into()],
                ));
            }
        }
        let headers = node
            .child("headers")
            .into_iter()
            .flat_map(|headers| &headers.children)
            .filter(|header| header.label() != Some("Content-Type"));
        let variable = |header: &Node| {
            Some(header.clone().keyed(Key::Keyword(format!(
                "HTTP_{}",
                header.label()?.to_uppercase().replace('-', "_")
            ))))
        };
        arguments.extend(
            writer.arguments(
                &headers
                    .filter_map(variable)
                    .chain(node.child("secure").cloned())
                    .collect::<Vec<_>>(),
            ),
        );
        arguments.extend(
            node.child("passed")
                .map(|passed| writer.arguments(&passed.children))
                .unwrap_or_default(),
        );
        arguments
    }

    /// The expression for the client, signed in and with its session filled.
    fn client(&self, node: &Node, writer: &mut Writer) -> String {
        let (module, class, sign_in) = match self.sender {
            Sender::ApiClient => ("rest_framework.test", "APIClient", "force_authenticate"),
            _ => ("django.test", "Client", "force_login"),
        };
        let user = node
            .child("user")
            .map(|user| writer.expression(user).flat());
        let client = match node.child("client") {
            Some(client) => writer.expression(client).flat(),
            None if writer.is_test_case() && self.sender == Sender::Client => "self.client".into(),
            None if ["user", "session", "cookies"]
                .iter()
                .all(|it| node.child(it).is_none()) =>
            {
                writer.named(module, class) + "()"
            }
            None => {
                let made = writer.named(module, class) + "()";
                writer.bind("client", made.into())
            }
        };
        user.into_iter()
            .for_each(|user| writer.line(format!("{client}.{sign_in}({user})")));
        common::fill_cookies(&client, "load", node, writer);
        if let Some(values) = node.child("session") {
            let values = writer.short(&values.clone().keyword("stored"), 50);
            let session = writer.bind("session", format!("{client}.session").into());
            writer.line(Doc::call(format!("{session}.update"), vec![values]));
            writer.line(format!("{session}.save()"));
        }
        if let Some(host) = node
            .child("headers")
            .and_then(|headers| headers.child("Host")?.literal())
        {
            let overriding = writer.named("django.test", "override_settings");
            let name = Literal::str(host.text().split(':').next().unwrap_or_default());
            writer.open(format!("with {overriding}(ALLOWED_HOSTS=[{name}])"));
        }
        client
    }
}

impl Part for Request {
    fn enclose(&self, _: &Node, writer: &mut Writer) {
        writer.needs_base(Symbol::new("django.test", "TestCase"));
    }

    fn status(&self) -> Option<&'static str> {
        Some(".status_code")
    }

    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let method = self.method.to_lowercase();
        if self.sender != Sender::Factory {
            let client = writer.once("client", |writer| self.client(node, writer));
            return Some(Doc::call(
                format!("{client}.{method}"),
                self.arguments(node, writer),
            ));
        }
        let user = node
            .child("user")
            .map(|user| writer.expression(user).flat());
        let factory = writer.named("django.test", "RequestFactory") + "()";
        let factory = writer.bind("factory", factory.into());
        let call = Doc::call(format!("{factory}.{method}"), self.arguments(node, writer));
        let request = writer.bind("http_request", call);
        user.into_iter()
            .for_each(|user| writer.line(format!("{request}.user = {user}")));
        Some(request.into())
    }

    fn label(&self) -> String {
        "the request".into()
    }
}

fn flag(name: &str) -> Node {
    Node::from(Literal::Bool(true)).made_up().keyword(name)
}

fn lacks_user(report: &Report) -> bool {
    let met_anonymous = |error: &Error| error.obstacle == Some(Obstacle::AnonymousUser);
    common::needs_sign_in(report) || report.obstacle().is_some_and(met_anonymous)
}
