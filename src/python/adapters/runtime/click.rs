//! A command of Click or Flask is entered through its test runner, with the options that its parameters had.

use crate::python::adapters::Findings;
use crate::python::adapters::pass::Passes;
use crate::python::adapters::web::App;
use crate::python::observed::trace::Frame;
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Drive, Kind, Node, Part, Plan};
use crate::python::scene::{Runtime, Scene};
use crate::python::syntax::literal::Literal;
use crate::python::syntax::{Expr, Function, Passing, Symbol};

pub struct Click {
    flask: Option<App>,
}

/// Its children are the values of the command's parameters, under their names.
#[derive(Debug)]
struct Invocation {
    flask: Option<App>,
    /// `None` for one that only Flask's application can find.
    command: Option<Symbol>,
    /// The name under which the group or the application has the command.
    subcommand: Option<String>,
    declared: Vec<Declared>,
}

#[derive(Debug)]
struct Declared {
    parameter: String,
    /// `None` for an argument.
    flag: Option<String>,
    /// The second half of `--shout/--no-shout`.
    opposite: Option<String>,
}

impl Click {
    pub fn new(project: &Findings) -> Option<Self> {
        let frames = &project.scene.trace.exception.frames;
        let ran_under = |folder: &str| frames.iter().any(|it| it.path.contains(folder));
        let flask = (project.app.clone()).filter(|app| app.is_flask && ran_under("flask/"));
        // Typer leaves its commands the functions that they were.
        (ran_under("click/") && !ran_under("typer/")).then_some(Self { flask })
    }
}

impl Passes for Click {}

impl Runtime for Click {
    fn entry(&self, scene: &Scene) -> Option<Plan> {
        let mut frames = scene.trace.frames.iter().enumerate();
        let (index, frame, function, decorator) = frames.find_map(|(index, frame)| {
            let function = frame.function()?;
            let mut decorators = function.decorators.iter();
            let decorator = decorators.find(|it| it.last_name() == Some("command"))?;
            Some((index, frame, function, decorator))
        })?;
        let name = (texts(decorator).first().copied())
            .map_or_else(|| function.name.replace('_', "-"), str::to_owned);
        let is_global = frame.scopes.len() == 1;
        let (command, subcommand) = match group_of(scene, frame, decorator) {
            // A group's own function makes what its commands find in their context.
            Some(group) if needs_context(function) => (Some(group), Some(name.clone())),
            _ if is_global => (Some(Symbol::new(&frame.module.name, &function.name)), None),
            _ => (None, Some(self.flask.as_ref().map(|_| name.clone())?)),
        };
        // Decorators are listed from the outermost, which is the order on the command line.
        let declared: Vec<Declared> = function.decorators.iter().filter_map(declared).collect();
        let value = |declared: &Declared| {
            let spec = scene.spec_for_local(index, &declared.parameter);
            let is_needed = declared.flag.is_none();
            let value = (is_needed || spec.has_evidence()).then(|| scene.build(spec))?;
            let value = value.keyword(&declared.parameter);
            Some(if is_needed {
                value.required()
            } else {
                value.spare()
            })
        };
        let mut values: Vec<Node> = declared.iter().filter_map(value).collect();
        if let Some(first) = function.parameters.first()
            && function.is_decorated("pass_obj")
        {
            let object = scene.build(scene.spec_for_parameter(index, first));
            values.push(object.required().keyword("obj"));
        }
        let invocation = Invocation {
            flask: self.flask.clone(),
            command,
            subcommand,
            declared,
        };
        let (entry, act) = (format!("the command {name}"), Node::of(invocation, values));
        Some(Plan::new(index, entry, Drive::Nothing, act))
    }
}

fn needs_context(function: &Function) -> bool {
    let passes = |it: &Expr| it.last_name().is_some_and(|name| name.starts_with("pass_"));
    function.decorators.iter().any(passes) && !function.is_decorated("pass_obj")
}

/// The `cli` of `@cli.command()`, if it is the repository's.
fn group_of(scene: &Scene, frame: &Frame, decorator: &Expr) -> Option<Symbol> {
    let Expr::Call(callee, _) = decorator else {
        return None;
    };
    let dotted = callee.dotted()?;
    let group = scene
        .code
        .resolve(&frame.module, dotted.rsplit_once('.')?.0)?;
    scene.code.provides(&group.module).then_some(group)
}

fn texts(call: &Expr) -> Vec<&str> {
    let Expr::Call(_, arguments) = call else {
        return Vec::new();
    };
    let positional = arguments.iter().filter(|it| it.0 == Passing::Position);
    positional.filter_map(|it| it.1.as_str()).collect()
}

fn declared(decorator: &Expr) -> Option<Declared> {
    let is_option = match decorator.last_name()? {
        "option" => true,
        "argument" => false,
        _ => return None,
    };
    let (flags, names): (Vec<&str>, Vec<&str>) =
        (texts(decorator).into_iter()).partition(|it| it.starts_with('-'));
    let longest = flags.into_iter().max_by_key(|it| it.len());
    let mut halves = longest.into_iter().flat_map(|it| it.split('/'));
    let (flag, opposite) = (halves.next().filter(|_| is_option), halves.next());
    let name = names.first().copied().or(flag)?.trim_start_matches('-');
    Some(Declared {
        parameter: name.replace('-', "_").to_lowercase(),
        flag: flag.map(|it| it.trim().to_owned()),
        opposite: opposite.map(|it| it.trim().to_owned()),
    })
}

fn word(text: &str) -> Doc {
    Literal::str(text).to_string().into()
}

impl Declared {
    fn words(&self, value: &Node, writer: &mut Writer) -> Vec<Doc> {
        let flag = self.flag.as_deref().map(word).into_iter();
        match &value.kind {
            Kind::Literal(Literal::None) => Vec::new(),
            Kind::Literal(Literal::Bool(true)) => flag.collect(),
            Kind::Literal(Literal::Bool(false)) => {
                self.opposite.iter().map(|it| word(it)).collect()
            }
            Kind::Literal(Literal::Str(_)) => flag.chain([writer.expression(value)]).collect(),
            Kind::Literal(other) => flag.chain([word(&other.text())]).collect(),
            Kind::List | Kind::Tuple => (value.children.iter())
                .flat_map(|item| self.words(item, writer))
                .collect(),
            _ => {
                let text = Doc::call("str", vec![writer.expression(value)]);
                flag.chain([text]).collect()
            }
        }
    }
}

impl Part for Invocation {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let runner = match &self.flask {
            Some(app) => format!("{}.test_cli_runner()", app.write_routed(writer)),
            None => writer.named("click.testing", "CliRunner") + "()",
        };
        let runner = writer.bind("runner", runner.into());
        let mut words: Vec<Doc> = self.subcommand.iter().map(|it| word(it)).collect();
        for declared in &self.declared {
            if let Some(value) = node.child(&declared.parameter) {
                words.extend(declared.words(value, writer));
            }
        }
        let words = Doc::collection("[]", words);
        let mut arguments = match &self.command {
            Some(command) => vec![writer.name(command).into(), words],
            None => vec![words.after("args=")],
        };
        let is_undeclared = self.declared.iter().all(|it| it.parameter != "obj");
        let object = node.child("obj").filter(|_| is_undeclared);
        arguments.extend(object.map(|it| writer.short(it, 40).after("obj=")));
        arguments.push("catch_exceptions=False".into());
        Some(Doc::call(format!("{runner}.invoke"), arguments))
    }

    fn label(&self) -> String {
        "the command".into()
    }
}
