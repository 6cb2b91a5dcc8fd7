//! Makes stand-ins. Each has its original's length, separators and letter case, and is told from the others by a
//! serial number alone: anything derived from the original, even a hash, could be turned back into it.

use super::{Kind, checksum};

/// How much of a phone number is replaced. Country and area stay, so that every way to write it still agrees.
const SUBSCRIBER_DIGITS: usize = 7;
const ISSUER_DIGITS: usize = 6;
/// Below this lie ASCII and the accented Latin letters. An accent stays: it is often what caused the crash.
const FIRST_OTHER_SCRIPT: char = '\u{370}';

/// Numbers come without their separators.
pub fn make(kind: Kind, original: &[char], serial: usize) -> Vec<char> {
    let length = original.len();
    match kind {
        Kind::Phone => phone(original, serial),
        Kind::Card => with_luhn(original, ISSUER_DIGITS.min(length / 2), serial),
        Kind::Identity if length > 9 && checksum::luhn(original) == 0 => {
            with_luhn(original, 0, serial)
        }
        Kind::Iban => iban(original, serial),
        Kind::Address if original.contains(&'.') => ipv4(original, serial),
        Kind::Address => fill_after(original, 4, serial),
        // Only some characters can end base64.
        Kind::Signature if length > 4 => [
            &fill(&original[..length - 1], serial),
            &original[length - 1..],
        ]
        .concat(),
        _ => fill(original, serial),
    }
}

/// Letters become `x` and digits `1`, counted up from the right. Hex stays hex, and a leading zero stays.
pub fn fill(original: &[char], mut serial: usize) -> Vec<char> {
    let is_hex = original
        .iter()
        .all(|character| character.is_ascii_hexdigit() || !character.is_alphanumeric());
    let letters = if is_hex {
        "abcdef"
    } else {
        "xabcdefghijklmnopqrstuvwyz"
    };
    let mut count = |alphabet: &str| {
        let character = char::from(alphabet.as_bytes()[serial % alphabet.len()]);
        serial /= alphabet.len();
        character
    };
    let mut filled = original.to_vec();
    for (position, character) in filled.iter_mut().enumerate().rev() {
        *character = match *character {
            '0' if position == 0 && original.len() > 1 => '0',
            '0'..='9' => count(if position == 0 {
                "123456789"
            } else {
                "1234567890"
            }),
            'a'..='z' => count(letters),
            'A'..='Z' => count(letters).to_ascii_uppercase(),
            other if other >= FIRST_OTHER_SCRIPT && other.is_alphabetic() => {
                neighbour(other, count("0123456789abcdef"))
            }
            other => other,
        };
    }
    filled
}

/// A letter of the same script, case and encoded length, with `digit` for its last four bits where there is one.
fn neighbour(letter: char, digit: char) -> char {
    let block = u32::from(letter) & !0xf;
    let first = digit.to_digit(16).unwrap_or(0);
    let mut candidates = (0..16).filter_map(|step| char::from_u32(block | ((first + step) % 16)));
    candidates
        .find(|other| other.is_alphabetic() && other.is_uppercase() == letter.is_uppercase())
        .unwrap_or(letter)
}

fn fill_after(original: &[char], kept: usize, serial: usize) -> Vec<char> {
    let kept = kept.min(original.len());
    // The separator keeps `fill` from taking a zero in the middle of the value for a leading one.
    let filled = fill(&[&['-'], &original[kept..]].concat(), serial);
    [&original[..kept], &filled[1..]].concat()
}

/// From 555 0101 on, which North America sets aside for fiction.
fn phone(original: &[char], serial: usize) -> Vec<char> {
    let replaced = SUBSCRIBER_DIGITS.min(original.len().saturating_sub(1));
    let subscriber: Vec<_> = (5_550_100 + serial).to_string().chars().collect();
    [
        &original[..original.len() - replaced],
        &subscriber[subscriber.len() - replaced..],
    ]
    .concat()
}

/// Valid where the original is, and off by as much where it is not.
fn with_luhn(original: &[char], kept: usize, serial: usize) -> Vec<char> {
    let Some((last, body)) = original
        .split_last()
        .filter(|(last, _)| last.is_ascii_digit())
    else {
        return fill(original, serial);
    };
    let body = if kept == 0 {
        fill(body, serial)
    } else {
        fill_after(body, kept, serial)
    };
    let mut candidates = ('0'..='9').map(|digit| [&body[..], &[digit]].concat());
    let checked =
        candidates.find(|candidate| checksum::luhn(candidate) == checksum::luhn(original));
    checked.unwrap_or_else(|| [&body[..], &[*last]].concat())
}

/// Keeps the country and the bank, and is valid where the original is.
fn iban(original: &[char], serial: usize) -> Vec<char> {
    let mut filled = fill_after(original, 8.min(original.len() / 2), serial);
    if matches!(original, [_, _, '0'..='9', '0'..='9', _, ..]) {
        for check in 2..=98 {
            filled.splice(2..4, format!("{check:02}").chars());
            if checksum::iban(&filled) == checksum::iban(original) {
                break;
            }
        }
    }
    filled
}

/// Keeps the first number, and with it the kind of network.
fn ipv4(original: &[char], mut serial: usize) -> Vec<char> {
    let mut octets: Vec<String> = original
        .split(|character| *character == '.')
        .map(String::from_iter)
        .collect();
    for octet in octets.iter_mut().skip(1).rev() {
        let (lowest, count) = [(1, 9), (10, 90), (100, 155)][octet.len().clamp(1, 3) - 1];
        *octet = (lowest + serial % count).to_string();
        serial /= count;
    }
    octets.join(".").chars().collect()
}
