//! A stand-in for Redis that answers from a table, and with None otherwise.

use crate::python::adapters::pass::{Difference, Pass, Passes, Propose, Ranked, Situation};
use crate::python::budget;
use crate::python::observed::repr::{Repr, parse};
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Kind, Node, Part, Repair, ValueSpec};
use crate::python::scene::{Edge, Scene};
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;

/// Commands whose callers cannot do with None, each with an ordinary answer.
const ORDINARY: &[(&str, &str, &str)] = &[
    ("incr", "INCRBY", "1"),
    ("incrby", "INCRBY", "1"),
    ("decr", "DECRBY", "1"),
    ("hincrby", "HINCRBY", "1"),
    ("set", "SET", "True"),
    ("setnx", "SETNX", "True"),
    ("sadd", "SADD", "1"),
    ("ttl", "TTL", "60"),
    ("llen", "LLEN", "0"),
    ("scard", "SCARD", "0"),
    ("zcard", "ZCARD", "0"),
    ("hgetall", "HGETALL", "{}"),
    ("smembers", "SMEMBERS", "[]"),
    ("lrange", "LRANGE", "[]"),
    ("zrange", "ZRANGE", "[]"),
    ("zrevrange", "ZREVRANGE", "[]"),
    ("keys", "KEYS", "[]"),
    ("mget", "MGET", "[]"),
];
const READS: &[&str] = &[
    "get",
    "hget",
    "hgetall",
    "hmget",
    "mget",
    "lpop",
    "rpop",
    "lrange",
    "smembers",
    "zrange",
    "zrevrange",
    "zscore",
    "getdel",
    "incr",
    "ttl",
];

const DECODERS: &[&str] = &["loads", "model_validate_json", "validate_json", "parse_raw"];

pub struct Redis;

/// As a part, its children are answers, each under a command or a key.
#[derive(Debug, Clone, Copy, PartialEq)]
struct Client {
    is_async: bool,
    is_pipeline: bool,
}

impl Edge for Redis {
    fn values(&self, scene: &Scene, spec: &ValueSpec) -> Vec<Node> {
        let shown = spec
            .seen
            .first()
            .and_then(Repr::class_name)
            .filter(|name| name.ends_with("Redis") && scene.packages.contains_key("redis"));
        let module = |name: &str| {
            if name.contains("asyncio") {
                "redis.asyncio"
            } else {
                "redis"
            }
        };
        shown
            .map(|name| Node::call(Symbol::new(module(name), "Redis"), Vec::new()))
            .into_iter()
            .collect()
    }
}

impl Passes for Redis {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "answer-redis",
            obstacle: "The code sends Redis a command that nothing answers.",
            propose: Propose::Repair(Self::answer_redis),
        },
        Pass {
            name: "correct-redis-answer",
            obstacle: "A made-up answer of Redis differs from a recorded local.",
            propose: Propose::Correct(Self::correct_redis_answer),
        },
        Pass {
            name: "guess-redis-value",
            obstacle: "The code read a value from Redis that no local kept whole.",
            propose: Propose::Guess(Self::guess_redis_value),
        },
        Pass {
            name: "spare-redis",
            obstacle: "The code past the crash may call Redis.",
            propose: Propose::Precaution(Self::spare_redis),
        },
    ];
}

impl Redis {
    fn answer_redis(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            target,
            plan,
            report,
            ..
        } = *at;
        if let Some(edge) = report.blocked_at().filter(|edge| edge.starts_with("redis")) {
            let client = Client {
                is_async: edge.contains("async"),
                is_pipeline: edge.contains("pipeline"),
            };
            return vec![vec![Edit::arrange(Node::of(client, Vec::new()))]];
        }
        let Some((path, node, _)) = plan
            .parts::<Client>()
            .into_iter()
            .find(|(.., client)| !client.is_pipeline)
        else {
            return Vec::new();
        };
        let vocabulary = scene.vocabulary_of(report);
        let is_wanted = |method: &str, command: &str| {
            node.child(command).is_none()
                && vocabulary.rank(method).is_some()
                && report.obstacle().is_some()
        };
        let ordinary = ORDINARY
            .iter()
            .filter(|(method, command, _)| is_wanted(method, command));
        let ordinary = ordinary.map(|(_, command, answer)| {
            scene.build_constant(parse(answer)).made_up().entry(command)
        });
        let lacks_value = is_wanted("get", "GET")
            && report
                .obstacle()
                .is_some_and(|error| target.has_stray_none(error));
        let stored = || match scene.code.grep("decode_responses").is_empty() {
            true => Literal::Bytes(b"1".into()),
            false => Literal::str("1"),
        };
        recorded(
            scene,
            DECODERS.iter().any(|name| vocabulary.rank(name).is_some()),
        )
        .into_iter()
        .filter(|answer| node.child(answer.label().unwrap_or_default()).is_none())
        .chain(ordinary)
        .chain(lacks_value.then(|| Node::from(stored()).made_up().entry("GET")))
        .map(|answer| vec![Edit::Insert(path.clone(), answer)])
        .collect()
    }

    fn correct_redis_answer(&self, at: &Situation, difference: &Difference) -> Vec<Ranked> {
        let Situation { scene, plan, .. } = *at;
        let Difference { name, recorded, .. } = difference;
        let answers = plan
            .parts::<Client>()
            .into_iter()
            .flat_map(|(path, node, _)| {
                node.children
                    .iter()
                    .map(move |answer| (path.clone(), answer))
            });
        let made_up =
            answers.filter(|(_, answer)| answer.is_guess() && recorded.number().is_some());
        made_up
            .map(|(path, answer)| {
                (
                    3,
                    vec![Edit::set(
                        plan,
                        &path,
                        scene
                            .build(ValueSpec::new(name, 0).showing(recorded.clone()))
                            .inferred()
                            .keyed(answer.key.clone()),
                    )],
                )
            })
            .collect()
    }

    fn guess_redis_value(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            vocabulary,
            ..
        } = *at;
        let Some((path, ..)) = plan.parts::<Client>().into_iter().next() else {
            return Vec::new();
        };
        let Some((_, key)) = reads(scene).into_iter().next() else {
            return Vec::new();
        };
        let quoted = scene
            .clues
            .own()
            .iter()
            .filter(|(name, _)| name.is_empty())
            .map(|(_, seen)| seen);
        let values = quoted
            .chain(&vocabulary.wanted)
            .filter_map(Repr::literal)
            .filter(|value| **value != Literal::None)
            .take(budget::HINTED_VALUES);
        let stored = |value: &Literal| {
            Node::from(if matches!(value, Literal::Str(_)) {
                value.clone()
            } else {
                Literal::Bytes(value.text().into())
            })
        };
        values
            .enumerate()
            .map(|(order, value)| {
                (
                    4 + 2 * order,
                    vec![Edit::set(plan, &path, stored(value).inferred().entry(&key))],
                )
            })
            .collect()
    }

    fn spare_redis(&self, at: &Situation) -> Vec<Edit> {
        let Situation { scene, plan, .. } = *at;
        let is_needed = !plan.has::<Client>()
            && scene.depends_on("redis")
            && scene.may_call(&["redis", "Redis"]);
        let client = || Client {
            is_async: !scene
                .code
                .grep(r"redis\.asyncio|from redis import asyncio")
                .is_empty(),
            is_pipeline: false,
        };
        is_needed
            .then(|| Edit::arrange(Node::of(client(), Vec::new())))
            .into_iter()
            .collect()
    }
}

/// Each method by which production read, with its key or else its command; the last first.
fn reads(scene: &Scene) -> Vec<(&'static str, String)> {
    let messages = scene.observed.redis_commands.iter().map(String::as_str);
    let read = |message: &str| {
        let command = message.split(' ').next()?;
        let method = READS
            .iter()
            .find(|method| method.eq_ignore_ascii_case(command.trim_end_matches("BY")))?;
        Some((
            *method,
            message
                .split('\'')
                .nth(1)
                .filter(|_| *method == "get")
                .unwrap_or(command)
                .to_owned(),
        ))
    };
    let found: Vec<_> = messages
        .filter_map(read)
        .take(budget::REDIS_READS)
        .collect();
    if found.is_empty() {
        READS
            .iter()
            .map(|method| (*method, method.to_uppercase()))
            .collect()
    } else {
        found
    }
}

/// `decodes` tells that the run reads JSON nearby.
fn recorded(scene: &Scene, decodes: bool) -> Vec<Node> {
    let answers = scene
        .observed
        .redis_answers
        .iter()
        .filter(|(_, answer)| answer.literal() != Some(&Literal::None));
    let answer = |(key, answer): &(String, Repr)| {
        scene
            .build(ValueSpec::new("answer", 0).showing(answer.clone()))
            .entry(key)
    };
    let mut found: Vec<Node> = answers.map(answer).collect();
    for (method, key) in reads(scene) {
        let build = |seen: Repr| {
            scene
                .build(ValueSpec::new(method, 0).showing(seen))
                .inferred()
        };
        let is_plain =
            |seen: &Repr| seen.identity().is_none() && seen.literal() != Some(&Literal::None);
        found.extend(
            scene
                .values_from_store(method)
                .into_iter()
                .filter(is_plain)
                .take(budget::RECORDED_VALUES)
                .map(|seen| build(seen).entry(&key)),
        );
        let dumped = |seen: Repr| {
            Node::call(Symbol::qualified("json", "dumps"), vec![build(seen)]).entry(&key)
        };
        // The function that decoded it may have returned, and left it to its caller.
        let returned = scene.returned_documents().into_iter().filter(|_| decodes);
        let decoded = scene
            .values_from(&["loads"])
            .into_iter()
            .take(1)
            .chain(returned.take(budget::RECORDED_VALUES));
        found.extend(decoded.filter(|_| method == "get").map(dumped));
    }
    // The key may hold an id that the test has made up.
    let is_keyed = |answer: &&Node| {
        answer
            .label()
            .is_some_and(|key| key.contains(char::is_lowercase))
    };
    let for_any_key: Vec<Node> = found
        .iter()
        .filter(is_keyed)
        .take(budget::PLACES)
        .map(|it| it.clone().entry("GET"))
        .collect();
    [found, for_any_key].concat()
}

impl Part for Client {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let mock = writer.named("unittest", "mock");
        let (package, class) = if self.is_async {
            ("redis.asyncio", "AsyncMock")
        } else {
            ("redis", "Mock")
        };
        if self.is_pipeline {
            let (name, keyword) = (
                writer.fresh("run_pipeline"),
                if self.is_async { "async def" } else { "def" },
            );
            writer.helper(|writer| {
                writer.open(format!("{keyword} {name}(self, raise_on_error=True)"));
                writer.line("return [1 for _ in self.command_stack]");
            });
            writer.patch(&format!("{package}.client.Pipeline.execute"), name);
            return None;
        }
        let answer = match node.children.is_empty() {
            true => "return_value=None".to_owned(),
            false => {
                let stored = writer
                    .short(
                        &Node::new(Kind::Dict, node.children.clone()).keyword("stored"),
                        0,
                    )
                    .flat();
                let name = writer.fresh("answer");
                writer.blank();
                writer.open(format!("def {name}(command, key=None, *args, **options)"));
                writer.line(format!("return {stored}.get(key, {stored}.get(command))"));
                writer.close();
                writer.blank();
                format!("side_effect={name}")
            }
        };
        writer.patch(
            &format!("{package}.Redis.execute_command"),
            Doc::call(format!("{mock}.{class}"), vec![answer.into()]),
        );
        None
    }

    fn label(&self) -> String {
        "a stand-in for Redis".into()
    }

    fn subject(&self) -> String {
        "redis".into()
    }
}
