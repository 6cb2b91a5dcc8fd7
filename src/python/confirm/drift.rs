//! What it means that the default branch is no longer the code that crashed.

use std::collections::{BTreeMap, BTreeSet};

use super::Draft;
use crate::crash::Crash;
use crate::model::finding::{Origin, Refusal, RefusalCode};
use crate::python::observed::locate::Located;
use crate::python::probe::{Error, Report, Stage};
use crate::python::proof::revision::Revision;
use crate::python::syntax::{Function, Module, Scope, Statement, StatementKind, decode, in_scope};
use crate::repository::Snapshot;
use crate::support::text::shorten;

const WAIT_FOR_NEXT: &str =
    "deploy the default branch; if the crash comes back, its next event will be reproduced";

pub fn line_is_gone(located: &Located) -> Refusal {
    let message = format!(
        "the line that crashed is no longer in `{}`",
        located.innermost().path
    );
    Refusal::new(RefusalCode::SourceChanged, message, WAIT_FOR_NEXT)
}

/// For a test that is red on the release and did this on the branch; `None` where it no longer fits the code, or only
/// meets another accident first.
pub fn fixed(report: &Report, release: &Revision, head: &Revision) -> Option<Refusal> {
    let outcome = match (report.stage, report.error()) {
        (Stage::Passed, _) => "passes".to_owned(),
        (Stage::Call, Some(error)) if is_raised_by(error, &head.snapshot) => {
            format!("ends in `{}` instead", shorten(&error.type_name, 60))
        }
        _ => return None,
    };
    let [release, head] = [release, head].map(|revision| {
        revision
            .snapshot
            .commit
            .chars()
            .take(10)
            .collect::<String>()
    });
    Some(Refusal::new(
        RefusalCode::AlreadyFixed,
        format!(
            "the test crashes on the event's release ({release}), and on the default branch ({head}) it {outcome}"
        ),
        "deploy the default branch and resolve the issue",
    ))
}

fn is_raised_by(error: &Error, snapshot: &Snapshot) -> bool {
    let statement = error.frames.last().and_then(|frame| {
        Module::parse(&frame.file, String::new(), snapshot.read(&frame.file)?)
            .statement_at(frame.line)
    });
    statement.is_some_and(|it| matches!(it.kind, StatementKind::Raise(_)))
}

/// A test that is red on the default branch may still have missed a fix there.
pub fn check(
    crash: &Crash,
    release: Option<&Revision>,
    head: &Revision,
    draft: &Draft,
) -> Result<(), Refusal> {
    check_callers(crash, release, head, draft.entry_frame)?;
    release.and_then(|release| unknown_field(release, head, draft)).map_or(Ok(()), |field| {
        let message = format!(
            "since the event, the crashing code has begun to use `{}`, whose value in production is not known",
            shorten(&field, 80)
        );
        Err(Refusal::new(RefusalCode::SourceChanged, message, WAIT_FOR_NEXT))
    })
}

/// A field of one of the test's classes that the crash's functions use only now, and that the event does not give.
fn unknown_field(release: &Revision, head: &Revision, draft: &Draft) -> Option<String> {
    let is_given = |field: &str| {
        draft.values.iter().any(|value| {
            !matches!(value.origin, Origin::MadeUp | Origin::Repository)
                && value.name.rsplit('.').next() == Some(field)
        })
    };
    let new = &words_on_the_stack(head) - &words_on_the_stack(release);
    let new: BTreeSet<String> = new.into_iter().filter(|word| !is_given(word)).collect();
    if new.is_empty() {
        return None;
    }
    let in_test: BTreeSet<&str> = draft.source.lines().flat_map(words).collect();
    let paths = head
        .snapshot
        .files
        .keys()
        .filter(|path| path.ends_with(".py"));
    let modules = paths.filter_map(|path| {
        Some(Module::parse(
            path,
            String::new(),
            head.snapshot.read(path)?,
        ))
    });
    modules
        .flat_map(|module| module.definitions())
        .find_map(|scope| {
            let Scope::Class(class) = scope else {
                return None;
            };
            let assigned = in_scope(&class.body)
                .into_iter()
                .flat_map(Statement::assignments);
            let field = assigned
                .filter_map(|(to, _)| to.as_name().map(str::to_owned))
                .find(|name| new.contains(name))?;
            in_test
                .contains(class.name.as_str())
                .then(|| format!("{}.{field}", class.name))
        })
}

fn words_on_the_stack(revision: &Revision) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for place in &revision.located.places {
        let (Some(line), Some(bytes)) = (place.line, revision.snapshot.read(&place.path)) else {
            continue;
        };
        let scopes = Module::parse(&place.path, String::new(), bytes).scopes_at(line);
        let Some(function) = scopes.iter().find_map(Scope::function) else {
            continue;
        };
        let text = decode(bytes);
        let own = text
            .lines()
            .zip(1..)
            .filter(|(_, number)| function.lines.contains(number));
        found.extend(own.flat_map(|(line, _)| words(line)).map(str::to_owned));
    }
    found
}

/// Up to any comment. Django joins the fields of a lookup with `__`.
fn words(line: &str) -> impl Iterator<Item = &str> {
    let code = line.split('#').next().unwrap_or_default();
    code.split(|character: char| !character.is_alphanumeric() && character != '_')
        .flat_map(|word| word.split("__"))
}

/// A test that starts below the outermost frame says nothing of the callers, and the fix may be in one of them.
fn check_callers(
    crash: &Crash,
    release: Option<&Revision>,
    head: &Revision,
    entry_frame: usize,
) -> Result<(), Refusal> {
    let frames = &crash.exceptions[head.located.exception].frames;
    let gone = head
        .located
        .places
        .iter()
        .find(|place| place.index < entry_frame && place.line.is_none());
    let changed = gone
        .map(|place| frames[place.index].function.clone())
        .or_else(|| changed_caller(release?, head, entry_frame));
    changed.map_or(Ok(()), |name| {
        let message = format!(
            "only an inner function can be made to crash, and `{}`, which ran before it, has changed since the event",
            shorten(&name, 60)
        );
        Err(Refusal::new(RefusalCode::SourceChanged, message, WAIT_FOR_NEXT))
    })
}

/// A changed function among the outer frames, or among those that they name, directly or through one other.
fn changed_caller(release: &Revision, head: &Revision, entry_frame: usize) -> Option<String> {
    let mut names = BTreeSet::new();
    let mut files = BTreeSet::new();
    for place in release
        .located
        .places
        .iter()
        .filter(|place| place.index < entry_frame)
    {
        let module = Module::parse(
            &place.path,
            String::new(),
            release.snapshot.read(&place.path)?,
        );
        files.insert(place.path.as_str());
        for function in module
            .scopes_at(place.line?)
            .iter()
            .filter_map(Scope::function)
        {
            names.insert(function.name.clone());
            names.extend(mentioned(function));
        }
    }
    if names.is_empty() {
        return None;
    }
    let paths = release
        .snapshot
        .files
        .keys()
        .filter(|path| path.ends_with(".py"));
    let changed = paths.filter(|path| {
        release.snapshot.read(path) != head.snapshot.read(path)
            && head.snapshot.read(path).is_some()
    });
    changed.into_iter().find_map(|path| {
        let (before, after) = (
            functions(&release.snapshot, path),
            functions(&head.snapshot, path),
        );
        let is_named = |name: &str| {
            name.split('.')
                .filter(|part| !part.starts_with("__"))
                .any(|part| names.contains(part))
        };
        let through: BTreeSet<&String> = before
            .iter()
            .filter(|(name, _)| is_named(name))
            .flat_map(|(_, (_, inner))| inner)
            .collect();
        let is_reached = |name: &str| {
            is_named(name)
                || name
                    .split('.')
                    .any(|part| through.contains(&part.to_owned()))
        };
        let differs =
            |name: &String, text: &String| after.get(name).is_none_or(|(now, _)| now != text);
        before
            .iter()
            .find(|(name, (text, _))| is_reached(name) && differs(name, text))
            .map(|(name, _)| name.clone())
    })
}

fn mentioned(function: &Function) -> Vec<String> {
    let from_annotations = function
        .parameters
        .iter()
        .filter_map(|parameter| parameter.annotation.clone());
    function
        .expressions()
        .into_iter()
        .filter_map(|expression| expression.last_name().map(str::to_owned))
        .chain(from_annotations)
        .collect()
}

/// Each function's text and the names in it, by its dotted name.
fn functions(snapshot: &Snapshot, path: &str) -> BTreeMap<String, (String, Vec<String>)> {
    let bytes = snapshot.read(path).unwrap_or_default();
    let text = decode(bytes);
    let lines: Vec<&str> = text.lines().collect();
    let mut waiting: Vec<(String, Scope)> = Module::parse(path, String::new(), bytes)
        .definitions()
        .into_iter()
        .map(|scope| (String::new(), scope))
        .collect();
    let mut found = BTreeMap::new();
    while let Some((outer, scope)) = waiting.pop() {
        let name = format!("{outer}{}", scope.name());
        match &scope {
            Scope::Function(function) => {
                let own = function
                    .lines
                    .clone()
                    .filter_map(|line| lines.get(line as usize - 1).copied());
                found.insert(name, (own.collect(), mentioned(function)));
            }
            Scope::Class(class) => waiting.extend(
                in_scope(&class.body)
                    .into_iter()
                    .filter_map(Scope::of)
                    .map(|inner| (format!("{name}."), inner)),
            ),
        }
    }
    found
}
