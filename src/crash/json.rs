//! JSON as Python writes it, which is more than the standard allows.

use std::collections::BTreeMap;

use serde_json::Value;
use serde_json::value::RawValue;

/// Down to the fields of a list's items, where the list is itself in an object.
const MOST_RETRIES: usize = 4;

/// Parses JSON that may hold lone surrogates, raw NULs in strings, `NaN` or `Infinity`.
pub fn parse(text: &str) -> Result<Value, serde_json::Error> {
    serde_json::from_str(text).or_else(|_| serde_json::from_str(&repair(text)))
}

/// For a service's answer, in which one odd item must not cost the others. A part that cannot be read, such as one
/// that is nested too deeply or a number out of range, becomes `null`.
pub fn parse_by_parts(bytes: &[u8]) -> Result<Value, serde_json::Error> {
    serde_json::from_slice(bytes).or_else(|_| {
        let text = repair(&String::from_utf8_lossy(bytes));
        Ok(part(serde_json::from_str(&text)?, 0))
    })
}

fn part(raw: &RawValue, depth: usize) -> Value {
    let text = raw.get();
    let items = || {
        let items: Vec<&RawValue> = serde_json::from_str(text).ok()?;
        Some(
            items
                .into_iter()
                .map(|item| part(item, depth + 1))
                .collect(),
        )
    };
    let fields = || {
        let fields: BTreeMap<String, &RawValue> = serde_json::from_str(text).ok()?;
        Some(
            fields
                .into_iter()
                .map(|(name, field)| (name, part(field, depth + 1)))
                .collect(),
        )
    };
    match serde_json::from_str(text) {
        Ok(value) => value,
        Err(_) if depth < MOST_RETRIES => items().or_else(fields).unwrap_or_default(),
        Err(_) => Value::Null,
    }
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
    fn an_odd_part_costs_only_itself() {
        let deep = "[".repeat(500) + &"]".repeat(500);
        let list = format!(
            r#"{{"results": [{{"id": 1, "a": {deep}}}, {{"id": 2, "b": 1e999}}, {{"id": 3, "c": "\ud83d"#
        );

        let read = parse_by_parts(&[list.as_bytes(), b"\xff\"}]}"].concat()).unwrap();

        let ids = [0, 1, 2].map(|index| read["results"][index]["id"].clone());
        assert_eq!(ids, [1, 2, 3]);
        assert!(parse_by_parts(b"<html>").is_err());
    }

    #[test]
    fn nuls_survive_and_non_numbers_become_null() {
        assert_eq!(
            parse("[\"a\0b NaN\", NaN, -Infinity, -1]").unwrap(),
            json!(["a\0b NaN", null, null, -1])
        );
    }
}
