//! The different crashes of a log, each kept once and within limits.

use super::names;
use crate::crash::{Crash, Exception};
use crate::support::text::DecodeError;

pub const MOST_CRASHES: usize = 200;
const MOST_KEPT_BYTES: usize = 8 << 20;
/// Where a pool of processes calls its task.
const POOLS: [(&str, &str); 4] = [
    ("/concurrent/futures/process.py", "_process_worker"),
    ("/multiprocessing/pool.py", "worker"),
    ("/billiard/pool.py", "workloop"),
    ("/loky/process_executor.py", "_process_worker"),
];

/// The different crashes of a log, in the order of their first appearance.
#[derive(Debug, Default)]
pub struct Log {
    pub crashes: Vec<Logged>,
    /// How many tracebacks came after the limit was reached, and match none of those kept.
    pub left_out: usize,
    /// Where the last traceback starts that has no exception's line.
    pub unfinished: Option<usize>,
    kept_bytes: usize,
}

impl Log {
    /// `bytes` is the length of its text.
    pub(super) fn add(
        &mut self,
        crash: Crash,
        line: usize,
        bytes: usize,
        damage: Option<DecodeError>,
    ) {
        if crash
            .exceptions
            .iter()
            .all(|exception| exception.frames.is_empty())
        {
            return;
        }
        let crash = completed(crash);
        let is_same =
            |known: &&mut Logged| is_same_crash(&known.crash.exceptions, &crash.exceptions);
        if let Some(known) = self.crashes.iter_mut().find(is_same) {
            known.count += 1;
            if known.damage.is_some() && damage.is_none() {
                (known.crash, known.damage) = (crash, None);
            }
        } else if self.crashes.len() < MOST_CRASHES && self.kept_bytes + bytes <= MOST_KEPT_BYTES {
            self.kept_bytes += bytes;
            self.crashes.push(Logged {
                crash,
                line,
                count: 1,
                damage,
            });
        } else {
            self.left_out += 1;
        }
    }

    pub fn of(crash: Crash) -> Self {
        Self {
            crashes: vec![Logged {
                crash,
                line: 1,
                count: 1,
                damage: None,
            }],
            ..Self::default()
        }
    }
}

#[derive(Debug)]
pub struct Logged {
    pub crash: Crash,
    /// Where it starts, from 1.
    pub line: usize,
    pub count: usize,
    /// Bytes elsewhere in a log may be anything, but these would have to be guessed at.
    pub damage: Option<DecodeError>,
}

/// Messages hold ids and values, so only the types and the lines count.
fn is_same_crash(one: &[Exception], other: &[Exception]) -> bool {
    let is_same = |(one, other): (&Exception, &Exception)| {
        one.type_name == other.type_name
            && one.frames.len() == other.frames.len()
            && one
                .frames
                .iter()
                .zip(&other.frames)
                .rev()
                .all(|(a, b)| a.line == b.line && a.path == b.path)
    };
    one.len() == other.len() && one.iter().zip(other).all(is_same)
}

fn completed(mut crash: Crash) -> Crash {
    let frames = crash
        .exceptions
        .iter()
        .flat_map(|exception| &exception.frames);
    let version = frames
        .into_iter()
        .find_map(|frame| names::python_version(&frame.path));
    // The parent raises a copy of its worker's exception, whose frames only show the wait for the result.
    crash
        .exceptions
        .dedup_by(|copy, first| copy.type_name == first.type_name && is_from_pool(first));
    if let Some(request) = crash.request.as_mut().filter(|it| it.method.is_empty()) {
        request.method = "GET".into();
    }
    Crash {
        platform: Some("python".into()),
        runtime_version: crash.runtime_version.or(version),
        is_from_log: true,
        ..crash
    }
}

fn is_from_pool(exception: &Exception) -> bool {
    exception.frames.first().is_some_and(|frame| {
        POOLS
            .iter()
            .any(|(file, function)| frame.path.ends_with(file) && frame.function == *function)
    })
}
