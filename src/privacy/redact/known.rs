//! The values found so far and their stand-ins, so that each is replaced alike wherever and however it is written.

use std::collections::{HashMap, HashSet};

use super::numbers::SEPARATORS;
use super::trie::Trie;
use super::view::Edits;
use super::vocabulary::Vocabulary;
use super::walk::Syntax;
use super::{Find, Kind, is_cut, stand_in};
use crate::crash::{Crash, Replacement};

/// The digits at its end by which a phone number is known, with or without its country code.
const PHONE_DIGITS: usize = 8;
/// A shorter start of a value is no sign that it is that value.
const SHORTEST_CUT: usize = 6;
const SHORTEST_PART: usize = 8;
/// A short shape has only so many stand-ins; after this many tries, two values share one.
const MAX_TRIES: usize = 200;
/// After a longer near miss the search moves on, so that repetitive text cannot make it quadratic.
const MAX_BACKTRACK: usize = 32;

/// Where a value is replaced, besides the place where it was found. The likelier a chance match, the narrower.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Reach {
    Nowhere,
    /// As a whole string.
    Literal,
    Word,
    Anywhere,
}

struct Entry {
    original: Vec<char>,
    stand_in: Vec<char>,
    reach: Reach,
}

/// The characters of a text that stand for those of an entry, with their offsets.
type Occurrence = Vec<(usize, char)>;

#[derive(Default)]
pub struct Known {
    entries: Vec<Entry>,
    /// Known by their letters and digits alone.
    numbers: Trie,
    texts: Trie,
    serials: HashMap<Kind, usize>,
    /// Originals and stand-ins: a new stand-in must be neither.
    taken: HashSet<String>,
    vocabulary: Vocabulary,
    replacements: Vec<Replacement>,
}

impl Known {
    pub fn new(crash: &Crash, originals: &[(Kind, String)]) -> Self {
        let taken = originals
            .iter()
            .map(|(kind, text)| folded(&characters(&significant(*kind, text, 0))))
            .collect();
        let mut known = Self {
            taken,
            vocabulary: Vocabulary::of(crash),
            ..Self::default()
        };
        for (kind, text) in originals {
            known.entry(*kind, text);
        }
        known
    }

    pub fn into_replacements(self) -> Vec<Replacement> {
        self.replacements
    }

    /// Replaces one find, unless it was already replaced as a known value or the start of one.
    pub fn replace_find(&mut self, text: &str, find: &Find, edits: &mut Edits) {
        let value = &text[find.span.clone()];
        let occurrence = significant(find.kind, value, find.span.start);
        if occurrence
            .iter()
            .any(|(offset, character)| character.is_alphanumeric() && !edits.contains_key(offset))
        {
            let entry = self.entry(find.kind, value);
            write(&self.entries[entry], &occurrence, edits);
        }
    }

    pub fn replace_everywhere(&self, text: &str, syntax: Syntax, edits: &mut Edits) {
        for (trie, is_number) in [(&self.texts, false), (&self.numbers, true)] {
            let mut resume = 0;
            for (start, first) in text.char_indices() {
                if start < resume || trie.step(Trie::ROOT, fold(first)).is_none() {
                    continue;
                }
                let (mut walked, found) = self.longest_at(trie, is_number, text, start, syntax);
                let searched = found
                    .map_or(walked.len().saturating_sub(MAX_BACKTRACK), |(_, length)| {
                        length
                    });
                walked.truncate(searched);
                resume = walked.last().map_or(start, |(offset, _)| offset + 1);
                if let Some((entry, _)) = found {
                    write(&self.entries[entry], &walked, edits);
                }
            }
        }
    }

    /// The characters walked from `start`, and the entry that the most of them spell, with how many do.
    fn longest_at(
        &self,
        trie: &Trie,
        is_number: bool,
        text: &str,
        start: usize,
        syntax: Syntax,
    ) -> (Occurrence, Option<(usize, usize)>) {
        let (mut node, mut walked, mut found, mut gap) = (Trie::ROOT, Vec::new(), None, 0);
        for (offset, character) in text[start..]
            .char_indices()
            .map(|(offset, found)| (start + offset, found))
        {
            if is_number && gap < 3 && SEPARATORS.contains(&character) {
                gap += 1;
                continue;
            }
            let Some(next) = trie.step(node, fold(character)) else {
                break;
            };
            (node, gap) = (next, 0);
            walked.push((offset, character));
            let (before, after) = (&text[..start], &text[offset + character.len_utf8()..]);
            let is_cut_off = walked.len() >= SHORTEST_CUT && is_cut(after);
            let candidate = trie
                .ending_at(node)
                .or(is_cut_off.then(|| trie.first_through(node)));
            if let Some(entry) = candidate
                .filter(|entry| reaches(&self.entries[*entry], &walked, before, after, syntax))
            {
                found = Some((entry, walked.len()));
            }
        }
        (walked, found)
    }

    /// The value's entry, made on first sight.
    fn entry(&mut self, kind: Kind, value: &str) -> usize {
        let occurrence = significant(kind, value, 0);
        let original = characters(&occurrence);
        if let Some(entry) = self.trie(kind).get(&folded(&original)) {
            return entry;
        }
        let stand_in = match original.iter().rposition(|character| *character == '@') {
            Some(at) if kind == Kind::Email => self.email(&original[..at], &original[at + 1..]),
            _ => self.unused_stand_in(kind, &original),
        };
        if kind == Kind::Secret {
            self.add_parts(&original, &stand_in);
        }
        let entry = self.add(kind, original, stand_in, self.reach(kind, value));

        let mut edits = Edits::new();
        write(&self.entries[entry], &occurrence, &mut edits);
        let text = value
            .char_indices()
            .map(|(offset, kept)| edits.get(&offset).copied().unwrap_or(kept))
            .collect();
        // A value with nothing to replace, such as `é`, must not be listed as its own stand-in.
        if text != value {
            self.replacements.push(Replacement {
                kind: in_words(kind).to_owned(),
                text,
            });
        }
        entry
    }

    fn add(&mut self, kind: Kind, original: Vec<char>, stand_in: Vec<char>, reach: Reach) -> usize {
        let entry = self.entries.len();
        self.trie(kind).insert(&folded(&original), entry);
        self.entries.push(Entry {
            original,
            stand_in,
            reach,
        });
        entry
    }

    /// Code splits a key into its id and its secret, and then a part stands alone in a local.
    fn add_parts(&mut self, original: &[char], stand_in: &[char]) {
        let mut start = 0;
        for part in original.split(|character| !character.is_alphanumeric()) {
            let is_distinct = (SHORTEST_PART..original.len()).contains(&part.len())
                && part.iter().any(char::is_ascii_digit);
            if is_distinct && self.texts.get(&folded(part)).is_none() {
                self.add(
                    Kind::Secret,
                    part.to_vec(),
                    stand_in[start..start + part.len()].to_vec(),
                    Reach::Word,
                );
            }
            start += part.len() + 1;
        }
    }

    fn trie(&mut self, kind: Kind) -> &mut Trie {
        if is_number(kind) {
            &mut self.numbers
        } else {
            &mut self.texts
        }
    }

    fn unused_stand_in(&mut self, kind: Kind, original: &[char]) -> Vec<char> {
        let serial = self.serials.entry(kind).or_default();
        let mut fallback = original.to_vec();
        for _ in 0..MAX_TRIES {
            *serial += 1;
            let candidate = stand_in::make(kind, original, *serial);
            if candidate != original {
                if self.taken.insert(folded(&candidate)) {
                    return candidate;
                }
                fallback = candidate;
            }
        }
        fallback
    }

    /// Mailbox and domain each have a stand-in of their own, since code splits addresses and compares the parts.
    fn email(&mut self, mailbox: &[char], domain: &[char]) -> Vec<char> {
        // A plain word such as `orders` means something else wherever it stands alone.
        let is_plain_word = mailbox.iter().all(|character| character.is_alphabetic());
        let reach = if is_plain_word || mailbox.len() < 5 {
            Reach::Nowhere
        } else {
            Reach::Literal
        };
        let mailbox = self.part_of_email(mailbox, reach, |known| {
            known.unused_stand_in(Kind::Email, mailbox)
        });
        let domain = if self.vocabulary.has_domain(&folded(domain)) {
            domain.to_vec()
        } else {
            let ending = domain
                .iter()
                .rposition(|character| *character == '.')
                .unwrap_or(domain.len());
            let reach = if ending < domain.len() {
                Reach::Literal
            } else {
                Reach::Nowhere
            };
            self.part_of_email(domain, reach, |known| {
                [
                    &known.unused_stand_in(Kind::Email, &domain[..ending]),
                    &domain[ending..],
                ]
                .concat()
            })
        };
        [&mailbox[..], &['@'], &domain].concat()
    }

    fn part_of_email(
        &mut self,
        part: &[char],
        reach: Reach,
        make: impl FnOnce(&mut Self) -> Vec<char>,
    ) -> Vec<char> {
        if let Some(entry) = self.texts.get(&folded(part)) {
            let Entry {
                original, stand_in, ..
            } = &self.entries[entry];
            return part
                .iter()
                .zip(original)
                .zip(stand_in)
                .map(|((found, old), new)| spell(*found, *old, *new))
                .collect();
        }
        let stand_in = make(self);
        if reach != Reach::Nowhere {
            self.add(Kind::Email, part.to_vec(), stand_in.clone(), reach);
        }
        stand_in
    }

    fn reach(&self, kind: Kind, value: &str) -> Reach {
        let length = value
            .chars()
            .filter(|character| character.is_alphanumeric())
            .count();
        let is_digits = !value.contains(char::is_alphabetic);
        match kind {
            Kind::Address => Reach::Word,
            Kind::Email if value.contains('@') => Reach::Anywhere,
            Kind::Note if length < 12 => Reach::Nowhere,
            _ if is_number(kind) && length >= PHONE_DIGITS => Reach::Anywhere,
            _ if length < 4 || self.vocabulary.has_word(value) => Reach::Nowhere,
            _ if is_digits && length < 6 => Reach::Literal,
            _ if length < 12 => Reach::Word,
            _ => Reach::Anywhere,
        }
    }
}

fn reaches(entry: &Entry, walked: &Occurrence, before: &str, after: &str, syntax: Syntax) -> bool {
    let same_case = || {
        walked
            .iter()
            .zip(&entry.original)
            .all(|((_, found), original)| found == original)
    };
    let is_quote = |character| matches!(character, '\'' | '"');
    match entry.reach {
        Reach::Nowhere => false,
        Reach::Literal => {
            let is_whole_text = before.is_empty() && after.is_empty() && syntax == Syntax::Plain;
            syntax != Syntax::Source
                && (is_whole_text || (before.ends_with(is_quote) && after.starts_with(is_quote)))
        }
        Reach::Word => {
            !before.ends_with(char::is_alphanumeric)
                && !after.starts_with(char::is_alphanumeric)
                && same_case()
        }
        Reach::Anywhere => true,
    }
}

/// An earlier edit of the same character stays.
fn write(entry: &Entry, occurrence: &Occurrence, edits: &mut Edits) {
    for (((offset, found), original), stand_in) in
        occurrence.iter().zip(&entry.original).zip(&entry.stand_in)
    {
        edits
            .entry(*offset)
            .or_insert(spell(*found, *original, *stand_in));
    }
}

/// The stand-in's character, in the letter case of this occurrence.
fn spell(found: char, original: char, stand_in: char) -> char {
    match found {
        _ if found == original => stand_in,
        _ if !found.is_ascii() => stand_in::fill(&[found], 0)[0],
        'A'..='Z' => stand_in.to_ascii_uppercase(),
        'a'..='z' => stand_in.to_ascii_lowercase(),
        _ => found,
    }
}

/// The characters by which a value is known.
fn significant(kind: Kind, value: &str, start: usize) -> Occurrence {
    let all = value
        .char_indices()
        .map(|(offset, character)| (start + offset, character));
    let mut kept: Vec<_> = all
        .filter(|(_, character)| !is_number(kind) || character.is_ascii_alphanumeric())
        .collect();
    if kind == Kind::Phone {
        kept.drain(..kept.len().saturating_sub(PHONE_DIGITS));
    }
    kept
}

fn characters(occurrence: &Occurrence) -> Vec<char> {
    occurrence.iter().map(|(_, character)| *character).collect()
}

fn is_number(kind: Kind) -> bool {
    matches!(kind, Kind::Card | Kind::Iban | Kind::Identity | Kind::Phone)
}

/// Letter case is ignored, and a form encodes a space as `+`.
fn fold(character: char) -> char {
    if character == '+' {
        ' '
    } else {
        character.to_lowercase().next().unwrap_or(character)
    }
}

fn folded(characters: &[char]) -> String {
    characters.iter().copied().map(fold).collect()
}

fn in_words(kind: Kind) -> &'static str {
    match kind {
        Kind::Card => "card number",
        Kind::Iban => "IBAN",
        Kind::Identity => "identity or account number",
        Kind::Phone => "phone number",
        Kind::Email => "e-mail address",
        Kind::Address => "IP address",
        Kind::Person => "name",
        Kind::Note => "free text",
        Kind::Secret => "secret",
        Kind::Signature => "token signature",
    }
}
