//! Celery: a task is entered by calling it, and the tasks that it sends go nowhere. Mail likewise.

use std::rc::Rc;

use serde_json::Value;

use crate::crash::Frame;
use crate::python::adapters::pass::{Pass, Passes, Propose, Situation};
use crate::python::observed::repr::Repr;
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Drive, Edit, Kind, Node, Part, Plan, Repair, ValueSpec};
use crate::python::scene::{Runtime, Scene};
use crate::python::syntax::literal::Literal;
use crate::python::syntax::{Expr, Function, Parameter, Passing, Symbol};

pub struct Celery;

/// Something that sends and expects no answer.
#[derive(Debug)]
struct Silenced(&'static str);

#[derive(Debug)]
struct MayRetry;

const SENDERS: &[(&str, &str)] = &[
    ("celery", "celery.Celery.send_task"),
    ("smtp", "smtplib.SMTP"),
];

impl Runtime for Celery {
    fn entry(&self, scene: &Scene) -> Option<Plan> {
        let is_task = |function: &Function| function.is_decorated("task") && !function.is_async;
        let tasks = scene
            .trace
            .frames
            .iter()
            .enumerate()
            .filter(|(_, frame)| frame.scopes.len() == 1 && !frame.module.name.is_empty());
        let Some((index, frame, function)) = tasks
            .filter_map(|(index, frame)| Some((index, frame, frame.function()?)))
            .find(|(.., function)| is_task(function))
        else {
            return named_task(scene);
        };
        let parameters =
            &function.parameters[usize::from(is_bound(function)).min(function.parameters.len())..];
        let arguments = scene.arguments(parameters, |parameter| {
            let mut spec = scene.spec_for_parameter(index, parameter);
            let is_lost = spec.seen.is_empty() || frame.is_rebound(&parameter.name);
            let sent =
                sent(scene, parameters, parameter).filter(|sent| is_lost && *sent != Repr::Missing);
            spec.seen.splice(..0, sent);
            spec
        });
        let act = Node::new(
            Kind::Call(Symbol::new(&frame.module.name, &function.name)),
            arguments,
        );
        let is_outermost = scene.trace.frames[..index]
            .iter()
            .all(|outer| outer.name == "__call__" || outer.scopes.len() > 1);
        Some(Plan::new(
            if is_outermost { 0 } else { index },
            format!("task {}", function.name),
            Drive::Nothing,
            act,
        ))
    }
}

impl Passes for Celery {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "silence-sender",
            obstacle: "The code sends a task or a mail, and no broker or server is there.",
            propose: Propose::Repair(Self::silence_sender),
        },
        Pass {
            name: "allow-retry",
            obstacle: "A fixed task may put itself off, which under a worker is no error.",
            propose: Propose::Safeguard(Self::allow_retry),
        },
        Pass {
            name: "spare-broker",
            obstacle: "The code past the crash may send a task.",
            propose: Propose::Precaution(Self::spare_broker),
        },
    ];
}

impl Celery {
    fn silence_sender(&self, at: &Situation) -> Vec<Repair> {
        let Situation { report, .. } = *at;
        let blocked = SENDERS
            .iter()
            .filter(|(edge, _)| report.blocked_at() == Some(edge));
        blocked
            .map(|(_, target)| vec![Edit::arrange(Node::of(Silenced(target), Vec::new()))])
            .collect()
    }

    fn allow_retry(&self, at: &Situation) -> Vec<Edit> {
        let Situation { scene, plan, .. } = *at;
        let waits = |expression: &Expr| match expression {
            Expr::Call(callee, arguments) if callee.dotted().as_deref() == Some("self.retry") => {
                !arguments
                    .iter()
                    .any(|(pass, _)| *pass == Passing::Keyword("exc".into()))
            }
            _ => false,
        };
        let mut functions = scene
            .trace
            .frames
            .iter()
            .filter_map(|frame| frame.function());
        let may_wait = plan.entry.starts_with("task ")
            && scene.trace.type_name() != "Retry"
            && functions.any(|function| function.expressions().into_iter().any(waits));
        may_wait
            .then(|| Edit::arrange(Node::of(MayRetry, Vec::new()).required()))
            .into_iter()
            .collect()
    }

    fn spare_broker(&self, at: &Situation) -> Vec<Edit> {
        let Situation { scene, plan, .. } = *at;
        let is_needed = !plan.has::<Silenced>()
            && scene.depends_on("celery")
            && scene.may_call(&["delay", "apply_async", "send_task"]);
        is_needed
            .then(|| Edit::arrange(Node::of(Silenced(SENDERS[0].1), Vec::new())))
            .into_iter()
            .collect()
    }
}

/// The traceback of an error that was caught starts below its task, so only the event's name for it leads there.
fn named_task(scene: &Scene) -> Option<Plan> {
    let task = scene.observed.task.as_ref()?;
    let last = task.name.rsplit('.').next()?;
    let is_named = |decorator: &Expr| {
        decorator
            .flatten()
            .iter()
            .any(|part| part.as_str() == Some(&task.name))
    };
    let modules = scene
        .code
        .grep(r"^@[\w.]*task\b")
        .into_iter()
        .filter_map(|path| scene.code.file(path));
    let (module, function) =
        modules
            .filter(|module| !module.name.is_empty())
            .find_map(|module| {
                let is_it = |function: &Rc<Function>| {
                    function.is_decorated("task")
                        && (function.decorators.iter().any(is_named)
                            || (function.name == last && task.name.contains(&module.name)))
                };
                let function = module
                    .definitions()
                    .iter()
                    .filter_map(|scope| scope.function().cloned())
                    .find(is_it)?;
                Some((module, function))
            })?;
    let parameters = function
        .parameters
        .get(usize::from(is_bound(&function))..)?;
    let arguments = scene.arguments(parameters, |parameter| {
        let spec = ValueSpec::new(&parameter.name, 0).annotated(parameter.annotation.as_deref());
        ValueSpec {
            seen: sent(scene, parameters, parameter).into_iter().collect(),
            ..spec
        }
    });
    let act = Node::new(
        Kind::Call(Symbol::new(&module.name, &function.name)),
        arguments,
    );
    Some(Plan::new(
        0,
        format!("task {}", function.name),
        Drive::Nothing,
        act,
    ))
}

/// What the task's message held for a parameter.
fn sent(scene: &Scene, parameters: &[Parameter], parameter: &Parameter) -> Option<Repr> {
    let position = parameters
        .iter()
        .position(|other| other.name == parameter.name)?;
    let pick = |args: &Value, kwargs: &Value| {
        args.get(position)
            .or_else(|| kwargs.get(&parameter.name))
            .cloned()
    };
    let recorded = scene
        .observed
        .task
        .as_ref()
        .and_then(|task| pick(&task.args, &task.kwargs));
    // Without `send_default_pii` the SDK leaves the message out, but a task's wrapper has it among its locals.
    let in_wrapper = || {
        let is_wrapper = |frame: &&Frame| matches!(&*frame.function, "__call__" | "run");
        let mut frames = scene.trace.exception.frames.iter().take_while(is_wrapper);
        frames.find_map(|frame| {
            pick(
                frame.locals.get("args")?,
                frame.locals.get("kwargs").unwrap_or(&Value::Null),
            )
        })
    };
    recorded
        .as_ref()
        .map(Repr::from_data)
        .or_else(|| in_wrapper().as_ref().map(Repr::from_local))
}

fn is_bound(task: &Function) -> bool {
    let binds = |(pass, value): &(Passing, Expr)| {
        *pass == Passing::Keyword("bind".into()) && *value == Expr::Literal(Literal::Bool(true))
    };
    task.decorators.iter().any(
        |decorator| matches!(decorator, Expr::Call(_, arguments) if arguments.iter().any(binds)),
    )
}

impl Part for Silenced {
    fn write(&self, _: &Node, writer: &mut Writer) -> Option<Doc> {
        let mock = writer.named("unittest", "mock");
        writer.patch(self.0, format!("{mock}.MagicMock()"));
        None
    }

    fn label(&self) -> String {
        format!("a stand-in for `{}`", self.0)
    }
}

impl Part for MayRetry {
    fn write(&self, _: &Node, writer: &mut Writer) -> Option<Doc> {
        let (suppress, retry) = (
            writer.named("contextlib", "suppress"),
            writer.named("celery.exceptions", "Retry"),
        );
        writer.open(format!("with {suppress}({retry})"));
        None
    }

    fn label(&self) -> String {
        "leave to retry".into()
    }

    fn rank(&self) -> u8 {
        9
    }
}
