//! Replaces personal data and secrets before anything else sees the crash.
//!
//! The engine rebuilds the crash from what is left, so a stand-in has its original's shape, character for character.
//! All values are found first and replaced afterwards: one that only a late frame names must go from the early ones too.

mod checksum;
mod known;
mod labelled;
mod links;
mod names;
mod notes;
mod numbers;
mod patterns;
mod prose;
mod stand_in;
mod tables;
#[cfg(test)]
mod tests;
mod tokens;
mod trie;
mod view;
mod vocabulary;
mod walk;

use std::ops::{Deref, Range};

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::crash::{Crash, Frame};
use known::Known;
pub use prose::{redact_source, redact_text};
use tables::Layouts;
use view::{Edits, View};
use walk::{Place, Syntax};

/// A crash that went through [`redact`]. The pipeline takes nothing else.
#[derive(Debug, Clone)]
pub struct Redacted {
    crash: Crash,
    original: Vec<u8>,
}

impl Redacted {
    /// Tells the event, as it was before redaction, from every other. Only a keyed digest of it may leave.
    pub fn identity(&self) -> &[u8] {
        &self.original
    }

    /// Loads a crash that was sealed, and only that: it redacts nothing.
    pub fn from_stored(json: &[u8]) -> Result<Self, serde_json::Error> {
        let crash = serde_json::from_slice(json)?;
        Ok(Self {
            original: identity(&crash),
            crash,
        })
    }
}

impl Deref for Redacted {
    type Target = Crash;

    fn deref(&self) -> &Crash {
        &self.crash
    }
}

/// Deterministic, and bound by the processor: call it from `spawn_blocking` in a server.
pub fn redact(mut crash: Crash) -> Redacted {
    let original = identity(&crash);
    let layouts = Layouts::of(&mut crash);
    let mut originals = Vec::new();
    let mut finds_by_text = Vec::new();
    walk::texts(&mut crash, &layouts, &mut |text, place| {
        finds_by_text.push(collect(text, place, &layouts, &mut originals));
    });

    let mut known = Known::new(&crash, &originals);
    let mut finds_by_text = finds_by_text.into_iter();
    walk::texts(&mut crash, &layouts, &mut |text, place| {
        *text = replace(
            text,
            place.syntax,
            &finds_by_text.next().unwrap_or_default(),
            &mut known,
        );
    });
    crash.replacements = known.into_replacements();
    Redacted { crash, original }
}

/// Over what all shapes of one event agree in. Sealed digests rest on it, so it must never change.
fn identity(crash: &Crash) -> Vec<u8> {
    let frame = |frame: &Frame| json!([frame.function, frame.line, frame.locals]);
    let exceptions = crash.exceptions.iter().map(|it| {
        json!([
            it.type_name,
            it.message,
            Value::from_iter(it.frames.iter().map(frame))
        ])
    });
    let request = crash
        .request
        .as_ref()
        .map(|it| json!([it.method, it.url, it.body]));
    let task = crash
        .task
        .as_ref()
        .map(|it| json!([it.name, it.args, it.kwargs]));
    let mut parts = json!([crash.event_id, Value::from_iter(exceptions), request, task]);
    parts.sort_all_objects();
    Sha256::digest(parts.to_string()).to_vec()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Card,
    Iban,
    /// A social security, tax, passport or bank account number.
    Identity,
    Phone,
    Email,
    Address,
    Person,
    /// What a person wrote freely.
    Note,
    Secret,
    /// The last part of a JWT or another signed token.
    Signature,
}

/// A value to replace, and where it lies in a [`View`].
#[derive(Debug, Clone)]
struct Find {
    kind: Kind,
    span: Range<usize>,
}

/// What one text holds, itself and inside its runs of base64.
#[derive(Default)]
struct Finds {
    plain: Vec<Find>,
    encoded: Vec<(tokens::Encoded, Finds)>,
}

fn collect(
    text: &str,
    place: Place,
    layouts: &Layouts,
    originals: &mut Vec<(Kind, String)>,
) -> Finds {
    let view = View::of(text);
    let runs = tokens::encoded(&view.text);
    let mut found = patterns::find(&view.text, place);
    found.extend(numbers::find(&view.text, place));
    found.extend(tokens::find(&view.text));
    found.extend(links::find(&view.text));
    found.extend(labelled::find(&view, place));
    found.extend(tables::find(&view, place, layouts));
    let mut found = notes::around_others(&view.text, found);
    // A token is replaced part by part, which keeps its structure.
    found.retain(|find| {
        let next_run = runs.get(runs.partition_point(|run| run.span.end <= find.span.start));
        next_run.is_none_or(|run| run.span.start >= find.span.end)
    });

    // The sort is stable, so of two finds of one span the surer stays: the one made by its form.
    found.sort_by_key(|find| (find.span.start, std::cmp::Reverse(find.span.end)));
    let mut covered = 0;
    found.retain(|find| {
        let reaches_further = find.span.end > covered;
        covered = covered.max(find.span.end);
        reaches_further
    });
    // What was cut off waits until the whole values have their stand-ins, since it may be the start of one.
    let whole = found
        .iter()
        .filter(|find| !is_cut(&view.text[find.span.end..]));
    originals.extend(whole.map(|find| (find.kind, view.text[find.span.clone()].to_owned())));

    let inside = |run: tokens::Encoded| {
        let finds = collect(&run.decoded, run.place, layouts, originals);
        (run, finds)
    };
    Finds {
        plain: found,
        encoded: runs.into_iter().map(inside).collect(),
    }
}

fn replace(text: &str, syntax: Syntax, finds: &Finds, known: &mut Known) -> String {
    let view = View::of(text);
    let mut edits = Edits::new();
    for (run, inside) in &finds.encoded {
        let encoded = run.encode(&replace(&run.decoded, Syntax::Plain, inside, known));
        edits.extend(run.span.clone().zip(encoded.chars()));
    }
    known.replace_everywhere(&view.text, syntax, &mut edits);
    for find in &finds.plain {
        known.replace_find(&view.text, find, &mut edits);
    }
    view.apply(&edits)
}

/// Whether the text after a value shows that Sentry cut the value off.
fn is_cut(rest: &str) -> bool {
    rest.starts_with("...") || rest.starts_with('…')
}

fn pattern(source: &str) -> regex::Regex {
    regex::Regex::new(source).expect("the pattern is fixed")
}
