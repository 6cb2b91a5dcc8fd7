//! A value that is not known takes its shape from what the code does with it.

use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::adapters::runtime::place::Place;
use crate::python::budget;
use crate::python::plan::{Certainty, Edit, Kind, Node, Path, Repair};
use crate::python::probe::{Error, Obstacle};
use crate::python::render::as_repr;
use crate::python::scene::Scene;
use crate::python::syntax::literal::Literal;
use crate::python::syntax::{Expr, Symbol, in_scope};

/// For any code, whatever its libraries.
pub struct Shapes;

impl Passes for Shapes {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "shape-by-use",
            obstacle: "The code reads an attribute that a made-up value does not have.",
            propose: Propose::Repair(Self::shape_by_use),
        },
        Pass {
            name: "run-start-up",
            obstacle: "A module's variable is None until a function has run that production ran at its start.",
            propose: Propose::Repair(Self::run_start_up),
        },
        Pass {
            name: "value-with-attribute",
            obstacle: "The crash may come from a value that lacks the attribute that the line reads.",
            propose: Propose::Cure(Self::value_with_attribute),
        },
    ];
}

impl Shapes {
    fn shape_by_use(&self, at: &Situation) -> Vec<Repair> {
        let error = at.report.obstacle().filter(|_| at.obstacle().is_some());
        let ranked = error.map(|error| reshaped(at, error, |it| it.certainty != Certainty::Known));
        ranked
            .into_iter()
            .flatten()
            .map(|(_, repair)| repair)
            .collect()
    }

    fn run_start_up(&self, at: &Situation) -> Vec<Repair> {
        let error = at.report.obstacle().filter(|_| at.obstacle().is_some());
        error.map(|error| start_up(at, error)).unwrap_or_default()
    }

    fn value_with_attribute(&self, at: &Situation) -> Vec<Ranked> {
        let Some(error) = at.report.errors.iter().find(|it| at.target.is_at_site(it)) else {
            return Vec::new();
        };
        let started = start_up(at, error).into_iter().map(|repair| (1, repair));
        started.chain(reshaped(at, error, |_| true)).collect()
    }
}

fn reshaped(at: &Situation, error: &Error, may_change: fn(&Node) -> bool) -> Vec<Ranked> {
    let Situation { scene, plan, .. } = *at;
    let (
        Some(Obstacle::MissingAttribute {
            owner: Some(owner),
            name,
        }),
        Some(place),
    ) = (&error.obstacle, error.frames.last())
    else {
        return Vec::new();
    };
    let holders = holders(scene, error, name);
    let is_in_row = |path: &Path| matches!(&plan.root.at(&path[..path.len() - 1]).kind, Kind::Part(part) if part.has_own_guesses());
    let is_named = |node: &Node| {
        holders.iter().any(|it| {
            it.last_name().is_some()
                && it.last_name().map(|it| it.trim_matches('_')) == node.label()
        })
    };
    let is_suspect = |path: &Path, node: &Node| match node.kind {
        Kind::Omitted => owner == "NoneType" && is_named(node),
        Kind::Literal(_) | Kind::List | Kind::Dict | Kind::Tuple => {
            may_change(node) && !is_in_row(path) && as_repr(node).type_name() == owner
        }
        _ => false,
    };
    let mut suspects = plan.root.walk();
    // A request carries data, and no object.
    suspects.retain(|(path, node)| is_suspect(path, node) && !(path[0] == 0 && plan.is_request()));
    if suspects.iter().any(|(_, node)| is_named(node)) {
        suspects.retain(|(_, node)| is_named(node));
    }
    let mut ranked = Vec::new();
    for (rank, (path, node)) in suspects.into_iter().take(budget::PLACES).enumerate() {
        let values = scene.having(node.label().unwrap_or_default(), name, place);
        let edits = values
            .into_iter()
            .map(|value| vec![Edit::Replace(path.clone(), value)]);
        ranked.extend(
            edits
                .enumerate()
                .map(|(order, repair)| (1 + 2 * (rank + order), repair)),
        );
    }
    ranked.sort_by_key(|(cost, _)| *cost);
    ranked
}

/// The expressions of the failing statement from which it reads this attribute.
fn holders(scene: &Scene, error: &Error, attribute: &str) -> Vec<Expr> {
    let place = error.frames.last();
    let statement = place.and_then(|it| scene.code.file(&it.file)?.statement_at(it.line));
    let expressions = statement.iter().flat_map(|it| it.expressions());
    expressions
        .filter_map(|expression| match expression {
            Expr::Attribute(owner, name) if name == attribute => Some((**owner).clone()),
            Expr::Call(called, _) if attribute == "__call__" => Some((**called).clone()),
            _ => None,
        })
        .collect()
}

fn start_up(at: &Situation, error: &Error) -> Vec<Repair> {
    let Situation { scene, plan, .. } = *at;
    let Some(Obstacle::MissingAttribute {
        owner: Some(owner),
        name,
    }) = &error.obstacle
    else {
        return Vec::new();
    };
    let starter = |holder: Expr| {
        let module = scene.code.file(&error.frames.last()?.file)?;
        let variable = scene.code.resolve(&module, &holder.dotted()?)?;
        let home = scene.code.module(&variable.module)?;
        let is_unset = |(known, value): &(String, &Expr)| {
            *known == variable.name && **value == Expr::Literal(Literal::None)
        };
        let mut functions = home
            .definitions()
            .into_iter()
            .filter_map(|it| it.function().cloned());
        let function = functions.find(|it| {
            let mut assigned = in_scope(&it.body)
                .into_iter()
                .flat_map(|it| it.assignments());
            let sets_it = assigned.any(|(target, value)| {
                target.as_name() == Some(&variable.name) && *value != Expr::Literal(Literal::None)
            });
            sets_it && !it.is_async && home.assignments().iter().any(is_unset)
        })?;
        let arguments = scene.arguments_at(0, &function.parameters);
        // Setting it first has it put back after the test.
        let restored = Place::Global(variable.module, variable.name)
            .set(plan, Node::from(Literal::None).of_repository());
        let restored = match restored {
            Edit::Insert(path, node) => Edit::Insert(path, node.required()),
            _ => return None,
        };
        let call = Node::new(
            Kind::Call(Symbol::new(&home.name, &function.name)),
            arguments,
        );
        Some(vec![restored, Edit::arrange(call.made_up())])
    };
    let holders = holders(scene, error, name)
        .into_iter()
        .filter(|_| owner == "NoneType");
    holders.filter_map(starter).collect()
}
