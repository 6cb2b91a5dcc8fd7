//! Finds values that only their name gives away, be it the text's own name or one written inside it.

use std::ops::Range;
use std::sync::LazyLock;

use regex::Regex;

use super::names::{self, Label, Scope};
use super::numbers::{self, SEPARATORS, digits};
use super::tokens::{is_placeholder, prefix_length};
use super::view::View;
use super::walk::{Place, Syntax};
use super::{Find, Kind, is_cut, notes, pattern};

/// A name and what joins it to its value: `a=`, `"a": `, `('a', `, `<a>`, a form part's head, or Postgres's `(a)=(`.
static NAME: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r#"([A-Za-z_][A-Za-z0-9_-]*)(['"]?\]? ?(?:==|=>|=|:) *|['"], ?|>|"\r\n\r\n|\)=\(| ['"])"#,
    )
});
/// What wraps a string without changing it: `b'…'`, `SecretStr('…')`, `bytearray(b'…')`.
static WRAPPER: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"^(?:(?:Secret[A-Za-z]*|bytearray|Phone[A-Za-z]*)\()?[bur]?['"]"#));

/// Postgres quotes a whole row, with no names for its columns.
static FAILING_ROW: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"Failing row contains \(([^\n]*)\)"));

/// Longer strings are scanned for what they hold, but are not one value.
const MAX_VALUE_BYTES: usize = 8192;
const MAX_LIST_ITEMS: usize = 100;

pub fn find(view: &View, place: Place) -> Vec<Find> {
    let text = &view.text;
    let mut finds = Vec::new();
    if let Some(label) = place.label {
        finds.extend(match (place.syntax, quoted(view, 0)) {
            (Syntax::Repr, Some(span)) => judge(text, span, label),
            (Syntax::Repr, None) if label == Label::Phone && !text.contains(" object ") => {
                judge(text, 0..text.len(), label)
            }
            (Syntax::Repr, None) if digits(text) == text.len() => {
                judge_integer(text, 0..text.len(), label)
            }
            (Syntax::Repr, None) => Vec::new(),
            _ => judge(text, 0..text.len(), label),
        });
    }
    for row in FAILING_ROW
        .captures_iter(text)
        .filter_map(|groups| groups.get(1))
    {
        let mut start = row.start();
        for cell in row.as_str().split(", ") {
            let span = start..start + cell.len();
            let name = judge(text, span.clone(), Label::Role);
            finds.extend(if name.is_empty() {
                judge(text, span, Label::Street)
            } else {
                name
            });
            start += cell.len() + 2;
        }
    }
    let mut judged_until = 0;
    for groups in NAME.captures_iter(text) {
        let (name, joint) = (
            groups.get(1).expect("not optional"),
            groups.get(2).expect("not optional"),
        );
        if name.start() < judged_until {
            continue;
        }
        let in_query = text[..name.start()].ends_with(['?', '&']);
        let scope = match place.scope {
            _ if in_query => Scope::Query,
            // A `key` inside another value is that value's own business.
            Scope::Signs => Scope::HoldsToken,
            scope => scope,
        };
        let Some(label) =
            names::label(name.as_str(), scope).filter(|label| *label != Label::Harmless)
        else {
            continue;
        };
        let found = after_name(view, joint.range(), label, place.syntax, in_query);
        // A note may hold labelled values of its own.
        judged_until = found
            .last()
            .filter(|_| label != Label::Note)
            .map_or(judged_until, |find| find.span.end);
        finds.extend(found);
    }
    finds
}

fn after_name(
    view: &View,
    joint: Range<usize>,
    label: Label,
    syntax: Syntax,
    in_query: bool,
) -> Vec<Find> {
    let text = &view.text;
    let joint_text = &text[joint.clone()];
    // In `('password', 'email')` and `no password 'field'`, the second word may well be another name.
    let only_adjacent = joint_text.contains(',')
        || (joint_text.starts_with(' ') && joint_text.ends_with(['\'', '"']));
    let label = match label {
        Label::Person | Label::Role | Label::Street | Label::Note
            if only_adjacent || syntax == Syntax::Source =>
        {
            return Vec::new();
        }
        _ if only_adjacent => label.guessed(),
        Label::Secret if syntax == Syntax::Source => Label::Key,
        _ => label,
    };
    let start = joint.end - usize::from(joint_text.ends_with(['\'', '"']));
    let strings = strings(view, start);
    if !strings.is_empty() || syntax == Syntax::Source || only_adjacent {
        return strings
            .into_iter()
            .flat_map(|span| judge(text, span, label))
            .collect();
    }

    let stands_in_markup = joint_text == ">" || joint_text.ends_with('\n');
    let rest = &text[start..text.floor_char_boundary(start + 512)];
    let is_credential = matches!(label, Label::Secret | Label::Key | Label::Token);
    let skipped = if is_credential {
        prefix_length(rest)
    } else {
        0
    };
    let ends = |character: char| match character {
        '<' | '\r' | '\n' | '\'' | '"' => true,
        _ if stands_in_markup => false,
        ' ' | ')' => is_credential || matches!(label, Label::Email | Label::Person),
        _ => "&,;]}>".contains(character),
    };
    let value = &rest[..rest[skipped..]
        .find(ends)
        .map_or(rest.len(), |end| skipped + end)];
    let span = start..start + value.len();
    let is_assigned =
        stands_in_markup || in_query || (joint_text == "=" && !value.contains(['(', '[']));
    match label {
        _ if value.starts_with([':', '$', '{', '[']) || value.starts_with("%(") => Vec::new(),
        Label::Phone => judge(text, span, label)
            .into_iter()
            .filter(|find| find.span.start <= start + 1)
            .collect(),
        _ if digits(value) == value.len() && !in_query => judge_integer(text, span, label),
        // Code, such as `password=self.password`.
        _ if digits(value) == 0
            && value.ends_with(
                text[..joint.start]
                    .rsplit(|found: char| !found.is_alphabetic())
                    .next()
                    .unwrap_or_default(),
            ) =>
        {
            Vec::new()
        }
        _ if is_assigned => judge(text, span, label),
        // After a colon comes prose as often as a value: `invalid password: too short`.
        Label::Person | Label::Note => Vec::new(),
        Label::Secret if digits(value) > 0 && value.len() >= 6 => judge(text, span, label),
        _ => judge(text, span, label.guessed()),
    }
}

/// The contents of the string at `start`, or of each in the list there.
fn strings(view: &View, start: usize) -> Vec<Range<usize>> {
    let text = &view.text;
    if !text[start..].starts_with(['[', '(']) {
        return Vec::from_iter(quoted(view, start));
    }
    let next = |previous: &Range<usize>| {
        let rest = text[previous.end..]
            .trim_start_matches(['\'', '"'])
            .strip_prefix(',')?
            .trim_start();
        quoted(view, text.len() - rest.len())
    };
    std::iter::successors(quoted(view, start + 1), next)
        .take(MAX_LIST_ITEMS)
        .collect()
}

/// The content of the string that starts at `start`, up to its closing quote or the place where it was cut.
pub fn quoted(view: &View, start: usize) -> Option<Range<usize>> {
    let text = &view.text;
    let content = start + WRAPPER.find(&text[start..])?.end();
    let (quote, depth) = (
        char::from(text.as_bytes()[content - 1]),
        view.width(content - 1),
    );
    let window = &text[content..text.floor_char_boundary(content + MAX_VALUE_BYTES)];
    let mut quotes = window
        .match_indices(quote)
        .map(|(offset, _)| content + offset);
    let end = quotes
        .find(|offset| view.width(*offset) <= depth)
        .unwrap_or(content + window.len());
    // Relay writes deep containers as JSON whose strings are reprs.
    let inner = &text[content..end];
    let holds_repr = quote == '"'
        && inner.len() > 1
        && inner.ends_with('\'')
        && inner.trim_start_matches('b').starts_with('\'');
    Some(if holds_repr {
        content + inner.find('\'')? + 1..end - 1
    } else {
        content..end
    })
}

/// Most integers are counts and ids, whatever they stand under.
fn judge_integer(text: &str, span: Range<usize>, label: Label) -> Vec<Find> {
    let is_personal = matches!(
        label,
        Label::Card | Label::Identity | Label::Phone | Label::Pin
    ) || (label == Label::Secret && span.len() > 2);
    if is_personal {
        judge(text, span, label)
    } else {
        Vec::new()
    }
}

/// The parts of a labelled value that must go: none, where it cannot be what its label says.
pub fn judge(text: &str, span: Range<usize>, label: Label) -> Vec<Find> {
    let untrimmed = &text[span.clone()];
    let start = span.end - untrimmed.trim_start().len();
    let value = untrimmed.trim();
    let value = value.strip_suffix("...").unwrap_or(value);
    let within = |kind, part: Range<usize>| Find {
        kind,
        span: start + part.start..start + part.end,
    };
    let whole = |kind, holds: bool| Vec::from_iter(holds.then(|| within(kind, 0..value.len())));
    if is_placeholder(value) && label != Label::Phone {
        return Vec::new();
    }
    let is_number = |least| {
        let is_code = value
            .chars()
            .all(|found| found.is_ascii_alphanumeric() || SEPARATORS.contains(&found));
        is_code && value.len() <= 48 && digits(value) >= least && digits(value) * 3 >= value.len()
    };
    match label {
        Label::Card => whole(Kind::Card, is_number(8)),
        Label::Note => whole(Kind::Note, notes::is_prose(value)),
        Label::Iban => whole(Kind::Iban, is_number(6)),
        Label::Identity => whole(Kind::Identity, is_number(6)),
        Label::Phone => {
            // A spreadsheet turns a phone number into a float.
            let number = value
                .strip_suffix(".0")
                .or(value.split("E+").next())
                .unwrap_or(value);
            let is_bare = number
                .chars()
                .all(|found| found.is_ascii_digit() || SEPARATORS.contains(&found));
            let is_date = number.parse::<chrono::NaiveDate>().is_ok();
            if is_bare && !is_date && (7..=15).contains(&digits(number)) {
                return vec![within(Kind::Phone, 0..number.len())];
            }
            numbers::phone_like(value)
                .map(|part| within(Kind::Phone, part))
                .collect()
        }
        Label::Pin => whole(
            Kind::Secret,
            value.len() >= 4 && digits(value) == value.len(),
        ),
        Label::Contact => {
            let is_written_as_phone = value.starts_with(['0', '(']) || value.contains(' ');
            let is_one_number = numbers::phone_like(value).next() == Some(0..value.len());
            let phone = whole(
                Kind::Phone,
                is_written_as_phone && is_one_number && digits(value) >= 8,
            );
            if phone.is_empty() {
                judge(text, span, Label::Role)
            } else {
                phone
            }
        }
        Label::Role => {
            let words: Vec<_> = words(value)
                .take_while(|word| is_capitalized(&value[word.clone()]))
                .collect();
            let is_name = (2..=4).contains(&words.len());
            words
                .into_iter()
                .filter(|_| is_name)
                .map(|word| within(Kind::Person, word))
                .collect()
        }
        Label::Street => {
            let is_street = value.len() < 200
                && value.contains(' ')
                && digits(value) > 0
                && !value.contains(['<', '=', '@', '(']);
            let is_word =
                |word: &Range<usize>| word.len() > 3 && value[word.clone()].chars().all(is_in_name);
            words(value)
                .filter(|word| is_street && is_word(word))
                .map(|word| within(Kind::Person, word))
                .collect()
        }
        // A well-formed address is found by its form. This is for the malformed ones, which cause crashes.
        Label::Email => {
            let is_single = value.matches('@').count() == 1
                && !value.contains(['<', ':', '\n'])
                && value.len() < 100;
            let is_start_of_one = is_cut(&text[start + value.len()..]) && !value.contains(' ');
            whole(
                Kind::Email,
                (is_single && value.matches(' ').count() < 2) || is_start_of_one,
            )
        }
        Label::Person
            if value.len() < 100 && value.chars().all(is_in_name) && !is_dotted_path(value) =>
        {
            words(value)
                .filter(|word| word.len() > 1)
                .map(|word| within(Kind::Person, word))
                .collect()
        }
        Label::Login => {
            let (user, password) = value.split_once(':').unwrap_or((value, ""));
            let parts = [0..user.len(), value.len() - password.len()..value.len()];
            parts
                .into_iter()
                .filter(|part| !part.is_empty())
                .map(|part| within(Kind::Secret, part))
                .collect()
        }
        Label::Secret | Label::Key | Label::Token => {
            let prefix = prefix_length(value);
            let is_secret = is_secret(&value[prefix..], label);
            Vec::from_iter(is_secret.then(|| within(Kind::Secret, prefix..value.len())))
        }
        Label::Person | Label::Harmless => Vec::new(),
    }
}

fn is_secret(value: &str, label: Label) -> bool {
    // Keys in PEM and Digest parameters have a structure that must stay; their secret parts are found by form.
    if is_placeholder(value) || value.starts_with("-----BEGIN") || value.starts_with("Digest ") {
        return false;
    }
    let has = |class: fn(char) -> bool| value.contains(class);
    let is_one_word =
        !value.contains([' ', '\n']) && !value.contains("://") && !value.starts_with('/');
    let is_mixed = |word: &str| word.len() >= 6 && digits(word) > 0 && digits(word) < word.len();
    let changes_case = value
        .as_bytes()
        .windows(2)
        .filter(|pair| pair[0].is_ascii_lowercase() && pair[1].is_ascii_uppercase());
    let looks_random = (value.len() >= 12
        && has(char::is_alphabetic)
        && value.split(['_', '.', ':']).any(is_mixed))
        || (value.len() >= 16 && changes_case.count() * 5 >= value.len());
    match label {
        Label::Token => is_one_word && looks_random,
        Label::Key => {
            let is_name = value
                .chars()
                .all(|character| character.is_alphabetic() || "_.:".contains(character));
            is_one_word
                && (looks_random || (value.len() >= 8 && !is_name && !value.contains([':', '{'])))
        }
        _ => true,
    }
}

fn words(value: &str) -> impl Iterator<Item = Range<usize>> {
    value.split(' ').scan(0, |offset, word| {
        Some(std::mem::replace(offset, *offset + word.len() + 1)..*offset - 1)
    })
}

fn is_capitalized(word: &str) -> bool {
    word.starts_with(char::is_uppercase)
        && word.contains(char::is_lowercase)
        && word.chars().all(is_in_name)
}

fn is_in_name(character: char) -> bool {
    !character.is_ascii() || character.is_alphabetic() || " -'.,".contains(character)
}

fn is_dotted_path(value: &str) -> bool {
    value.contains('.') && !value.contains(' ')
}
