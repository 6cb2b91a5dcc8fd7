//! Objects of the repository's classes that the SDK wrote as plain data.

use super::Effort;
use super::instance::makes_instances;
use crate::python::budget;
use crate::python::observed::repr::Repr;
use crate::python::plan::{Key, Kind, Node, ValueSpec};
use crate::python::probe::ClassInfo;
use crate::python::scene::Scene;
use crate::python::syntax::{Parameter, Symbol};

impl Scene<'_> {
    /// An object of a class that the SDK wrote as the plain dict, list or text that it holds.
    pub(super) fn around_data(
        &self,
        spec: &ValueSpec,
        class: &ClassInfo,
        data: &Node,
    ) -> Vec<Node> {
        let call = |symbol: Symbol, arguments| Node::new(Kind::Call(symbol), arguments);
        let is_container = |name: &String| {
            matches!(
                &**name,
                "dict" | "list" | "tuple" | "set" | "frozenset" | "Mapping" | "str" | "int"
            )
        };
        if !class.bases.iter().any(is_container) {
            return if spec.class.is_some() {
                self.objects(spec, None, Effort::All)
            } else {
                Vec::new()
            };
        }
        let with_data = |symbol: Symbol, parameters: &[Parameter]| {
            let rest = self.arguments(parameters.get(1..).unwrap_or_default(), |parameter| {
                self.for_parameter(spec, class, parameter)
            });
            call(
                symbol,
                [
                    vec![
                        data.clone()
                            .required()
                            .keyed(Key::Positional("data".into())),
                    ],
                    rest,
                ]
                .concat(),
            )
        };
        let keywords = data
            .children
            .iter()
            .filter_map(|entry| Some(entry.clone().keyword(entry.label()?)))
            .collect();
        let items = data.children.iter().cloned().map(Node::required).collect();
        let is_record = class.bases.iter().any(|name| name == "tuple")
            && class.parameters.len() == data.children.len();
        let mut found = vec![if is_record {
            call(class.symbol.clone(), items)
        } else {
            with_data(class.symbol.clone(), &class.parameters)
        }];
        let factories = class
            .factories
            .iter()
            .filter(|factory| makes_instances(&factory.name) && factory.name != "fromkeys");
        found.extend(
            factories
                .take(budget::CLASSES)
                .map(|factory| with_data(class.symbol.member(&factory.name), &factory.parameters)),
        );
        found.extend(matches!(data.kind, Kind::Dict).then(|| call(class.symbol.clone(), keywords)));
        found.push(self.constructed(spec, class));
        found
    }

    /// A container on which the code reads attributes was of a class, likely the one that its variable is named after.
    pub(super) fn by_use(&self, spec: &ValueSpec, seen: &Repr, data: Option<&Node>) -> Vec<Node> {
        let class = data
            .filter(|_| spec.class.is_none() && seen.literal().is_none())
            .zip(self.class_called(spec));
        class
            .map(|(data, class)| self.around_data(spec, &class, data))
            .unwrap_or_default()
    }
}
