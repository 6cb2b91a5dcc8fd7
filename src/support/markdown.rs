//! Puts untrusted text into GitHub's and GitLab's Markdown so that it stays text.
//!
//! Escaping does not stop a mention or a reference, but code does. So all such text is set as code.

use std::sync::LazyLock;

use regex::Regex;

use super::text::{printable, shorten};

/// Sentry reads the raw description, code and all, and takes `Fixes SHOP-3F` to resolve that issue.
static CLOSING_KEYWORD: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?i)\b(fix(?:e[sd]|ing)?|(?:clos|resolv)(?:e[sd]?|ing)|implement(?:s|ed|ing)?)(:?\s+\S*(?:[-#]\w|/issues/))")
        .expect("a fixed pattern")
});

/// Inline code of at most `limit` characters of the text, on one line.
pub fn code(text: &str, limit: usize) -> String {
    let text = disarm(&shorten(&printable(text).replace(['\n', '\t'], " "), limit));
    if text.trim().is_empty() {
        return "` `".to_owned();
    }
    let ticks = "`".repeat(longest_backtick_run(&text) + 1);
    let padding = if ticks.len() > 1 { " " } else { "" };
    format!("{ticks}{padding}{text}{padding}{ticks}")
}

/// Inline code for a table, where a bare `|` would end the cell.
pub fn cell(text: &str, limit: usize) -> String {
    // Parsers disagree on whether the bar in `\\|` is escaped, so no backslash may stand right before ours.
    code(text, limit)
        .replace("\\|", "\\\u{200b}|")
        .replace('|', "\\|")
}

/// A fenced block. It must start at column 0, after a blank line.
pub fn block(language: &'static str, text: &str, limit: usize) -> String {
    let text = disarm(&shorten(&printable(text), limit));
    let fence = "`".repeat(longest_backtick_run(&text).max(2) + 1);
    format!("{fence}{language}\n{}\n{fence}", text.trim_end())
}

/// A sentence of ours whose spans between backticks hold event text.
///
/// A backtick in that text would turn the spans inside out, so the sentence is set as prose only if all that lies
/// between them is plain words. Otherwise all of it is code.
pub fn sentence(text: &str, limit: usize) -> String {
    let parts: Vec<_> = text.split('`').collect();
    let is_prose = |part: &str| {
        let is_plain_word = |word: &str| {
            let word = word.trim_matches(|character| ",;:.()".contains(character));
            word.chars()
                .all(|character| character.is_ascii_alphabetic() || character == '\'')
                || (word.len() < 7 && word.chars().all(|character| character.is_ascii_digit()))
        };
        part.split(' ').all(is_plain_word)
    };
    let starts_plainly =
        text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '`');
    let well_formed = parts.len() % 2 == 1 && !text.contains("``") && text.chars().count() <= limit;
    if !(starts_plainly && well_formed && parts.iter().step_by(2).all(|part| is_prose(part))) {
        return code(text, limit);
    }
    let set = |(index, part): (usize, &&str)| {
        if index % 2 == 0 {
            (*part).to_owned()
        } else {
            code(part, limit)
        }
    };
    disarm(&parts.iter().enumerate().map(set).collect::<String>())
}

/// Puts a zero-width space between a closing keyword and what could be a reference.
fn disarm(text: &str) -> String {
    CLOSING_KEYWORD
        .replace_all(text, "$1\u{200b}$2")
        .into_owned()
}

fn longest_backtick_run(text: &str) -> usize {
    text.split(|character| character != '`')
        .map(str::len)
        .max()
        .unwrap_or(0)
}
