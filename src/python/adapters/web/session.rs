//! What an earlier request left in the session, and the host that this one was sent to.

use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::observed::repr::Repr;
use crate::python::observed::trace::Frame;
use crate::python::plan::{Edit, Kind, Node, Plan, Repair, ValueSpec};
use crate::python::scene::Scene;
use crate::python::syntax::Expr;
use crate::python::syntax::literal::Literal;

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

/// The key in `….session[key]`, `….session.get(key)` or `….session.pop(key)`.
fn key_read(scene: &Scene, frame: &Frame, source: &Expr) -> Option<String> {
    let (owner, key) = match source {
        Expr::Index(owner, key) => (&**owner, &**key),
        Expr::Call(callee, arguments) => match &**callee {
            Expr::Attribute(owner, name) if matches!(&**name, "get" | "pop") => {
                (&**owner, &arguments.first()?.1)
            }
            _ => return None,
        },
        _ => return None,
    };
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
