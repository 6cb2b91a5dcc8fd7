//! Makes an object as the repository does: with arguments that its constructor takes, and through its own methods.

use std::rc::Rc;

use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::budget;
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Key, Kind, Node, Part, Path, Plan, Repair, ValueSpec};
use crate::python::probe::ClassInfo;
use crate::python::scene::Scene;
use crate::python::syntax::literal::Literal;
use crate::python::syntax::{Expr, Function, Scope, StatementKind, in_scope};

const CONSTRUCTORS: &[&str] = &["__init__", "__new__", "__post_init__"];
const ADDING: &[&str] = &["append", "add", "extend", "insert", "update", "setdefault"];

/// For any code, whatever its libraries.
pub struct Objects;

/// A method that is called on the object whose child this is, once that is built.
#[derive(Debug)]
struct Then(String);

impl Passes for Objects {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "build-otherwise",
            obstacle: "A constructor turns down the values that were made up for it.",
            propose: Propose::Repair(Self::build_otherwise),
        },
        Pass {
            name: "call-method",
            obstacle: "The code read an attribute that one of the object's own methods fills.",
            propose: Propose::Guess(Self::call_method),
        },
        Pass {
            name: "unset-attribute",
            obstacle: "The crashing line met a None in an attribute that no argument sets.",
            propose: Propose::Guess(Self::unset_attribute),
        },
    ];
}

impl Objects {
    fn build_otherwise(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        let failed = report.error().and_then(|error| error.frames.first());
        let failed = failed.filter(|it| report.depth == 0 && CONSTRUCTORS.contains(&&*it.function));
        let Some(scopes) =
            failed.and_then(|it| Some(scene.code.file(&it.file)?.scopes_at(it.line)))
        else {
            return Vec::new();
        };
        let mut each = Vec::new();
        for (path, node, class) in built(scene, plan) {
            let is_its_own = scopes
                .iter()
                .any(|scope| class.bases.iter().any(|it| it == scope.name()));
            if let Some(spec) = node.spec.as_ref().filter(|_| is_its_own) {
                let others = scene.made_otherwise(spec, &class).into_iter();
                let others = others.filter(|it| it.fingerprint() != node.fingerprint());
                each.push(Vec::from_iter(
                    others.map(|it| Edit::Replace(path.clone(), it)),
                ));
            }
        }
        // Nothing is gained until all the objects of that class can be built.
        let together = |choice: usize| {
            Edit::together(each.iter().filter_map(|it| it.get(choice).or(it.last())))
        };
        (0..each.iter().map(Vec::len).max().unwrap_or(0))
            .map(together)
            .collect()
    }

    fn unset_attribute(&self, at: &Situation) -> Vec<Ranked> {
        let site = at.scene.trace.site();
        let is_suspect = at.report.site_runs > 0 && at.target.message.contains("NoneType");
        let statement = site.statement.iter().filter(|_| is_suspect);
        let mut ranked = Vec::new();
        for expression in statement.flat_map(|it| it.expressions()) {
            let Expr::Attribute(owner, name) = expression else {
                continue;
            };
            let class = match owner.as_name() {
                Some("self") => site.class(),
                name => name.and_then(|it| Some(site.local(it)?.type_name().to_owned())),
            };
            for (path, node, info) in built(at.scene, at.plan) {
                let is_method = at.scene.code.definition(&info.symbol.member(name));
                let is_open = node.child(name).is_none() && is_method.is_none();
                if is_open && class.as_ref().is_some_and(|it| info.bases.contains(it)) {
                    let none = Node::from(Literal::None).inferred();
                    let edit = Edit::Insert(path, none.keyed(Key::Assigned(name.clone())));
                    ranked.push((5 + ranked.len(), vec![edit]));
                }
            }
        }
        ranked
    }

    fn call_method(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            report,
            vocabulary,
            ..
        } = *at;
        let is_operand = |name: &str| {
            report.ways.iter().flatten().any(|it| {
                it.left
                    .names
                    .iter()
                    .chain(&it.left.container)
                    .any(|it| it == name)
            })
        };
        let cost = |name: &str| match is_operand(name) {
            true => Some(1),
            false => vocabulary.rank(name).map(|rank| 3 + (rank / 4).min(9)),
        };
        let mut ranked = Vec::new();
        for (path, node, class) in built(scene, plan).into_iter().take(budget::OPEN_PLACES) {
            let is_new = |method: &Rc<Function>| {
                let mut called = node.children.iter().filter_map(Node::part::<Then>);
                !called.any(|it| it.0 == method.name)
                    && !scene.trace.frames.iter().any(|it| it.name == method.name)
            };
            let mut methods: Vec<_> = (public_methods(scene, &class).into_iter().filter(is_new))
                .filter_map(|method| {
                    Some((
                        filled_by(&method).into_iter().filter_map(cost).min()?,
                        method,
                    ))
                })
                .collect();
            methods.sort_by_key(|(cost, method)| {
                (
                    *cost,
                    method
                        .parameters
                        .iter()
                        .filter(|it| it.is_required())
                        .count(),
                )
            });
            for (place, (cost, method)) in methods.into_iter().take(budget::METHODS).enumerate() {
                let arguments = scene.arguments(&method.parameters[1..], |it| {
                    ValueSpec::new(&it.name, plan.frame).annotated(it.annotation.as_deref())
                });
                let call = Node::of(Then(method.name.clone()), arguments).made_up();
                let call = call.keyed(Key::Assigned(format!("{}()", method.name)));
                ranked.push((cost + place, vec![Edit::Insert(path.clone(), call)]));
            }
        }
        ranked
    }
}

/// The objects of the repository's classes that a plan makes.
fn built<'p>(scene: &Scene, plan: &'p Plan) -> Vec<(Path, &'p Node, Rc<ClassInfo>)> {
    let object = |(path, node): (Path, &'p Node)| match &node.kind {
        Kind::Call(symbol)
            if path != Plan::ACT && symbol.last_name().contains(char::is_uppercase) =>
        {
            Some((path, node, scene.class(symbol)?))
        }
        _ => None,
    };
    plan.root.walk().into_iter().filter_map(object).collect()
}

fn public_methods(scene: &Scene, class: &ClassInfo) -> Vec<Rc<Function>> {
    let near = &scene.trace.site().module;
    let homes = class
        .bases
        .iter()
        .filter_map(|it| scene.code.classes_named(it, near).into_iter().next());
    let mut found = Vec::new();
    for scope in homes.filter_map(|it| scene.code.definition(&it)) {
        let methods = scope
            .body()
            .iter()
            .filter_map(Scope::of)
            .filter_map(|it| it.function().cloned());
        found.extend(methods.filter(|it| {
            !it.name.starts_with('_')
                && !it.is_async
                && it.decorators.is_empty()
                && !it.parameters.is_empty()
        }));
    }
    found
}

/// The attributes of `self` that a method assigns or adds to.
fn filled_by(method: &Function) -> Vec<&str> {
    fn attribute(expression: &Expr) -> Option<&str> {
        match expression {
            Expr::Attribute(owner, name) if owner.as_name() == Some("self") => Some(name),
            Expr::Index(owner, _) => attribute(owner),
            _ => None,
        }
    }
    let assigned = in_scope(&method.body)
        .into_iter()
        .flat_map(|it| match &it.kind {
            StatementKind::Assign(targets, _) => &targets[..],
            StatementKind::Update(target, _) => std::slice::from_ref(target),
            _ => &[],
        });
    let added = method.expressions().into_iter().filter_map(|it| match it {
        Expr::Attribute(owner, name) if ADDING.contains(&&**name) => Some(&**owner),
        _ => None,
    });
    assigned.chain(added).filter_map(attribute).collect()
}

impl Part for Then {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let called = format!("{}.{}", writer.owner, self.0);
        let arguments = writer.arguments(&node.children);
        writer.line(Doc::call(called, arguments));
        None
    }

    fn label(&self) -> String {
        format!("a call of `{}`", self.0)
    }
}
