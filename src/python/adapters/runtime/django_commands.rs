//! A management command is entered through `call_command`.

use crate::python::adapters::pass::Passes;
use crate::python::budget;
use crate::python::observed::repr::Repr;
use crate::python::plan::{Drive, Key, Kind, Node, Plan, ValueSpec};
use crate::python::scene::{Runtime, Scene};
use crate::python::syntax::literal::Literal;
use crate::python::syntax::{Expr, Passing, Symbol};

pub struct Commands;

impl Runtime for Commands {
    fn entry(&self, scene: &Scene) -> Option<Plan> {
        let frames = scene.trace.frames.iter().enumerate();
        let mut commands = frames
            .filter(|(_, frame)| frame.name == "handle")
            .filter_map(|(index, frame)| {
                Some((
                    index,
                    frame,
                    frame.module.name.split_once("management.commands.")?.1,
                ))
            });
        let (index, frame, name) = commands.next()?;
        let mut arguments = vec![Node::str(name).required()];
        let class = scene.class(&Symbol::new(&frame.module.name, "Command"))?;
        let declaring = scene.methods(&class, "add_arguments");
        let options = frame.function()?.parameters.last();
        let options = options.and_then(|it| frame.local(&it.name));
        for call in declaring.iter().flat_map(|function| function.expressions()) {
            let Expr::Call(callee, parts) = call else {
                continue;
            };
            let flags: Vec<&str> = parts
                .iter()
                .filter(|(pass, _)| *pass == Passing::Position)
                .filter_map(|(_, flag)| flag.as_str())
                .collect();
            let option = |wanted: &str| {
                parts
                    .iter()
                    .find(|(pass, _)| *pass == Passing::Keyword(wanted.into()))
                    .map(|(_, value)| value)
            };
            let Some(flag) = flags
                .iter()
                .max_by_key(|flag| flag.len())
                .filter(|_| callee.last_name() == Some("add_argument"))
            else {
                continue;
            };
            let destination = option("dest")
                .and_then(Expr::as_str)
                .unwrap_or(flag.trim_start_matches('-'))
                .replace('-', "_");
            let seen: Vec<Repr> = (options.and_then(|it| it.get(&destination)).into_iter())
                .chain(scene.clues.named_anywhere(&destination))
                .take(budget::RECORDED_VALUES)
                .cloned()
                .collect();
            let is_positional = !flag.starts_with('-');
            if seen
                .first()
                .is_none_or(|it| it.literal() == Some(&Literal::None))
                && !is_positional
                && option("required").is_none()
            {
                continue;
            }
            let value = scene.build(ValueSpec {
                seen,
                ..ValueSpec::new(&destination, index)
            });
            arguments.push(if is_positional {
                value.required().keyed(Key::Positional(destination))
            } else {
                value.keyword(&destination)
            });
        }
        let act = Node::new(
            Kind::Call(Symbol::new("django.core.management", "call_command")),
            arguments,
        );
        Some(Plan::new(
            index,
            format!("manage.py {name}"),
            Drive::Nothing,
            act,
        ))
    }
}

impl Passes for Commands {}
