//! The passes that add, change and drop rows.

use std::rc::Rc;

use super::{Identity, Row, Rows, keeps_key};
use crate::python::adapters::branches::solve;
use crate::python::adapters::pass::{Difference, Pass, Passes, Propose, Ranked, Situation};
use crate::python::plan::{Edit, Kind, Node, Repair};
use crate::python::probe::Line;
use crate::python::syntax::Scope;

impl Passes for Rows {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "allow-database",
            obstacle: "The code goes to a database that the test does not have.",
            propose: Propose::Repair(Self::allow_database),
        },
        Pass {
            name: "avoid-clash",
            obstacle: "A row of the plan cannot be made, since one like it is there.",
            propose: Propose::Repair(Self::avoid_clash),
        },
        Pass {
            name: "write-plainly",
            obstacle: "A model's own code turns down a row with made-up values.",
            propose: Propose::Repair(Self::write_plainly),
        },
        Pass {
            name: "duplicate-row",
            obstacle: "Production broke a unique constraint, and the run did not.",
            propose: Propose::Repair(Self::duplicate_row),
        },
        Pass {
            name: "provoke-database",
            obstacle: "The database took a statement that production's turned down.",
            propose: Propose::Repair(Self::provoke_database),
        },
        Pass {
            name: "missing-row",
            obstacle: "A query finds no row, or not the rows that the event shows.",
            propose: Propose::Repair(Self::missing_row),
        },
        Pass {
            name: "link-rows",
            obstacle: "The code reads an empty relation, and the event shows a row for its other end.",
            propose: Propose::Repair(Self::link_rows),
        },
        Pass {
            name: "correct-column",
            obstacle: "A local that may come from a column differs from the recorded one.",
            propose: Propose::Correct(Self::correct_column),
        },
        Pass {
            name: "solve-column",
            obstacle: "A condition that reads a column sent the run another way.",
            propose: Propose::Guess(Self::solve_column),
        },
        Pass {
            name: "recorded-key",
            obstacle: "A row has a made-up id, and the event shows one under its name.",
            propose: Propose::Guess(Self::recorded_key),
        },
        Pass {
            name: "guess-column",
            obstacle: "The code turned off after it read a column.",
            propose: Propose::Guess(Self::guess_column),
        },
        Pass {
            name: "one-more-row",
            obstacle: "A query found some rows, and production may have had more.",
            propose: Propose::Guess(Self::one_more_row),
        },
        Pass {
            name: "ordinary-column",
            obstacle: "The crash may come from a column that the event does not show.",
            propose: Propose::Cure(Self::ordinary_column),
        },
        Pass {
            name: "add-or-drop-row",
            obstacle: "The crash may come from a row that is missing, or one too many.",
            propose: Propose::Cure(Self::add_or_drop_row),
        },
        Pass {
            name: "parent-rows",
            obstacle: "A write that failed early never looked for its parents, but the fixed code will.",
            propose: Propose::Loosen(Self::parent_rows),
        },
        Pass {
            name: "id-from-row",
            obstacle: "The test spells out an id, which the database may hand out otherwise.",
            propose: Propose::Loosen(Self::id_from_row),
        },
        Pass {
            name: "generated-id",
            obstacle: "A made-up id would clash on the day that a sequence reaches it.",
            propose: Propose::Loosen(Self::generated_id),
        },
    ];

    fn unlisted_parts(&self, at: &Situation) -> Vec<Edit> {
        let stocked = self.informed(at.plan, at.report);
        let found = stocked
            .root
            .children
            .into_iter()
            .skip(at.plan.root.children.len());
        found.map(Edit::arrange).collect()
    }
}

impl Rows {
    fn allow_database(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, report, .. } = *at;
        Vec::from_iter(self.for_access(plan, report))
    }

    fn avoid_clash(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        self.for_clashes(scene, plan, report)
    }

    /// The rows of the models whose code raised, or else all.
    fn write_plainly(&self, at: &Situation) -> Vec<Repair> {
        let Situation { scene, plan, .. } = *at;
        let failed = at.report.error().filter(|_| !at.report.acted);
        let scopes = |line: &Line| Some(scene.code.file(&line.file)?.scopes_at(line.line));
        let scopes = failed.iter().flat_map(|it| &it.frames).filter_map(scopes);
        let scopes: Vec<Scope> = scopes.flatten().collect();
        let mut rows = self.in_plan(plan);
        rows.retain(|(_, node, row)| !row.is_plain && !keeps_key(node) && !scopes.is_empty());
        let has_raised = |row: &Identity| {
            let class = row.model().symbol.last_name();
            scopes.iter().any(|it| it.name() == class)
        };
        if rows.iter().any(|(.., row)| has_raised(row)) {
            rows.retain(|(.., row)| has_raised(row));
        }
        let plain = |(index, node, row): &(usize, &Node, &Identity)| {
            let row = Row::of(Identity {
                is_plain: true,
                ..(*row).clone()
            });
            let kind = Kind::Part(Rc::new(row));
            Edit::Replace(
                vec![*index],
                Node {
                    kind,
                    ..(*node).clone()
                },
            )
        };
        Vec::from_iter((!rows.is_empty()).then(|| rows.iter().map(plain).collect()))
    }

    fn duplicate_row(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            target,
            plan,
            report,
            ..
        } = *at;
        self.for_constraints(scene, target, plan, report)
    }

    fn provoke_database(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        self.for_complaint(scene, plan, report)
    }

    fn missing_row(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            target,
            plan,
            report,
            ..
        } = *at;
        self.for_queries(scene, target, plan, report)
    }

    fn link_rows(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        self.links_to_known(scene, plan, report)
    }

    fn correct_column(&self, at: &Situation, difference: &Difference) -> Vec<Ranked> {
        let Situation { scene, plan, .. } = *at;
        let Difference {
            name,
            recorded,
            actual,
        } = difference;
        self.corrections(scene, plan, name, recorded, actual)
    }

    fn solve_column(&self, at: &Situation) -> Vec<Ranked> {
        solve(at, |operand, value| self.feed(at.plan, operand, value))
    }

    fn recorded_key(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            vocabulary,
            ..
        } = *at;
        self.named_keys(scene, plan, vocabulary)
    }

    fn guess_column(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            vocabulary,
            ..
        } = *at;
        self.variations(scene, plan, vocabulary, false)
    }

    fn one_more_row(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        let repairs = self.more_rows(scene, plan, report).into_iter().enumerate();
        repairs
            .map(|(order, repair)| (7 + 2 * order, repair))
            .collect()
    }

    fn ordinary_column(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            report,
            vocabulary,
            ..
        } = *at;
        self.take_stock(plan, report);
        self.variations(scene, plan, vocabulary, true)
    }

    fn add_or_drop_row(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        self.take_stock(plan, report);
        self.row_cures(scene, plan, report)
    }

    fn parent_rows(&self, at: &Situation) -> Vec<Repair> {
        let Situation { scene, plan, .. } = *at;
        self.with_parents(scene, plan)
    }

    fn id_from_row(&self, at: &Situation) -> Vec<Repair> {
        let Situation { scene, plan, .. } = *at;
        self.without_ids(scene, plan)
    }

    fn generated_id(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, .. } = *at;
        self.without_made_up_ids(plan)
    }
}
