//! JSON as Python writes it, which is more than the standard allows.

use serde_json::Value;

/// Parses JSON that may hold lone surrogates, raw NULs in strings, `NaN` or `Infinity`.
pub fn parse(text: &str) -> Result<Value, serde_json::Error> {
    serde_json::from_str(text).or_else(|_| serde_json::from_str(&repair(text)))
}

fn repair(text: &str) -> String {
    let mut repaired = String::with_capacity(text.len());
    let mut in_string = false;
    let mut rest = text;
    while let Some(character) = rest.chars().next() {
        let (length, substitute) = match character {
            '"' => {
                in_string = !in_string;
                (1, None)
            }
            '\\' if in_string => match (code_unit(rest), rest.get(6..).and_then(code_unit)) {
                (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => (12, None),
                (Some(0xd800..=0xdfff), _) => (6, Some("\\ufffd")),
                _ => (1 + rest[1..].chars().next().map_or(0, char::len_utf8), None),
            },
            '\0' if in_string => (1, Some("\\u0000")),
            '\t' if in_string => (1, Some("\\t")),
            'N' | 'I' | '-' if !in_string => ["NaN", "Infinity", "-Infinity"]
                .into_iter()
                .find(|word| rest.starts_with(word))
                .map_or((1, None), |word| (word.len(), Some("null"))),
            _ => (character.len_utf8(), None),
        };
        repaired.push_str(substitute.unwrap_or(&rest[..length]));
        rest = &rest[length..];
    }
    repaired
}

fn code_unit(text: &str) -> Option<u16> {
    u16::from_str_radix(text.strip_prefix("\\u")?.get(..4)?, 16).ok()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_lone_surrogates_are_replaced() {
        let parsed =
            parse(r#"["\ud800", "\ud83d\ude00", "\\ud800", "\udc00\ud83d\ude00"]"#).unwrap();
        assert_eq!(parsed, json!(["\u{fffd}", "😀", "\\ud800", "\u{fffd}😀"]));
    }

    #[test]
    fn nuls_survive_and_non_numbers_become_null() {
        assert_eq!(
            parse("[\"a\0b NaN\", NaN, -Infinity, -1]").unwrap(),
            json!(["a\0b NaN", null, null, -1])
        );
    }
}
