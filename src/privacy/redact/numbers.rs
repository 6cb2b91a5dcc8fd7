//! Finds card numbers, IBANs, social security numbers and phone numbers by their form.

use std::ops::Range;
use std::sync::LazyLock;

use regex::Regex;

use super::checksum::{self, skeleton};
use super::names::Label;
use super::walk::Place;
use super::{Find, Kind, is_cut, pattern};

/// Between a number's groups. A form encodes a space as `+`.
pub const SEPARATORS: [char; 10] = [
    ' ', '-', '.', '+', '/', '(', ')', '\u{a0}', '\u{202f}', '\u{2011}',
];

static CARD: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"[2-6][0-9]{3}(?:[0-9]{6,15}|[ +\xa0-][0-9]{6}[ +\xa0-][0-9]{4,5}|(?:[ +.\xa0-][0-9]{4}){2,3})",
    )
});
static IBAN_START: LazyLock<Regex> = LazyLock::new(|| pattern(r"(?-u:\b|_)[A-Za-z]{2}[0-9]{2}"));
static IBAN_IN_FOURS: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^[A-Z]{2}[0-9]{2} [A-Z0-9]{4}(?: [0-9]{4}){2,6}(?: [0-9]{1,3})?"));
static SSN: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"[0-9]{3}(?:-[0-9]{2}-| [0-9]{2} )[0-9]{4}"));
static PHONE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"\(?\+?[0-9]+(?:(?:[ ./+\xa0\x{202f}\x{2011}-]| - | ?\(|\)[ +-]?)[0-9]+){0,7}")
});
static NATIONAL_PHONE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^(?:(?:1[ -])?(?:\([2-9][0-9]{2}\) ?|[2-9][0-9]{2}[ .-])[0-9]{3}[ .-][0-9]{4}|\(0[0-9]{1,4}\) ?[0-9]{3,4}-[0-9]{3,4}|\(?0[1-9][0-9]{0,3}\)?(?:[ \xa0/][0-9]{2,8}){1,4}|0[1-9](?:\.[0-9]{2}){4}|06-[0-9]{8}|00[1-9][0-9]{0,2}(?: [0-9]{1,8}){2,5})$",
    )
});
static DATE_OR_DECIMAL: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^\+?(?:(?:19|20)[0-9]{2}[-/.][01]?[0-9][-/.][0-3]?[0-9](?:$| )|[0-3]?[0-9][-/. ][0-3]?[0-9][-/. ](?:19|20)[0-9]{2}(?:$| )|[0-9]+\.[0-9]+$)",
    )
});

const PHONE_WORDS: [&str; 11] = [
    "tel",
    "tél",
    "phone",
    "telephone",
    "mobile",
    "call",
    "sms",
    "fax",
    "whatsapp",
    "cell",
    "gsm",
];

/// Each country's IBAN length.
const IBAN_LENGTHS: &str = "AD24 AE23 AL28 AT20 AZ28 BA20 BE16 BG22 BH22 BR29 BY28 CH21 CR22 CY28 CZ24 DE22 DK18 DO28 \
    EE20 EG29 ES24 FI18 FO18 FR27 GB22 GE22 GI23 GL18 GR27 GT28 HR21 HU28 IE22 IL23 IQ23 IS26 IT27 JO30 KW30 KZ20 LB28 \
    LC32 LI21 LT20 LU20 LV21 MC27 MD24 ME22 MK19 MR27 MT31 MU30 NL18 NO15 PK24 PL28 PS29 PT25 QA29 RO24 RS22 SA24 SC31 \
    SE24 SI19 SK24 SM27 ST25 SV28 TL23 TN24 TR26 UA29 VA22 VG24 XK20";

pub fn find(text: &str, place: Place) -> Vec<Find> {
    if text.bytes().filter(u8::is_ascii_digit).count() < 6 {
        return Vec::new();
    }
    let is_id = |span: &Range<usize>| {
        place.label == Some(Label::Harmless)
            && text.trim_matches('\'').len() == span.len()
            && !text.contains(' ')
    };
    let mut ibans: Vec<_> = IBAN_START
        .find_iter(text)
        .filter_map(|start| iban(text, start.end() - 4))
        .collect();
    ibans.dedup_by(|later, earlier| later.start < earlier.end);
    let cards = CARD
        .find_iter(text)
        .map(|found| found.range())
        .filter(|span| is_card(text, span) && !is_id(span));
    let continues_number = |span: &Range<usize>| {
        text[..span.start]
            .trim_end_matches(' ')
            .ends_with(char::is_numeric)
    };
    let ssns = SSN.find_iter(text).map(|found| found.range());
    let ssns = ssns.filter(|span| {
        stands_alone(text, span) && (text[span.clone()].contains('-') || !continues_number(span))
    });
    let phones = phone_like(text).filter(|span| is_phone(text, span));

    let mut finds: Vec<_> = ibans
        .into_iter()
        .map(|span| Find {
            kind: Kind::Iban,
            span,
        })
        .collect();
    finds.extend(cards.map(|span| Find {
        kind: Kind::Card,
        span,
    }));
    finds.extend(ssns.map(|span| Find {
        kind: Kind::Identity,
        span,
    }));
    finds.extend(phones.map(|span| Find {
        kind: Kind::Phone,
        span,
    }));
    finds
}

/// The runs of 6 to 15 digits that are neither a date, a decimal nor part of a longer word.
pub fn phone_like(text: &str) -> impl Iterator<Item = Range<usize>> {
    let mut position = 0;
    std::iter::from_fn(move || {
        loop {
            let found = PHONE.find_at(text, position)?;
            let mut number = found.as_str();
            // What follows may be another number, or the start of a word or a time.
            let runs_on = |number: &str| {
                let rest = &text[found.start() + number.len()..];
                rest.starts_with(|next: char| next == ':' || (next.is_alphabetic() && next != 'x'))
            };
            if let Some(second) = number.find(" +").or(number.find("++")) {
                number = &number[..second];
            }
            while let Some((head, _)) = number
                .rsplit_once(' ')
                .filter(|_| digits(number) > 15 || runs_on(number))
            {
                number = head.trim_end_matches(SEPARATORS);
            }
            let span = found.start()..found.start() + number.len();
            position = span.end.max(span.start + 1);
            if (6..=15).contains(&digits(number))
                && !DATE_OR_DECIMAL.is_match(number.trim_start_matches('('))
                && number.parse::<std::net::Ipv4Addr>().is_err()
                && stands_alone(text, &span)
            {
                return Some(span);
            }
        }
    })
}

fn is_phone(text: &str, span: &Range<usize>) -> bool {
    let number = &text[span.clone()];
    let unwrapped = if number.contains(')') {
        number
    } else {
        number.trim_start_matches('(')
    };
    let count = digits(number);
    let international = number
        .trim_start_matches('(')
        .strip_prefix('+')
        .is_some_and(|rest| !rest.starts_with('0'));
    let announced = || {
        let before = &text[text.ceil_char_boundary(span.start.saturating_sub(32))..span.start];
        let line = before.rsplit(['\r', '\n']).next().unwrap_or_default();
        let words = line
            .split(|character: char| !character.is_alphanumeric())
            .filter(|word| !word.is_empty());
        let mut words = words.rev().map(str::to_lowercase);
        let fillers = ["me", "us", "on", "at", "to", "is", "no", "nr", "number"];
        words
            .find(|word| !fillers.contains(&word.as_str()))
            .is_some_and(|word| PHONE_WORDS.contains(&word.as_str()))
    };
    (international && (count >= 8 || is_cut(&text[span.end..])))
        || (count >= 9 && NATIONAL_PHONE.is_match(unwrapped))
        || (count >= 7 && announced())
}

fn is_card(text: &str, span: &Range<usize>) -> bool {
    let number = skeleton(&text[span.clone()]);
    let has_issuer = match (&number[..2], number.len()) {
        (['4', _], length) => matches!(length, 13 | 16 | 19),
        (['5', _] | ['2', '2'..='7'] | ['3', '5'], length) => length == 16,
        (['3', '4' | '7'], length) => length == 15,
        (['3', '0' | '6' | '8'], length) => length == 14,
        (['6', _], length) => matches!(length, 16 | 19),
        _ => false,
    };
    let is_start_of_one = matches!(number[0], '3'..='6') && is_cut(&text[span.end..]);
    stands_alone(text, span) && (is_start_of_one || (has_issuer && checksum::luhn(&number) == 0))
}

/// A mistyped IBAN is as personal as a valid one, so capitals in the right length or in groups of four count too.
fn iban(text: &str, start: usize) -> Option<Range<usize>> {
    let rest = &text[start..];
    let country = rest[..2].to_ascii_uppercase();
    let length: usize = IBAN_LENGTHS
        .split(' ')
        .find_map(|entry| entry.strip_prefix(&country))?
        .parse()
        .ok()?;
    let mut characters = Vec::new();
    let mut end = 0;
    for (offset, character) in rest.char_indices() {
        if character.is_ascii_alphanumeric() && characters.len() < length {
            characters.push(character);
            end = offset + 1;
        } else if offset > end + 1
            || characters.len() == length
            || !matches!(character, ' ' | '-' | '+' | '\u{a0}')
        {
            break;
        }
    }
    let in_capitals = !characters.iter().any(char::is_ascii_lowercase);
    let is_whole = characters.len() == length && !rest[end..].starts_with(char::is_alphanumeric);
    let is_start_of_one = characters.len() >= 10 && is_cut(rest[end..].trim_start());
    let is_iban = (is_whole && checksum::iban(&characters) == 1)
        || (in_capitals
            && (is_whole || is_start_of_one)
            && digits(&rest[..end]) * 2 > characters.len());
    let end = if is_iban {
        end
    } else {
        IBAN_IN_FOURS.find(rest)?.end()
    };
    Some(start..start + end)
}

/// Not part of a word, a decimal, a time, a UUID or a code such as `PO-123`.
fn stands_alone(text: &str, span: &Range<usize>) -> bool {
    let joins = |outward: &mut dyn Iterator<Item = char>, letters_join: bool| match outward.next() {
        Some('.') => outward.next().is_some_and(|next| next.is_ascii_digit()),
        Some('-') => outward.next().is_some_and(|next| {
            next.is_ascii_digit() || (letters_join && next.is_ascii_uppercase())
        }),
        // An extension may follow a phone number directly.
        Some('x') if !letters_join => false,
        next => next.is_some_and(char::is_alphanumeric),
    };
    !joins(&mut text[..span.start].chars().rev(), true)
        && !joins(&mut text[span.end..].chars(), false)
}

pub fn digits(text: &str) -> usize {
    text.bytes().filter(u8::is_ascii_digit).count()
}
