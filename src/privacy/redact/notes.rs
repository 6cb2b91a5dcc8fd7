//! What people write freely, such as a delivery note. No rule can tell its personal parts from the rest, so all goes.

use std::ops::Range;

use super::{Find, Kind};

const FEWEST_WORDS: usize = 4;

/// A template or markup is the program's own text, and what it spells may be the cause.
pub fn is_prose(value: &str) -> bool {
    value.starts_with(char::is_alphanumeric)
        && !value.contains(['{', '<', '='])
        && value
            .lines()
            .any(|line| line.split_whitespace().count() >= FEWEST_WORDS)
}

/// Cuts each note at its line ends and around the other finds, since code takes a line or a number out of it.
pub fn around_others(text: &str, finds: Vec<Find>) -> Vec<Find> {
    let (notes, mut finds): (Vec<_>, Vec<_>) =
        finds.into_iter().partition(|find| find.kind == Kind::Note);
    if notes.is_empty() {
        return finds;
    }
    let mut is_left = vec![false; text.len()];
    notes
        .into_iter()
        .for_each(|note| is_left[note.span].fill(true));
    finds
        .iter()
        .for_each(|find| is_left[find.span.clone()].fill(false));
    text.match_indices('\n')
        .for_each(|(at, _)| is_left[at] = false);
    let mut start = 0;
    for run in is_left.chunk_by(bool::eq) {
        let piece = run[0]
            .then(|| words_in(text, start..start + run.len()))
            .flatten();
        finds.extend(piece.map(|span| Find {
            kind: Kind::Note,
            span,
        }));
        start += run.len();
    }
    finds
}

/// From its first letter or digit to its last.
fn words_in(text: &str, span: Range<usize>) -> Option<Range<usize>> {
    let piece = text.get(span.clone())?;
    let end = piece
        .trim_end_matches(|character: char| !character.is_alphanumeric())
        .len();
    Some(span.start + piece.find(char::is_alphanumeric)?..span.start + end)
}
