//! Checks that a trail's lines are the ones that were written, all of them and in order.
//!
//! The chain alone finds a careless change. Whoever rewrites every later line too is found only by a checkpoint.

use chrono::{DateTime, Utc};
use serde::Deserialize;
use uuid::Uuid;

use super::Event;
use crate::evidence::Checkpoint;
use crate::support::digest::sha256;

#[derive(Debug, Clone, Deserialize)]
pub struct Entry {
    pub trail: Uuid,
    /// From 1.
    pub sequence: i64,
    pub at: DateTime<Utc>,
    previous: String,
    pub event: Event,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Break {
    #[error("entry {0} was changed: it is not an entry of this trail")]
    Unreadable(i64),
    #[error("entry {0} was removed")]
    Removed(i64),
    #[error("entries were reordered: entry {found} stands in place of entry {expected}")]
    Reordered { expected: i64, found: i64 },
    #[error(
        "entry {0} was changed, or the next: it does not have the SHA-256 that the next one names"
    )]
    Changed(i64),
    #[error(
        "entry {0}, or one before it, was changed: it does not have the SHA-256 that a checkpoint names"
    )]
    Rewritten(i64),
    #[error("its tail was cut off: it has {length} entries, and a checkpoint counts {counted}")]
    CutOff { length: i64, counted: i64 },
}

/// Checkpoints of other trails are passed over.
pub fn check(
    trail: Uuid,
    lines: &[impl AsRef<str>],
    checkpoints: &[Checkpoint],
) -> Result<Vec<Entry>, Break> {
    let read = |line: &str| {
        serde_json::from_str::<Entry>(line)
            .ok()
            .filter(|entry| entry.trail == trail)
    };
    let (mut entries, mut previous) = (Vec::new(), "0".repeat(64));
    for (expected, line) in (1..).zip(lines) {
        let entry = read(line.as_ref()).ok_or(Break::Unreadable(expected))?;
        if entry.sequence != expected {
            let is_elsewhere = lines
                .iter()
                .filter_map(|line| read(line.as_ref()))
                .any(|it| it.sequence == expected);
            let reordered = Break::Reordered {
                expected,
                found: entry.sequence,
            };
            return Err(if is_elsewhere {
                reordered
            } else {
                Break::Removed(expected)
            });
        }
        if entry.previous != previous {
            return Err(if expected == 1 {
                Break::Unreadable(1)
            } else {
                Break::Changed(expected - 1)
            });
        }
        previous = sha256(line.as_ref());
        entries.push(entry);
    }
    for checkpoint in checkpoints
        .iter()
        .filter(|checkpoint| checkpoint.trail == trail)
    {
        let line = usize::try_from(checkpoint.length)
            .ok()
            .and_then(|length| lines.get(length.checked_sub(1)?));
        let line = line.ok_or(Break::CutOff {
            length: lines.len() as i64,
            counted: checkpoint.length,
        })?;
        if sha256(line.as_ref()) != checkpoint.sha256 {
            return Err(Break::Rewritten(checkpoint.length));
        }
    }
    Ok(entries)
}
