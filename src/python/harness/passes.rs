//! The passes that change a borrowed test.

use super::changes::{
    Repetition, asking_for, constants, other_clients, other_fixtures, path_with, repetition,
    rows_for_path, stands_for, without_stand_ins,
};
use super::parts::{Borrowed, home_of, like};
use super::route::{Route, is_number};
use crate::python::adapters::pass::{Difference, Pass, Passes, Propose, Ranked, Situation};
use crate::python::adapters::web::path::segments;
use crate::python::adapters::web::request::needs_sign_in;
use crate::python::budget;
use crate::python::observed::clues::name_likeness;
use crate::python::observed::repr::Repr;
use crate::python::plan::{Edit, Node, Plan, Repair};
use crate::python::probe::Report;
use crate::python::syntax::literal::Literal;

pub struct Borrowing {
    pub route: Option<std::rc::Rc<Route>>,
}

impl Borrowing {
    /// The event's own value for a parameter, or any that the test has at hand under a like name.
    fn other_parameters(&self, plan: &Plan, report: &Report) -> Vec<Ranked> {
        let (Some(route), Some(path)) = (&self.route, plan.act().child("path")) else {
            return Vec::new();
        };
        let (all, mut found) = (segments(path), Vec::new());
        for (at, text, before) in route
            .parameters()
            .into_iter()
            .filter(|_| all.len() == route.length())
        {
            if stands_for(&all[at]).as_deref() != Some(text) {
                found.extend(
                    path_with(plan, vec![(at, Node::str(text))]).map(|edit| (4, vec![edit])),
                );
            }
            let mut held: Vec<_> = report
                .scalars
                .iter()
                .filter(|it| it.is_nameable() && !it.text.contains([' ', '/', '@']))
                .collect();
            held.retain(|it| {
                is_number(&it.text) == is_number(text) && report.status() == Some(404)
            });
            let is_key = |name: &str| {
                ["id", "pk", "slug", "name", "key", "code"]
                    .iter()
                    .any(|word| name.ends_with(word))
            };
            held.sort_by_key(|it| {
                (
                    !it.name.contains(before.trim_end_matches('s')),
                    !is_key(&it.name),
                )
            });
            for (place, scalar) in held.into_iter().take(budget::FIXTURES).enumerate() {
                let edit = path_with(
                    plan,
                    vec![(at, Borrowed::value(&scalar.name, Some(&scalar.text)))],
                );
                found.extend(edit.map(|edit| (2 + 2 * place, vec![edit])));
            }
        }
        found
    }
}

impl Passes for Borrowing {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "repeat-call",
            obstacle: "Production broke a unique constraint, as the second of two like calls would.",
            propose: Propose::Repair(Self::repeat_call),
        },
        Pass {
            name: "drop-stand-ins",
            obstacle: "The crashing line ran, but the borrowed test's stand-ins answer as if all were well.",
            propose: Propose::Repair(Self::drop_stand_ins),
        },
        Pass {
            name: "path-from-rows",
            obstacle: "A query sought a segment of the event's path, and the borrowed test has other rows.",
            propose: Propose::Repair(Self::path_from_rows),
        },
        Pass {
            name: "other-client",
            obstacle: "The view turns the borrowed test's client away.",
            propose: Propose::Repair(Self::other_client),
        },
        Pass {
            name: "correct-constant",
            obstacle: "A constant of the borrowed test differs from a recorded local.",
            propose: Propose::Correct(Self::correct_constant),
        },
        Pass {
            name: "guess-path",
            obstacle: "A parameter of the path may have to be another.",
            propose: Propose::Guess(Self::guess_path),
        },
        Pass {
            name: "guess-client",
            obstacle: "The code looks at who is signed in.",
            propose: Propose::Guess(Self::guess_client),
        },
        Pass {
            name: "guess-stand-ins",
            obstacle: "The borrowed test's stand-ins may keep the run from the crash.",
            propose: Propose::Guess(Self::guess_stand_ins),
        },
        Pass {
            name: "guess-repetition",
            obstacle: "The crash may need what the same call leaves behind.",
            propose: Propose::Guess(Self::guess_repetition),
        },
        Pass {
            name: "guess-constant",
            obstacle: "The code turned off after it read a value that the borrowed test sets.",
            propose: Propose::Guess(Self::guess_constant),
        },
        Pass {
            name: "ask-for-fixture",
            obstacle: "The code looks for something that another of the fixtures makes.",
            propose: Propose::Guess(Self::ask_for_fixture),
        },
        Pass {
            name: "restore-borrowed",
            obstacle: "The crash may come from what was changed in the borrowed test.",
            propose: Propose::Cure(Self::restore_borrowed),
        },
        Pass {
            name: "ask-for-db",
            obstacle: "Under pytest-django the fixed code may query, though neither twin does.",
            propose: Propose::Safeguard(Self::ask_for_db),
        },
    ];
}

impl Borrowing {
    fn repeat_call(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            target,
            plan,
            report,
            ..
        } = *at;
        Vec::from_iter(
            repetition(plan).filter(|_| has_passed_site(report) && target.is_duplicate()),
        )
    }

    fn drop_stand_ins(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, report, .. } = *at;
        Vec::from_iter(without_stand_ins(plan).filter(|_| has_passed_site(report)))
    }

    fn path_from_rows(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, report, .. } = *at;
        if !plan.is_borrowing() {
            return Vec::new();
        }
        let missed = report
            .queries()
            .into_iter()
            .rev()
            .filter(|query| query.found == 0);
        let mapped = missed
            .map(|query| rows_for_path(plan, report, query))
            .filter(|repairs| !repairs.is_empty());
        mapped.take(budget::QUERIES_FOR_PATH).flatten().collect()
    }

    fn other_client(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, report, .. } = *at;
        if needs_sign_in(report) && report.site_runs == 0 {
            other_clients(plan)
        } else {
            Vec::new()
        }
    }

    fn correct_constant(&self, at: &Situation, difference: &Difference) -> Vec<Ranked> {
        let Situation { plan, .. } = *at;
        let Difference {
            name,
            recorded,
            actual,
        } = difference;
        let Some((recorded, actual)) = recorded.literal().zip(actual.literal()) else {
            return Vec::new();
        };
        let changes = constants(plan)
            .into_iter()
            .filter_map(|(label, constant, change)| {
                let likeness = label.map_or(0, |label| name_likeness(label, name));
                // Small numbers and flags are equal by chance.
                let holds_it =
                    constant.text() == actual.text() && (likeness > 0 || constant.text().len() > 5);
                holds_it.then(|| {
                    (
                        2 - likeness,
                        vec![change(Node::from(like(constant, recorded)).inferred())],
                    )
                })
            });
        changes.collect()
    }

    fn guess_path(&self, at: &Situation) -> Vec<Ranked> {
        let Situation { plan, report, .. } = *at;
        if !plan.is_borrowing() {
            return Vec::new();
        }
        self.other_parameters(plan, report)
    }

    fn guess_client(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            plan, vocabulary, ..
        } = *at;
        let asks_who = [
            "is_authenticated",
            "is_anonymous",
            "is_superuser",
            "is_staff",
            "current_user",
        ];
        if asks_who.iter().all(|name| vocabulary.rank(name).is_none()) {
            return Vec::new();
        }
        (1..).zip(other_clients(plan)).collect()
    }

    fn guess_stand_ins(&self, at: &Situation) -> Vec<Ranked> {
        let Situation { plan, .. } = *at;
        Vec::from_iter(without_stand_ins(plan).map(|repair| (3, repair)))
    }

    fn guess_repetition(&self, at: &Situation) -> Vec<Ranked> {
        let Situation { plan, .. } = *at;
        Vec::from_iter(repetition(plan).map(|repair| (7, repair)))
    }

    fn guess_constant(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            vocabulary,
            ..
        } = *at;
        let mut found = Vec::new();
        for (label, constant, change) in constants(plan) {
            let Some((label, rank)) =
                label.and_then(|label| Some((label, vocabulary.rank(label)?)))
            else {
                continue;
            };
            let named = scene
                .clues
                .named(label)
                .into_iter()
                .filter_map(Repr::literal)
                .take(1);
            let recorded = named.map(|value| Node::from(like(constant, value)).inferred());
            let none = scene
                .trace
                .exception
                .message
                .contains("None")
                .then_some(Literal::None);
            let opposite = if let Literal::Bool(flag) = constant {
                Some(Literal::Bool(!flag))
            } else {
                None
            };
            let empty = constant.as_str().map(|_| Literal::str(""));
            let made_up = [none, opposite, empty]
                .into_iter()
                .flatten()
                .map(|value| Node::from(value).made_up());
            let values = recorded
                .chain(made_up)
                .filter(|value| value.literal() != Some(constant));
            found.extend(
                values
                    .enumerate()
                    .map(|(place, value)| (3 + rank / 2 + 3 * place, vec![change(value)])),
            );
        }
        found
    }

    fn ask_for_fixture(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            plan, vocabulary, ..
        } = *at;
        let rank = |fixture: &str| {
            vocabulary
                .names
                .iter()
                .take(budget::NEAR_NAMES)
                .position(|name| name.len() > 3 && name_likeness(fixture, name) > 0)
        };
        let mut fixtures: Vec<(usize, &str)> = other_fixtures(plan)
            .into_iter()
            .filter_map(|it| Some((rank(it)?, it)))
            .collect();
        fixtures.sort_unstable();
        let asking =
            |(rank, name): (usize, &str)| Some((7 + rank / 2, vec![asking_for(plan, name)?]));
        fixtures
            .into_iter()
            .take(budget::FIXTURES)
            .filter_map(asking)
            .collect()
    }

    fn restore_borrowed(&self, at: &Situation) -> Vec<Ranked> {
        let Situation { plan, .. } = *at;
        let once = plan
            .parts::<Repetition>()
            .into_iter()
            .map(|(path, ..)| path);
        let changed = plan.parts::<Borrowed>().into_iter();
        let changed = changed.flat_map(|(path, node, _)| {
            (0..node.children.len()).map(move |at| [&path[..], &[at]].concat())
        });
        once.chain(changed)
            .map(|path| (0, vec![Edit::Remove(path)]))
            .collect()
    }

    fn ask_for_db(&self, at: &Situation) -> Vec<Edit> {
        let Situation { plan, report, .. } = *at;
        let has = |name: &str| report.fixtures.iter().any(|fixture| fixture == name);
        let is_marked = plan
            .parts::<Borrowed>()
            .iter()
            .any(|(.., piece)| piece.excerpt.text.contains("django_db"));
        let is_barred =
            has("_django_db_marker") && !has("db") && !has("transactional_db") && !is_marked;
        let can_ask = home_of(plan).is_some_and(|home| !home.is_test_case);
        asking_for(plan, "db")
            .filter(|_| is_barred && can_ask)
            .into_iter()
            .collect()
    }
}

fn has_passed_site(report: &Report) -> bool {
    report.site_runs > 0 && report.error().is_none() && report.swallowed.is_none()
}
