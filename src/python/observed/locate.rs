//! Finds the event's frames in a repository, with no configuration.
//!
//! A path only nominates files. The frame's own source lines decide, which also follows lines that moved.

use std::collections::BTreeMap;

use crate::crash::{Crash, Exception, Frame};
use crate::model::finding::{Refusal, RefusalCode};
use crate::python::syntax::decode;
use crate::repository::Snapshot;

/// The SDK and Relay both cut source lines that are longer.
const LONGEST_LINE: usize = 120;
const ENTRY_FILES: &[&str] = &["urls.py", "app.py", "main.py"];

/// One of the event's frames in a repository file.
#[derive(Debug, Clone)]
pub struct Place {
    /// Among the exception's frames.
    pub index: usize,
    pub path: String,
    /// Absent where the file no longer holds that line.
    pub line: Option<u32>,
}

/// The exception to reproduce, and those of its frames that are the repository's.
#[derive(Debug, Clone)]
pub struct Located {
    /// Among the crash's exceptions.
    pub exception: usize,
    /// From caller to callee; never empty.
    pub places: Vec<Place>,
    /// Every frame is a library's, as in a stock viewset. The one place then only tells which project served it.
    pub is_in_libraries: bool,
}

impl Located {
    pub fn innermost(&self) -> &Place {
        &self.places[self.places.len() - 1]
    }
}

pub fn locate(crash: &Crash, snapshot: &Snapshot) -> Result<Located, Refusal> {
    let mut by_name: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for path in snapshot.files.keys().filter(|path| path.ends_with(".py")) {
        by_name.entry(file_name(path)).or_default().push(path);
    }
    let finder = Finder { snapshot, by_name };
    // A group's own frames only show where it was gathered; the crash is in a member.
    let mut order: Vec<(usize, &Exception)> = crash.exceptions.iter().enumerate().rev().collect();
    order.sort_by_key(|(_, exception)| exception.is_group);
    for (exception, Exception { frames, .. }) in order {
        let mut places: Vec<Place> = Vec::new();
        for (index, frame) in frames.iter().enumerate().rev() {
            let neighbour = places.last().map(|place| place.path.clone());
            places.extend(
                finder
                    .find(frame, neighbour.as_deref())
                    .map(|(path, line)| Place { index, path, line }),
            );
        }
        if !places.is_empty() {
            places.reverse();
            return Ok(Located {
                exception,
                places,
                is_in_libraries: false,
            });
        }
    }
    served_by_libraries(crash, &finder).ok_or_else(|| {
        Refusal::new(
            RefusalCode::NoRepositoryFrame,
            "none of the crash's frames is in a Python file of this repository",
            "check that this is the repository of the service that crashed",
        )
    })
}

/// Only its request leads to such a crash. A frame of any other code shows that this is the wrong repository.
fn served_by_libraries(crash: &Crash, finder: &Finder) -> Option<Located> {
    let (exception, frames) = (
        crash.exceptions.len().checked_sub(1)?,
        &crash.exceptions.last()?.frames,
    );
    let is_library = |frame: &Frame| {
        ["-packages/", "/lib/python", "<"]
            .iter()
            .any(|sign| frame.path.contains(sign))
    };
    let index = frames
        .len()
        .checked_sub(1)
        .filter(|_| crash.request.is_some() && frames.iter().all(is_library))?;
    // A repr such as `<shop.views.Products object>` names one of the project's modules.
    let reprs = frames
        .iter()
        .rev()
        .flat_map(|frame| frame.locals.values())
        .filter_map(|value| value.as_str());
    let mut shown = reprs.filter_map(|text| {
        Some(
            text.strip_prefix('<')?
                .split(' ')
                .next()?
                .rsplit_once('.')?
                .0,
        )
    });
    let shown = shown.find_map(|module| {
        let ending = format!("/{}.py", module.replace('.', "/"));
        finder
            .by_name
            .get(file_name(&ending))?
            .iter()
            .find(|path| format!("/{path}").ends_with(&ending))
    });
    let usual = || {
        ENTRY_FILES.iter().find_map(|name| {
            finder
                .by_name
                .get(name)?
                .iter()
                .min_by_key(|path| path.len())
        })
    };
    let place = Place {
        index,
        path: (*shown.or_else(usual)?).to_owned(),
        line: Some(1),
    };
    Some(Located {
        exception,
        places: vec![place],
        is_in_libraries: true,
    })
}

struct Finder<'a> {
    snapshot: &'a Snapshot,
    by_name: BTreeMap<&'a str, Vec<&'a str>>,
}

impl Finder<'_> {
    fn find(&self, frame: &Frame, neighbour: Option<&str>) -> Option<(String, Option<u32>)> {
        let production = frame.path.replace('\\', "/");
        let installed = ["site-packages/", "dist-packages/"]
            .iter()
            .find_map(|folder| Some(production.rsplit_once(folder)?.1));
        let is_library = frame.in_app != Some(true)
            && (installed.is_some() || production.contains("/lib/python"));
        let candidates = self
            .by_name
            .get(file_name(&production))
            .into_iter()
            .flatten();
        let ranked = candidates.filter_map(|&path| {
            let shared = shared_parts(path.rsplit('/'), production.rsplit('/'));
            let module_parts = frame
                .module
                .as_ref()
                .map_or(1, |module| module.split('.').count());
            let is_same_module =
                shared >= module_parts + usize::from(path.ends_with("__init__.py"));
            let line = self.line_in(path, frame);
            let has_proof = line.is_some() && frame.line_text.is_some();
            let is_ours = match is_library {
                true => {
                    installed.is_some()
                        && is_same_module
                        && (has_proof || (frame.line_text.is_none() && shared > 1))
                }
                false => is_same_module || has_proof,
            };
            let nearness =
                neighbour.map_or(0, |other| shared_parts(path.split('/'), other.split('/')));
            is_ours.then_some((
                (line.map(|(_, agreeing)| agreeing), shared, nearness),
                path,
                line,
            ))
        });
        let best = ranked
            .rev()
            .max_by_key(|(rank, ..)| *rank)
            .map(|(_, path, line)| (path.to_owned(), line.map(|(line, _)| line)));
        if is_library
            || !production.ends_with(".py")
            || best.as_ref().is_some_and(|(_, line)| line.is_some())
        {
            return best;
        }
        self.moved_elsewhere(frame).or(best)
    }

    /// The frame's code in a file of another name.
    fn moved_elsewhere(&self, frame: &Frame) -> Option<(String, Option<u32>)> {
        let needle =
            regex::bytes::Regex::new(&regex::escape(frame.line_text.as_deref()?.trim())).ok()?;
        let context = frame
            .lines_before
            .iter()
            .chain(&frame.lines_after)
            .filter(|line| !line.trim().is_empty())
            .count();
        let holders = self.by_name.values().flatten().filter(|path| {
            self.snapshot
                .read(path)
                .is_some_and(|text| needle.is_match(text))
        });
        let found = holders.filter_map(|path| Some((self.line_in(path, frame)?, path)));
        let ((line, _), path) = found
            .filter(|((_, agreeing), _)| *agreeing > 1 && 2 * agreeing >= context)
            .max_by_key(|((_, agreeing), _)| *agreeing)?;
        Some(((*path).to_owned(), Some(line)))
    }

    /// The line that is the frame's, and how many lines around it agree.
    fn line_in(&self, path: &str, frame: &Frame) -> Option<(u32, usize)> {
        let text = decode(self.snapshot.read(path)?);
        let lines: Vec<&str> = text.split('\n').collect();
        let Some(wanted) = &frame.line_text else {
            return (1..=lines.len())
                .contains(&(frame.line as usize))
                .then_some((frame.line, 0));
        };
        let agreeing = |at: usize| {
            let before = frame
                .lines_before
                .iter()
                .rev()
                .zip(lines[..at].iter().rev());
            let after = frame.lines_after.iter().zip(&lines[at + 1..]);
            before
                .chain(after)
                .filter(|(recorded, actual)| {
                    !actual.trim().is_empty() && is_same_line(recorded, actual)
                })
                .count()
        };
        let has_context = !frame.lines_before.is_empty() || !frame.lines_after.is_empty();
        let matches = (0..lines.len())
            .filter(|&at| is_same_line(wanted, lines[at]))
            .map(|at| (at as u32 + 1, agreeing(at)));
        let matches =
            matches.filter(|&(line, agreeing)| agreeing > 0 || line == frame.line || !has_context);
        matches.max_by_key(|&(line, agreeing)| {
            (agreeing, std::cmp::Reverse(line.abs_diff(frame.line)))
        })
    }
}

/// Redaction may have replaced what stands between quotes, and a long line may be cut.
fn is_same_line(recorded: &str, actual: &str) -> bool {
    let (recorded, actual) = (recorded.trim(), actual.trim());
    let unquoted = |line| str::split(line, ['"', '\'']).step_by(2);
    recorded == actual
        || (recorded.len() == actual.len() && unquoted(recorded).eq(unquoted(actual)))
        || (actual.len() > LONGEST_LINE
            && recorded.len() > 40
            && actual.contains(
                recorded
                    .trim_end_matches("...")
                    .trim_matches(['\'', '{', '}'])
                    .trim_end_matches("{snip")
                    .trim(),
            ))
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

fn shared_parts<'a>(a: impl Iterator<Item = &'a str>, b: impl Iterator<Item = &'a str>) -> usize {
    a.zip(b).take_while(|(a, b)| a == b).count()
}
