//! Withholds production's values from text that could not be written anew from a neutral test, as in a refusal.
//!
//! It works by what may stay, not by what must go: a word of the event stays only if it is ordinary, or the code's own.

use std::collections::{BTreeSet, HashSet};

use bytes::Bytes;
use regex::Captures;
use serde_json::Value;

use super::message::{QUOTED, WITHHELD, unquoted, withhold};
use super::source::{Source, is_library};
use super::words::{
    find_whole, is_digits, is_ordinary, is_ordinary_number, is_ordinary_word, words_of,
};
use crate::crash::Crash;

/// A shorter value is found inside other text by chance.
const SHORTEST_VALUE: usize = 4;
const LONGEST_MESSAGE: usize = 4000;

pub struct Censor<'a> {
    pub(super) crash: &'a Crash,
    pub(super) source: Source,
    /// In lower case, all that the event holds outside its code.
    words: HashSet<String>,
    /// What the repository's frames, the request and the task held.
    leaves: BTreeSet<String>,
}

impl<'a> Censor<'a> {
    /// `files` are the repository's, by path.
    pub fn new<'f>(
        crash: &'a Crash,
        files: impl IntoIterator<Item = (&'f str, &'f Bytes)>,
    ) -> Self {
        let (mut own, mut other) = (Vec::new(), Vec::new());
        for exception in &crash.exceptions {
            other.push(exception.message.clone());
            for frame in &exception.frames {
                let texts = if is_library(frame) {
                    &mut other
                } else {
                    &mut own
                };
                frame.locals.values().for_each(|it| leaves(it, texts));
            }
        }
        if let Some(request) = &crash.request {
            other.push(request.url.clone());
            let pairs = request.query.iter().chain(&request.headers);
            for (name, value) in pairs.chain(&request.cookies) {
                own.extend([name.clone(), value.clone()]);
            }
            leaves(&request.body, &mut own);
        }
        if let Some(task) = &crash.task {
            leaves(&task.args, &mut own);
            leaves(&task.kwargs, &mut own);
        }
        if let Some(log) = &crash.log {
            other.push(log.message.clone());
            leaves(&log.params, &mut own);
        }
        for crumb in &crash.breadcrumbs {
            other.extend(crumb.message.clone());
            crumb.data.values().for_each(|it| leaves(it, &mut other));
        }
        if let Some(mut recording) = crash.recording().cloned() {
            recording
                .values_mut()
                .into_iter()
                .for_each(|(_, value)| leaves(value, &mut own));
        }
        other.extend(crash.transaction.clone());
        let views = own.iter().chain(&other).flat_map(|text| {
            let plain = text
                .replace("\\n", " ")
                .replace("\\t", " ")
                .replace('%', " ");
            [text.to_lowercase(), plain.to_lowercase()]
        });
        Self {
            crash,
            source: Source::new(crash, files),
            words: views
                .flat_map(|view| Vec::from_iter(words_of(&view).map(str::to_owned)))
                .collect(),
            leaves: own.iter().map(|text| unquoted(text).to_owned()).collect(),
        }
    }

    /// Whether a whole value may stay as it is.
    pub fn is_public(&self, value: &str) -> bool {
        is_ordinary(value) || self.is_in_source(value)
    }

    /// Every short number stands somewhere in a large repository, so only the crash's own files count for those.
    pub(super) fn is_in_source(&self, value: &str) -> bool {
        (!is_digits(value) || self.source.is_near(value)) && self.source.holds(value)
    }

    /// Whether the event has any of its words, but for the ordinary ones.
    pub fn knows(&self, text: &str) -> bool {
        words_of(text)
            .any(|word| !is_ordinary_word(word) && self.words.contains(&word.to_lowercase()))
    }

    /// Whether the event has all of its words.
    pub fn is_from_event(&self, text: &str) -> bool {
        words_of(text).all(|word| self.words.contains(&word.to_lowercase()))
    }

    /// The event's whole values in a text that are not public, the longest first.
    pub fn private_values_in(&self, text: &str) -> Vec<&str> {
        let long = self.leaves.iter().filter(|it| it.len() >= SHORTEST_VALUE);
        let found = long.filter(|it| find_whole(text, it).is_some() && !self.is_public(it));
        let mut values: Vec<&str> = found.map(String::as_str).collect();
        values.sort_by_key(|value| std::cmp::Reverse(value.len()));
        values
    }

    pub fn value(&self, value: &str) -> String {
        if self.is_public(value) {
            value
        } else {
            WITHHELD
        }
        .to_owned()
    }

    /// For what production said, or code that ran on its values. It may hold them changed, or reckoned with.
    pub fn message(&self, text: &str) -> String {
        let text = self.without_values(text);
        let text = QUOTED.replace_all(
            &text[..text.floor_char_boundary(LONGEST_MESSAGE)],
            |found: &Captures| {
                let inside = unquoted(&found[2]);
                let is_foreign = words_of(inside).any(|word| self.may_be_from_event(word));
                match found.get(3).is_some() || !is_foreign || self.is_public(inside) {
                    true => found[0].to_owned(),
                    false => format!("{}'{WITHHELD}'", &found[1]),
                }
            },
        );
        withhold(&text, |token, rest| {
            let is_code =
                |word| is_ordinary_word(word) || (!is_digits(word) && self.source.is_near(word));
            let is_name = token.contains('_') || rest.starts_with(['\'', '"']);
            match token.starts_with(|first: char| first.is_ascii_digit()) {
                true => is_ordinary_number(token),
                false => {
                    words_of(token).all(|word| is_code(word) || !self.may_be_from_event(word))
                        || rest.starts_with("' object")
                        || (is_name && self.source.holds(token))
                        || self.source.holds(&format!("class {token}"))
                }
            }
        })
    }

    /// For our own sentences, which quote names and tools between backticks, and should hold no value in the first place.
    pub fn sentence(&self, text: &str) -> String {
        let is_harmless = |word: &str| {
            word.len() < SHORTEST_VALUE
                || !self.knows(word)
                || self.source.is_near(word)
                || self.is_public(word)
        };
        in_backticks(&self.without_values(text), |quoted| {
            withhold(quoted, |token, _| words_of(token).all(is_harmless))
        })
    }

    /// For our own sentences that quote, between backticks, what ran on production's values.
    pub fn report(&self, text: &str) -> String {
        in_backticks(&self.without_values(text), |quoted| self.message(quoted))
    }

    /// A path's pattern, such as `/orders/{id}`.
    pub fn route(&self, path: &str) -> String {
        let is_pattern = |segment: &str| {
            segment.contains(['{', '<']) && words_of(segment).all(|word| self.is_public(word))
        };
        let segments: Vec<&str> = path.split('/').collect();
        let template = self.crash.transaction.iter().flat_map(|it| it.split('/'));
        let template = Some(Vec::from_iter(template)).filter(|it| it.len() == segments.len());
        let pattern = |(index, segment): (usize, &&str)| match template.as_ref().map(|it| it[index])
        {
            Some(named) if is_pattern(named) => named.to_owned(),
            _ if is_digits(segment) => "{id}".to_owned(),
            _ if self.is_public(segment) => (*segment).to_owned(),
            _ if segments.len() == 1 => self.message(segment),
            _ => "{value}".to_owned(),
        };
        Vec::from_iter(segments.iter().enumerate().map(pattern)).join("/")
    }

    fn without_values(&self, text: &str) -> String {
        let values = self.private_values_in(text);
        let mut text = text.to_owned();
        for value in values {
            while let Some(at) = find_whole(&text, value) {
                text.replace_range(at..at + value.len(), WITHHELD);
            }
        }
        text
    }

    /// One of its words, a piece of one, or what no plain word looks like, such as an encoded one.
    fn may_be_from_event(&self, word: &str) -> bool {
        let lower = word.to_lowercase();
        let overlaps = |known: &String| {
            known.len().min(lower.len()) >= 3
                && !is_ordinary_word(known)
                && (known.contains(&lower) || lower.contains(known))
        };
        !word.bytes().all(|byte| byte.is_ascii_alphabetic())
            || self.words.contains(&lower)
            || self.words.iter().any(overlaps)
    }
}

/// From the first backtick to the last, since what is quoted may have some of its own.
fn in_backticks(text: &str, change: impl Fn(&str) -> String) -> String {
    match text.find('`').zip(text.rfind('`')) {
        Some((start, end)) => [&text[..start], &change(&text[start..end]), &text[end..]].concat(),
        None => text.to_owned(),
    }
}

fn leaves(value: &Value, found: &mut Vec<String>) {
    match value {
        Value::String(text) => found.push(text.clone()),
        Value::Number(number) => found.push(number.to_string()),
        Value::Array(items) => items.iter().for_each(|item| leaves(item, found)),
        Value::Object(entries) => {
            found.extend(entries.keys().cloned());
            entries.values().for_each(|item| leaves(item, found));
        }
        Value::Null | Value::Bool(_) => {}
    }
}

#[cfg(test)]
pub mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::support::seeded;

    const CODE: &str = "class Booking:\n    pass\n\ndef book(guest, rooms):\n    if guest.state == 'arrived':\n        \
        raise Full(f'no room for {guest.name} since {guest.since}')\n    return rooms['attic']\n";

    pub fn crash(message: &str, locals: Value) -> Crash {
        let frame = json!({"path": "/home/imogen/inn/desk.py", "function": "book", "line": 5, "locals": locals});
        let exceptions = json!([{"type_name": "Full", "message": message, "frames": [frame]}]);
        serde_json::from_value(json!({"exceptions": exceptions})).unwrap()
    }

    pub fn censor(crash: &Crash) -> Censor<'_> {
        let files = [
            ("inn/desk.py", Bytes::from(CODE)),
            (
                "inn/colours.py",
                Bytes::from("Green = Rose = 1\nROUTE = '/guests/<name>/stays'"),
            ),
            ("inn/guests.csv", Bytes::from("Ondine Kerr")),
        ];
        let files = files.iter().map(|(path, content)| (*path, content));
        Censor::new(crash, files)
    }

    fn censored(message: &str) -> String {
        censor(&crash(message, json!({}))).message(message)
    }

    #[test]
    fn a_message_keeps_its_fixed_words_and_the_codes_names() {
        for (message, expected) in [
            (
                "no room for Ondine Kerr since 04/03/1987",
                "no room for … since …",
            ),
            ("no room for Rose Green", "no room for …"),
            (
                "could not convert string to float: '12,50'",
                "could not convert string to float: '…'",
            ),
            (
                "invalid literal for int() with base 10: 'do not call on us'",
                "invalid literal for int() with base 10: '…'",
            ),
            (
                r"bad value b'Zo\xc3\xab' in Zo%C3%AB",
                "bad value b'…' in …",
            ),
        ] {
            assert_eq!(censored(message), expected);
        }
        for message in [
            "'attic'",
            "'QuerySet' object has no attribute 'state'",
            "Booking matching query does not exist.",
        ] {
            assert_eq!(censored(message), message);
        }
    }

    #[test]
    fn what_the_sandbox_made_of_a_value_is_withheld_too() {
        let crash = crash("", json!({"guest": "'Featherstone'"}));
        assert_eq!(
            censor(&crash)
                .message("wobbly FEATHER and RmVhdGhlcnN0b25l and 8422.74 at inn/desk.py:31"),
            "wobbly … and … and … at inn/desk.py:31"
        );
    }

    #[test]
    fn a_path_becomes_its_pattern() {
        let mut crash = crash("", json!({}));
        assert_eq!(
            censor(&crash).route("/guests/o.kerr/stays/7"),
            "/guests/{value}/stays/{id}"
        );
        crash.transaction = Some("/guests/<name>/stays".into());
        assert_eq!(
            censor(&crash).route("/guests/Rose/stays"),
            "/guests/<name>/stays"
        );
    }

    #[test]
    fn the_neutral_crash_names_variables_and_types() {
        let locals =
            json!({"guest": "<Booking: Ondine>", "rooms": {"attic": "None", "Ondine": "41"}});
        let crash = crash("no room for Ondine", locals);
        let neutral = censor(&crash).neutral_crash(None);
        let frame = &neutral.exceptions[0].frames[0];
        assert_eq!(
            json!([frame.path, frame.locals]),
            json!(["/home/user/inn/desk.py", {"guest": "<Booking>", "rooms": {"attic": "None", "…": "<int>"}}])
        );
    }

    proptest! {
        #![proptest_config(seeded::config(300))]

        #[test]
        fn no_text_around_a_marker_lets_it_through(
            before in seeded::text_from(&["'", "\"", "\\", " ", "_", "%", "1", ".", "/", "…", "\n", "é", "room"]),
            after in seeded::text_from(&["'", "\"", "\\", " ", "_", "%", "1", ".", "…", "\n", "(", "for"]),
        ) {
            let text = format!("{before}qzvxk{after}");
            let crash = crash(&text, json!({"guest": text, "rooms": {&text: [&text]}}));
            let neutral = serde_json::to_string(&*censor(&crash).neutral_crash(None)).unwrap();
            prop_assert!(!neutral.contains("qzvxk"), "{}", neutral);
        }
    }
}
