//! The words and numbers that tell nothing about anyone, whichever event they came in.

use std::collections::HashSet;
use std::sync::LazyLock;

/// More words than this make a sentence, which can say much with plain words.
const MOST_WORDS: usize = 3;
const HTTP_STATUSES: [u128; 24] = [
    200, 201, 202, 204, 301, 302, 303, 304, 307, 400, 401, 402, 403, 404, 405, 409, 410, 413, 422,
    429, 500, 502, 503, 504,
];

static ORDINARY: LazyLock<HashSet<&str>> = LazyLock::new(|| {
    let lines = include_str!("ordinary_words.txt").lines();
    lines
        .filter(|line| !line.starts_with('#'))
        .flat_map(str::split_whitespace)
        .collect()
});

/// Accents and vowel signs belong to the letter before them.
pub fn is_word_character(character: char) -> bool {
    character.is_alphanumeric()
        || matches!(character, '\u{300}'..='\u{36f}' | '\u{900}'..='\u{fff}')
}

pub fn words_of(text: &str) -> impl Iterator<Item = &str> {
    text.split(|character| !is_word_character(character))
        .filter(|word| !word.is_empty())
}

pub fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub fn is_ordinary_word(word: &str) -> bool {
    matches!(word.as_bytes(), [letter] | [letter, b'0'..=b'9'] if !letter.is_ascii_digit() && letter.is_ascii())
        || ORDINARY.contains(&*word.to_ascii_lowercase())
        || is_ordinary_number(word)
}

/// Small or round, a limit of the calendar or of a machine's integers, or an HTTP status.
pub fn is_ordinary_number(text: &str) -> bool {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let Some(number) = whole.parse::<u128>().ok().filter(|_| is_digits(whole)) else {
        return false;
    };
    let is_ordinary = match number {
        // The 03 of a date.
        2.. if whole.starts_with('0') => false,
        ..=10 => true,
        12 | 24 | 31 | 365 => true,
        11..=100 => number % 10 == 0,
        _ => {
            whole.trim_end_matches('0') == "1"
                || HTTP_STATUSES.contains(&number)
                || number.is_power_of_two()
                || number.wrapping_add(1).is_power_of_two()
        }
    };
    is_ordinary && is_digits(fraction) && matches!(fraction.trim_matches('0'), "" | "1" | "5")
}

/// A whole value, such as `0`, `pending` or `application/json`.
pub fn is_ordinary(text: &str) -> bool {
    let words: Vec<&str> = words_of(text).collect();
    let numbers = words.iter().filter(|word| is_digits(word)).count();
    let is_few = words.len() <= MOST_WORDS && numbers <= 1 && !is_binary(text);
    is_ordinary_number(text.trim_start_matches('-'))
        || (is_few && words.into_iter().all(is_ordinary_word))
}

/// Compressed or encrypted data, in which no word can be told.
pub fn is_binary(text: &str) -> bool {
    let odd: HashSet<char> = text
        .chars()
        .filter(|it| it.is_control() && !it.is_whitespace())
        .collect();
    odd.len() > 5
}

/// Where `part` stands in `text` and is no piece of a longer word.
pub fn find_whole(text: &str, part: &str) -> Option<usize> {
    let is_joined = |left: Option<char>, right: Option<char>| {
        left.is_some_and(is_word_character) && right.is_some_and(is_word_character)
    };
    text.match_indices(part).map(|(at, _)| at).find(|&at| {
        !is_joined(text[..at].chars().next_back(), part.chars().next())
            && !is_joined(
                part.chars().next_back(),
                text[at + part.len()..].chars().next(),
            )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_small_round_or_technical_values_are_ordinary() {
        for text in [
            "",
            "-1",
            "0.50",
            "404",
            "2147483648",
            "utf-8",
            "N/A",
            "past_due",
        ] {
            assert!(is_ordinary(text), "{text}");
        }
        for text in [
            "42",
            "03",
            "4211.37",
            "3/4/5",
            "Ondine",
            "do not call on us",
        ] {
            assert!(!is_ordinary(text), "{text}");
        }
    }
}
