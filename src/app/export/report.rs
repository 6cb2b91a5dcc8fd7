//! The report: one page of HTML that prints well, and runs and loads nothing.

use askama::Template;
use chrono::{DateTime, Utc};
use uuid::Uuid;

use super::index::Row;
use super::{Counts, erased};
use crate::evidence::audit::Entry;
use crate::evidence::{Checkpoint, Control, Manifest, PublicKey, Stage, controls};
use crate::model::sighting::Origin;
use crate::support::text::{duration, printable};

#[derive(Template)]
#[template(path = "report.html")]
struct Report<'a> {
    name: &'a str,
    manifest: &'a Manifest,
    rows: &'a [Row<'a>],
    end: &'a Checkpoint,
    keys: &'a [PublicKey],
    erased: usize,
    users: &'a [(Uuid, Option<String>)],
    figures: [(&'static str, String); 7],
    /// For each kind of evidence that the export holds.
    controls: Vec<(&'static str, Vec<Control>)>,
}

pub fn render(
    name: &str,
    manifest: &Manifest,
    rows: &[Row],
    end: &Checkpoint,
    keys: &[PublicKey],
    entries: &[Entry],
    users: &[(Uuid, Option<String>)],
) -> anyhow::Result<String> {
    let live = || {
        rows.iter()
            .filter(|row| row.origin.is_some_and(Origin::is_live))
    };
    let counts = Counts::of(entries, manifest.from..=manifest.to);
    let merged = rows
        .iter()
        .filter(|row| row.fix.is_some() && row.merged_at.is_some());
    let figures = [
        ("Reproduced", counts.reproductions.to_string()),
        ("Not reproduced", counts.refusals.to_string()),
        ("Fix verified", counts.fixes.to_string()),
        ("Verified and merged", merged.count().to_string()),
        ("Came back", counts.returns.to_string()),
        (
            "Median time to reproduce",
            duration(&median(
                live().filter_map(Row::seconds_to_reproduce).collect(),
            )),
        ),
        (
            "Median time to fix",
            duration(&median(live().filter_map(Row::seconds_to_fix).collect())),
        ),
    ];
    let stages = [
        (
            "A verified fix",
            Stage::Fixed,
            rows.iter().any(|row| row.fix.is_some()),
        ),
        (
            "A reproduced crash",
            Stage::Reproduced,
            rows.iter().any(Row::is_reproduced),
        ),
        (
            "A crash that was not reproduced",
            Stage::Refused,
            !rows.iter().all(Row::is_reproduced),
        ),
    ];
    let held = stages.into_iter().filter(|(.., is_held)| *is_held);
    let controls = held
        .map(|(heading, stage, _)| (heading, controls(stage)))
        .collect();
    // Escaping leaves the characters that reorder what a reader sees.
    Ok(printable(
        &Report {
            name,
            manifest,
            rows,
            end,
            keys,
            erased: erased(entries).len(),
            users,
            figures,
            controls,
        }
        .render()?,
    ))
}

pub(super) fn median(mut seconds: Vec<i64>) -> Option<i64> {
    seconds.sort_unstable();
    Some(
        seconds
            .get(seconds.len() / 2)?
            .midpoint(seconds[(seconds.len() - 1) / 2]),
    )
}

fn when(time: &DateTime<Utc>) -> String {
    time.format("%Y-%m-%d %H:%M").to_string()
}

impl Row<'_> {
    /// From the latest attestation, which tells the whole chain.
    fn told(&self, field: &str) -> Option<&str> {
        self.fix.as_ref().unwrap_or(&self.evidence).predicate[field].as_str()
    }

    fn result(&self) -> String {
        let mut parts = vec![match self.last_check {
            _ if self.fix.is_some() => "fix verified".to_owned(),
            Some(standing) => format!("reproduced; last check: {}", standing.label()),
            None if self.is_reproduced() => "reproduced".to_owned(),
            None => format!("not reproduced ({})", self.field("/reason/code")),
        }];
        parts.extend(self.merged_at.map(|_| "merged".to_owned()));
        parts.extend(self.came_back.then(|| "came back".to_owned()));
        parts.extend(
            self.origin
                .filter(|origin| !origin.is_live())
                .map(|_| "a trial".to_owned()),
        );
        parts.join(", ")
    }
}
