//! A crash that the code catches and reports must fail the test too, so the test raises it again.

use crate::python::adapters::pass::{Pass, Passes, Propose, Situation};
use crate::python::plan::writer::{AFTER_ACT, Doc, Writer};
use crate::python::plan::{Edit, Node, Part, Repair};
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::{Literal, is_dotted_name, is_identifier};

pub struct Logging;

#[derive(Debug, Clone)]
enum Channel {
    Log,
    /// A logger whose records do not reach the root logger.
    Logger(String),
    /// `capture_exception`, under the name by which the catching module calls it.
    Sentry(String),
    /// A library's function that is called while the exception is handled, such as one that makes the error page.
    Handler(Symbol),
}

#[derive(Debug)]
struct Listen(Channel);

#[derive(Debug)]
struct RaiseAgain {
    channel: Channel,
    type_name: String,
}

impl Passes for Logging {
    const PASSES: &[Pass<Self>] = &[Pass {
        name: "raise-reported-error",
        obstacle: "The code catches the exception and only reports it, so no test would fail.",
        propose: Propose::Repair(Self::raise_reported_error),
    }];
}

impl Logging {
    fn raise_reported_error(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            target,
            plan,
            report,
            ..
        } = *at;
        if report.swallowed.is_none()
            || plan.has::<RaiseAgain>()
            || !is_identifier(&target.type_name)
        {
            return Vec::new();
        }
        let logger = scene
            .observed
            .logger
            .clone()
            .filter(|name| is_dotted_name(name));
        let catcher = &scene.trace.frames[0].module;
        let is_imported = catcher
            .imports()
            .iter()
            .any(|import| import.bound == "capture_exception");
        let sentry = Channel::Sentry(format!(
            "{}.capture_exception",
            if is_imported {
                &*catcher.name
            } else {
                "sentry_sdk"
            }
        ));
        let mut channels: Vec<Channel> = [Channel::Log]
            .into_iter()
            .chain(logger.map(Channel::Logger))
            .collect();
        let at = if scene.trace.exception.mechanism.as_deref() == Some("logging") {
            channels.len()
        } else {
            0
        };
        channels.splice(at..at, scene.can_import("sentry_sdk").then_some(sentry));
        let handler = report
            .handler
            .clone()
            .filter(|it| is_dotted_name(&it.module) && is_dotted_name(&it.name));
        channels.extend(handler.map(Channel::Handler));
        let parts = |channel: Channel| {
            let again = RaiseAgain {
                channel: channel.clone(),
                type_name: target.type_name.clone(),
            };
            [
                Node::of(Listen(channel), Vec::new()),
                Node::of(again, Vec::new()),
            ]
            .map(|part| Edit::arrange(part.required()))
            .into()
        };
        channels.into_iter().map(parts).collect()
    }
}

fn captured(writer: &mut Writer) -> String {
    writer.once("captured", |writer| writer.bind("captured", "[]".into()))
}

/// A `TestCase` has no `caplog`, and `assertLogs` fails once nothing is logged.
fn handled_records(writer: &mut Writer) -> String {
    writer.once("handled records", |writer| {
        let (mock, handle) = (writer.named("unittest", "mock"), writer.fresh("logged"));
        writer.open(format!(
            "with {mock}.patch(\"logging.Logger.handle\") as {handle}"
        ));
        handle
    })
}

impl Part for Listen {
    fn write(&self, _: &Node, writer: &mut Writer) -> Option<Doc> {
        match &self.0 {
            Channel::Log | Channel::Logger(_) if writer.is_test_case() => {
                drop(handled_records(writer))
            }
            Channel::Log => {}
            Channel::Logger(name) => {
                let (logging, caplog) = (writer.module("logging"), writer.fixture("caplog"));
                let logger = format!("{logging}.getLogger({})", Literal::str(name));
                writer.set_attribute(&logger, "handlers", format!("[{caplog}.handler]"));
            }
            Channel::Handler(handler) => {
                let (captured, sys) = (captured(writer), writer.module("sys"));
                let original = writer.name(&Symbol {
                    is_qualified: !handler.name.contains('.'),
                    ..handler.clone()
                });
                let (original, spy) = (
                    writer.bind("handle_error", original.into()),
                    writer.fresh("capture"),
                );
                writer.blank();
                writer.open(format!("def {spy}(*args, **kwargs)"));
                writer.line(format!("{captured}.append({sys}.exc_info()[1])"));
                writer.line(format!("return {original}(*args, **kwargs)"));
                writer.close();
                writer.blank();
                writer.patch(&format!("{}.{}", handler.module, handler.name), spy);
            }
            Channel::Sentry(function) => {
                let (captured, sys) = (captured(writer), writer.module("sys"));
                writer.patch(
                    function,
                    format!(
                        "lambda error=None, **_: {captured}.append(error or {sys}.exc_info()[1])"
                    ),
                );
            }
        }
        None
    }

    fn label(&self) -> String {
        "a listener for reported errors".into()
    }
}

impl Part for RaiseAgain {
    fn write(&self, _: &Node, writer: &mut Writer) -> Option<Doc> {
        writer.blank();
        writer.line("# This error is caught, and only reported.");
        let is_captured = matches!(self.channel, Channel::Sentry(_) | Channel::Handler(_));
        let (item, name) = (
            writer.fresh(if is_captured { "error" } else { "record" }),
            Literal::str(&self.type_name),
        );
        let (test, error) = match is_captured {
            true => (format!("type({item}).__name__ == {name}"), item.clone()),
            false => (
                format!("{item}.exc_info and type({item}.exc_info[1]).__name__ == {name}"),
                format!("{item}.exc_info[1]"),
            ),
        };
        let each = match (is_captured, writer.is_test_case()) {
            (true, _) => format!("{item} in {}", captured(writer)),
            (false, true) => format!("({item},), _ in {}.call_args_list", handled_records(writer)),
            (false, false) => format!("{item} in {}.records", writer.fixture("caplog")),
        };
        writer.open(format!("for {each}"));
        writer.open(format!("if {test}"));
        writer.line(format!("raise {error}"));
        writer.close();
        writer.close();
        None
    }

    fn errors_heard(&self, writer: &mut Writer) -> Option<String> {
        let each = match (&self.channel, writer.is_test_case()) {
            (Channel::Sentry(_) | Channel::Handler(_), _) => return Some(captured(writer)),
            (_, true) => format!("(it,), _ in {}.call_args_list", handled_records(writer)),
            (_, false) => format!("it in {}.records", writer.fixture("caplog")),
        };
        Some(format!(
            "[it for {each} if it.exc_info and it.levelname == \"ERROR\"]"
        ))
    }

    fn label(&self) -> String {
        "the reported error".into()
    }

    fn rank(&self) -> u8 {
        AFTER_ACT
    }
}
