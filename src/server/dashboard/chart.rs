//! The hit rate and the reasons for refusals, day by day, drawn as SVG.

use std::collections::BTreeMap;

use askama::Template;
use axum::extract::RawQuery;
use chrono::{Days, NaiveDate, Utc};

use super::runs::{filled, link};
use super::{Page, Shell, cases, percent, render, shell};
use crate::cases::State;
use crate::model::installation::Installation;
use crate::server::access::Access;
use crate::store::{CaseFigures, CaseFilter, Rate, RunFilter, Status, Tally};
use crate::support::text::duration;

const REPRODUCED: &str = "reproduced";
const KINDS: [(&str, &str); 3] = [
    ("request", "Web requests"),
    ("task", "Background tasks"),
    ("other", "Other code"),
];
/// The plot's place in the template's view box.
const LEFT: i64 = 44;
const BOTTOM: i64 = 170;
const HEIGHT: i64 = 160;
const DAY_WIDTH: i64 = 14;
/// The rarer reasons share the last one.
const COLOURS: usize = 6;

#[derive(Template)]
#[template(path = "insights.html")]
struct InsightsPage {
    shell: Shell,
    installations: Vec<Installation>,
    filter: RunFilter,
    charts: Charts,
    rates: [Rate; 2],
    figures: CaseFigures,
}

struct Charts {
    first_day: NaiveDate,
    reproduced: i64,
    total: i64,
    lines: Vec<Line>,
    /// The commonest first.
    reasons: Vec<Stack>,
    most_in_a_day: i64,
}

struct Line {
    label: &'static str,
    reproduced: i64,
    total: i64,
    marks: Vec<Mark>,
}

struct Stack {
    code: String,
    colour: usize,
    total: i64,
    marks: Vec<Mark>,
}

struct Mark {
    x: i64,
    y: f64,
    height: f64,
    title: String,
}

pub async fn insights(access: Access, RawQuery(query): RawQuery) -> Page {
    let filter: RunFilter = filled(query)?;
    let tallies = access.tallies(filter.installation).await?;
    render(InsightsPage {
        shell: shell(&access, "insights"),
        installations: access.installations().await?,
        figures: access.case_figures(filter.installation).await?,
        filter,
        charts: Charts::of(&tallies, Utc::now().date_naive()),
        rates: Tally::rates_by_recorder(&tallies),
    })
}

impl InsightsPage {
    /// Each with its count and its link.
    fn states(&self) -> [(&'static str, i64, String); 3] {
        let CaseFigures {
            open,
            fixed,
            came_back,
            ..
        } = self.figures;
        [
            ("Open cases", open, State::Open),
            ("Fixed", fixed, State::Fixed),
            ("Came back", came_back, State::CameBack),
        ]
        .map(|(label, count, state)| {
            let filter = CaseFilter {
                installation: self.filter.installation,
                state: Some(state),
                ..CaseFilter::default()
            };
            (label, count, cases::link(&filter))
        })
    }

    fn link_to(&self, code: &str) -> String {
        link(&RunFilter {
            status: Some(Status::Refused),
            reason: Some(code.into()),
            ..self.filter.clone()
        })
    }
}

impl Charts {
    fn of(tallies: &[Tally], today: NaiveDate) -> Self {
        let first_day = today - Days::new(u64::from(Tally::DAYS) - 1);
        let days = || {
            (0..Tally::DAYS.into())
                .zip(first_day.iter_days())
                .map(|(index, day): (i64, _)| (LEFT + index * DAY_WIDTH, day))
        };
        let sum = |wanted: &dyn Fn(&Tally) -> bool| {
            tallies
                .iter()
                .filter(|it| wanted(it))
                .map(|it| it.runs)
                .sum::<i64>()
        };
        let scaled =
            |part: i64, whole: i64| (10.0 * (HEIGHT * part) as f64 / whole as f64).round() / 10.0;

        let line = |(kind, label): (&str, &'static str)| {
            let mark = |(x, day): (i64, NaiveDate)| {
                let all =
                    Some(sum(&|it| it.kind == kind && it.day == day)).filter(|all| *all > 0)?;
                let hits = sum(&|it| it.kind == kind && it.day == day && it.outcome == REPRODUCED);
                let (y, title) = (
                    BOTTOM as f64 - scaled(hits, all),
                    format!("{label}, {day}: {hits} of {all}"),
                );
                Some(Mark {
                    x: x + 5,
                    y,
                    height: 0.0,
                    title,
                })
            };
            let reproduced = sum(&|it| it.kind == kind && it.outcome == REPRODUCED);
            Line {
                label,
                reproduced,
                total: sum(&|it| it.kind == kind),
                marks: days().filter_map(mark).collect(),
            }
        };

        let mut totals = BTreeMap::<&str, i64>::new();
        tallies
            .iter()
            .filter(|it| it.outcome != REPRODUCED)
            .for_each(|it| *totals.entry(&it.outcome).or_default() += it.runs);
        let mut totals = Vec::from_iter(totals);
        totals.sort_by_key(|(_, total)| -total);
        let busiest = days()
            .map(|(_, day)| sum(&|it| it.day == day && it.outcome != REPRODUCED))
            .max()
            .unwrap_or(0);
        // Even, so that the middle of the axis is a whole number.
        let most_in_a_day = (busiest + busiest % 2).max(2);
        let mut stacked = BTreeMap::<NaiveDate, i64>::new();
        let stack = |(rank, (code, total)): (usize, (&str, i64))| {
            let mark = |(x, day): (i64, NaiveDate)| {
                let count = Some(sum(&|it| it.outcome == code && it.day == day))
                    .filter(|count| *count > 0)?;
                let top = stacked.entry(day).or_default();
                *top += count;
                let (y, height) = (
                    BOTTOM as f64 - scaled(*top, most_in_a_day),
                    scaled(count, most_in_a_day),
                );
                Some(Mark {
                    x,
                    y,
                    height,
                    title: format!("{code}, {day}: {count}"),
                })
            };
            Stack {
                code: code.into(),
                colour: rank.min(COLOURS - 1),
                total,
                marks: days().filter_map(mark).collect(),
            }
        };
        Self {
            first_day,
            reproduced: sum(&|it| it.outcome == REPRODUCED),
            total: sum(&|_| true),
            lines: KINDS.map(line).into(),
            reasons: totals.into_iter().enumerate().map(stack).collect(),
            most_in_a_day,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::support::seeded::config(50))]

        #[test]
        fn every_run_is_counted_once_and_every_mark_lies_in_the_plot(
            rows in prop::collection::vec((0..30u64, 0..3usize, 0..9u8, 1..1000i64), 0..60),
        ) {
            let today = NaiveDate::from_ymd_opt(2026, 3, 2).unwrap();
            let tally = |(ago, kind, outcome, runs): (u64, usize, u8, i64)| Tally {
                day: today - Days::new(ago),
                kind: KINDS[kind].0.into(),
                outcome: if outcome < 2 { REPRODUCED.into() } else { outcome.to_string() },
                runs,
                with_recording: 0,
            };
            let charts = Charts::of(&rows.iter().copied().map(tally).collect::<Vec<_>>(), today);

            let all: i64 = rows.iter().map(|row| row.3).sum();
            prop_assert_eq!(charts.lines.iter().map(|line| line.total).sum::<i64>(), all);
            prop_assert_eq!(charts.reasons.iter().map(|reason| reason.total).sum::<i64>() + charts.reproduced, all);
            let marks = charts.lines.iter().flat_map(|it| &it.marks).chain(charts.reasons.iter().flat_map(|it| &it.marks));
            for mark in marks {
                prop_assert!(mark.y >= (BOTTOM - HEIGHT) as f64 && mark.y + mark.height <= BOTTOM as f64 + 0.11);
            }
        }
    }
}
