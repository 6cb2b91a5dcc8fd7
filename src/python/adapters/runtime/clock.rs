//! Stops the clock at the moment of the crash, in the modules that read it, with the standard library alone.

use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::budget;
use crate::python::observed::repr::Repr;
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Node, Part, Plan, ValueSpec};
use crate::python::probe::Line;
use crate::python::scene::{Runtime, Scene};
use crate::python::syntax::{Expr, Module, Statement, Symbol};
use crate::python::values::{datetime_node, known_value};

/// A weekday morning in the middle of a month, far from any change of clocks.
const ORDINARY: &str = "2020-01-15T09:00:00+00:00";

/// A weekday evening, on a day that the next month does not have.
const MONTH_END: &str = "2020-01-31T19:00:00+00:00";

pub struct Clocks;

/// How one module reads the clock.
#[derive(Debug, Clone, PartialEq)]
enum Reader {
    /// Through `datetime` or `date`, at this dotted path.
    Class {
        path: String,
        class: &'static str,
    },
    /// Through `import datetime`.
    Module {
        path: String,
        class: &'static str,
    },
    /// A function that gives an aware moment.
    Function(String),
    Seconds(String),
}

/// Its one child is the moment, in UTC.
#[derive(Debug)]
struct Frozen(Vec<Reader>);

impl Runtime for Clocks {
    /// A recorded local that was read from the clock can only come back with the clock stopped.
    fn prepare(&self, scene: &Scene, plan: &mut Plan) {
        let frames = &scene.trace.frames[plan.frame..];
        let readers = frames.iter().flat_map(|frame| {
            frame
                .earlier()
                .into_iter()
                .chain(&frame.statement)
                .flat_map(|statement| readers_in(scene, &frame.module, statement))
                .collect::<Vec<_>>()
        });
        let mut readers: Vec<Reader> = readers
            .filter(|reader| !matches!(reader, Reader::Seconds(_)))
            .collect();
        readers.dedup();
        plan.root
            .children
            .extend(frozen(scene, readers).map(Node::spare));
    }
}

impl Passes for Clocks {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "stop-clock",
            obstacle: "The code turned off after it read the clock.",
            propose: Propose::Guess(Self::stop_clock),
        },
        Pass {
            name: "ordinary-moment",
            obstacle: "The crash may come from the day or the hour.",
            propose: Propose::Cure(Self::ordinary_moment),
        },
    ];
}

impl Clocks {
    fn stop_clock(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        let known = plan.parts::<Frozen>().into_iter().next();
        let mut readers: Vec<Reader> = known
            .as_ref()
            .map(|(.., frozen)| frozen.0.clone())
            .unwrap_or_default();
        let before = readers.len();
        for Line { file, line, .. } in report.approach.iter().chain(&report.trail) {
            let Some((module, statement)) = scene
                .code
                .file(file)
                .and_then(|module| Some((module.clone(), module.statement_at(*line)?)))
            else {
                continue;
            };
            for reader in readers_in(scene, &module, &statement) {
                readers.extend((!readers.contains(&reader)).then_some(reader));
            }
        }
        let wider = frozen(scene, readers.clone()).filter(|_| readers.len() > before);
        let mut found: Vec<Ranked> = Vec::new();
        match known {
            Some((path, ..)) => {
                found.extend(wider.map(|node| (1, vec![Edit::Replace(path.clone(), node)])));
                found.extend(
                    local_moments(scene)
                        .into_iter()
                        .map(|moment| (2, vec![Edit::set(plan, &path, moment.keyword("now"))])),
                );
            }
            None => found.extend(wider.map(|node| (1, vec![Edit::arrange(node)]))),
        }
        found
    }

    fn ordinary_moment(&self, at: &Situation) -> Vec<Ranked> {
        let Situation { plan, .. } = *at;
        let cure = |(path, ..): (Vec<usize>, _, _)| {
            Some((
                0,
                vec![Edit::set(
                    plan,
                    &path,
                    datetime_node(ORDINARY)?.made_up().keyword("now"),
                )],
            ))
        };
        plan.parts::<Frozen>()
            .into_iter()
            .filter_map(cure)
            .collect()
    }
}

fn frozen(scene: &Scene, readers: Vec<Reader>) -> Option<Node> {
    let recorded = scene
        .observed
        .time
        .and_then(|moment| datetime_node(&moment.format("%Y-%m-%dT%H:%M:%S+00:00").to_string()));
    // A log may not say when it was, and a test must not depend on the day that it runs.
    let guessed = || {
        datetime_node(if scene.trace.exception.message.contains("month") {
            MONTH_END
        } else {
            ORDINARY
        })
    };
    let shown = recorded.or_else(|| local_moments(scene).into_iter().next());
    let moment = shown
        .or_else(|| guessed().map(Node::made_up))
        .filter(|_| !readers.is_empty())?;
    Some(Node::of(
        Frozen(readers),
        vec![moment.required().keyword("now")],
    ))
}

/// What the frames read from the clock, as if production's zone were UTC.
fn local_moments(scene: &Scene) -> Vec<Node> {
    let named = ["now", "today"]
        .iter()
        .flat_map(|name| scene.clues.named(name));
    let as_moment = |seen: &Repr| {
        let mut parts = known_value(seen, &mut |inner| {
            scene.build(ValueSpec::new("", 0).showing(inner.clone()))
        })?
        .children;
        parts.retain(|part| part.label().is_none());
        parts.extend((parts.len() == 3).then(|| Node::int(12)));
        parts.push(Node::name(Symbol::new("datetime", "timezone.utc")).keyword("tzinfo"));
        matches!(seen.type_name(), "date" | "datetime")
            .then(|| Node::call(Symbol::new("datetime", "datetime"), parts).inferred())
    };
    named
        .filter_map(as_moment)
        .take(budget::RECORDED_VALUES)
        .collect()
}

fn readers_in(scene: &Scene, module: &Module, statement: &Statement) -> Vec<Reader> {
    let reader = |expression: &Expr| {
        let Expr::Call(callee, _) = expression else {
            return None;
        };
        let dotted = callee.dotted()?;
        let symbol = scene.code.resolve(module, &dotted)?;
        let here = |name: &str| format!("{}.{name}", module.name);
        let first = dotted.split('.').next()?;
        let class = ["datetime", "date"]
            .into_iter()
            .find(|class| symbol.name.split('.').next() == Some(class));
        Some(
            match (&*format!("{}.{}", symbol.module, symbol.name), class) {
                (
                    "datetime.datetime.now"
                    | "datetime.datetime.utcnow"
                    | "datetime.datetime.today"
                    | "datetime.date.today",
                    Some(class),
                ) => {
                    if dotted.matches('.').count() == 2 {
                        Reader::Module {
                            path: here(first),
                            class,
                        }
                    } else {
                        Reader::Class {
                            path: here(first),
                            class,
                        }
                    }
                }
                ("django.utils.timezone.now", _) if first == dotted => {
                    Reader::Function(here(first))
                }
                (
                    "django.utils.timezone.now"
                    | "django.utils.timezone.localdate"
                    | "django.utils.timezone.localtime",
                    _,
                ) => Reader::Function("django.utils.timezone.now".into()),
                ("time.time", _) => Reader::Seconds(if first == dotted {
                    here(first)
                } else {
                    "time.time".into()
                }),
                _ => return None,
            },
        )
    };
    statement
        .expressions()
        .into_iter()
        .filter(|_| !module.name.is_empty())
        .filter_map(reader)
        .collect()
}

/// A subclass that reads its clock from `moment`.
fn frozen_class(class: &str, writer: &mut Writer) -> String {
    writer.once(&format!("frozen {class}"), |writer| {
        let (base, name) = (
            writer.named("datetime", class),
            writer.fresh(&format!("frozen_{class}")),
        );
        writer.helper(|writer| {
            writer.open(format!("def {name}(moment)"));
            writer.open(format!("class Frozen({base})"));
            let method = if class == "date" {
                "today(cls)"
            } else {
                "now(cls, tz=None)"
            };
            writer.line("@classmethod");
            writer.open(format!("def {method}"));
            writer.line(if class == "date" {
                "return moment.date()"
            } else {
                "return moment.astimezone(tz) if tz else moment.replace(tzinfo=None)"
            });
            writer.close();
            if class != "date" {
                writer.blank();
                writer.line("utcnow = today = now");
            }
            writer.close();
            writer.blank();
            writer.line("return Frozen");
        });
        name
    })
}

impl Part for Frozen {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let moment = writer.expression(node.children.first()?);
        let now = writer.bind("now", moment);
        for reader in &self.0 {
            let (path, value): (_, Doc) = match reader {
                Reader::Class { path, class } => (
                    path,
                    format!("{}({now})", frozen_class(class, writer)).into(),
                ),
                Reader::Module { path, class } => {
                    let (mock, frozen) = (
                        writer.named("unittest", "mock"),
                        frozen_class(class, writer),
                    );
                    let module = writer.module("sys") + ".modules[\"datetime\"]";
                    (
                        path,
                        Doc::call(
                            format!("{mock}.Mock"),
                            vec![
                                format!("wraps={module}").into(),
                                format!("{class}={frozen}({now})").into(),
                            ],
                        ),
                    )
                }
                Reader::Function(path) => (path, format!("lambda: {now}").into()),
                Reader::Seconds(path) => (path, format!("{now}.timestamp").into()),
            };
            // The fix may stop using this name.
            writer.patch_softly(path, value);
        }
        None
    }

    fn label(&self) -> String {
        "the clock stopped".into()
    }

    fn rank(&self) -> u8 {
        1
    }
}
