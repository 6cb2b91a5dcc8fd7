//! Text from outside: decoding files as editors save them, and showing it harmlessly.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

#[derive(Debug, thiserror::Error)]
#[error("line {line} is not valid {encoding}")]
pub struct DecodeError {
    pub line: usize,
    pub encoding: &'static str,
}

/// Decodes UTF-8, or UTF-16 with or without a byte-order mark. A legacy code page is an error, never a guess.
pub fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    let encoding = encoding_of(bytes);
    let (text, had_errors) = encoding.decode_with_bom_removal(bytes);
    if had_errors {
        let readable = text
            .split(char::REPLACEMENT_CHARACTER)
            .next()
            .unwrap_or_default();
        return Err(DecodeError {
            line: readable.matches('\n').count() + 1,
            encoding: encoding.name(),
        });
    }
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

/// By the first bytes of a text.
pub fn encoding_of(bytes: &[u8]) -> &'static Encoding {
    match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, _)), _) => encoding,
        (None, [1..=127, 0, ..]) => UTF_16LE,
        (None, [0, 1..=127, ..]) => UTF_16BE,
        _ => UTF_8,
    }
}

/// Spells out the characters that would steer a terminal or reorder what a reader sees. Newlines and tabs stay.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if reorders || (character.is_control() && !matches!(character, '\n' | '\t')) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// At most `limit` characters, the last of them `…` where some were left off.
pub fn shorten(text: &str, limit: usize) -> String {
    if text.chars().nth(limit).is_none() {
        return text.to_owned();
    }
    text.chars()
        .take(limit.saturating_sub(1))
        .chain(['…'])
        .collect()
}

/// In the unit that reads best, or a dash.
pub fn duration(seconds: &Option<i64>) -> String {
    match *seconds {
        None => "–".to_owned(),
        Some(seconds @ ..120) => format!("{seconds} s"),
        Some(seconds @ ..7200) => format!("{} min", seconds / 60),
        Some(seconds @ ..172_800) => format!("{:.1} h", seconds as f64 / 3600.0),
        Some(seconds) => format!("{:.1} days", seconds as f64 / 86_400.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_gives_the_same_text() {
        let text = "{\"name\": \"Zoë\"}";
        let little = |text: &str| {
            text.encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect::<Vec<_>>()
        };
        let big = |text: &str| {
            text.encode_utf16()
                .flat_map(u16::to_be_bytes)
                .collect::<Vec<_>>()
        };
        let marked = format!("\u{feff}{text}");
        for bytes in [
            text.into(),
            marked.clone().into(),
            little(text),
            little(&marked),
            big(text),
            big(&marked),
        ] {
            assert_eq!(decode(&bytes).unwrap(), text);
        }
    }

    #[test]
    fn a_legacy_code_page_is_an_error_that_names_the_line() {
        assert_eq!(
            decode(b"{\n\"Zo\xeb\"}").unwrap_err().to_string(),
            "line 2 is not valid UTF-8"
        );
    }

    #[test]
    fn terminal_escapes_are_spelled_out() {
        assert_eq!(
            printable("a\x1b[2J\r\u{202e}é\n"),
            "a\\u{1b}[2J\\r\\u{202e}é\n"
        );
    }

    #[test]
    fn shortening_counts_characters() {
        assert_eq!(shorten("ééé", 3), "ééé");
        assert_eq!(shorten("éééé", 3), "éé…");
    }
}
