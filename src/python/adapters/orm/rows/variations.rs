//! Other values for the fields of a plan's rows, those left to their defaults included.

use super::documents::documents;
use super::{Identity, Rows, keeps_key, passwords};
use crate::python::adapters::pass::Ranked;
use crate::python::adapters::web::upload;
use crate::python::budget;
use crate::python::observed::clues::name_likeness;
use crate::python::observed::repr::Repr;
use crate::python::plan::{Edit, Node, Plan, Repair};
use crate::python::probe::{Field, Report};
use crate::python::render::as_repr;
use crate::python::scene::{Scene, Vocabulary};
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::{Literal, is_identifier, snake_case};
use crate::python::values::fits;

/// More than any balance, stock or limit that a request asks for.
const PLENTY: i64 = 100_000_000;
/// Words in the name of a column that holds a whole file.
const DOCUMENTS: &[&str] = &["content", "body", "data", "csv", "payload", "raw"];
/// Those that no next month or next year has.
const ODD_DAYS: [[i32; 3]; 3] = [[2020, 1, 31], [2020, 12, 31], [2020, 2, 29]];

impl Rows {
    /// Each field of each row that the event does not pin, with the row's place.
    pub(super) fn open_fields<'p>(&self, plan: &'p Plan) -> Vec<(usize, &'p Node, &'p Field)> {
        let rows = self.in_plan(plan).into_iter();
        let fields = rows.flat_map(|(index, node, row)| {
            let fields = row
                .model()
                .fields
                .iter()
                .filter(|field| !(field.is_primary && keeps_key(node)));
            fields.map(move |field| (index, node, field))
        });
        let is_open =
            |value: &Node| (value.is_guess() || value.is_none()) && !value.differs_in_twin();
        fields
            .filter(|(_, row, field)| row.child(field.label()).is_none_or(is_open))
            .collect()
    }

    pub(super) fn corrections(
        &self,
        scene: &Scene,
        plan: &Plan,
        name: &str,
        recorded: &Repr,
        actual: &Repr,
    ) -> Vec<Ranked> {
        let mut found = Vec::new();
        found.extend(
            self.periods(plan, recorded)
                .into_iter()
                .map(|repair| (1, repair)),
        );
        let is_data = !matches!(recorded, Repr::Opaque(text) if !text.contains('.') || text.contains(" at 0x"));
        for (index, row, field) in self
            .open_fields(plan)
            .into_iter()
            .filter(|(.., field)| is_data && field.target.is_none())
        {
            let likeness = name_likeness(field.label(), name);
            let is_default = row.child(field.label()).is_none()
                && self
                    .stored(plan, row, field)
                    .is_some_and(|stored| stored.agrees_with(actual));
            let is_telling = actual.text().is_some_and(|text| !text.is_empty());
            let is_likely = likeness == 2
                || (likeness == 1 && !field.is_primary && accepts(field, recorded))
                || (is_default && is_telling);
            if is_likely {
                let value = self.placed(field, self.value(scene, field, recorded).inferred());
                found.push((
                    4 - likeness - usize::from(is_default),
                    vec![Edit::set(plan, &[index], value)],
                ));
            }
        }
        found
    }

    /// A row that keeps a year and a month apart gets both at once from a recorded date.
    fn periods(&self, plan: &Plan, recorded: &Repr) -> Vec<Repair> {
        let Repr::Call { arguments, .. } = recorded else {
            return Vec::new();
        };
        let edit = |(index, _, field): &(usize, &Node, &Field)| {
            let at = ["year", "month"]
                .iter()
                .position(|part| field.name.ends_with(part) && field.type_name == "int")?;
            let value = Node::from(arguments.get(at)?.1.literal()?.clone()).inferred();
            Some(Edit::set(plan, &[*index], self.placed(field, value)))
        };
        let is_date = matches!(recorded.type_name(), "date" | "datetime");
        let open = self.open_fields(plan);
        let repairs = open
            .chunk_by(|a, b| a.0 == b.0)
            .map(|row| row.iter().filter_map(edit).collect::<Repair>());
        repairs
            .filter(|repair| is_date && !repair.is_empty())
            .collect()
    }

    /// Fills an optional relation that the code reads, where the event shows a row that could be its other end.
    pub(super) fn links_to_known(
        &self,
        scene: &Scene,
        plan: &Plan,
        report: &Report,
    ) -> Vec<Repair> {
        let vocabulary = scene.vocabulary_of(report);
        let unset = self
            .open_fields(plan)
            .into_iter()
            .filter(|(_, row, field)| {
                row.child(field.label()).is_none() && rank(field, &vocabulary).is_some()
            })
            .filter(|(_, row, field)| {
                !keeps_key(row)
                    || self.stored(plan, row, field) == Some(Repr::Literal(Literal::None))
            });
        let link = |(index, _, field): (usize, &Node, &Field)| {
            let model = self.model_named(field.target.as_ref()?)?;
            let serial = self
                .known
                .iter()
                .position(|known| known.model == model && known.is_saved)?;
            Some(vec![Edit::set(
                plan,
                &[index],
                self.placed(field, self.reference(model, serial).inferred()),
            )])
        };
        unset.filter_map(link).take(budget::ROWS).collect()
    }

    pub(super) fn variations(
        &self,
        scene: &Scene,
        plan: &Plan,
        vocabulary: &Vocabulary,
        is_cure: bool,
    ) -> Vec<Ranked> {
        let mut found = Vec::new();
        let open = self.open_fields(plan);
        for &(index, row, field) in open.iter().filter(|(.., field)| !field.is_primary) {
            let Some(rank) = rank(field, vocabulary) else {
                continue;
            };
            let stored = self.stored(plan, row, field);
            let mut values = match field.target {
                Some(_) => self.other_parents(scene, plan, index, field),
                None => self.other_values(scene, plan, field, stored.as_ref(), vocabulary),
            };
            let mut distinct = std::collections::BTreeSet::new();
            values.retain(|value| {
                distinct.insert(value.fingerprint()) && Some(as_repr(value)) != stored
            });
            // Code that loops over rows needs them all mended at once.
            let is_alike = |other: &Node| {
                self.stored(plan, other, field) == stored
                    && (std::ptr::eq(other, row) || row.child(field.label()).is_none())
            };
            let alike: Vec<usize> = open
                .iter()
                .filter(|(_, other, same)| std::ptr::eq(*same, field) && is_alike(other))
                .map(|(index, ..)| *index)
                .collect();
            let (rows, rank) = if alike[0] == index && !is_cure {
                (alike, rank)
            } else {
                (vec![index], rank + 6 * usize::from(!is_cure))
            };
            let edit = |value: Node| {
                rows.iter()
                    .map(|&index| {
                        Edit::set(plan, &[index], self.placed(field, value.clone().made_up()))
                    })
                    .collect()
            };
            let most = budget::COLUMN_VALUES * (1 + usize::from(field.type_name == "json"));
            found.extend(
                values
                    .into_iter()
                    .take(most)
                    .enumerate()
                    .map(|(order, value)| ((rank / 3).min(10) + 3 * order, edit(value))),
            );
        }
        found
    }

    /// Gives a row with a made-up key one that the event shows under a name such as `book_id`.
    pub(super) fn named_keys(
        &self,
        scene: &Scene,
        plan: &Plan,
        vocabulary: &Vocabulary,
    ) -> Vec<Ranked> {
        let named = |(index, _, row): (usize, &Node, &Identity)| {
            let (model, name) = (
                row.model(),
                format!("{}_id", snake_case(row.model().symbol.last_name())),
            );
            let (.., key) = self
                .open_fields(plan)
                .into_iter()
                .find(|it| it.0 == index && Some(&it.2.name) == model.key().map(|key| &key.name))?;
            let shown = scene
                .clues
                .named(&name)
                .into_iter()
                .find(|seen| accepts(key, seen))?;
            let value = self.placed(key, self.value(scene, key, shown).inferred());
            Some((
                (vocabulary.rank(&name)? / 3).min(10),
                vec![Edit::set(plan, &[index], value)],
            ))
        };
        self.in_plan(plan).into_iter().filter_map(named).collect()
    }

    /// None, each row that the plan has, and a new one. Never the row itself: code that climbs a tree would not end.
    fn other_parents(&self, scene: &Scene, plan: &Plan, child: usize, field: &Field) -> Vec<Node> {
        let model = field
            .target
            .as_ref()
            .and_then(|name| self.model_named(name));
        let own = plan.root.children[child].child(field.label());
        let rows = self.in_plan(plan);
        let is_own_kind = rows
            .iter()
            .any(|(index, _, row)| *index == child && Some(row.model) == model);
        let is_free = |index: usize, node: &Node| {
            !is_own_kind || (index != child && node.child(field.label()).is_none())
        };
        let planned = rows
            .iter()
            .filter(|(index, node, row)| Some(row.model) == model && is_free(*index, node));
        let mut parents: Vec<Node> = planned
            .take(budget::ROWS)
            .map(|(.., row)| self.reference(row.model, row.serial))
            .collect();
        let is_unset = own.is_none_or(Node::is_none);
        if parents.is_empty() || !is_unset {
            parents.push(self.filler(scene, plan, field, usize::from(is_own_kind || !is_unset)));
        }
        parents.retain(|parent| own.is_none_or(|own| own.fingerprint() != parent.fingerprint()));
        (field.is_nullable && !is_unset)
            .then(|| Node::from(Literal::None))
            .into_iter()
            .chain(parents)
            .collect()
    }

    fn other_values(
        &self,
        scene: &Scene,
        plan: &Plan,
        field: &Field,
        stored: Option<&Repr>,
        vocabulary: &Vocabulary,
    ) -> Vec<Node> {
        let is_null = stored.is_some_and(|stored| stored.literal() == Some(&Literal::None));
        let null = (field.is_nullable && !is_null).then(|| Node::from(Literal::None));
        let build = |seen: &Repr| self.value(scene, field, seen);
        let named = scene
            .clues
            .named(field.label())
            .into_iter()
            .filter(|seen| accepts(field, seen))
            .take(budget::RECORDED_VALUES)
            .map(build);
        let wanted = vocabulary
            .wanted
            .iter()
            .filter(|seen| accepts(field, seen))
            .take(budget::RECORDED_VALUES)
            .map(build);
        let constants = vocabulary
            .constants
            .iter()
            .map(|constant| Repr::Literal(constant.clone()))
            .filter(|seen| accepts(field, seen))
            .take(budget::CONSTANTS)
            .map(|seen| scene.build_constant(seen).of_repository());
        let is_odd = |seen: &&Repr| seen.text().is_some_and(|it| !is_identifier(&it));
        let quoted = scene.clues.quoted().find(is_odd).into_iter();
        let accuses_none = scene.trace.exception.message.contains("None");
        let mut values: Vec<Node> = null
            .clone()
            .filter(|_| accuses_none)
            .into_iter()
            .chain(named)
            .collect();
        values.splice(..0, passwords::hashes(scene, field));
        match &*field.type_name {
            _ if !field.choices.is_empty() => {
                // The state that code forgets is most often the one that was added last.
                let mut choices: Vec<&String> = field.choices.iter().rev().collect();
                choices.sort_by_key(|choice| {
                    choice
                        .split(|c: char| !c.is_alphanumeric() && c != '_')
                        .filter_map(|word| vocabulary.rank(word))
                        .max()
                        .unwrap_or(usize::MAX)
                });
                values.extend(
                    choices
                        .into_iter()
                        .map(|choice| super::table::choice(scene, choice)),
                );
            }
            kind @ ("text" | "bytes")
                if DOCUMENTS.iter().any(|word| field.name.contains(word))
                    && field.max_length.is_none() =>
            {
                let content = upload::content(scene);
                let texts = content
                    .spec
                    .iter()
                    .flat_map(|spec| scene.options(spec))
                    .filter_map(Node::literal)
                    .take(budget::DOCUMENTS);
                values.extend(texts.map(|text| {
                    if kind == "text" {
                        Node::str(text.text())
                    } else {
                        text.clone().into()
                    }
                }));
            }
            "bool" => values.extend([true, false].map(|flag| Node::from(Literal::Bool(flag)))),
            "int" | "decimal" | "float" => {
                let plenty = if field.type_name == "int" {
                    PLENTY
                } else {
                    9_999
                };
                values.extend(
                    [Node::int(plenty), Node::int(0)]
                        .into_iter()
                        .chain(wanted)
                        .chain([Node::int(1), Node::int(-1)]),
                );
            }
            "json" => values.extend(documents(scene, vocabulary)),
            "datetime" => values.extend(
                [self.moment(2000, 1), self.moment(2100, 1)]
                    .into_iter()
                    .chain(ODD_DAYS.map(|day| self.zoned(day.map(Node::int).into()))),
            ),
            "date" => values.extend((wanted.chain([self.filler(scene, plan, field, 0)])).chain(
                ODD_DAYS.map(|day| {
                    Node::call(Symbol::new("datetime", "date"), day.map(Node::int).into())
                }),
            )),
            "text"
                if stored
                    .and_then(Repr::text)
                    .is_none_or(|text| text.is_empty()) =>
            {
                values.extend(
                    [self.filler(scene, plan, field, 0)]
                        .into_iter()
                        .chain(wanted)
                        .chain(constants),
                );
            }
            "text" => values.extend(
                wanted
                    .chain(quoted.map(build))
                    .chain(constants)
                    .chain([self.filler(scene, plan, field, 1), Node::str("")]),
            ),
            _ => values.extend(wanted.chain([self.filler(scene, plan, field, 0)])),
        }
        values.extend(null);
        values
    }
}

pub(super) fn rank(field: &Field, vocabulary: &Vocabulary) -> Option<usize> {
    vocabulary
        .rank(field.label())
        .or_else(|| vocabulary.rank(&field.name))
}

pub(super) fn accepts(field: &Field, seen: &Repr) -> bool {
    match &*field.type_name {
        "decimal" | "float" => seen.number().is_some(),
        "json" => seen.identity().is_none(),
        kind => fits(seen, Some(kind)),
    }
}
