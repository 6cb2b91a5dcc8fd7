//! The last pass: takes production's values out of a plan, for as long as it crashes alike and its twin passes.
//!
//! A node's origin alone never makes it safe. Every text counts as production's, unless the repository has it, or the
//! engine made it up and the event has none of its words.

mod texts;

use std::collections::BTreeSet;

use super::Search;
use super::attempt::Attempt;
use crate::model::finding::{HealthyTwin, Neutral, Refusal, RefusalCode};
use crate::privacy::neutral::{Rigor, Role, Table};
use crate::privacy::{Censor, words_of};
use crate::python::observed::repr::{self, without_addresses};
use crate::python::plan::writer::Expectation;
use crate::python::plan::{Plan, Side};
use crate::python::probe::Error;
use crate::python::render::{self, sealed_plan};
use crate::python::stop::Stop;
use crate::python::syntax::literal::is_dotted_name;
use crate::support::text::shorten;

/// Completing a plan may add rows, whose values take another round.
const MOST_ROUNDS: usize = 3;

/// How both twins ran with production's values.
struct Baseline {
    crash: Attempt,
    twin: Option<Attempt>,
}

impl Search<'_> {
    pub(super) fn neutralize(&self, hit: Attempt, has_twin: bool) -> Result<(Plan, Neutral), Stop> {
        let twin = has_twin.then(|| self.attempt_side(hit.plan.clone(), Side::Healthy));
        let baseline = Baseline {
            twin: twin.transpose()?.filter(|twin| self.is_healthy(twin)),
            crash: hit,
        };
        let (censor, before) = (self.censor, self.runs.get());
        let said = self.crash_of(&baseline.crash).map_or("", Error::message);
        let (mut last, mut settled, mut kept) =
            (baseline.crash.clone(), BTreeSet::new(), Vec::new());
        for _ in 0..MOST_ROUNDS {
            let plan = last.plan.clone();
            let mut table = table_of(censor, &plan, &settled, baseline.twin.is_none(), said);
            table.settle(&mut |table, rigor| {
                self.is_alike(&baseline, applied(&plan, table), rigor)
            })?;
            if let Some(label) = table.personal() {
                return Err(needs_personal_data(&censor.value(label)).into());
            }
            kept.extend(
                table
                    .kept()
                    .into_iter()
                    .filter(|it| censor.is_from_event(&it.text)),
            );
            let neutral = applied(&plan, &table);
            settled.extend(texts_of(&neutral));
            last = self.attempt(neutral)?;
            if settled.is_superset(&texts_of(&last.plan)) && !self.hides_a_value(&last.plan, censor)
            {
                tracing::debug!(runs = self.runs.get() - before, "the test is neutral");
                let message = self.crash_of(&last).map_or("", Error::message);
                let neutral = Neutral {
                    message: (message != said).then(|| message.to_owned()),
                    kept,
                    twin: self.healthy_twin(&last.plan, &baseline)?,
                    plan: None,
                };
                return Ok((last.plan, neutral));
            }
        }
        Err(needs_personal_data("").into())
    }

    /// For a plan that does not crash, so that no run can tell which of its values matter.
    pub(super) fn without_values(&self, plan: &Plan) -> Plan {
        let censor = self.censor;
        let mut table = table_of(censor, plan, &BTreeSet::new(), true, "");
        table.replace_all();
        applied(plan, &table)
    }

    /// Whether a part writes one of the event's values that it does not declare.
    fn hides_a_value(&self, plan: &Plan, censor: &Censor) -> bool {
        // Before the formatter, which may spell a literal in the repository's own way.
        let test = render::test(&plan.for_side(Side::Crash), &self.scene.style, self.heading);
        let declared = texts_of(plan);
        let literals = sealed_plan::seal(&test.source).unwrap_or_default().values;
        // What a stand-in patches is named by its dotted path.
        let texts = literals
            .iter()
            .filter_map(|it| repr::parse(it).text())
            .filter(|it| !(it.contains('.') && is_dotted_name(it)));
        texts.into_iter().any(|text| {
            let is_declared = |value: &&str| declared.iter().any(|known| known.contains(value));
            !declared.contains(&text) && !censor.private_values_in(&text).iter().all(is_declared)
        })
    }

    fn crash_of<'r>(&self, attempt: &'r Attempt) -> Option<&'r Error> {
        let mut errors = attempt.report.errors.iter();
        let made_up = attempt.plan.for_side(Side::Crash).made_up_texts();
        let met = errors
            .clone()
            .find(|error| self.target.is_met_by(error, &made_up));
        met.or_else(|| errors.find(|error| self.target.is_at_site(error)))
    }

    fn is_alike(&self, baseline: &Baseline, plan: Plan, rigor: Rigor) -> Result<bool, Stop> {
        let goes_alike = |old: &Attempt, new: &Attempt| {
            let (was, is) = (&old.report, &new.report);
            (was.stage, was.acted, was.depth, was.status())
                == (is.stage, is.acted, is.depth, is.status())
                && is.side_effect.is_none()
                && is.own_effects.iter().all(|it| was.own_effects.contains(it))
                && (rigor == Rigor::SameEnding || was.coverage == is.coverage)
        };
        let crash = self.attempt(plan)?;
        let changed = &texts_of(&baseline.crash.plan) ^ &texts_of(&crash.plan);
        let errors = self.crash_of(&baseline.crash).zip(self.crash_of(&crash));
        let says_alike = errors.is_some_and(|(old, new)| {
            old.type_name == "RecursionError"
                || (old.innermost == new.innermost
                    && is_same_but_for(old.message(), new.message(), &changed))
        });
        if !says_alike || !goes_alike(&baseline.crash, &crash) {
            return Ok(false);
        }
        let Some(old) = &baseline.twin else {
            return Ok(true);
        };
        let twin = self.attempt_side(crash.plan, Side::Healthy)?;
        Ok(self.is_healthy(&twin) && goes_alike(old, &twin))
    }

    fn healthy_twin(&self, plan: &Plan, baseline: &Baseline) -> Result<Option<HealthyTwin>, Stop> {
        if baseline.twin.is_none() {
            return Ok(None);
        }
        let Attempt { plan, report, .. } = self.attempt_side(plan.clone(), Side::Healthy)?;
        let test = render::finished(
            &plan.for_side(Side::Healthy),
            &self.scene.style,
            self.heading,
            Expectation::default(),
        );
        let lines = report.trail.iter().chain(&report.approach);
        let functions = lines.map(|line| (shorten(&line.file, 300), shorten(&line.function, 100)));
        Ok(Some(HealthyTwin {
            text: test.source,
            status: report.status(),
            ran_crashing_line: report.site_runs > 0,
            functions: functions.collect(),
        }))
    }
}

/// `said` is the crash's message: what stands in it is likely what a fix will look at.
fn table_of<'a>(
    censor: &'a Censor<'a>,
    plan: &Plan,
    settled: &BTreeSet<String>,
    is_unwatched: bool,
    said: &str,
) -> Table<'a> {
    // A driver goes on to list every value of the statement.
    let said = said.lines().next().unwrap_or_default();
    let (mut values, mut taken) = (Vec::new(), Vec::new());
    texts::changed(plan, &mut |text, role, is_own| {
        if settled.contains(text) || (is_own && !censor.knows(text)) {
            taken.push(text.to_owned());
        } else {
            let is_quoted = said
                .split('\'')
                .skip(1)
                .step_by(2)
                .any(|it| it.len() > 1 && text.contains(it));
            let role = Role {
                is_guilty: role.is_guilty || is_quoted || (text.len() > 2 && said.contains(text)),
                is_unwatched,
                is_derived: text.is_ascii() && !censor.knows(text),
                ..role.clone()
            };
            values.push((text.to_owned(), role));
        }
        text.to_owned()
    });
    Table::new(censor, values, taken)
}

fn applied(plan: &Plan, table: &Table) -> Plan {
    texts::changed(plan, &mut |text, _, _| table.render(text))
}

fn texts_of(plan: &Plan) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    texts::changed(plan, &mut |text, _, _| {
        found.insert(text.to_owned());
        text.to_owned()
    });
    found
}

/// Whether two messages have the same words, once numbers, escapes and the pieces of those values are left out.
fn is_same_but_for(old: &str, new: &str, values: &BTreeSet<String>) -> bool {
    let values: Vec<String> = values.iter().map(|value| value.to_lowercase()).collect();
    let form = |message: &str| {
        let message = without_addresses(message).to_lowercase();
        let unescaped = ["\\n", "\\t", "\\r"]
            .iter()
            .fold(message, |text, escape| text.replace(escape, " "));
        let is_fixed = |word: &&str| {
            word.len() > 2
                && word.bytes().all(|byte| byte.is_ascii_alphabetic())
                && !values.iter().any(|value| value.contains(word))
        };
        Vec::from_iter(
            words_of(&unescaped.replace('\\', "0"))
                .filter(is_fixed)
                .map(str::to_owned),
        )
    };
    form(old) == form(new)
}

fn needs_personal_data(label: &str) -> Refusal {
    let value = match label {
        "" => "a value".to_owned(),
        label => format!("the value of `{}`", shorten(label, 40)),
    };
    Refusal::new(
        RefusalCode::NeedsPersonalData,
        format!("the crash needs {value} as production had it, and that may be personal or secret"),
        "look at that value in Sentry, and write a test with an invented one that is odd in the same way",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_may_differ_in_its_values_and_in_nothing_else() {
        let values = ["Zoë Kerr", "ë"].map(String::from).into();
        let same = |old, new| is_same_but_for(old, new, &values);
        assert!(same(
            r"can't encode '\xeb' of 'KERR' in position 2",
            r"can't encode '\xeb' of 'ë' in position 0"
        ));
        assert!(!same("'NoneType' has no 'Kerr'", "'str' has no 'ë'"));
        assert!(!same(
            "day is out of range for month",
            "month must be in 1..12"
        ));
    }
}
