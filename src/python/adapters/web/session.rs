//! What a request brings that the event does not report: its session, its cookies and its host.

use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::budget;
use crate::python::observed::repr::Repr;
use crate::python::observed::trace::Frame;
use crate::python::plan::{Edit, Kind, Node, Plan, Repair, ValueSpec};
use crate::python::scene::Scene;
use crate::python::syntax::literal::Literal;
use crate::python::syntax::{Expr, Statement, StatementKind};

const READS_HOST: &[&str] = &[
    "get_host",
    "host",
    "hostname",
    "HTTP_HOST",
    "subdomain",
    "get_current_site",
    "netloc",
];

pub struct Sessions;

/// The child of a request's node that an expression reads, and the key.
fn state_read(source: &Expr) -> Option<(&'static str, &str)> {
    let (owner, key) = source.as_lookup()?;
    let is_of_request = owner.dotted()?.contains("request.");
    let holder = match owner.last_name()? {
        "session" => "session",
        "cookies" | "COOKIES" if is_of_request => "cookies",
        "headers" if is_of_request => "headers",
        _ => return None,
    };
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    Some((holder, key.as_str().filter(|it| it.chars().all(is_plain))?))
}

/// What the statement's variable held, what the message quotes, and what else the run lacked.
fn likely_values(at: &Situation, statement: &Statement, key: &str) -> Vec<Node> {
    let scene = at.scene;
    let build = |seen: &Repr| scene.build(ValueSpec::new(key, 0).showing(seen.clone()));
    let held = |target: &Expr| Some(build(scene.clues.named(target.last_name()?).first()?));
    let own = match &statement.kind {
        StatementKind::For { target, .. } => held(target).map(|it| Node::new(Kind::List, vec![it])),
        _ => statement.assignments().first().and_then(|it| held(&it.0)),
    };
    let hinted = scene.clues.quoted().chain(&at.vocabulary.wanted);
    let hinted = hinted.filter(|it| it.literal().is_some()).map(build);
    let filler = scene.build(ValueSpec::new(key, 0));
    own.into_iter().chain(hinted).chain([filler]).collect()
}

/// The key under which an expression reads the session.
fn key_read(scene: &Scene, frame: &Frame, source: &Expr) -> Option<String> {
    let (owner, key) = source.as_lookup()?;
    let name = key
        .dotted()
        .filter(|_| owner.last_name() == Some("session"));
    let held = || frame.local(name.as_ref()?)?.text();
    let constant = || {
        let symbol = scene.code.resolve(&frame.module, name.as_ref()?)?;
        let home = scene.code.module(&symbol.module)?;
        let (_, value) = home
            .assignments()
            .into_iter()
            .find(|(known, _)| *known == symbol.name)?;
        value.as_str().map(str::to_owned)
    };
    key.as_str()
        .filter(|_| owner.last_name() == Some("session"))
        .map(str::to_owned)
        .or_else(held)
        .or_else(constant)
}

/// The entries that the frames' locals took from the session, and those that a recording has.
fn recorded(scene: &Scene) -> Vec<Node> {
    let mut found = Vec::new();
    for (index, frame) in scene.trace.frames.iter().enumerate() {
        for (target, source) in frame
            .earlier()
            .into_iter()
            .flat_map(|statement| statement.assignments())
        {
            let Some((key, name)) = key_read(scene, frame, source).zip(target.as_name()) else {
                continue;
            };
            let seen = frame
                .local(name)
                .filter(|seen| seen.literal() != Some(&Literal::None));
            let value = |seen: &Repr| {
                scene.build(ValueSpec {
                    is_data: true,
                    ..ValueSpec::new(name, index).showing(seen.clone())
                })
            };
            found.extend(seen.map(|seen| value(seen).entry(&key)));
        }
    }
    // Who is signed in is for other passes: production's ids and hashes fit no test.
    let entries = scene.observed.session.members().into_iter();
    for (key, seen) in
        entries.filter(|(key, seen)| !key.starts_with('_') && **seen != Repr::Missing)
    {
        let spec = ValueSpec {
            is_data: true,
            ..ValueSpec::new(key, 0).showing(seen.clone())
        };
        if found.iter().all(|known| known.label() != Some(key)) {
            found.push(scene.build(spec).entry(key));
        }
    }
    found
}

impl Passes for Sessions {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "fill-session",
            obstacle: "The code reads what an earlier request left in the session.",
            propose: Propose::Repair(Self::fill_session),
        },
        Pass {
            name: "guess-request-state",
            obstacle: "The code turned off after it read a cookie, a header or the session.",
            propose: Propose::Guess(Self::guess_request_state),
        },
        Pass {
            name: "send-host",
            obstacle: "The code looks at the host that the request was sent to.",
            propose: Propose::Guess(Self::send_host),
        },
    ];
}

impl Sessions {
    fn fill_session(&self, at: &Situation) -> Vec<Repair> {
        let Situation { scene, plan, .. } = *at;
        let mut session = plan
            .act()
            .child("session")
            .cloned()
            .unwrap_or_else(|| Node::new(Kind::Dict, Vec::new()));
        let mut lacking = if plan.act().child("headers").is_some() {
            recorded(scene)
        } else {
            Vec::new()
        };
        lacking.retain(|entry| {
            entry
                .label()
                .is_some_and(|key| session.child(key).is_none())
        });
        if lacking.is_empty() {
            return Vec::new();
        }
        session.children.extend(lacking);
        vec![vec![Edit::set(plan, Plan::ACT, session.keyword("session"))]]
    }

    fn guess_request_state(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        let lines = (report.approach.iter().take(budget::NEAR_LINES))
            .chain(report.trail.iter().take(budget::NEAR_LINES))
            .filter(|_| plan.act().child("headers").is_some());
        let statements = lines.filter_map(|it| scene.code.file(&it.file)?.statement_at(it.line));
        let (mut ranked, mut seen) = (Vec::new(), Vec::new());
        for statement in statements {
            for (holder, key) in statement.expressions().into_iter().filter_map(state_read) {
                let entries = plan.act().child(holder).cloned();
                let entries = entries.unwrap_or_else(|| Node::new(Kind::Dict, Vec::new()));
                let is_sent = |it: &Node| it.label().is_some_and(|it| it.eq_ignore_ascii_case(key));
                if entries.children.iter().any(is_sent) || seen.contains(&key.to_owned()) {
                    continue;
                }
                seen.push(key.to_owned());
                let mut values = likely_values(at, &statement, key);
                let is_text = |it: &Node| it.literal().and_then(Literal::as_str).is_some();
                values.retain(|it| holder == "session" || is_text(it));
                for (place, value) in values.into_iter().take(budget::HINTED_VALUES).enumerate() {
                    let mut entries = entries.clone().keyword(holder);
                    entries.children.push(value.made_up().entry(key));
                    let edit = Edit::set(plan, Plan::ACT, entries);
                    ranked.push((seen.len() + 3 * place, vec![edit]));
                }
            }
        }
        ranked
    }

    fn send_host(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            vocabulary,
            ..
        } = *at;
        let rank = READS_HOST
            .iter()
            .filter_map(|name| vocabulary.rank(name))
            .min();
        let host = scene
            .observed
            .request
            .as_ref()
            .and_then(|request| request.host());
        let at = plan
            .act()
            .position("headers")
            .filter(|at| plan.act().children[*at].child("Host").is_none());
        let (Some(rank), Some(host), Some(at)) = (rank, host, at) else {
            return Vec::new();
        };
        vec![(
            rank / 4,
            vec![Edit::Insert(vec![0, at], Node::str(host).entry("Host"))],
        )]
    }
}
