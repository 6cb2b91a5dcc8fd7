//! What to try in a value's place, from the one that reads best to the one that is most like it.
//!
//! Stand-ins are numbered in the order of the test, and never derived from the value: a hash could be reversed.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::sync::LazyLock;

use chrono::{Month, NaiveDate, Weekday};
use regex::Regex;

use super::{Reason, Role, moments};
use crate::privacy::Censor;
use crate::privacy::words::{is_binary, is_digits, is_ordinary_word, words_of};

pub const UUID: &str = r"[[:xdigit:]]{8}(?:-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}";
pub const EMAIL: &str = r"[\w.+-]+@[\w-]+(?:\.[\w-]+)+";
const WORDS: [&str; 6] = ["example", "sample", "demo", "other", "dummy", "placeholder"];
const PEOPLE: [&str; 4] = ["Test Customer", "Ada Example", "Grace Sample", "Alan Demo"];
const MAILBOXES: [&str; 4] = ["ada", "grace", "alan", "edsger"];
/// Where a program looks one of these up, a fix tends to add that very one.
const KIND_LABELS: [&str; 8] = [
    "status", "state", "type", "kind", "event", "action", "currency", "unit",
];
const MOST_LETTERS_TRIED: usize = 3;

#[derive(Debug, Clone, PartialEq)]
pub enum Step {
    Replace(String),
    /// By a part of itself.
    Cut(String),
    Split,
    Keep(Reason),
}

#[derive(Clone, Copy)]
enum Form {
    Email,
    Uuid,
    Host,
    Zone,
    Iban,
    Card,
    Phone,
    Code,
}

static FORMS: LazyLock<Vec<(Form, Regex)>> = LazyLock::new(|| {
    let forms = [
        (Form::Email, EMAIL),
        (Form::Uuid, UUID),
        (
            Form::Host,
            r"(?i)(?:[a-z0-9-]+\.)+(?:com|org|net|io|dev|test|example|invalid|internal|local)",
        ),
        (
            Form::Zone,
            r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)/[A-Z][A-Za-z_/]+",
        ),
        (Form::Iban, r"[A-Z]{2}\d\d(?: ?[A-Z0-9]){11,30}"),
        (Form::Card, r"\d{4}(?:[ -]?\d{4}){3}"),
        (Form::Phone, r"\+\d[\d ().-]{6,18}\d|0\d{2,4} \d[\d ]{5,10}"),
        // Of a country, a currency or a language.
        (Form::Code, r"[A-Z]{2,3}|[a-z]{2}(?:[_-][A-Za-z]{2})?"),
    ];
    forms
        .map(|(form, pattern)| (form, Regex::new(&format!("^(?:{pattern})$")).unwrap()))
        .into()
});

fn form_of(text: &str) -> Option<Form> {
    FORMS
        .iter()
        .find(|(_, pattern)| pattern.is_match(text))
        .map(|(form, _)| *form)
}

pub fn has_known_form(text: &str, role: &Role) -> bool {
    form_of(text).is_some()
        || is_number(text)
        || text.parse::<Ipv4Addr>().is_ok()
        || moments::date(text).is_some()
        || moments::time(text).is_some()
        || names_a_kind(text, role)
}

pub fn is_number(text: &str) -> bool {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    is_digits(whole) && is_digits(fraction)
}

/// A name or a sentence, which a program seldom takes apart.
pub fn is_prose(text: &str) -> bool {
    let is_plain = |it: char| !it.is_ascii() || it.is_ascii_alphabetic() || " .,'!?-".contains(it);
    text.trim() == text
        && text.contains(' ')
        && words_of(text).count() > 1
        && text.chars().all(is_plain)
}

fn names_a_kind(text: &str, role: &Role) -> bool {
    let last_word = words_of(&role.label).last().unwrap_or_default();
    role.is_guilty
        && KIND_LABELS.contains(&last_word)
        && text.len() <= 40
        && text
            .chars()
            .all(|it| it.is_ascii_lowercase() || "_.".contains(it))
        && words_of(text).any(|word| word.len() > 2 && is_ordinary_word(word))
}

pub struct StandIns<'a> {
    censor: &'a Censor<'a>,
    taken: BTreeSet<String>,
    /// By the original in lower case, so that two spellings of one word stay so.
    words: BTreeMap<String, String>,
    anchor: Option<NaiveDate>,
    times: usize,
}

impl<'a> StandIns<'a> {
    pub fn new(censor: &'a Censor<'a>, taken: Vec<String>) -> Self {
        Self {
            censor,
            taken: taken.into_iter().collect(),
            words: BTreeMap::new(),
            anchor: None,
            times: 0,
        }
    }

    pub fn steps(&mut self, mut texts: Vec<(String, Role)>) -> Vec<(String, Vec<Step>)> {
        self.taken
            .extend(texts.iter().map(|(text, _)| text.clone()));
        let today = self.censor.crash.timestamp.map(|it| it.date_naive());
        let dates = texts.iter().filter_map(|(text, _)| moments::date(text));
        let latest = dates
            .filter(|date| today.is_none_or(|today| *date <= today))
            .max();
        self.anchor = self.anchor.or(latest).or(today);
        // Numbers and times get theirs from the lowest up, which keeps their order.
        let number = |text: &str| {
            text.parse::<f64>()
                .ok()
                .filter(|_| is_number(text))
                .unwrap_or(0.0)
        };
        texts.sort_by(|(a, _), (b, _)| {
            number(a)
                .total_cmp(&number(b))
                .then(moments::time(a).cmp(&moments::time(b)))
        });
        let steps = |(text, role): (String, Role)| {
            let mut steps = self.steps_for(&text, &role);
            steps.retain(
                |step| !matches!(step, Step::Replace(other) | Step::Cut(other) if *other == text),
            );
            steps.dedup();
            (text, steps)
        };
        texts.into_iter().map(steps).collect()
    }

    fn steps_for(&mut self, text: &str, role: &Role) -> Vec<Step> {
        let replace = |choices: Vec<String>| Vec::from_iter(choices.into_iter().map(Step::Replace));
        if let Some(date) = moments::date(text) {
            return replace(moments::for_date(date, self.anchor.unwrap_or(date)));
        }
        if let Some(time) = moments::time(text) {
            self.times += 1;
            return replace(moments::for_time(time, self.times - 1, text.len()));
        }
        if names_a_kind(text, role) {
            return Vec::new();
        }
        if let Some(form) = form_of(text) {
            return self.for_form(text, role, form);
        }
        if is_binary(text) {
            let start = |length| Step::Cut(text.chars().take(length).collect());
            return vec![Step::Replace(self.word(text)), start(1), start(4), start(8)];
        }
        let mut steps = replace(if text.parse::<Ipv4Addr>().is_ok() {
            vec![self.fresh(|serial| format!("192.0.2.{}", serial + 1))]
        } else if is_number(text) {
            self.for_number(text, role)
        } else if words_of(text).next() == Some(text) {
            self.for_word(text, role)
        } else {
            self.for_phrase(text)
        });
        let mut odd: Vec<char> = text
            .chars()
            .filter(|it| !it.is_ascii() && it.is_alphabetic())
            .collect();
        odd.dedup();
        // A decoder tells a bad letter from one that is only cut off.
        let followed = odd.first().map(|letter| format!("{letter} {}", WORDS[0]));
        let alone = odd.into_iter().take(MOST_LETTERS_TRIED).map(String::from);
        steps.extend(alone.chain(followed).map(Step::Cut));
        steps.push(Step::Split);
        steps
    }

    fn for_form(&mut self, text: &str, role: &Role, form: Form) -> Vec<Step> {
        let stand_in = match form {
            Form::Email => {
                self.fresh(|serial| format!("{}@example.com", numbered(&MAILBOXES, serial)))
            }
            Form::Uuid => {
                self.fresh(|serial| format!("00000000-0000-4000-8000-{:012}", serial + 1))
            }
            Form::Host => cased("example.com", text),
            Form::Zone => "UTC".to_owned(),
            Form::Iban if text.contains(' ') => "GB82 WEST 1234 5698 7654 32".to_owned(),
            Form::Iban => "GB82WEST12345698765432".to_owned(),
            Form::Card => {
                let mut digits = "4111111111111111".chars();
                text.chars()
                    .filter_map(|it| {
                        if it.is_ascii_digit() {
                            digits.next()
                        } else {
                            Some(it)
                        }
                    })
                    .collect()
            }
            Form::Phone if text.contains(' ') => {
                self.fresh(|serial| format!("+1 202 555 01{serial:02}"))
            }
            Form::Phone => self.fresh(|serial| format!("+120255501{serial:02}")),
            Form::Code => self.as_long_as(text),
        };
        let digits = |text: &str| String::from_iter(text.chars().filter(char::is_ascii_digit));
        let mut replacements = self.censor.crash.replacements.iter();
        let is_redacted = replacements.any(|it| digits(&it.text) == digits(text));
        let last = match form {
            Form::Iban | Form::Card | Form::Phone if is_redacted => Step::Keep(Reason::Shape),
            Form::Zone => Step::Keep(Reason::Cause),
            Form::Code => Step::Keep(Reason::Ordinary),
            _ => Step::Split,
        };
        // A fix would tell such a value from its stand-in, though the crash does not.
        let is_read_by_fix = match form {
            Form::Code => role.keeps_shape() && !role.is_among_words,
            _ => role.is_guilty && last != Step::Split,
        };
        match is_read_by_fix {
            true => vec![last],
            false => vec![Step::Replace(stand_in), last],
        }
    }

    fn for_number(&mut self, text: &str, role: &Role) -> Vec<String> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let rounded =
            |digits: usize| format!("{:0<1$}", &whole[..digits.min(whole.len())], whole.len());
        let first = u32::from(whole.as_bytes()[0] - b'0');
        let above = format!("{}{}", first + 1, "0".repeat(whole.len() - 1));
        if !fraction.is_empty() {
            let (zeros, least) = (
                "0".repeat(fraction.len()),
                format!("{:0>1$}", 1, fraction.len()),
            );
            let small = self.fresh(|serial| format!("{}", 20 + 10 * serial));
            // A share or a rate stays below one.
            let half = format!("5{}", &zeros[1..]);
            let choices = [
                if whole == "0" {
                    ("0", &half)
                } else {
                    (&*small, &zeros)
                },
                ("0", &least),
                (&rounded(1), &zeros),
                (&above, &zeros),
            ];
            return choices
                .map(|(whole, fraction)| format!("{whole}.{fraction}"))
                .into();
        }
        let is_year = !role.is_number && text.len() == 4 && ("1900".."2100").contains(&text);
        let as_long = |serial: usize| match text.starts_with('0') {
            true => format!("{:0>1$}", serial + 1, text.len()),
            false if is_year => format!("{}", 2000 + serial),
            false => format!("1{serial:0>0$}", text.len() - 1),
        };
        let mut choices = Vec::new();
        if role.is_number || !(role.keeps_shape() || is_year || text.starts_with('0')) {
            choices.push(self.fresh(|serial| format!("{}", 20 + 10 * serial)));
        }
        choices.extend([self.fresh(as_long), rounded(1), above]);
        choices.extend((text.len() > 4).then(|| rounded(2)));
        choices
    }

    fn for_word(&mut self, text: &str, role: &Role) -> Vec<String> {
        let name = |name: &str| cased(&name[..if text.len() == 3 { 3 } else { name.len() }], text);
        if text.parse::<Month>().is_ok() {
            return vec![name("january"), name("october")];
        }
        if text.parse::<Weekday>().is_ok() {
            return vec![name("monday")];
        }
        let has_digit = text.contains(|it: char| it.is_ascii_digit());
        let is_hex = has_digit && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        if is_hex {
            let letter = if text.contains(char::is_uppercase) {
                "A"
            } else {
                "a"
            };
            let hex = self.fresh(|serial| format!("{letter}{:0>1$}", serial + 1, text.len() - 1));
            return if role.keeps_shape() {
                vec![hex]
            } else {
                vec![self.word(text), hex]
            };
        }
        let word = self.word(text) + if has_digit { "1" } else { "" };
        let as_long = self.as_long_as(text);
        // A prefix or an initial may be what matters.
        let same_start = String::from_iter(text.chars().take(1).chain(as_long.chars().skip(1)));
        match role.keeps_shape() && text.len() <= 3 {
            true => vec![as_long],
            false => vec![word, as_long, same_start],
        }
    }

    fn for_phrase(&mut self, text: &str) -> Vec<String> {
        let is_name = words_of(text).count() <= 4
            && words_of(text).all(|word| !word.starts_with(char::is_lowercase));
        let whole = match text.contains(' ') {
            true if is_name && is_prose(text) => self.fresh(|serial| numbered(&PEOPLE, serial)),
            true => self.fresh(|serial| format!("{} text", numbered(&WORDS, serial))),
            false => self.word(text),
        };
        let length = text.chars().count();
        let filler = "example "
            .chars()
            .cycle()
            .take(length - 1)
            .chain(['s'])
            .collect();
        [whole]
            .into_iter()
            .chain((length > 30).then_some(filler))
            .collect()
    }

    fn word(&mut self, original: &str) -> String {
        let key = original.to_lowercase();
        if !self.words.contains_key(&key) {
            let word = self.fresh(|serial| numbered(&WORDS, serial));
            self.words.insert(key.clone(), word);
        }
        cased(&self.words[&key], original)
    }

    fn as_long_as(&mut self, original: &str) -> String {
        let word = self.word(original);
        word.chars()
            .cycle()
            .take(original.chars().count())
            .collect()
    }

    fn fresh(&mut self, make: impl Fn(usize) -> String) -> String {
        let free = (0..)
            .map(make)
            .find(|it| !self.taken.contains(it))
            .unwrap_or_default();
        self.taken.insert(free.clone());
        free
    }
}

/// Past the list's end with letters added, since a digit would change the shape.
fn numbered(list: &[&str], serial: usize) -> String {
    let (mut text, mut round) = (list[serial % list.len()].to_owned(), serial / list.len());
    while round > 0 {
        text.push(char::from(b'a' + (round % 26) as u8));
        round /= 26;
    }
    text
}

fn cased(word: &str, original: &str) -> String {
    let capitals = match original.starts_with(char::is_uppercase) {
        true if original.len() > 1 && !original.contains(char::is_lowercase) => word.len(),
        is_capitalized => usize::from(is_capitalized),
    };
    word[..capitals].to_uppercase() + &word[capitals..]
}
