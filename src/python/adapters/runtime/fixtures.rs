//! The project's own pytest fixtures, as values for what the event does not show.

use std::rc::Rc;

use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::plan::{Certainty, Edit, Kind, Node, ValueSpec};
use crate::python::scene::Scene;
use crate::python::syntax::{Codebase, Function};

/// The fixtures that a test in this folder can ask for, the nearest first.
pub fn defined(code: &Codebase, test_folder: &str) -> Vec<Rc<Function>> {
    let conftests = std::path::Path::new(test_folder)
        .ancestors()
        .filter_map(|folder| code.file(folder.join("conftest.py").to_str()?));
    let functions = conftests
        .flat_map(|module| module.definitions())
        .filter_map(|scope| scope.function().cloned());
    functions
        .filter(|function| function.is_decorated("fixture"))
        .collect()
}

pub struct Fixtures(Vec<String>);

impl Fixtures {
    pub fn new(scene: &Scene) -> Self {
        let all = defined(scene.code, scene.test_folder);
        // One that builds on others may reach the database that the developer's environment names.
        let is_plain = |fixture: &&Rc<Function>| {
            let touches_database = fixture.expressions().iter().any(|expression| {
                matches!(
                    expression.last_name(),
                    Some("create_all" | "commit" | "connect" | "engine")
                )
            });
            !fixture.is_async
                && !touches_database
                && fixture
                    .parameters
                    .iter()
                    .all(|parameter| matches!(&*parameter.name, "db" | "tmp_path" | "monkeypatch"))
        };
        Self(
            all.iter()
                .filter(is_plain)
                .map(|fixture| fixture.name.clone())
                .collect(),
        )
    }

    fn matching(&self, spec: &ValueSpec) -> Option<&String> {
        let class = spec
            .seen
            .first()
            .map(|seen| seen.type_name())
            .or(spec.class.as_ref().map(|class| class.last_name()));
        self.0.iter().find(|name| {
            **name == spec.name
                || class.is_some_and(|class| {
                    crate::python::syntax::literal::snake_case(class) == **name
                })
        })
    }
}

impl Passes for Fixtures {
    const PASSES: &[Pass<Self>] = &[Pass {
        name: "use-fixture",
        obstacle: "A value is in doubt, and the project has a fixture of its name.",
        propose: Propose::Guess(Self::use_fixture),
    }];
}

impl Fixtures {
    fn use_fixture(&self, at: &Situation) -> Vec<Ranked> {
        let Situation { plan, .. } = *at;
        let doubtful = plan.root.walk().into_iter().filter(|(_, node)| {
            node.certainty != Certainty::Known || matches!(node.kind, Kind::Call(_))
        });
        let fixture = |node: &Node| {
            Some(
                Node::new(
                    Kind::Fixture(self.matching(node.spec.as_ref()?)?.clone()),
                    Vec::new(),
                )
                .made_up(),
            )
        };
        doubtful
            .filter_map(|(path, node)| Some((3, vec![Edit::Replace(path, fixture(node)?)])))
            .collect()
    }
}
