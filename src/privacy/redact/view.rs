//! A text with its escapes undone, so that one search serves reprs, bytes, JSON inside strings and URLs.
//!
//! Edits swap one character for another. Whatever is not edited keeps its spelling, so a repr stays valid.

use std::collections::BTreeMap;
use std::ops::Range;

/// The new character for each byte offset of a view's text.
pub type Edits = BTreeMap<usize, char>;

pub struct View<'a> {
    source: &'a str,
    pub text: String,
    /// Each escaped character's offset in `text` and its spelling in `source`, in order.
    escapes: Vec<(usize, Range<usize>)>,
    /// What `text` leaves out of `source`, and the offset that it stood before.
    hidden: Vec<(usize, Range<usize>)>,
}

impl<'a> View<'a> {
    pub fn of(source: &'a str) -> Self {
        let mut view = Self {
            source,
            text: String::with_capacity(source.len()),
            escapes: Vec::new(),
            hidden: Vec::new(),
        };
        // Without its NULs and its byte-order mark, UTF-16 in a bytes repr reads like any other text.
        let holds_utf16 = source.matches("\\x00").nth(7).is_some();
        let mut position = 0;
        while let Some(distance) = source[position..].find(['\\', '%']) {
            view.text.push_str(&source[position..position + distance]);
            position += distance;
            let (character, length) = unescape(&source[position..]);
            let spelling = (view.text.len(), position..position + length);
            if holds_utf16 && matches!(character, '\0' | '\u{fe}' | '\u{ff}') {
                view.hidden.push(spelling);
            } else {
                view.escapes.push(spelling);
                view.text.push(character);
            }
            position += length;
        }
        view.text.push_str(&source[position..]);
        view
    }

    /// How many bytes spell the character at `offset`. A quote's width tells how deeply it is nested.
    pub fn width(&self, offset: usize) -> usize {
        self.escapes
            .binary_search_by_key(&offset, |(at, _)| *at)
            .map_or(1, |index| self.escapes[index].1.len())
    }

    pub fn apply(&self, edits: &Edits) -> String {
        if edits.is_empty() {
            return self.source.to_owned();
        }
        let mut edited = String::with_capacity(self.source.len());
        let mut escapes = self.escapes.iter().peekable();
        let mut hidden = self.hidden.iter().peekable();
        for (offset, original) in self.text.char_indices() {
            while let Some((_, spelling)) = hidden.next_if(|(at, _)| *at == offset) {
                edited.push_str(&self.source[spelling.clone()]);
            }
            let new = edits.get(&offset).copied().unwrap_or(original);
            match escapes
                .next_if(|(at, _)| *at == offset)
                .map(|(_, spelling)| &self.source[spelling.clone()])
            {
                Some(spelling) if new == original => edited.push_str(spelling),
                // A stand-in beyond ASCII differs only in its last four bits: the last digit of any spelling.
                Some(spelling) if !new.is_ascii() => {
                    edited.push_str(&spelling[..spelling.len() - 1]);
                    edited.extend(char::from_digit(u32::from(new) & 0xf, 16));
                }
                _ => edited.push(new),
            }
        }
        edited.extend(hidden.map(|(_, spelling)| &self.source[spelling.clone()]));
        edited
    }
}

/// The character that the text starts with, and the length of its spelling.
fn unescape(text: &str) -> (char, usize) {
    if let Some(decoded) = utf8_sequence(text) {
        return decoded;
    }
    // Each level of nesting doubles the backslashes; how many there are makes no difference here.
    let rest = text.trim_start_matches('\\');
    let backslashes = text.len() - rest.len();
    let code_point = |digits: usize| {
        Some((
            char::from_u32(hex(rest.get(1..=digits)?)?)?,
            backslashes + 1 + digits,
        ))
    };
    let escaped = match rest.chars().next() {
        _ if backslashes == 0 => return ('%', 1),
        Some('n') => Some(('\n', backslashes + 1)),
        Some('r') => Some(('\r', backslashes + 1)),
        Some('t') => Some(('\t', backslashes + 1)),
        Some(quoted @ ('\'' | '"' | '/')) => Some((quoted, backslashes + 1)),
        Some('x') => code_point(2),
        Some('u') => code_point(4),
        Some('U') => code_point(8),
        _ => None,
    };
    escaped.unwrap_or(('\\', backslashes))
}

/// One character as UTF-8 bytes, each written `%c3` or `\xc3`.
fn utf8_sequence(text: &str) -> Option<(char, usize)> {
    let mut bytes = Vec::new();
    let mut rest = text;
    while bytes.len() < 4 {
        let digits = match rest.strip_prefix('%') {
            // A URL inside a URL is encoded twice.
            Some(digits) => digits
                .strip_prefix("25")
                .filter(|inner| escapes_byte(inner))
                .unwrap_or(digits),
            None => rest
                .strip_prefix('\\')?
                .trim_start_matches('\\')
                .strip_prefix('x')?,
        };
        if !escapes_byte(digits) {
            return None;
        }
        bytes.push(hex(&digits[..2])? as u8);
        rest = &digits[2..];
        if let Ok(decoded) = str::from_utf8(&bytes) {
            return Some((decoded.chars().next()?, text.len() - rest.len()));
        }
    }
    None
}

/// Nobody escapes a letter or a digit, so `LIKE '%49%'` holds none.
fn escapes_byte(digits: &str) -> bool {
    digits
        .get(..2)
        .and_then(hex)
        .is_some_and(|byte| !(byte as u8).is_ascii_alphanumeric())
}

fn hex(digits: &str) -> Option<u32> {
    digits
        .chars()
        .try_fold(0u32, |value, digit| Some(value << 4 | digit.to_digit(16)?))
}
