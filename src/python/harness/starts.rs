//! From a traced run of one of the repository's tests to the plans that start from it.

use std::cmp::Reverse;

use super::example::Example;
use super::parts::{Borrowed, Home, Role};
use super::route::{self, Route};
use crate::python::adapters::web;
use crate::python::observed::clues::name_likeness;
use crate::python::plan::writer::BorrowedSession;
use crate::python::plan::{Drive, Key, Kind, Node, Plan};
use crate::python::probe::{Object, Report, Role as Use, Sent, Step};
use crate::python::scene::Scene;
use crate::python::syntax::outline::Call;

/// The arguments of a client's call that say who sends it, or from where.
const CREDENTIALS: &[&str] = &[
    "headers",
    "auth",
    "auth_username",
    "auth_password",
    "cookies",
    "user",
    "secure",
    "base_url",
    "subdomain",
    "environ_base",
    "extra_environ",
];
const VERBS: &[&str] = &[
    "get", "post", "put", "patch", "delete", "head", "options", "fetch",
];

pub struct Trial<'a> {
    pub scene: &'a Scene<'a>,
    pub example: &'a Example,
    pub report: &'a Report,
}

impl Example {
    /// The plan that runs it whole.
    pub fn traced(&self) -> Plan {
        let mut statements = self.whole();
        let end = statements
            .pop()
            .and_then(|node| node.part::<Borrowed>().cloned());
        let Some(Role::Step(last)) = end.map(|end| end.role) else {
            unreachable!("a whole test ends in a mark")
        };
        let act = Borrowed::value(&format!("_crashcase_step({last})"), None);
        let arranged = self.around(self.home(), statements, &act, None);
        let mut plan = Plan::new(0, self.test.name.clone(), Drive::Nothing, act);
        plan.root.children.extend(arranged);
        plan
    }
}

impl Trial<'_> {
    /// Whether a test in its place would be the only one in its file, and be collected by the project's runner.
    pub fn is_usable(&self, needs_test_case: bool) -> bool {
        !self.report.steps.is_empty()
            && !self.report.has_other_tests
            && (self.is_test_case() || !needs_test_case)
    }

    fn is_test_case(&self) -> bool {
        let mut objects = self
            .report
            .steps
            .iter()
            .take(1)
            .flat_map(|step| &step.objects);
        objects.any(|object| {
            object.name == "self" && object.classes.iter().any(|class| class == "TestCase")
        })
    }

    fn plan(&self, step: &Step, frame: usize, entry: String, act: Node) -> Plan {
        let home = self.example.home();
        let home = Home {
            is_test_case: self.is_test_case(),
            session: session_of(step, &home),
            effects: self.report.own_effects.iter().cloned().collect(),
            fixtures: self.report.available.clone(),
            ..home
        };
        let sends = |number| {
            self.report
                .steps
                .iter()
                .any(|step| step.number == number && !step.requests.is_empty())
        };
        let statements = self.example.before(step.number, &sends);
        let arranged = self
            .example
            .around(home, statements, &act, Some(&self.report.fixtures));
        let mut plan = Plan::new(frame, entry, Drive::Nothing, act);
        plan.root.children.extend(arranged);
        plan
    }

    /// The test's own call that got nearest to the crash, as the act.
    pub fn own_call(&self) -> Option<Plan> {
        let calling = self
            .report
            .steps
            .iter()
            .filter(|step| step.requests.is_empty() && step.first_frame.is_some());
        let step =
            calling.min_by_key(|step| (step.first_frame, Reverse((step.depth, step.advance))))?;
        let call = self.example.calls_at(step.number).first()?;
        let frame = step
            .first_frame
            .filter(|frame| *frame < self.scene.trace.frames.len())?;
        let act = Borrowed::new(Role::Value(None), &call.excerpt).node();
        Some(self.plan(
            step,
            frame,
            self.scene.trace.frames[frame].qualified_name(),
            act,
        ))
    }

    /// The event's request, sent where the test came nearest to it, and else where the test ends.
    pub fn requests(&self, route: &Route) -> Vec<Plan> {
        let likeness = |sent: &Sent| {
            route.likeness(&sent.path) + 10 * usize::from(sent.method == route.method)
        };
        let nearest_sent = |step: &'_ Step| {
            step.requests
                .iter()
                .rev()
                .max_by_key(|sent| likeness(sent))
                .cloned()
        };
        let nearness = |step: &&Step| {
            (
                step.depth,
                step.advance,
                nearest_sent(step).map_or(0, |sent| likeness(&sent)),
            )
        };
        let steps: Vec<&Step> = self
            .report
            .steps
            .iter()
            .filter(|step| client_of(step, None).is_some())
            .collect();
        let (Some(&first), Some(&last)) = (
            steps.iter().rev().max_by_key(|it| nearness(it)),
            steps.last(),
        ) else {
            return Vec::new();
        };
        let sent = nearest_sent(first);
        let is_same = sent
            .as_ref()
            .is_some_and(|sent| route.likeness(&sent.path) == route::SAME);
        // A step that only came there by a redirect, or after other requests, arranged for it.
        let is_direct =
            first.requests.first().map(|it| &it.path) == sent.as_ref().map(|it| &it.path);
        let after = steps
            .iter()
            .copied()
            .find(|step| step.number > first.number)
            .filter(|_| !is_direct);
        let mut plans = Vec::new();
        let is_near = |sent: &&Sent| {
            is_same || (first.depth + first.advance > 0 && likeness(sent) > route::SAME / 2)
        };
        if let Some(sent) = sent.as_ref().filter(is_near) {
            plans.extend(self.request(
                route,
                after.unwrap_or(first),
                Some(sent),
                self.own_path(first, sent),
                false,
            ));
        }
        let latest = steps
            .iter()
            .copied()
            .max_by_key(nearness)
            .filter(|_| is_same && is_direct)
            .unwrap_or(last);
        let (first, others) = (after.unwrap_or(first), latest);
        for (step, keeps_lost) in [(first, false), (others, false), (first, true)] {
            let earlier = self
                .report
                .steps
                .iter()
                .filter(|other| other.number <= step.number);
            let path = route.mapped(
                &earlier.flat_map(|step| &step.requests).collect::<Vec<_>>(),
                &self.example.text,
            );
            plans.extend(self.request(route, step, nearest_sent(step).as_ref(), path, keeps_lost));
        }
        plans
    }

    /// The call by which a step sent a request, where it stands in the step itself.
    fn sending_call(&self, step: &Step, sent: &Sent) -> Option<&Call> {
        self.example.calls_at(step.number).iter().find(|call| {
            let (owner, verb) = call.callee.rsplit_once('.').unwrap_or_default();
            Some(owner) == sent.client.as_deref() && VERBS.contains(&verb)
        })
    }

    fn own_path(&self, step: &Step, sent: &Sent) -> Node {
        let is_first = step
            .requests
            .first()
            .is_some_and(|first| first.path == sent.path);
        let written = self
            .sending_call(step, sent)
            .and_then(|call| call.first_argument.as_ref());
        match written.filter(|path| {
            is_first && !sent.has_query && path.height() == 1 && !path.uses.is_empty()
        }) {
            Some(path) => Borrowed::new(Role::Value(None), path).node(),
            None => route::as_sent(sent, &self.example.text),
        }
    }

    /// With the test's own credentials; or with `keeps_lost`, with made-up ones in the headers that the event lost.
    fn request(
        &self,
        route: &Route,
        step: &Step,
        sent: Option<&Sent>,
        path: Node,
        keeps_lost: bool,
    ) -> Option<Plan> {
        let (request, client) = (
            self.scene.observed.request.as_ref()?,
            client_of(step, sent)?,
        );
        let mut children = request.nodes(self.scene);
        let entry = format!("{} {}", request.method, request.path);
        let call = sent
            .and_then(|sent| self.sending_call(step, sent))
            .filter(|_| !keeps_lost);
        let is_credential =
            |name: &str| CREDENTIALS.contains(&name) || !name.contains(char::is_lowercase);
        let carried = call
            .iter()
            .flat_map(|call| &call.keywords)
            .filter(|(name, _)| is_credential(name));
        let mut passed: Vec<Node> = carried
            .map(|(name, value)| Borrowed::new(Role::Value(None), value).node().keyword(name))
            .collect();
        for child in &mut children {
            match child.label() {
                Some("path") => *child = path.clone().required().keyword("path"),
                Some("headers") => {
                    let is_passed = |header: &Node| {
                        let variable = format!(
                            "HTTP_{}",
                            header.label().unwrap_or_default().replace('-', "_")
                        );
                        passed.iter().any(|it| {
                            it.label()
                                .is_some_and(|name| name.eq_ignore_ascii_case(&variable))
                        })
                    };
                    let count = child.children.len();
                    child
                        .children
                        .retain(|header| keeps_lost || !header.is_guess() && !is_passed(header));
                    if keeps_lost
                        && child.children.iter().filter(|it| !it.is_guess()).count() == count
                    {
                        return None;
                    }
                    let own = passed
                        .iter()
                        .position(|it| it.label() == Some("headers"))
                        .filter(|_| !client.is_django());
                    child
                        .children
                        .splice(..0, own.map(|at| passed.remove(at).keyed(Key::Item)));
                }
                Some("form" | "json") => self.fill_lost_fields(step, child),
                _ => {}
            }
        }
        children.push(
            Borrowed::value(&client.name, None)
                .required()
                .keyword("client"),
        );
        children
            .extend((!passed.is_empty()).then(|| Node::new(Kind::Dict, passed).keyword("passed")));
        Some(self.plan(
            step,
            0,
            entry,
            web::request(client.role?, &route.method, children)?,
        ))
    }

    /// A field that Sentry scrubbed, such as a password, gets the value that the test sends or holds under its name.
    fn fill_lost_fields(&self, step: &Step, body: &mut Node) {
        for field in body
            .children
            .iter_mut()
            .filter(|field| field.is_guess() && field.is_scalar())
        {
            let name = field.label().unwrap_or_default();
            let mut constants = self
                .example
                .statement_at(step.number)
                .into_iter()
                .flat_map(|it| &it.excerpt.constants);
            let sent = constants
                .find(|it| it.label.as_deref() == Some(name))
                .map(|it| Node::from(it.value.clone()));
            let is_text = |object: &&Object| object.is_nameable() && object.classes == ["str"];
            let held = step.objects.iter().filter(is_text).find(|it| {
                it.name.ends_with(name) && name_likeness(&it.name.replace('.', "_"), name) > 0
            });
            if let Some(value) = sent
                .map(Node::of_repository)
                .or_else(|| Some(Borrowed::value(&held?.name, None)))
            {
                *field = value.keyed(field.key.clone());
            }
        }
    }
}

/// The one that sent the request; else one with a name of its own, which is the likelier to be signed in.
fn client_of<'s>(step: &'s Step, sent: Option<&Sent>) -> Option<&'s Object> {
    let clients = step
        .objects
        .iter()
        .filter(|it| it.is_nameable() && it.role.is_some_and(Use::is_client));
    let used = sent.and_then(|sent| sent.client.as_deref());
    clients
        .rev()
        .max_by_key(|it| (Some(it.name.as_str()) == used, it.name.contains('_')))
}

fn session_of(step: &Step, home: &Home) -> Option<BorrowedSession> {
    let objects = step.objects.iter().filter(|it| it.is_nameable());
    let (object, role) = objects
        .filter_map(|it| Some((it, it.role.filter(|role| !role.is_client())?)))
        .min_by_key(|(_, role)| role.is_maker())?;
    let import = home.imports.iter().find(|it| it.bound == object.name);
    Some(BorrowedSession {
        name: object.name.clone(),
        is_async: matches!(role, Use::AsyncSession | Use::AsyncSessionMaker),
        is_maker: role.is_maker(),
        import: import.cloned(),
    })
}
