//! What terminals and log shippers put around a traceback: colour, quotes and escapes.

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::Regex;

use super::pattern;

/// A JSON log inside Docker's JSON log is two.
pub const DEEPEST: usize = 4;

static COLOUR: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"(?:\x1b|#033|␛)\[[0-9;:?]*[ -/]*[@-~]|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)|\x1b\(B|\u{feff}",
    )
});
/// A whole traceback on one line. `#012` is how syslog writes a newline.
static ESCAPED: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"(?:\[ERROR\] [\w.]+: .*?|[+|] Exception Group )?Traceback \(most recent call last\):(?:(?<escape>\\+[rn])|#012).*File",
    )
});
/// A traceback whose line breaks became spaces, as in CloudWatch's console.
static FLATTENED: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"Traceback \(most recent call last\):\s+File ""#));
static FLAT_FRAME: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"\s+(File "[^"]+", line \d+, in \S+)\s*"#));
static FLAT_EXCEPTION: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"(?:\s+[~^]+)*\s+((?:\w+\.)*[A-Z]\w*(?:Error|Exception|DoesNotExist)(?:: |$))")
});
static FIELD: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#""(?:log|message|MESSAGE|msg|textPayload|stack)"\s*:\s*""#));
static TELLING: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"Traceback |File \\|___ |(?:\\t|  )at "));

/// Web pages also turn indentation into no-break spaces.
pub fn without_colour(line: &str) -> Cow<'_, str> {
    let line = COLOUR.replace_all(line, "");
    if !line.is_ascii() && line.contains('\u{a0}') {
        line.replace('\u{a0}', " ").into()
    } else {
        line
    }
}

/// The text that a log record holds, where it may matter. Other records are not worth unescaping.
pub fn inner_text(line: &str, is_within_traceback: bool) -> Option<String> {
    if !is_within_traceback && !TELLING.is_match(line) {
        return None;
    }
    if let Some(found) = ESCAPED.captures(line) {
        let (before, text) = line.split_at(found.get_match().start());
        if found.name("escape").is_none() {
            return Some(
                text.replace("#012", "\n")
                    .replace("#015", "")
                    .replace("#011", "\t"),
            );
        }
        let is_single_quoted = before.contains('\'') && !text.contains("File \\\"");
        let is_double_quoted = text.contains("File \\");
        return Some(unescaped(
            text,
            is_single_quoted
                .then_some('\'')
                .or(is_double_quoted.then_some('"')),
        ));
    }
    if let Some(header) = FLATTENED.find(line) {
        return Some(unflattened(line, header.start()));
    }
    let field = FIELD.find(line)?;
    // A line of a traceback may quote such a field too, but a record starts with its brace or is one field alone.
    let before = line[..field.start()].trim();
    let is_record = before.is_empty()
        || (before.contains('{') && line.ends_with('}') && !is_python_text(before));
    is_record
        .then(|| unescaped(&line[field.end()..], Some('"')))
        .filter(|text| !before.is_empty() || !is_code(line, text))
}

fn unflattened(line: &str, header: usize) -> String {
    let text = FLAT_FRAME.replace_all(&line[header..], "\n  $1\n    ");
    let (frames, last) = text.split_at(text.rfind('\n').unwrap_or_default());
    format!(
        "{}\n{frames}{}",
        &line[..header],
        FLAT_EXCEPTION.replace(last, "\n$1")
    )
}

/// Whether what stands before a brace is code or an exception's line, and not a log's prefix.
fn is_python_text(before: &str) -> bool {
    static PYTHON: LazyLock<Regex> =
        LazyLock::new(|| pattern(r"^[^{]*(?:[=(]|[a-z]: |return |yield )[^{]*\{"));
    static STAMPED: LazyLock<Regex> = LazyLock::new(|| pattern(r"^[^{]*\d\d:\d\d:\d\d[^{]*\]: \{"));
    PYTHON.is_match(before) && !STAMPED.is_match(before)
}

/// An entry of a dictionary in a frame's source goes on after its string.
fn is_code(line: &str, text: &str) -> bool {
    !line.trim_end_matches(',').ends_with('"') || !(line.contains('\\') || text.contains(':'))
}

/// Undoes JSON's and Python's escapes, up to the closing quote.
pub fn unescaped(text: &str, quote: Option<char>) -> String {
    let mut units: Vec<u16> = Vec::new();
    let mut characters = text.chars();
    while let Some(character) = characters
        .next()
        .filter(|character| Some(*character) != quote)
    {
        let character = match (
            character,
            if character == '\\' {
                characters.next()
            } else {
                None
            },
        ) {
            (_, Some('n')) => '\n',
            (_, Some('r')) => '\r',
            (_, Some('t')) => '\t',
            (_, Some(letter @ ('u' | 'x'))) => {
                let (rest, digits) = (characters.as_str(), if letter == 'u' { 4 } else { 2 });
                match rest
                    .get(..digits)
                    .and_then(|digits| u16::from_str_radix(digits, 16).ok())
                {
                    Some(unit) => {
                        units.push(unit);
                        characters = rest[digits..].chars();
                    }
                    None => units.extend([u16::from(b'\\'), letter as u16]),
                }
                continue;
            }
            (_, Some(itself @ ('\\' | '"' | '\'' | '/'))) => itself,
            (_, Some(other)) => {
                units.push(u16::from(b'\\'));
                other
            }
            (plain, None) => plain,
        };
        units.extend_from_slice(character.encode_utf16(&mut [0; 2]));
    }
    String::from_utf16_lossy(&units)
}
