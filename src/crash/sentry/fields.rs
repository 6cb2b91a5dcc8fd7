//! Lenient access to an event's fields: a missing key, `null` and a wrong type are all alike.

use chrono::{DateTime, NaiveDateTime, Utc};
use serde_json::Value;

use crate::crash::Cut;

/// In seconds. A later time could not be written as RFC 3339 and read again.
const END_OF_YEAR_9999: f64 = 253_402_300_799.0;

/// The first of the keys that has a value.
pub fn either<'a>(object: &'a Value, keys: &[&str]) -> &'a Value {
    keys.iter()
        .map(|key| &object[key])
        .find(|value| !value.is_null())
        .unwrap_or(&Value::Null)
}

pub fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

/// A name or an id. NULs are replaced, since neither Postgres nor a path can hold one.
pub fn label(value: &Value) -> Option<String> {
    text(value)
        .map(|text| text.trim().replace('\0', "\u{fffd}"))
        .filter(|text| !text.is_empty())
}

pub fn number(value: &Value) -> Option<u32> {
    text(value)?.trim().trim_end_matches(".0").parse().ok()
}

/// A list, whether bare or under `values`.
pub fn values(value: &Value) -> &[Value] {
    value
        .as_array()
        .or_else(|| value["values"].as_array())
        .map_or(&[], Vec::as_slice)
}

/// Names and values, from a map, `[[name, value]]` or `[{key, value}]`.
pub fn pairs(value: &Value) -> Vec<(String, String)> {
    let content = |value: &Value| match value {
        Value::Null => String::new(),
        _ => text(value).unwrap_or_else(|| value.to_string()),
    };
    let pair = |item: &Value| match item {
        Value::Array(_) => Some((text(&item[0])?, content(&item[1]))),
        _ => Some((text(&item["key"])?, content(&item["value"]))),
    };
    match value {
        Value::Object(map) => map
            .iter()
            .map(|(name, value)| (name.clone(), content(value)))
            .collect(),
        _ => values(value).iter().filter_map(pair).collect(),
    }
}

/// Seconds or milliseconds since 1970, or ISO 8601, which is UTC where it names no zone.
pub fn time(value: &Value) -> Option<DateTime<Utc>> {
    let text = text(value)?;
    if let Ok(count) = text.parse::<f64>() {
        let seconds = if count < END_OF_YEAR_9999 {
            count
        } else {
            count / 1000.0
        };
        let in_range = (0.0..END_OF_YEAR_9999).contains(&seconds);
        return in_range
            .then(|| DateTime::from_timestamp_micros((seconds * 1e6).round() as i64))?;
    }
    let zoned = DateTime::parse_from_rfc3339(&text).map(|time| time.to_utc());
    zoned
        .or_else(|_| {
            text.replace(' ', "T")
                .parse::<NaiveDateTime>()
                .map(|time| time.and_utc())
        })
        .ok()
}

/// The cuts that a subtree of `_meta` notes. The scrubber notes lengths too, but what it replaced was not cut.
pub fn cuts(meta: &Value) -> Vec<Cut> {
    let mut found = Vec::new();
    collect_cuts(meta, &mut Vec::new(), &mut found);
    found
}

fn collect_cuts(meta: &Value, path: &mut Vec<String>, found: &mut Vec<Cut>) {
    let remarks = values(&meta[""]["rem"]);
    if let Some(original_length) = number(&meta[""]["len"]).map(u64::from)
        && (remarks.is_empty() || remarks.iter().any(|remark| remark[0] == "!limit"))
    {
        found.push(Cut {
            path: path.clone(),
            original_length,
        });
    }
    for (key, child) in meta
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(key, _)| !key.is_empty())
    {
        path.push(key.clone());
        collect_cuts(child, path, found);
        path.pop();
    }
}
