//! Tracebacks that are JSON and not text: Lambda's answer to a failed invocation, and structlog's `dict_tracebacks`.

use chrono::DateTime;
use serde_json::Value;

use super::traceback::{FRAME, MOST_EXCEPTIONS};
use super::{LONGEST_TRACEBACK_BYTES, indentation, names, rich, wrapping};
use crate::crash::{Crash, Exception, Frame, json};

/// Gathers a document that is spread over lines, which ends at the indentation where it began.
#[derive(Default)]
pub struct Records {
    document: String,
    indent: usize,
}

impl Records {
    /// The crashes of the record that ends with this line.
    pub fn see(&mut self, line: &str) -> Vec<Crash> {
        let (text, indent) = (line.trim(), indentation(line));
        let is_inside = !self.document.is_empty() && self.document.len() < LONGEST_TRACEBACK_BYTES;
        if is_inside && indent <= self.indent && text.starts_with(['}', ']']) {
            let document = std::mem::take(&mut self.document) + &text[..1];
            return crashes_in(&document, 0);
        }
        if is_inside && (indent > self.indent || text.is_empty() || text.starts_with('"')) {
            self.document += text;
            return Vec::new();
        }
        self.document.clear();
        if text.ends_with('{') {
            (self.document, self.indent) = ("{".into(), indent);
        }
        crashes_in(text, 0)
    }
}

fn crashes_in(text: &str, depth: usize) -> Vec<Crash> {
    let mut found = Vec::new();
    if depth < wrapping::DEEPEST && (text.contains("stackTrace") || text.contains("exc_type")) {
        let record = text
            .find('{')
            .zip(text.rfind('}'))
            .and_then(|(start, end)| text.get(start..=end));
        if let Some(record) = record.and_then(|record| json::parse(record).ok()) {
            search(&record, &record, depth, &mut found);
        }
    }
    found
}

/// `record` is the object around the value, which may have the time.
fn search(value: &Value, record: &Value, depth: usize, found: &mut Vec<Crash>) {
    let exceptions = match value {
        Value::Object(_) if value["stackTrace"].is_array() => Vec::from_iter(of_lambda(value)),
        Value::Array(_) if value[0]["exc_type"].is_string() => of_structlog(value),
        Value::Object(fields) => {
            return fields
                .values()
                .for_each(|it| search(it, value, depth, found));
        }
        Value::Array(items) => return items.iter().for_each(|it| search(it, record, depth, found)),
        Value::String(text) => return found.extend(crashes_in(text, depth + 1)),
        _ => return,
    };
    let time = record["timestamp"]
        .as_str()
        .and_then(|it| DateTime::parse_from_rfc3339(it).ok());
    found.push(Crash {
        exceptions,
        timestamp: time.map(Into::into),
        ..Crash::default()
    });
}

fn of_lambda(answer: &Value) -> Option<Exception> {
    let mut exception = raised(&answer["errorType"], &answer["errorMessage"])?;
    for entry in items(&answer["stackTrace"]) {
        let frame = match entry.as_str() {
            Some(entry) => {
                let mut lines = entry.lines();
                let Some(found) = lines.next().and_then(|line| FRAME.captures(line)) else {
                    continue;
                };
                let function = found.name("function").map_or("", |name| name.as_str());
                let line_text = lines.next().map(|line| line.trim().to_owned());
                Frame {
                    line_text,
                    ..names::frame(&found["path"], &found["line"], function)
                }
            }
            // The older runtimes give a list.
            None => frame(&entry[0], &entry[1], &entry[2], &entry[3]),
        };
        names::push_frame(&mut exception.frames, frame);
    }
    Some(exception)
}

/// It lists the last exception first, and an event its causes and members.
fn of_structlog(stacks: &Value) -> Vec<Exception> {
    let mut exceptions = Vec::new();
    for stack in items(stacks).iter().take(MOST_EXCEPTIONS).rev() {
        for member in items(&stack["exceptions"])
            .iter()
            .take(MOST_EXCEPTIONS)
            .rev()
        {
            exceptions.extend(of_structlog(member.get("stacks").unwrap_or(member)));
        }
        let Some(mut exception) = raised(&stack["exc_type"], &stack["exc_value"]) else {
            continue;
        };
        exception.is_group |= stack["is_group"] == true;
        // An entry with no line only counts the frames that were left out.
        for entry in items(&stack["frames"])
            .iter()
            .filter(|it| it["lineno"].is_u64())
        {
            let mut frame = frame(
                &entry["filename"],
                &entry["lineno"],
                &entry["name"],
                &entry["line"],
            );
            for (name, repr) in entry["locals"].as_object().into_iter().flatten() {
                let repr = repr
                    .as_str()
                    .map_or_else(|| repr.to_string(), rich::with_cuts_marked);
                names::set_local(&mut frame, name, &repr);
            }
            names::push_frame(&mut exception.frames, frame);
        }
        exceptions.push(exception);
    }
    exceptions.drain(..exceptions.len().saturating_sub(MOST_EXCEPTIONS));
    exceptions
}

fn raised(type_name: &Value, message: &Value) -> Option<Exception> {
    let message = message.as_str().unwrap_or_default();
    let message = message[..message.floor_char_boundary(names::LONGEST_MESSAGE)].to_owned();
    Some(Exception {
        message,
        ..names::exception(type_name.as_str()?)?
    })
}

fn frame(path: &Value, line: &Value, function: &Value, source: &Value) -> Frame {
    let [path, function, source] =
        [path, function, source].map(|it| it.as_str().unwrap_or_default());
    let line_text = Some(source.trim().to_owned()).filter(|text| !text.is_empty());
    Frame {
        line_text,
        ..names::frame(path, &line.to_string(), function)
    }
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}
