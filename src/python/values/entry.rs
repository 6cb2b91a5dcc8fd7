//! The ways in which a test can enter one of the event's frames.

use crate::python::budget;
use crate::python::observed::repr::{Repr, parse};
use crate::python::observed::trace::Frame;
use crate::python::plan::{Drive, Key, Kind, Node, Plan};
use crate::python::scene::Scene;
use crate::python::syntax::{Expr, Function, Parameter, Scope, Symbol};

/// Special methods, and the functions that a person would call instead.
const PROTOCOLS: &[(&str, &str, &str)] = &[
    ("__len__", "builtins", "len"),
    ("__str__", "builtins", "str"),
    ("__repr__", "builtins", "repr"),
    ("__hash__", "builtins", "hash"),
    ("__bool__", "builtins", "bool"),
    ("__int__", "builtins", "int"),
    ("__iter__", "builtins", "iter"),
    ("__next__", "builtins", "next"),
    ("__format__", "builtins", "format"),
    ("__getattr__", "builtins", "getattr"),
    ("__getitem__", "operator", "getitem"),
    ("__setitem__", "operator", "setitem"),
    ("__delitem__", "operator", "delitem"),
    ("__contains__", "operator", "contains"),
    ("__add__", "operator", "add"),
    ("__sub__", "operator", "sub"),
    ("__mul__", "operator", "mul"),
    ("__truediv__", "operator", "truediv"),
    ("__eq__", "operator", "eq"),
    ("__lt__", "operator", "lt"),
];

impl Scene<'_> {
    /// None for a comprehension or lambda, which only its enclosing function can reach.
    pub fn entries_at(&self, index: usize) -> Vec<Plan> {
        let frame = &self.trace.frames[index];
        if frame.module.name.is_empty() {
            return Vec::new();
        }
        if frame.name == "<module>" {
            return vec![self.module_entry(index, frame)];
        }
        let Some(function) = frame.function() else {
            return Vec::new();
        };
        // Its callers count on it to raise that, so a fix can only be in one of them.
        let is_agreed = matches!(
            (&*function.name, self.trace.type_name()),
            ("__getitem__" | "__delitem__", "KeyError" | "IndexError")
                | ("__getattr__", "AttributeError")
                | ("__next__", "StopIteration")
        );
        if is_agreed && index > 0 && index + 1 == self.trace.frames.len() {
            return Vec::new();
        }
        let acts = match (&frame.scopes[..], frame.class()) {
            ([_], _) => self.function_calls(index, function),
            (_, Some(class)) => {
                self.method_calls(index, function, &Symbol::new(&frame.module.name, class))
            }
            _ => self.closure_calls(index, function),
        };
        acts.into_iter()
            .map(|act| Plan::new(index, frame.qualified_name(), drive(function), act))
            .collect()
    }

    fn module_entry(&self, index: usize, frame: &Frame) -> Plan {
        let is_script =
            self.trace.exception.frames[frame.index].module.as_deref() == Some("__main__");
        let name = is_script.then(|| Node::str("__main__").keyword("run_name"));
        let act = Node::call(
            Symbol::qualified("runpy", "run_module"),
            [Node::str(&frame.module.name)]
                .into_iter()
                .chain(name)
                .collect(),
        );
        Plan::new(index, frame.module.name.clone(), Drive::Nothing, act)
    }

    pub fn arguments_at(&self, index: usize, parameters: &[Parameter]) -> Vec<Node> {
        self.arguments(parameters, |parameter| {
            self.spec_for_parameter(index, parameter)
        })
    }

    /// Under the outermost package that offers it, which a fix is the least likely to move.
    pub fn public_function(&self, module: &str, name: &str) -> Symbol {
        let home = Symbol::new(module, name);
        let packages = module
            .match_indices('.')
            .filter_map(|(at, _)| self.code.module(&module[..at]));
        let mut offering =
            packages.filter(|package| self.code.resolve(package, name).as_ref() == Some(&home));
        offering
            .next()
            .map_or(home.clone(), |package| Symbol::new(&package.name, name))
    }

    fn function_calls(&self, index: usize, function: &Function) -> Vec<Node> {
        let symbol = self.public_function(&self.trace.frames[index].module.name, &function.name);
        let arguments = self.arguments_at(index, &function.parameters);
        let mut calls = vec![Node::new(Kind::Call(symbol.clone()), arguments.clone())];
        if function.is_decorated("command") {
            let callback = Node::name(symbol.member("callback"));
            let unwrapped = Node::call(Symbol::qualified("inspect", "unwrap"), vec![callback]);
            calls.push(
                unwrapped
                    .keyed(Key::Positional("command".into()))
                    .method("", arguments),
            );
        } else if !function.decorators.is_empty() {
            calls.push(Node::new(
                Kind::Call(symbol.member("__wrapped__")),
                arguments,
            ));
        }
        calls
    }

    fn method_calls(&self, index: usize, function: &Function, class: &Symbol) -> Vec<Node> {
        let frame = &self.trace.frames[index];
        let named = |class: &Symbol| {
            self.class(class)
                .map_or(class.clone(), |info| info.symbol.clone())
        };
        let Some(receiver) = frame.receiver() else {
            return vec![Node::new(
                Kind::Call(named(class).member(&function.name)),
                self.arguments_at(index, &function.parameters),
            )];
        };
        let arguments = self.arguments_at(index, &function.parameters[1..]);
        let mut spec = self.spec_for_parameter(index, receiver).annotated(None);
        let shown = spec
            .seen
            .first()
            .and_then(Repr::identity)
            .map(|text| parse(text.trim_start_matches("<class '").trim_end_matches("'>")));
        let shown = shown.and_then(|seen| match &seen {
            Repr::Name(name) => self.class_named(name, index),
            other => self.class_named(other.class_name()?, index),
        });
        let actual = shown
            .filter(|info| info.bases.iter().any(|base| base == class.last_name()))
            .map_or_else(|| named(class), |info| info.symbol.clone());
        if matches!(&*function.name, "__init__" | "__new__") {
            return self.constructions(index, actual, named(class), arguments);
        }
        if function.name == "__post_init__" {
            spec.class = Some(class.clone());
            return vec![self.build(spec)];
        }
        if function.is_decorated("classmethod") {
            return vec![Node::new(
                Kind::Call(actual.member(&function.name)),
                arguments,
            )];
        }
        spec.class = Some(class.clone());
        let owner = self
            .build(spec)
            .required()
            .keyed(Key::Positional(receiver.name.clone()));
        let is_private = function.name.starts_with("__") && !function.name.ends_with("__");
        let name = if is_private {
            format!(
                "_{}{}",
                class.last_name().trim_start_matches('_'),
                function.name
            )
        } else {
            function.name.clone()
        };
        let through = |symbol, first: Vec<Node>| {
            Node::new(Kind::Call(symbol), [first, arguments.clone()].concat())
        };
        vec![
            match PROTOCOLS.iter().find(|(special, ..)| *special == name) {
                Some((_, module, protocol)) => {
                    through(Symbol::qualified(*module, *protocol), vec![owner])
                }
                None if function.is_decorated("setter") => through(
                    Symbol::builtin("setattr"),
                    vec![owner, Node::str(name).required()],
                ),
                None if function.is_decorated("property") || function.is_decorated("reify") => {
                    owner.attribute(&name)
                }
                None => owner.method(if name == "__call__" { "" } else { &name }, arguments),
            },
        ]
    }

    fn constructions(
        &self,
        index: usize,
        actual: Symbol,
        defining: Symbol,
        arguments: Vec<Node>,
    ) -> Vec<Node> {
        let mut calls = vec![Node::new(Kind::Call(actual.clone()), arguments.clone())];
        calls.extend((actual != defining).then(|| Node::new(Kind::Call(defining), arguments)));
        // No caller gives an exception too few arguments but `pickle`, which leaves no frame.
        let info = self
            .class(&actual)
            .filter(|info| index == 0 && info.bases.iter().any(|base| base == "BaseException"));
        let missing = self
            .trace
            .exception
            .message
            .split_once("required positional argument")
            .map(|(_, names)| names);
        if let Some(names) = missing.filter(|_| info.is_some()) {
            let mut whole = calls[0].clone();
            whole
                .children
                .extend(names.split('\'').skip(1).step_by(2).map(|name| {
                    self.build(crate::python::plan::ValueSpec::new(name, index))
                        .required()
                }));
            let pickled = Node::call(
                Symbol::qualified("pickle", "dumps"),
                vec![whole.keyed(Key::Positional("error".into()))],
            );
            calls.insert(
                0,
                Node::call(Symbol::qualified("pickle", "loads"), vec![pickled]),
            );
        }
        calls
    }

    /// A decorator's wrapper is entered through what it wraps; any other closure through the function that makes it.
    fn closure_calls(&self, index: usize, function: &Function) -> Vec<Node> {
        let frame = &self.trace.frames[index];
        let arguments = self.arguments_at(index, &function.parameters);
        let makers: Vec<_> = frame.scopes[..frame.scopes.len() - 1]
            .iter()
            .map(Scope::function)
            .collect();
        let is_its_decorator =
            |decorator: &Expr| decorator.last_name() == Some(frame.scopes[0].name());
        let wrapped = self.trace.frames[index + 1..].iter().find(|inner| {
            inner
                .function()
                .is_some_and(|inner| inner.decorators.iter().any(is_its_decorator))
        });
        if let Some(inner) = wrapped {
            let symbol = self.public_function(&inner.module.name, &inner.name);
            return (inner.scopes.len() == 1)
                .then(|| Node::new(Kind::Call(symbol), arguments))
                .into_iter()
                .collect();
        }
        let is_called_by_maker = self.trace.frames[..index].iter().any(|outer| {
            outer.module.path == frame.module.path && outer.name == frame.scopes[0].name()
        });
        let [Some(maker)] = makers[..] else {
            return Vec::new();
        };
        if is_called_by_maker {
            return Vec::new();
        }
        let captured = self.arguments(&maker.parameters, |parameter| {
            self.spec_for_local(index, &parameter.name)
        });
        let made = Node::new(
            Kind::Call(self.public_function(&frame.module.name, &maker.name)),
            captured,
        );
        let mut calls = vec![
            made.keyed(Key::Positional(function.name.clone()))
                .method("", arguments.clone()),
        ];
        // A wrapper that crashed before it called anything: any function that it decorates will do.
        let users = self
            .code
            .grep(&format!(r"^@(?:\w+\.)*{}\b", maker.name))
            .into_iter()
            .take(budget::MODULES_WITH_CALL)
            .filter_map(|path| self.code.file(path));
        for module in users {
            let decorated = module.definitions().into_iter().filter(|scope| {
                scope
                    .function()
                    .is_some_and(|f| f.decorators.iter().any(is_its_decorator))
            });
            calls.splice(
                ..0,
                decorated.take(1).map(|scope| {
                    Node::new(
                        Kind::Call(Symbol::new(&module.name, scope.name())),
                        arguments.clone(),
                    )
                }),
            );
        }
        calls
    }
}

fn drive(function: &Function) -> Drive {
    match (
        function.is_async,
        function.is_generator(),
        function.is_decorated("contextmanager"),
    ) {
        (false, _, true) => Drive::Enter,
        (true, _, true) => Drive::EnterAsync,
        (false, true, _) => Drive::Iterate,
        (true, true, _) => Drive::IterateAsync,
        (true, false, _) => Drive::Await,
        (false, false, _) => Drive::Nothing,
    }
}
