//! Gives the test production's time zone, where the code works in local time.

use std::sync::LazyLock;

use chrono::{NaiveDate, NaiveDateTime};
use regex::Regex;

use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::budget;
use crate::python::observed::repr::Repr;
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Node, Part};
use crate::python::scene::Scene;

/// Functions whose result depends on the machine's zone.
const LOCAL: &[&str] = &[
    "astimezone",
    "fromtimestamp",
    "localtime",
    "mktime",
    "timestamp",
    "tzlocal",
    "tzname",
];
const QUARTER_HOUR: i64 = 900;
const WIDEST: i64 = 14 * 3600;
/// One east and one west of Greenwich.
const ANY: [i64; 2] = [9 * 3600, -8 * 3600];

static OFFSET: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"timezone\(datetime\.timedelta\((days=-1, )?seconds=(\d{1,5})\)").unwrap()
});

pub struct Zones;

/// Its one child is the value of `TZ`.
#[derive(Debug)]
struct LocalZone;

impl Passes for Zones {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "local-zone",
            obstacle: "The code works in local time, and production's zone was another.",
            propose: Propose::Guess(Self::local_zone),
        },
        Pass {
            name: "ordinary-zone",
            obstacle: "The crash may come from production's time zone.",
            propose: Propose::Cure(Self::ordinary_zone),
        },
    ];
}

impl Zones {
    fn local_zone(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            vocabulary,
            ..
        } = *at;
        if plan.has::<LocalZone>() || !LOCAL.iter().any(|name| vocabulary.rank(name).is_some()) {
            return Vec::new();
        }
        let shown = shown_offsets(scene)
            .into_iter()
            .map(|offset| (1, variable(offset).inferred()));
        let zones = shown
            .take(budget::RECORDED_VALUES)
            .chain(ANY.map(|offset| (9, variable(offset).made_up())));
        let arrange = |zone: Node| {
            vec![Edit::arrange(Node::of(
                LocalZone,
                vec![zone.required().keyword("TZ")],
            ))]
        };
        zones.map(|(cost, zone)| (cost, arrange(zone))).collect()
    }

    fn ordinary_zone(&self, at: &Situation) -> Vec<Ranked> {
        let Situation { plan, .. } = *at;
        let zones = plan.parts::<LocalZone>().into_iter();
        zones
            .map(|(path, ..)| {
                (
                    0,
                    vec![Edit::set(
                        plan,
                        &path,
                        Node::str("UTC").made_up().keyword("TZ"),
                    )],
                )
            })
            .collect()
    }
}

/// From moments that carry a fixed offset, and from how far a naive `now` is from the event's time.
fn shown_offsets(scene: &Scene) -> Vec<i64> {
    let fixed = scene.clues.own().iter().filter_map(|(_, seen)| {
        let found = OFFSET.captures(seen.identity()?)?;
        Some(found[2].parse::<i64>().ok()? - found.get(1).map_or(0, |_| 86_400))
    });
    let skewed = scene.clues.named("now").into_iter().filter_map(|seen| {
        let seconds = (naive(seen)? - scene.observed.time?.naive_utc()).num_seconds();
        Some((seconds + QUARTER_HOUR / 2).div_euclid(QUARTER_HOUR) * QUARTER_HOUR)
    });
    fixed
        .chain(skewed)
        .filter(|offset| (1..=WIDEST).contains(&offset.abs()))
        .collect()
}

fn naive(seen: &Repr) -> Option<NaiveDateTime> {
    let Repr::Call { arguments, .. } = seen else {
        return None;
    };
    let parts: Option<Vec<u32>> = arguments
        .iter()
        .map(|(_, part)| part.literal()?.as_int()?.try_into().ok())
        .collect();
    let [year, month, day, hour, minute, ..] = parts?[..] else {
        return None;
    };
    NaiveDate::from_ymd_opt(year.try_into().ok()?, month, day)?.and_hms_opt(hour, minute, 0)
}

/// POSIX's form needs no zone database, and counts westward.
fn variable(offset: i64) -> Node {
    let sign = if offset < 0 { '+' } else { '-' };
    Node::str(format!(
        "LOCAL{sign}{:02}:{:02}",
        offset.abs() / 3600,
        offset.abs() % 3600 / 60
    ))
}

impl Part for LocalZone {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let [os, time] = ["os", "time"].map(|module| writer.module(module));
        let (mock, zone) = (writer.named("unittest", "mock"), node.children.first()?);
        writer.own_fixture("local_zone", false, |writer| {
            let zone = writer.expression(zone).flat();
            // A failure skips what follows a context manager's `yield`, but not a fixture's.
            if writer.is_test_case() {
                writer.open("try");
            }
            writer.open(format!("with {mock}.patch.dict({os}.environ, TZ={zone})"));
            writer.line(format!("{time}.tzset()"));
            writer.line("yield");
            writer.close();
            if writer.is_test_case() {
                writer.close();
                writer.open("finally");
            }
            writer.line(format!("{time}.tzset()"));
        });
        None
    }

    fn label(&self) -> String {
        "a local time zone".into()
    }
}
