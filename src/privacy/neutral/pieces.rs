//! Takes a value apart: first into fields, then into words, and last into runs of letters and of digits.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::GeneralPurpose;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE, BASE64_URL_SAFE_NO_PAD};
use regex::Regex;

use super::stand_ins::{self, EMAIL, UUID};
use super::{Role, moments};
use crate::privacy::words::{find_whole, is_binary, is_digits, is_ordinary_word, words_of};

/// A longer word of letters and digits is a token, whose single characters would spell it.
const LONGEST_MIXED_WORD: usize = 16;
const SHORTEST_ENCODED: usize = 12;

/// What parts the fields of a path, a query, a row or a document. A final `=` is padding.
static BETWEEN_FIELDS: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"(?:\\[nrt"]|[\n\r\t,;|/?&<>{}\[\]()"])+|=\b|^\s+|\s+$"#).unwrap()
});
/// An escape of punctuation and a zone's offset are fixed. Any other escape is a letter of its word.
static WORD: LazyLock<Regex> = LazyLock::new(|| {
    let fixed = r"%(?:2[[:xdigit:]]|3[A-Fa-f]|40|[57][B-Db-d]|0[9AaDd])|[+-]\d\d:[03]0$";
    let moment = r"\d{4}-\d\d-\d\d|\d\d:\d\d(?::\d\d)?";
    let encoded = r"eyJ[A-Za-z0-9_-]+=*|[A-Za-z0-9+_-]{12,}==?$";
    let word = r"(?:\\u[[:xdigit:]]{4}|%[89A-Fa-f][[:xdigit:]]|[\w&&[^_]])+";
    Regex::new(&format!(r"(?<fixed>{fixed}|T\B(?<time>\d\d:\d\d(?::\d\d)?))|{UUID}|{EMAIL}|{moment}|{encoded}|{word}")).unwrap()
});
static RUN: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\d+|\D+").unwrap());

#[derive(Clone)]
pub enum Piece {
    /// Punctuation.
    Fixed(String),
    Text(String),
    Base64(&'static GeneralPurpose, String),
}

impl Piece {
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Fixed(_) => None,
            Self::Text(text) | Self::Base64(_, text) => Some(text),
        }
    }

    pub fn render(&self, render: impl Fn(&str) -> String) -> String {
        match self {
            Self::Fixed(text) => text.clone(),
            Self::Text(text) => render(text),
            Self::Base64(alphabet, text) => alphabet.encode(render(text)),
        }
    }
}

/// The pieces of a value that is not worth trying whole: a path, a document, or one whose shape may matter.
pub fn at_once(text: &str, role: &Role, others: &[String]) -> Option<Vec<Piece>> {
    if stand_ins::has_known_form(text, role) || is_binary(text) {
        return None;
    }
    let is_inside =
        |other: &&String| other.len() > 4 && *other != text && words_of(other).count() > 1;
    let inside = others
        .iter()
        .filter(is_inside)
        .filter_map(|other| Some((find_whole(text, other)?, other)));
    if let Some((at, other)) = inside.max_by_key(|(_, other)| other.len()) {
        let parts = [&text[..at], other, &text[at + other.len()..]];
        return Some(parts.map(|part| Piece::Text(part.to_owned())).into());
    }
    let is_structured = text.starts_with(['/', '-'])
        || text.contains(['\n', '{', '<', ';', '|'])
        || text.contains("://")
        || moments::is_inside(text);
    let is_compound = words_of(text).next() != Some(text) && !stand_ins::is_prose(text);
    let is_measure = || {
        let runs = Vec::from_iter(RUN.find_iter(text).map(|run| run.as_str()));
        let is_prefixed = runs.len() == 2 && runs[0].len() == 1;
        role.is_guilty && (is_prefixed || runs.iter().all(|run| is_digits(run) || is_unit(run)))
    };
    (is_structured || (role.keeps_shape() && is_compound) || is_measure()).then(|| of(text))?
}

/// The letters of `12kg`, `1h30m` or `P1DT2H`.
fn is_unit(letters: &str) -> bool {
    match letters.as_bytes() {
        [letter] => b"bdehkmpstvwxyz".contains(&letter.to_ascii_lowercase()),
        b"DT" | b"PT" => true,
        _ => is_ordinary_word(letters),
    }
}

/// Absent for what has no smaller parts.
pub fn of(text: &str) -> Option<Vec<Piece>> {
    let is_progress = |pieces: &Vec<Piece>| pieces.len() > 1;
    decoded(text)
        .or_else(|| Some(fields(text)).filter(is_progress))
        .or_else(|| Some(words(text)).filter(is_progress))
        .or_else(|| {
            let (local, domain) = text.split_once('@')?;
            Some(vec![
                Piece::Text(local.into()),
                Piece::Fixed("@".into()),
                Piece::Text(domain.into()),
            ])
        })
        .or_else(|| {
            let runs = RUN
                .find_iter(text)
                .map(|run| Piece::Text(run.as_str().to_owned()));
            Some(runs.collect())
                .filter(|runs| text.len() <= LONGEST_MIXED_WORD && is_progress(runs))
        })
}

fn decoded(text: &str) -> Option<Vec<Piece>> {
    let read = |alphabet: &'static GeneralPurpose| {
        let inner = String::from_utf8(alphabet.decode(text).ok()?).ok()?;
        (!inner.contains(char::is_control)).then(|| vec![Piece::Base64(alphabet, inner)])
    };
    static ALPHABETS: [GeneralPurpose; 3] =
        [BASE64_STANDARD, BASE64_URL_SAFE, BASE64_URL_SAFE_NO_PAD];
    ALPHABETS
        .iter()
        .filter(|_| text.len() >= SHORTEST_ENCODED)
        .find_map(read)
}

fn fields(text: &str) -> Vec<Piece> {
    let found = BETWEEN_FIELDS
        .find_iter(text)
        .map(|it| (it.range(), Piece::Fixed(it.as_str().into())));
    around(text, found, Piece::Text)
}

fn words(text: &str) -> Vec<Piece> {
    let found = WORD.captures_iter(text).map(|found| {
        let word = found.name("time").unwrap_or(found.get_match());
        let is_fixed = found.name("fixed").is_some() && found.name("time").is_none();
        let piece = if is_fixed { Piece::Fixed } else { Piece::Text };
        (word.range(), piece(word.as_str().to_owned()))
    });
    around(text, found, Piece::Fixed)
}

/// The pieces that were found, with what lies between them.
fn around(
    text: &str,
    found: impl Iterator<Item = (std::ops::Range<usize>, Piece)>,
    between: fn(String) -> Piece,
) -> Vec<Piece> {
    let (mut pieces, mut end) = (Vec::new(), 0);
    for (range, piece) in found {
        pieces.extend((end < range.start).then(|| between(text[end..range.start].to_owned())));
        pieces.push(piece);
        end = range.end;
    }
    pieces.extend((end < text.len()).then(|| between(text[end..].to_owned())));
    pieces
}
