//! The figures of a period. The report, `verify` and `stats` all take them from the audit trail, here.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt;
use std::ops::RangeInclusive;

use chrono::NaiveDate;
use uuid::Uuid;

use crate::evidence::audit::{Actor, Entry, Event};
use crate::model::sighting::Origin;

/// Each counts on the day that it happened. Test crashes are left out, and evidence that was erased since is not.
#[derive(Debug, Default, PartialEq)]
pub struct Counts {
    pub reproductions: usize,
    pub refusals: usize,
    /// Tests whose latest check of the period was green, and sealed.
    pub fixes: usize,
    pub returns: usize,
}

impl Counts {
    pub fn of(entries: &[Entry], days: RangeInclusive<NaiveDate>) -> Self {
        let (mut counts, mut test_crashes, mut is_green) =
            (Self::default(), HashSet::new(), HashMap::new());
        for Entry { at, event, .. } in entries {
            match event {
                Event::CrashReceived {
                    run,
                    origin: Origin::Test,
                } => drop(test_crashes.insert(run)),
                _ if !days.contains(&at.date_naive()) => {}
                Event::CrashReproduced { run, .. } if !test_crashes.contains(run) => {
                    counts.reproductions += 1
                }
                Event::CrashRefused {
                    run,
                    evidence_sha256: Some(_),
                    ..
                } if !test_crashes.contains(run) => counts.refusals += 1,
                Event::CommitChecked {
                    run,
                    verdict,
                    attestation_sha256,
                    ..
                } => {
                    is_green.insert((run, verdict), attestation_sha256.is_some());
                }
                Event::CrashRecurred { .. } => counts.returns += 1,
                _ => {}
            }
        }
        counts.fixes = is_green.into_values().filter(|is_green| *is_green).count();
        counts
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines = [
            ("reproductions", self.reproductions),
            ("refusals", self.refusals),
            ("fixes verified", self.fixes),
            ("came back", self.returns),
        ];
        let lines = lines.map(|(name, count)| format!("  {name:<14} {count}"));
        formatter.write_str(&lines.join("\n"))
    }
}

/// Everyone whom the trail names, as having acted or as having been given access.
pub fn users(entries: &[Entry]) -> BTreeSet<Uuid> {
    let mut users = BTreeSet::new();
    for entry in entries {
        let fields = serde_json::json!(entry.event);
        if let Ok(Actor::User(id)) = serde_json::from_value(fields["by"].clone()) {
            users.insert(id);
        }
        users.extend(
            fields["user"]
                .as_str()
                .and_then(|id| id.parse::<Uuid>().ok()),
        );
    }
    users
}
