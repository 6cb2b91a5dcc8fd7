//! Settings and environment variables that were not in production what they are in tests.

use super::place::Place;
use crate::python::adapters::Findings;
use crate::python::adapters::pass::{Difference, Pass, Passes, Propose, Ranked, Situation};
use crate::python::adapters::web::App;
use crate::python::budget;
use crate::python::observed::clues::name_likeness;
use crate::python::observed::repr::Repr;
use crate::python::plan::{Edit, Node, Plan, Repair, ValueSpec};
use crate::python::probe::{Error, Line, Obstacle, Report, blamed};
use crate::python::project::{names_database, placeholders};
use crate::python::scene::{Scene, Vocabulary};
use crate::python::syntax::literal::{Literal, is_identifier};
use crate::python::syntax::{Expr, Module, Symbol};

#[derive(Clone)]
pub struct Settings {
    app: Option<App>,
}

impl Settings {
    pub fn new(project: &Findings) -> Self {
        Self {
            app: project.app.clone(),
        }
    }

    fn place(&self, scene: &Scene, module: &Module, expression: &Expr) -> Option<Place> {
        let keyed = |owner: &Expr, key: &Expr| {
            let name = key.as_str().filter(|name| is_identifier(name))?.to_owned();
            match owner.last_name()? {
                "environ" => Some(Place::Variable(name)),
                "config" => Some(Place::Config(
                    self.app.clone().filter(|app| app.is_flask)?,
                    name,
                )),
                _ => None,
            }
        };
        match expression {
            Expr::Index(owner, key) => keyed(owner, key),
            Expr::Call(callee, arguments) => match &**callee {
                Expr::Attribute(owner, name) if name == "get" => {
                    keyed(owner, &arguments.first()?.1)
                }
                other if other.last_name() == Some("getenv") => {
                    keyed(&Expr::Name("environ".into()), &arguments.first()?.1)
                }
                _ => None,
            },
            _ => {
                let dotted = expression.dotted()?;
                let symbol = scene.code.resolve(module, &dotted)?;
                let is_about_settings = |text: &str| {
                    ["settings", "config"]
                        .iter()
                        .any(|word| text.to_lowercase().contains(word))
                };
                match symbol.name.rsplit_once('.') {
                    Some((owner, name))
                        if is_about_settings(owner)
                            && !owner.contains('.')
                            && !matches!(name, "get" | "configured") =>
                    {
                        Some(Place::Attribute(
                            Symbol::new(&symbol.module, owner),
                            name.to_owned(),
                        ))
                    }
                    // Any other constant is code under test, not a setting.
                    None if !symbol.name.contains(char::is_lowercase)
                        && (is_about_settings(&symbol.module) || is_configured(scene, &symbol)) =>
                    {
                        Some(if dotted.contains('.') {
                            Place::Global(symbol.module, symbol.name)
                        } else {
                            Place::Global(module.name.clone(), dotted)
                        })
                    }
                    _ => None,
                }
            }
        }
    }

    /// The settings that these lines read.
    pub fn read_in<'l>(&self, scene: &Scene, lines: impl Iterator<Item = &'l Line>) -> Vec<Place> {
        let mut found: Vec<Place> = Vec::new();
        for line in lines {
            let Some((module, statement)) = scene
                .code
                .file(&line.file)
                .and_then(|module| Some((module.clone(), module.statement_at(line.line)?)))
            else {
                continue;
            };
            for place in statement
                .expressions()
                .into_iter()
                .filter_map(|expression| self.place(scene, &module, expression))
            {
                found.extend(
                    (!found.iter().any(|known| known.name() == place.name())).then_some(place),
                );
            }
        }
        found
    }

    fn read_nearby(&self, scene: &Scene, report: &Report) -> Vec<Place> {
        let lines = report
            .approach
            .iter()
            .take(budget::NEAR_LINES)
            .chain(report.trail.iter().take(budget::LAST_LINES));
        self.read_in(scene, lines)
    }

    /// For a key of Flask's config that only a deployment sets.
    fn unset_config(&self, scene: &Scene, plan: &Plan, error: &Error) -> Option<Repair> {
        let Some(Obstacle::MissingKey { repr }) = &error.obstacle else {
            return None;
        };
        let name = repr.trim_matches('\'');
        let places = self.read_in(scene, error.frames.iter().rev().take(1));
        let place = places
            .iter()
            .find(|place| matches!(place, Place::Config(..)) && place.name() == name)?;
        let text = placeholders(name, "", scene.code, scene.packages).remove(0);
        Some(vec![
            place.set(
                plan,
                text.parse::<i64>()
                    .map_or_else(|_| Node::str(&text), Node::int)
                    .made_up(),
            ),
        ])
    }

    /// A variable that the run went without, and whose name the code nearby shares, may turn on what crashed.
    fn switches(
        &self,
        scene: &Scene,
        plan: &Plan,
        report: &Report,
        vocabulary: &Vocabulary,
    ) -> Vec<Ranked> {
        let is_near = |name: &&String| {
            is_identifier(name)
                && vocabulary
                    .names
                    .iter()
                    .take(budget::NEAR_NAMES)
                    .any(|near| name_likeness(name, near) > 0)
        };
        let missed = report
            .unset
            .missed
            .iter()
            .rev()
            .filter(is_near)
            .take(budget::PLACES);
        missed
            .map(|name| {
                (
                    2,
                    vec![self.placeholder(
                        scene,
                        plan,
                        name,
                        if name.contains("URL") { "Url" } else { "" },
                    )],
                )
            })
            .collect()
    }

    fn placeholder(&self, scene: &Scene, plan: &Plan, name: &str, annotation: &str) -> Edit {
        Place::Variable(name.to_owned()).set(
            plan,
            Node::str(placeholders(name, annotation, scene.code, scene.packages).remove(0))
                .made_up(),
        )
    }
}

/// A secret that tests leave empty becomes the one that the request shows.
fn shared_keys(plan: &Plan, places: &[Place]) -> Vec<Ranked> {
    let is_secret = |name: &str| {
        let words = ["KEY", "SECRET", "TOKEN", "PASSWORD", "AUTHORIZATION"];
        name.to_uppercase()
            .split(['_', '-'])
            .any(|word| words.contains(&word))
    };
    let sent = ["headers", "query"]
        .into_iter()
        .filter_map(|part| plan.act().child(part))
        .flat_map(|it| &it.children);
    let keys = sent
        .filter(|it| it.label().is_some_and(is_secret))
        .filter_map(|it| it.literal()?.as_str());
    let key = |text: &str| {
        Node::str(text.rsplit(' ').next().unwrap_or(text))
            .deduced()
            .made_up()
    };
    let places = places
        .iter()
        .filter(|place| is_secret(place.name()))
        .take(budget::PLACES);
    places
        .flat_map(|place| {
            keys.clone()
                .take(budget::RECORDED_VALUES)
                .map(move |text| (1, vec![place.set(plan, key(text))]))
        })
        .collect()
}

/// What a conversion such as `int(…)` converts.
fn only_argument(expression: &Expr) -> Option<&Expr> {
    match expression {
        Expr::Call(_, arguments) if arguments.len() == 1 => Some(&arguments[0].1),
        _ => None,
    }
}

/// Whether a module's constant comes from the environment, a setting or a path.
fn is_configured(scene: &Scene, symbol: &Symbol) -> bool {
    let Some(home) = scene.code.module(&symbol.module) else {
        return false;
    };
    let is_outside = |part: &&Expr| {
        matches!(
            part.last_name(),
            Some("environ" | "getenv" | "settings" | "config" | "Path")
        ) || part.as_str().is_some_and(|text| text.starts_with('/'))
    };
    home.assignments()
        .iter()
        .any(|(name, value)| *name == symbol.name && value.flatten().iter().any(is_outside))
}

impl Passes for Settings {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "set-variable",
            obstacle: "The code needs a variable or a setting that only a deployment has.",
            propose: Propose::Repair(Self::set_variable),
        },
        Pass {
            name: "correct-setting",
            obstacle: "A local that came from a setting differs from the recorded one.",
            propose: Propose::Correct(Self::correct_setting),
        },
        Pass {
            name: "share-secret",
            obstacle: "The code compares a secret in the request with a setting that tests leave empty.",
            propose: Propose::Guess(Self::share_secret),
        },
        Pass {
            name: "turn-on-variable",
            obstacle: "A variable that the run went without may turn on what crashed.",
            propose: Propose::Guess(Self::turn_on_variable),
        },
        Pass {
            name: "guess-setting",
            obstacle: "The code turned off after it read a setting.",
            propose: Propose::Guess(Self::guess_setting),
        },
        Pass {
            name: "supply-variable",
            obstacle: "The crash may come from a variable that is not set.",
            propose: Propose::Cure(Self::supply_variable),
        },
        Pass {
            name: "keep-off-real-database",
            obstacle: "On a developer's machine a variable may name a real database.",
            propose: Propose::Safeguard(Self::keep_off_real_database),
        },
    ];
}

impl Settings {
    fn set_variable(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            target,
            plan,
            report,
            ..
        } = *at;
        let errors = Some(&report.errors)
            .filter(|errors| !errors.iter().any(|error| target.is_at_site(error)));
        let blamed = errors
            .filter(|errors| !errors.is_empty())
            .map(|errors| blamed(&report.unset, errors))
            .unwrap_or_default();
        let is_named = |name: &str| {
            !report.unset.required.is_empty()
                || report.depth == 0
                || report
                    .errors
                    .iter()
                    .any(|error| error.message().contains(name))
        };
        let edits: Repair = blamed
            .iter()
            .filter(|(name, _)| is_named(name))
            .map(|(name, annotation)| self.placeholder(scene, plan, name, annotation))
            .collect();
        let unset = errors.and_then(|errors| self.unset_config(scene, plan, errors.first()?));
        unset
            .into_iter()
            .chain(Some(edits).filter(|edits| !edits.is_empty()))
            .collect()
    }

    fn correct_setting(&self, at: &Situation, difference: &Difference) -> Vec<Ranked> {
        let Situation { scene, plan, .. } = *at;
        let Difference { name, recorded, .. } = difference;
        let mut found = Vec::new();
        for (index, frame) in scene
            .trace
            .frames
            .iter()
            .enumerate()
            .filter(|_| !matches!(recorded, Repr::Opaque(_)))
        {
            let assigned = frame
                .earlier()
                .into_iter()
                .flat_map(|statement| statement.assignments())
                .filter(|(target, _)| target.as_name() == Some(name))
                .map(|(_, value)| value);
            let passed = scene
                .trace
                .passed(index)
                .into_iter()
                .filter(|(.., parameter)| parameter.name == *name)
                .map(|(argument, ..)| argument);
            for place in assigned.chain(passed).filter_map(|source| {
                self.place(scene, &frame.module, source)
                    .or_else(|| self.place(scene, &frame.module, only_argument(source)?))
            }) {
                found.push((
                    1,
                    vec![
                        place.set(
                            plan,
                            scene
                                .build(ValueSpec::new(name, index).showing(recorded.clone()))
                                .inferred(),
                        ),
                    ],
                ));
            }
        }
        found
    }

    fn share_secret(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        shared_keys(plan, &self.read_nearby(scene, report))
    }

    fn turn_on_variable(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            report,
            vocabulary,
            ..
        } = *at;
        self.switches(scene, plan, report, vocabulary)
    }

    fn guess_setting(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            report,
            vocabulary,
            ..
        } = *at;
        let places = self.read_nearby(scene, report);
        let quoted = scene.clues.quoted();
        let mut values: Vec<Node> = quoted
            .chain(&vocabulary.wanted)
            .filter_map(Repr::literal)
            .take(budget::HINTED_VALUES)
            .map(|value| Node::from(value.clone()).inferred())
            .collect();
        values.extend(
            [
                Literal::None,
                Literal::Bool(true),
                Literal::Bool(false),
                Literal::str(""),
            ]
            .map(|value| Node::from(value).made_up()),
        );
        let mut found = Vec::new();
        let is_address = |place: &&Place| {
            place
                .name()
                .to_uppercase()
                .split('_')
                .any(|word| matches!(word, "URL" | "KEY" | "SECRET" | "TOKEN" | "HOST"))
        };
        let is_accused =
            |place: &&Place| !is_address(place) || report.site_runs > 0 && report.error().is_none();
        for (rank, place) in places
            .iter()
            .filter(is_accused)
            .take(budget::OPEN_PLACES)
            .enumerate()
        {
            let values = values
                .iter()
                .filter(|value| !(value.is_none() && matches!(place, Place::Variable(_))));
            found.extend(values.enumerate().map(|(order, value)| {
                (5 + 2 * (rank + order), vec![place.set(plan, value.clone())])
            }));
        }
        found
    }

    fn supply_variable(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        let read = self.read_in(scene, report.trail.iter().take(1));
        let is_accused = |name: &&String| {
            let is_named = |error: &Error| error.message().contains(name.as_str());
            is_identifier(name)
                && (report.errors.iter().any(is_named) || read.iter().any(|it| it.name() == *name))
        };
        report
            .unset
            .missed
            .iter()
            .filter(is_accused)
            .map(|name| (0, vec![self.placeholder(scene, plan, name, "")]))
            .collect()
    }

    fn keep_off_real_database(&self, at: &Situation) -> Vec<Edit> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        let databases = report
            .unset
            .missed
            .iter()
            .filter(|name| is_identifier(name) && names_database(name));
        let required = |edit| match edit {
            Edit::Insert(path, node) => Edit::Insert(path, Node::required(node)),
            other => other,
        };
        databases
            .filter(|_| self.app.as_ref().is_some_and(App::is_made_by_test))
            .map(|name| required(self.placeholder(scene, plan, name, "")))
            .collect()
    }
}
