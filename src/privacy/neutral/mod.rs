//! Replaces each of a test's values by a neutral one, for as long as the test stays what it was.
//!
//! A value is tried whole, then piece by piece. Equal texts are one entry wherever they stand, so that an id in a path
//! still names its row. All that is open is tried at once, and halved only where that fails.

mod moments;
mod pieces;
mod stand_ins;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::words::{is_binary, is_digits, is_ordinary, words_of};
use super::{Censor, redact_text};
use pieces::Piece;
use stand_ins::{StandIns, Step};

const MOST_TRIALS: usize = 200;
const PERSONAL_LABELS: [&str; 20] = [
    "surname",
    "username",
    "nickname",
    "email",
    "phone",
    "birth",
    "birthday",
    "birthdate",
    "born",
    "dob",
    "street",
    "postcode",
    "zip",
    "diagnosis",
    "medication",
    "password",
    "secret",
    "ssn",
    "salary",
    "iban",
];

/// What is known of the places where a value stands.
#[derive(Debug, Clone, Default)]
pub struct Role {
    /// The parameter, key or column.
    pub label: String,
    /// The crash depends on it, so a fix will look at it.
    pub is_guilty: bool,
    /// No healthy twin shows what a fixed program does with it.
    pub is_unwatched: bool,
    pub is_key: bool,
    /// A number to the program, and not a text of digits.
    pub is_number: bool,
    /// The event has none of its words, as with the digest of a made-up secret.
    pub is_derived: bool,
    /// One of several words of a value, where two letters may be a name and not a code.
    pub is_among_words: bool,
}

impl Role {
    fn keeps_shape(&self) -> bool {
        self.is_guilty || self.is_unwatched || self.is_key
    }
}

/// How much of a test's run must stay the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rigor {
    SameLines,
    SameEnding,
}

/// One of production's values, or a piece of one, that is still in the test.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Kept {
    pub text: String,
    pub reason: Reason,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// Nothing else crashes alike.
    Cause,
    /// Redaction's stand-in, whose form the crash needs.
    Shape,
    InSource,
    Ordinary,
}

enum State {
    Open,
    Replaced(String),
    Split(Vec<Piece>),
    Kept(Reason),
}

struct Entry {
    role: Role,
    state: State,
    steps: VecDeque<Step>,
    /// The steps that failed, for a second try with less rigor.
    failed: Vec<Step>,
}

pub struct Table<'a> {
    censor: &'a Censor<'a>,
    stand_ins: StandIns<'a>,
    entries: BTreeMap<String, Entry>,
    /// The whole values, in the test's order.
    values: Vec<String>,
    trials: usize,
}

impl<'a> Table<'a> {
    /// No stand-in will be one of the `taken` texts.
    pub fn new(censor: &'a Censor<'a>, values: Vec<(String, Role)>, taken: Vec<String>) -> Self {
        let mut roles: Vec<(String, Role)> = Vec::new();
        for (text, role) in values {
            match roles.iter_mut().find(|(known, _)| *known == text) {
                Some((_, known)) => {
                    known.is_guilty |= role.is_guilty;
                    known.is_key &= role.is_key;
                    known.is_number |= role.is_number;
                }
                None => roles.push((text, role)),
            }
        }
        let mut table = Self {
            censor,
            stand_ins: StandIns::new(censor, taken),
            entries: BTreeMap::new(),
            values: roles.iter().map(|(text, _)| text.clone()).collect(),
            trials: 0,
        };
        table.open(roles);
        table
    }

    /// The text as the test now has it.
    pub fn render(&self, text: &str) -> String {
        match self.entries.get(text).map(|entry| &entry.state) {
            Some(State::Replaced(other)) => other.clone(),
            Some(State::Split(pieces)) => pieces
                .iter()
                .map(|piece| piece.render(|inner| self.render(inner)))
                .collect(),
            _ => text.to_owned(),
        }
    }

    /// Takes every first choice untried, for a test that shows nothing anyway.
    pub fn replace_all(&mut self) {
        while let open @ [_, ..] = &self.next_round()[..] {
            self.apply(open);
        }
    }

    /// `holds` runs the test with the table as it stands.
    pub fn settle<E>(
        &mut self,
        holds: &mut impl FnMut(&Self, Rigor) -> Result<bool, E>,
    ) -> Result<(), E> {
        for rigor in [Rigor::SameLines, Rigor::SameEnding] {
            while let open @ [_, ..] = &self.next_round()[..]
                && self.trials < MOST_TRIALS
            {
                self.try_some(open, rigor, holds)?;
            }
            if rigor == Rigor::SameLines && self.trials < MOST_TRIALS {
                self.reopen();
            }
        }
        Ok(())
    }

    /// What stayed: all that the crash needs, and those whole values that were public already.
    pub fn kept(&self) -> Vec<Kept> {
        let kept = |(text, entry): (&String, &Entry)| {
            let is_whole = self.values.contains(text) && !entry.role.is_key && !text.is_empty();
            let (text, reason) = match (&entry.state, entry.steps.front()) {
                (State::Replaced(part), Some(Step::Cut(_))) => (part, Reason::Cause),
                (State::Kept(reason), _) if is_whole || *reason <= Reason::Shape => (text, *reason),
                _ => return None,
            };
            Some(Kept {
                text: text.clone(),
                reason,
            })
        };
        let mut found: Vec<Kept> = self.entries.iter().filter_map(kept).collect();
        found.sort_by_key(|it| it.reason);
        found
    }

    /// The label of a value that stayed though it must not, or that was never shown to be needed.
    pub fn personal(&self) -> Option<&str> {
        let is_personal = |(text, entry): &(&String, &Entry)| match entry.state {
            State::Open => true,
            State::Kept(Reason::Cause) => {
                !entry.role.is_derived && looks_personal(text, &entry.role.label)
            }
            _ => false,
        };
        let (_, entry) = self.entries.iter().find(is_personal)?;
        Some(&entry.role.label)
    }

    /// Enters new texts, and at once the pieces of those that only make sense piece by piece.
    fn open(&mut self, texts: Vec<(String, Role)>) {
        let (mut waiting, mut fresh) = (VecDeque::from(texts), Vec::new());
        while let Some((text, role)) = waiting.pop_front() {
            if self.entries.contains_key(&text) {
                continue;
            }
            let pieces = || pieces::at_once(&text, &role, &self.values);
            let state = if self.censor.is_in_source(&text) {
                State::Kept(Reason::InSource)
            } else if is_ordinary(&text) || moments::is_ordinary(&text) {
                State::Kept(Reason::Ordinary)
            } else if let Some(pieces) = pieces() {
                waiting.extend(inner(&pieces, &role));
                State::Split(pieces)
            } else {
                fresh.push((text.clone(), role.clone()));
                State::Open
            };
            let (steps, failed) = Default::default();
            self.entries.insert(
                text,
                Entry {
                    role,
                    state,
                    steps,
                    failed,
                },
            );
        }
        for (text, steps) in self.stand_ins.steps(fresh) {
            self.entry(&text).steps = steps.into();
        }
    }

    /// The open texts, each with a replacement as its next step. The guilty ones are last.
    fn next_round(&mut self) -> Vec<String> {
        let is_open = |entry: &Entry| matches!(entry.state, State::Open);
        while let Some((text, entry)) = self.entries.iter_mut().find(|(_, entry)| {
            is_open(entry) && !matches!(entry.steps.front(), Some(Step::Replace(_) | Step::Cut(_)))
        }) {
            let pieces = match entry.steps.front() {
                Some(Step::Split) => pieces::of(text),
                _ => None,
            };
            let is_redacted = self
                .censor
                .crash
                .replacements
                .iter()
                .any(|it| it.text == *text);
            let texts = pieces.as_ref().map(|pieces| inner(pieces, &entry.role));
            entry.state = match (pieces, entry.steps.front()) {
                (Some(pieces), _) => State::Split(pieces),
                (_, Some(Step::Keep(reason))) => State::Kept(*reason),
                _ if is_redacted => State::Kept(Reason::Shape),
                _ => State::Kept(Reason::Cause),
            };
            self.open(texts.unwrap_or_default());
        }
        let mut open: Vec<_> = self.entries.iter().filter(|(_, it)| is_open(it)).collect();
        open.sort_by_key(|(text, entry)| (entry.role.is_guilty, kin(text)));
        open.into_iter().map(|(text, _)| text.clone()).collect()
    }

    fn reopen(&mut self) {
        for entry in self.entries.values_mut() {
            if matches!(entry.state, State::Kept(Reason::Cause)) && !entry.failed.is_empty() {
                (entry.state, entry.steps) =
                    (State::Open, std::mem::take(&mut entry.failed).into());
            }
        }
    }

    fn apply(&mut self, texts: &[String]) {
        for text in texts {
            let entry = self.entry(text);
            if let Some(Step::Replace(other) | Step::Cut(other)) = entry.steps.front() {
                entry.state = State::Replaced(other.clone());
            }
        }
    }

    /// All of them if that works, else what can be had of each part.
    fn try_some<E>(
        &mut self,
        texts: &[String],
        rigor: Rigor,
        holds: &mut impl FnMut(&Self, Rigor) -> Result<bool, E>,
    ) -> Result<(), E> {
        if self.trials >= MOST_TRIALS {
            return Ok(());
        }
        self.trials += 1;
        self.apply(texts);
        if holds(self, rigor)? {
            return Ok(());
        }
        texts
            .iter()
            .for_each(|text| self.entry(text).state = State::Open);
        if let [only] = texts {
            let entry = self.entry(only);
            entry.failed.extend(entry.steps.pop_front());
            return Ok(());
        }
        let (first, second) = texts.split_at(self.seam(texts));
        self.try_some(first, rigor, holds)?;
        self.try_some(second, rigor, holds)
    }

    /// Between the innocent and the guilty, else between kinds, else in the middle.
    fn seam(&self, texts: &[String]) -> usize {
        let cost = |&at: &usize| {
            let [left, right] = [&texts[at - 1], &texts[at]];
            let is_alike = self.entries[left].role.is_guilty == self.entries[right].role.is_guilty;
            (
                kin(left) == kin(right),
                is_alike,
                at.abs_diff(texts.len() / 2),
            )
        };
        (1..texts.len()).min_by_key(cost).unwrap_or(1)
    }

    fn entry(&mut self, text: &str) -> &mut Entry {
        self.entries
            .get_mut(text)
            .expect("only entered texts are tried")
    }
}

fn inner(pieces: &[Piece], role: &Role) -> Vec<(String, Role)> {
    let texts = pieces.iter().filter_map(Piece::text);
    let words = texts
        .clone()
        .filter(|text| text.contains(char::is_alphabetic));
    let role = Role {
        is_among_words: role.is_among_words || words.count() > 1,
        ..role.clone()
    };
    texts.map(|text| (text.to_owned(), role.clone())).collect()
}

/// Values that code compares with one another must move together.
fn kin(text: &str) -> String {
    match text {
        _ if moments::date(text).is_some() => " date".to_owned(),
        _ if moments::time(text).is_some() => " time".to_owned(),
        _ if stand_ins::is_number(text) => " number".to_owned(),
        _ => text.to_lowercase(),
    }
}

fn looks_personal(text: &str, label: &str) -> bool {
    let (label, length) = (label.to_lowercase(), text.chars().count());
    let has = |wanted: &str| words_of(&label).any(|word| word == wanted);
    let is_name = label.ends_with("name") && text.starts_with(char::is_uppercase);
    let is_told = PERSONAL_LABELS.into_iter().any(has) || is_name;
    let is_token = match is_digits(text) {
        true => text.trim_end_matches('0').len() >= 9,
        false => words_of(text)
            .any(|word| word.len() >= 12 && word.contains(|it: char| it.is_ascii_digit())),
    };
    ((is_told || !text.is_ascii()) && length > 3)
        || is_token
        || is_binary(text)
        || redact_text(text) != text
}
