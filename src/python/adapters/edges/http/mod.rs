//! Replies to HTTP calls, from what the breadcrumbs and locals recorded. Stripe's client sends through these too.

mod transports;

use std::rc::Rc;

use crate::python::adapters::Findings;
use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::budget;
use crate::python::observed::clues::as_document;
use crate::python::observed::repr::Repr;
use crate::python::observed::{HttpCall, path_of_url};
use crate::python::plan::{Certainty, Edit, Key, Kind, Node, Path, Plan, Repair, ValueSpec};
use crate::python::probe::matching::Target;
use crate::python::probe::{Entry, Obstacle, Report};
use crate::python::scene::{Edge, Scene};
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;
use transports::Transport;

/// Exceptions that come from beyond the transport, which a stand-in may therefore raise.
const FAILURES: &[(&str, &[&str])] = &[
    (
        "requests",
        &[
            "ConnectionError",
            "ConnectTimeout",
            "ReadTimeout",
            "Timeout",
        ],
    ),
    (
        "httpx",
        &[
            "ConnectError",
            "ConnectTimeout",
            "ReadTimeout",
            "ReadError",
            "RemoteProtocolError",
        ],
    ),
];

pub struct Http {
    /// Those that production made, the last first.
    calls: Vec<HttpCall>,
}

impl Http {
    pub fn new(project: &Findings) -> Option<Self> {
        let scene = project.scene;
        // A client that is the repository's own is the code under test.
        let is_own = Transport::ALL
            .iter()
            .any(|transport| scene.code.provides(transport.signs().0));
        let calls = if is_own {
            Vec::new()
        } else {
            scene.observed.http_calls.clone()
        };
        project
            .allows(&["requests", "httpx", "aiohttp", "stripe"])
            .then_some(Self { calls })
    }

    /// A route's node is `(status, body)`, under the path that it answers.
    fn route(
        &self,
        scene: &Scene,
        plan: &Plan,
        target: &Target,
        report: &Report,
        transport: Transport,
        path: &str,
    ) -> Node {
        let call = self
            .calls
            .iter()
            .position(|call| call.path.ends_with(path) || is_same_route(&call.path, path));
        let is_first = plan
            .parts::<Transport>()
            .iter()
            .all(|(_, node, _)| node.children.is_empty());
        let is_past_crash = plan.root.differs_in_twin() && report.site_runs > 0;
        let is_last = call == Some(0) || (self.calls.is_empty() && is_first && !is_past_crash);
        let status = call
            .and_then(|call| self.calls[call].status)
            .or_else(|| shown_status(scene).filter(|_| is_last));
        let recorded = call.and_then(|call| self.calls[call].body.clone());
        let is_last = is_last || recorded.is_some();
        let bodies = recorded.map_or_else(|| bodies(scene), |body| vec![body]);
        let mut body = match failure(scene, target, transport)
            .filter(|_| !is_past_crash && call.is_none_or(|call| self.calls[call].status.is_none()))
        {
            Some(failure) => failure,
            None if is_last && !bodies.is_empty() => scene.build(ValueSpec {
                seen: bodies.clone(),
                ..ValueSpec::new("body", scene.trace.frames.len() - 1)
            }),
            None if is_last && target.type_name == "JSONDecodeError" => {
                Node::from(Literal::Bytes(b"example".into())).made_up()
            }
            None => Node::new(Kind::Dict, Vec::new()).made_up(),
        };
        // The locals may have kept only a part, so repairs may add to it.
        body.certainty = body.certainty.max(Certainty::Likely);
        let empty = [
            Repr::Mapping(Vec::new()),
            Repr::Sequence(crate::python::syntax::Brackets::List, Vec::new()),
            Repr::Literal(Literal::Bytes(Vec::new())),
        ];
        body.spec = Some(Rc::new(ValueSpec {
            seen: [bodies, empty.into()].concat(),
            ..ValueSpec::new("body", scene.trace.frames.len() - 1)
        }));
        let status = status.map_or_else(|| Node::int(200).made_up(), Node::int);
        let parts = [("status", status), ("body", body)]
            .map(|(name, node)| node.required().keyed(Key::Positional(name.into())));
        Node::new(Kind::Tuple, parts.into()).entry(path)
    }
}

impl Edge for Http {
    fn values(&self, scene: &Scene, spec: &ValueSpec) -> Vec<Node> {
        let Some(shown) = spec.seen.first().and_then(Repr::class_name) else {
            return Vec::new();
        };
        let clients = [
            ("httpx.Client", "httpx", "Client"),
            ("httpx.AsyncClient", "httpx", "AsyncClient"),
            ("requests.sessions.Session", "requests", "Session"),
        ];
        let client = clients
            .iter()
            .find(|(name, package, _)| *name == shown && scene.packages.contains_key(*package));
        let build = |(_, package, class): &(&str, &str, &str)| {
            let base = (*package == "httpx").then(|| {
                Node::str("https://example.invalid")
                    .made_up()
                    .keyword("base_url")
            });
            Node::new(
                Kind::Call(Symbol::qualified(*package, *class)),
                base.into_iter().collect(),
            )
        };
        client.map(build).into_iter().collect()
    }

    fn gave_replies(&self) -> bool {
        !self.calls.is_empty()
    }
}

impl Passes for Http {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "answer-http",
            obstacle: "The code makes an HTTP call that nothing answers.",
            propose: Propose::Repair(Self::answer_http),
        },
        Pass {
            name: "reply-with-object",
            obstacle: "A list was taken for the reply, but the code reads the reply as an object.",
            propose: Propose::Repair(Self::reply_with_object),
        },
        Pass {
            name: "ordinary-reply",
            obstacle: "The crash may come from a reply that failed or was no document.",
            propose: Propose::Cure(Self::ordinary_reply),
        },
        Pass {
            name: "spare-http",
            obstacle: "The code past the crash may make an HTTP call.",
            propose: Propose::Precaution(Self::spare_http),
        },
    ];
}

impl Http {
    fn answer_http(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            target,
            plan,
            report,
            ..
        } = *at;
        let mut paths = report.journal.iter().rev().filter_map(|entry| match entry {
            Entry::Http { url } => Some(path_of_url(url)),
            _ => None,
        });
        if let Some(transport) = report.blocked_at().and_then(Transport::named) {
            let route = self.route(
                scene,
                plan,
                target,
                report,
                transport,
                &paths.next().unwrap_or_default(),
            );
            return vec![vec![Edit::arrange(Node::of(transport, vec![route]))]];
        }
        let add_route = |(place, node, transport): (Path, &Node, &Transport)| {
            let is_new = |path: &String| {
                !node
                    .children
                    .iter()
                    .any(|route| path.contains(route.label().unwrap_or_default()))
            };
            let route = self.route(
                scene,
                plan,
                target,
                report,
                *transport,
                &paths.clone().find(is_new)?,
            );
            Some(vec![Edit::Insert(place, route)])
        };
        plan.parts::<Transport>()
            .into_iter()
            .filter_map(add_route)
            .collect()
    }

    fn reply_with_object(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, .. } = *at;
        let wants_dict = match at.obstacle() {
            Some(
                Obstacle::NotAMapping { owner }
                | Obstacle::MissingAttribute {
                    owner: Some(owner), ..
                },
            ) => owner == "list",
            _ => false,
        };
        let mut repairs = Vec::new();
        for (place, node, _) in plan.parts::<Transport>().into_iter().filter(|_| wants_dict) {
            let has_list = |route: &Node| {
                route
                    .children
                    .get(1)
                    .is_some_and(|body| matches!(body.kind, Kind::List))
            };
            for (index, _) in node
                .children
                .iter()
                .enumerate()
                .filter(|(_, route)| has_list(route))
            {
                let empty = Node::new(Kind::Dict, Vec::new()).made_up();
                repairs.push(vec![Edit::Replace(
                    [&place[..], &[index, 1]].concat(),
                    empty,
                )]);
            }
        }
        repairs
    }

    fn ordinary_reply(&self, at: &Situation) -> Vec<Ranked> {
        let Situation { plan, .. } = *at;
        let mut found = Vec::new();
        for (transport, node, _) in plan.parts::<Transport>() {
            for (index, route) in node.children.iter().enumerate() {
                let [status, body] = &route.children[..] else {
                    continue;
                };
                let place = |part: usize| [&transport[..], &[index, part]].concat();
                let mut cure = Vec::new();
                if status
                    .literal()
                    .and_then(Literal::as_int)
                    .is_some_and(|status| status >= 300)
                {
                    cure.push(Edit::Replace(place(0), Node::int(200).made_up()));
                }
                if !matches!(body.kind, Kind::Dict | Kind::List) {
                    cure.push(Edit::Replace(
                        place(1),
                        Node::new(Kind::Dict, Vec::new()).made_up(),
                    ));
                }
                found.extend((!cure.is_empty()).then_some((0, cure)));
            }
        }
        found
    }

    fn spare_http(&self, at: &Situation) -> Vec<Edit> {
        let Situation { scene, plan, .. } = *at;
        let is_needed = |transport: &Transport| {
            let (package, names) = transport.signs();
            scene.depends_on(package)
                && scene.may_call(names)
                && !plan
                    .parts::<Transport>()
                    .iter()
                    .any(|(.., known)| *known == transport)
        };
        Transport::ALL
            .into_iter()
            .filter(is_needed)
            .map(|transport| Edit::arrange(Node::of(transport, Vec::new())))
            .collect()
    }
}

/// Paths that differ only in an id.
fn is_same_route(a: &str, b: &str) -> bool {
    let (a, b): (Vec<&str>, Vec<&str>) = (a.split('/').collect(), b.split('/').collect());
    a.len() == b.len()
        && a.len() > 2
        && a[1] == b[1]
        && a.iter().zip(&b).filter(|(a, b)| a != b).count() == 1
}

fn shown_status(scene: &Scene) -> Option<i64> {
    let status = |text: &str| {
        text.strip_prefix("<Response [")
            .or_else(|| Some(text.strip_prefix("<ClientResponse(")?.split_once(") [")?.1))?
            .get(..3)?
            .parse()
            .ok()
    };
    scene
        .clues
        .all()
        .iter()
        .find_map(|(_, seen)| status(seen.identity()?))
}

fn failure(scene: &Scene, target: &Target, transport: Transport) -> Option<Node> {
    let (package, _) = transport.signs();
    let (_, names) = FAILURES.iter().find(|(known, _)| *known == package)?;
    let is_its_own = scene
        .trace
        .exception
        .module
        .as_deref()
        .is_some_and(|module| module.starts_with(package));
    let name = names
        .iter()
        .find(|name| is_its_own && **name == target.type_name)?;
    Some(Node::call(
        Symbol::qualified(package, *name),
        vec![Node::str(&target.message)],
    ))
}

/// What the frames kept of a reply, the likeliest first.
fn bodies(scene: &Scene) -> Vec<Repr> {
    let as_bytes = |seen: &Repr| Some(Repr::Literal(Literal::Bytes(seen.text()?.into())));
    let mut found = scene.values_from(&["json"]);
    // Stripe's objects name their kind, and show their JSON.
    let fetched = scene.values_from(&["retrieve", "create", "modify", "list"]);
    found.extend(
        fetched
            .iter()
            .filter_map(as_document)
            .find(|seen| seen.get("object").is_some()),
    );
    let mut shown: Vec<&str> = scene
        .clues
        .own()
        .iter()
        .filter_map(|(_, seen)| Some(seen.identity()?.split_once("> JSON: ")?.1))
        .collect();
    shown.sort_by_key(|text| std::cmp::Reverse(text.len()));
    found.extend(
        shown
            .into_iter()
            .filter_map(|text| serde_json::from_str(text).ok())
            .map(|value| Repr::from_data(&value)),
    );
    found.extend(
        scene
            .values_from(&["text", "content", "read"])
            .iter()
            .filter_map(as_bytes),
    );
    let in_libraries = |names: &'static [&str]| {
        names
            .iter()
            .flat_map(|name| scene.clues.named_anywhere(name))
    };
    if scene.trace.type_name() == "JSONDecodeError" {
        found.extend(in_libraries(&["s", "doc"]).filter_map(as_bytes));
    }
    found.extend(
        in_libraries(&["rbody"])
            .filter_map(|seen| serde_json::from_str(&seen.text()?).ok())
            .map(|value| Repr::from_data(&value)),
    );
    let is_input = |seen: &Repr| {
        let request = scene.observed.request.as_ref();
        request
            .is_some_and(|request| request.body != Repr::Missing && seen.agrees_with(&request.body))
    };
    found.extend(
        scene
            .returned_documents()
            .into_iter()
            .filter(|seen| !is_input(seen))
            .take(budget::HINTED_VALUES),
    );
    found.dedup();
    found
}
