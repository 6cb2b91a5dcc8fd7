//! Tells the fixed words of an exception's message from its values.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::words::{find_whole, is_digits, is_ordinary_word, words_of};

/// Stands where a value was.
pub const WITHHELD: &str = "…";

/// The last group tells a type's name from a value.
pub static QUOTED: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"(^|\W|\bb)('(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")( object\b)?"#).unwrap()
});
/// A place in a file, a number with its separators, or a word with its escapes.
static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?<place>[\w./-]+\.py:\d+)|\d+(?:[.,:/ -]\d+)+\b|(?:\w|\\[xuU]|%[[:xdigit:]]{2})+")
        .unwrap()
});
static RUN: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"…(?:[ .,:;/@+_'-]{0,2}…)+").unwrap());

/// The first line of a message with nothing but its fixed words: those that are ordinary, or stand in `code`.
pub fn message_form(message: &str, code: &str) -> String {
    let first = message.lines().next().unwrap_or_default();
    let is_type = |name: &str| {
        [
            "NoneType", "bool", "int", "float", "str", "bytes", "list", "tuple", "dict", "set",
        ]
        .contains(&name)
            || name.starts_with("decimal.")
            || name.starts_with("datetime.")
    };
    let unquoted = QUOTED.replace_all(first, |found: &Captures| {
        let inside = unquoted(&found[2]);
        let is_code =
            !inside.is_empty() && !is_digits(inside) && find_whole(code, inside).is_some();
        match found.get(3).is_some() || is_type(inside) || is_code {
            true => format!(
                "{}`{inside}`{}",
                &found[1],
                found.get(3).map_or("", |it| it.as_str())
            ),
            false => format!("{}{WITHHELD}", &found[1]),
        }
    });
    // A `raise` has its fixed words at hand, so even an ordinary word that it lacks is a value.
    let is_raised = code.trim_start().starts_with("raise ");
    let form = withhold(&unquoted, |token, rest| {
        let is_word = token.len() > 1 && !token.contains(|it: char| it.is_ascii_digit());
        let is_fixed = find_whole(code, token).is_some() || (!is_raised && is_ordinary_word(token));
        rest.starts_with('`') || (is_word && is_fixed)
    });
    Vec::from_iter(words_of(&form)).join(" ")
}

/// `may_stay` gets each word or number, and the text after it.
pub fn withhold(text: &str, may_stay: impl Fn(&str, &str) -> bool) -> String {
    let marked = TOKEN.replace_all(text, |found: &Captures| {
        let token = found.get_match();
        match found.name("place").is_some() || may_stay(token.as_str(), &text[token.end()..]) {
            true => token.as_str().to_owned(),
            false => WITHHELD.to_owned(),
        }
    });
    RUN.replace_all(&marked, WITHHELD).into_owned()
}

pub fn unquoted(repr: &str) -> &str {
    let quoted = repr.strip_prefix('b').unwrap_or(repr);
    let inside = |mark| quoted.strip_prefix(mark)?.strip_suffix(mark);
    inside('\'').or_else(|| inside('"')).unwrap_or(repr)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_that_differ_only_in_values_have_one_form() {
        let form = |message| message_form(message, "return rates[code] * order['net']");
        assert_eq!(form("'CHF'"), form("'pending'"));
        assert_ne!(form("'CHF'"), form("'net'"));
        assert_eq!(
            form("year 20231 is out of range"),
            form("year 0 is out of range")
        );
        assert_ne!(
            form("for *: 'NoneType' and 'int'"),
            form("for *: 'str' and 'int'")
        );
        let raised = |message| message_form(message, "raise Full(f'no room for {name}')");
        assert_eq!(
            raised("no room for Ondine Kerr"),
            raised("no room for the last one")
        );
    }
}
