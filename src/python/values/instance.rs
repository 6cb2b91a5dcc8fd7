//! Builds objects of the repository's classes, through their own constructors wherever possible.

use std::rc::Rc;

use super::{DEEPEST, Effort, datetime_node};
use crate::python::budget;
use crate::python::observed::clues::{Step, attributes_in_repr};
use crate::python::observed::repr::RECORDED;
use crate::python::observed::repr::{Repr, parse, without_addresses};
use crate::python::plan::{Key, Kind, Node, ValueSpec};
use crate::python::probe::ClassInfo;
use crate::python::scene::Scene;
use crate::python::syntax::literal::{Literal, is_identifier};
use crate::python::syntax::{Function, Parameter};

const MOMENT: &[&str] = &[
    "year",
    "month",
    "day",
    "hour",
    "minute",
    "second",
    "microsecond",
];

impl Scene<'_> {
    /// Options for an object, whether or not the event shows its repr.
    pub(super) fn objects(
        &self,
        spec: &ValueSpec,
        seen: Option<&Repr>,
        effort: Effort,
    ) -> Vec<Node> {
        if spec.depth > DEEPEST {
            return Vec::new();
        }
        let shown = seen
            .and_then(Repr::class_name)
            .and_then(|name| self.class_named(name, spec.frame));
        let declared = || {
            spec.class
                .as_ref()
                .and_then(|class| self.class(class))
                .or_else(|| self.annotated_class(spec))
        };
        let guessed = || {
            (seen.is_none() && spec.annotation.is_none() && !spec.is_data)
                .then(|| self.class_called(spec))
                .flatten()
        };
        let is_kin = |class: &Rc<ClassInfo>| {
            spec.class
                .as_ref()
                .is_none_or(|base| class.bases.iter().any(|name| name == base.last_name()))
        };
        let recipes = self.recipes(spec);
        let Some(class) = shown.filter(is_kin).or_else(declared).or_else(guessed) else {
            return recipes;
        };
        if !class.members.is_empty() {
            return members(&class, seen);
        }
        let (given, spec) = (spec, self.with_all_facts(spec, &class, seen));
        if seen.is_some_and(Repr::is_recorded_object) {
            return self.restored(&spec, &class, effort);
        }
        let is_whole = |node: &Node| node.walk().iter().all(|(_, inner)| !inner.is_guess());
        let (mut found, guesswork): (Vec<Node>, Vec<Node>) =
            recipes.into_iter().partition(is_whole);
        let is_settled =
            matches!(seen, Some(Repr::Call { .. })) || (effort == Effort::First && spec.depth > 0);
        let (apart, within) = if is_settled && effort == Effort::First {
            Default::default()
        } else {
            self.module_level(&class, seen, effort)
        };
        if matches!(seen, Some(Repr::Call { .. })) {
            found.insert(0, self.constructed(&spec, &class));
        }
        found.extend(apart);
        if effort == Effort::First && !found.is_empty() {
            return found;
        }
        if !class.is_abstract {
            let constructed = self.constructed(&spec, &class);
            let is_guess = constructed
                .children
                .first()
                .is_some_and(|it| it.is_guess() && it.is_required);
            found.extend(
                seen.filter(|_| is_guess)
                    .and_then(|it| self.parsed_from_repr(&class, it)),
            );
            if !matches!(seen, Some(Repr::Call { .. })) && spec.depth < DEEPEST {
                found.extend(self.like_in_tests(&constructed, &class, spec.depth));
            }
            found.push(constructed);
            if effort == Effort::All {
                found.extend(self.made_otherwise(given, &class));
            }
        }
        if effort == Effort::All || class.is_abstract {
            let subclasses = class
                .subclasses
                .iter()
                .filter(|_| seen.and_then(Repr::class_name).is_none() || class.is_abstract);
            found.extend(
                subclasses
                    .take(budget::CLASSES)
                    .filter_map(|symbol| self.class(symbol))
                    .map(|subclass| self.constructed(&spec, &subclass)),
            );
        }
        if effort == Effort::All {
            found.extend(within.into_iter().chain(guesswork));
            let factories = class.factories.iter().filter(|factory| {
                factory
                    .parameters
                    .iter()
                    .filter(|p| p.is_required())
                    .count()
                    <= 2
            });
            for factory in factories
                .filter(|factory| makes_instances(&factory.name))
                .take(budget::CLASSES)
            {
                let arguments = self.arguments(&factory.parameters, |parameter| {
                    self.for_parameter(&spec, &class, parameter)
                });
                found.push(
                    Node::new(Kind::Call(class.symbol.member(&factory.name)), arguments).inferred(),
                );
            }
            let half_built = Node::call(
                class.symbol.member("__new__"),
                vec![Node::name(class.symbol.clone())],
            );
            // With nothing known to put in it, it would only crash for being half built.
            let half_built = (!self.trace.has_no_locals()).then_some(half_built);
            let bare = [self.constructed(&spec, &class)]
                .into_iter()
                .chain(half_built);
            found.extend(bare.map(|node| self.with_attributes(node, &spec)));
        }
        found
    }

    /// Options for an object whose attributes were all recorded.
    fn restored(&self, spec: &ValueSpec, class: &ClassInfo, effort: Effort) -> Vec<Node> {
        let with_state = |node: Node| {
            let mut whole = self.with_attributes(node, spec);
            // What the constructor made is better than a guess.
            whole
                .children
                .retain(|child| !matches!(child.key, Key::Assigned(_)) || !child.has_guess());
            let assigned = whole
                .children
                .iter_mut()
                .filter(|child| matches!(child.key, Key::Assigned(_)));
            assigned.for_each(|child| child.is_spare = true);
            whole
        };
        let constructed = self.constructed(spec, class);
        let mut found = vec![with_state(constructed.clone())];
        if effort == Effort::All {
            let (apart, within) = self.module_level(class, None, effort);
            let half_built = Node::call(
                class.symbol.member("__new__"),
                vec![Node::name(class.symbol.clone())],
            );
            found.extend(
                [constructed]
                    .into_iter()
                    .chain(apart)
                    .chain(within)
                    .chain([with_state(half_built)]),
            );
        }
        found
    }

    pub(super) fn annotated_class(&self, spec: &ValueSpec) -> Option<Rc<ClassInfo>> {
        let annotation = spec.annotation.as_deref()?.trim_matches(['"', '\'']);
        let inner = annotation
            .split_once("Optional[")
            .map_or(annotation, |(_, inner)| inner);
        let name = inner
            .split(['[', ']', '|', ' '])
            .next()?
            .trim_matches(['"', '\'']);
        let is_plain = name
            .rsplit('.')
            .next()?
            .trim_start_matches('_')
            .starts_with(char::is_lowercase);
        let is_typing = matches!(
            name.rsplit('.').next()?,
            "Any" | "List" | "Dict" | "Tuple" | "Union" | "Mapping" | "Sequence" | "Decimal"
        );
        (!is_plain && !is_typing)
            .then(|| self.class_named(name, spec.frame))
            .flatten()
    }

    /// `cart` is likely a `Cart`.
    pub(super) fn class_called(&self, spec: &ValueSpec) -> Option<Rc<ClassInfo>> {
        let capital = |word: &str| {
            word.get(..1)
                .map(|first| first.to_uppercase() + &word[1..])
                .unwrap_or_default()
        };
        let name: String = spec.name.split('_').map(capital).collect();
        let is_used_as_object = spec
            .facts
            .iter()
            .any(|(steps, _)| matches!(steps[0], Step::Attribute(_)));
        let is_generic = matches!(
            &*name,
            "Name" | "Value" | "Key" | "Text" | "Type" | "Path" | "Data" | "Code" | "Status" | ""
        );
        (is_used_as_object || (!is_generic && spec.default.is_none()))
            .then(|| self.class_named(&name, spec.frame))
            .flatten()
    }

    /// The spec, with what the other frames and the object's own repr tell of its attributes.
    fn with_all_facts(
        &self,
        spec: &ValueSpec,
        class: &ClassInfo,
        seen: Option<&Repr>,
    ) -> ValueSpec {
        let mut facts = Vec::new();
        let mut learn = |name: &str, value: Repr| {
            facts.push((
                name.split('.')
                    .map(|step| Step::Attribute(step.to_owned()))
                    .collect(),
                value,
            ))
        };
        let text = seen.and_then(Repr::identity).unwrap_or_default();
        let unwrapped = text
            .strip_prefix('<')
            .and_then(|inner| inner.strip_suffix('>'))
            .map(parse);
        if let Some(Repr::Call { arguments, .. }) = unwrapped
            .as_ref()
            .filter(|inner| matches!(inner, Repr::Call { .. }))
            .or(seen)
        {
            for (position, (name, value)) in arguments.iter().enumerate() {
                let name = name.as_ref().or(class
                    .parameters
                    .get(position)
                    .map(|parameter| &parameter.name));
                name.into_iter().for_each(|name| learn(name, value.clone()));
            }
        } else if !text.is_empty() {
            let function = self.method(class, "__repr__");
            for (name, piece) in function
                .map(|function| attributes_in_repr(&function, text))
                .unwrap_or_default()
            {
                let value = Some(parse(&piece)).filter(|value| {
                    !matches!(value, Repr::Name(_) | Repr::Missing)
                        && value
                            .identity()
                            .is_none_or(|text| text.ends_with(['>', ')']))
                });
                learn(&name, value.unwrap_or(Repr::Literal(Literal::Str(piece))));
            }
            // A class that wraps a moment shows it in ISO 8601, and takes its parts.
            let moment = text
                .split(['[', ']', '<', '>', '\'', '(', ')'])
                .find_map(datetime_node);
            for (part, name) in moment
                .iter()
                .flat_map(|moment| &moment.children)
                .zip(MOMENT)
            {
                learn(
                    part.label().unwrap_or(name),
                    parse(
                        &crate::python::render::inline(part)
                            .replace("timezone.utc", "datetime.UTC"),
                    ),
                );
            }
        }
        facts.extend(spec.facts.iter().cloned().chain(self.clues.about(text)));
        ValueSpec {
            facts,
            depth: spec.depth,
            ..ValueSpec::new(&spec.name, spec.frame)
        }
    }

    pub fn method(&self, class: &ClassInfo, name: &str) -> Option<Rc<Function>> {
        self.methods(class, name).into_iter().next()
    }

    pub fn methods(&self, class: &ClassInfo, name: &str) -> Vec<Rc<Function>> {
        let places = class.methods.get(name).into_iter().flatten();
        places
            .filter_map(|place| {
                self.code
                    .file(&place.file)?
                    .scopes_at(place.line)
                    .last()?
                    .function()
                    .cloned()
            })
            .collect()
    }

    fn with_attributes(&self, mut node: Node, spec: &ValueSpec) -> Node {
        for (steps, _) in &spec.facts {
            if let Step::Attribute(name) = &steps[0]
                && is_identifier(name)
                && name != RECORDED
                && node.child(name).is_none_or(Node::is_omitted)
            {
                node.children.retain(|child| child.label() != Some(name));
                node.children.push(
                    self.build(spec.inner(name, |step| *step == steps[0]))
                        .inferred()
                        .keyed(Key::Assigned(name.clone())),
                );
            }
        }
        node
    }

    /// The objects of a class that modules keep: those that the application made, and those of the class's own package.
    fn module_level(
        &self,
        class: &ClassInfo,
        seen: Option<&Repr>,
        effort: Effort,
    ) -> (Vec<Node>, Vec<Node>) {
        let package = class.symbol.module.split('.').next().unwrap_or_default();
        let is_apart = |module: &str| module.split('.').next() != Some(package);
        let by_name = self.code.grep(&format!(
            r"^\w+(?:: [^=\n]+)? = [\w.]*\b{}\b[(.]",
            class.symbol.last_name()
        ));
        let by_package = self.code.grep(&format!(
            r"^(?:from|import) {package}\b[\s\S]*^\w+ = [\w.]+\("
        ));
        let mut modules: Vec<&str> = by_package
            .iter()
            .filter_map(|path| self.code.name_of(path))
            .filter(|name| is_apart(name))
            .collect();
        let is_configured = class.parameters.iter().any(Parameter::is_required);
        modules.extend(
            by_name
                .iter()
                .filter_map(|path| self.code.name_of(path))
                .filter(|_| is_configured || effort == Effort::All),
        );
        modules.truncate(budget::MODULES_TO_IMPORT);
        if modules.is_empty() {
            return Default::default();
        }
        let mut instances = self.probe.instances(&class.symbol, &modules);
        let recorded = seen.and_then(Repr::identity).map(without_addresses);
        instances.retain(|instance| {
            recorded
                .as_ref()
                .is_none_or(|text| *text == without_addresses(&instance.text))
                && is_identifier(&instance.symbol.name)
        });
        let (first, rest): (Vec<_>, Vec<_>) = instances.into_iter().partition(|instance| {
            is_apart(&instance.symbol.module) || (is_configured && seen.is_some())
        });
        let nodes = |instances: Vec<crate::python::probe::Instance>| {
            instances
                .into_iter()
                .take(budget::CLASSES)
                .map(|found| Node::name(found.symbol).inferred())
                .collect()
        };
        (nodes(first), nodes(rest))
    }
}

pub(super) fn makes_instances(name: &str) -> bool {
    [
        "from",
        "create",
        "parse",
        "make",
        "build",
        "of",
        "new",
        "load",
        "construct",
    ]
    .iter()
    .any(|word| name.starts_with(word))
}

/// An enum's member by its repr, or any of its first few.
fn members(class: &ClassInfo, seen: Option<&Repr>) -> Vec<Node> {
    let shown = seen
        .and_then(Repr::class_name)
        .and_then(|name| name.rsplit('.').next());
    let node = |name: &String| Node::name(class.symbol.member(name));
    let names = class.members.iter().filter(|name| is_identifier(name));
    match names.clone().find(|name| Some(name.as_str()) == shown) {
        Some(name) => vec![node(name)],
        None => names
            .take(budget::ENUM_MEMBERS)
            .map(|name| node(name).of_repository())
            .collect(),
    }
}
