//! An event's exceptions and their frames.

use serde_json::Value;

use super::Event;
use super::fields::{cuts, either, label, number, text, values};
use crate::crash::{Exception, Frame};

pub fn read(event: &Event) -> Vec<Exception> {
    let section = event.section("exception");
    let listed = match values(section.data) {
        // Old clients send a lone exception without the list around it.
        [] => std::slice::from_ref(section.data),
        listed => listed,
    };
    let mut exceptions: Vec<_> = listed
        .iter()
        .enumerate()
        .filter_map(|(index, raised)| exception(raised, &section.meta["values"][index.to_string()]))
        .collect();
    if let (Some(last), Some(raised)) = (exceptions.last_mut(), listed.last())
        && last.frames.is_empty()
    {
        last.frames = frames_of_thread(event, either(raised, &["thread_id", "threadId"]));
    }
    exceptions
}

fn exception(raised: &Value, meta: &Value) -> Option<Exception> {
    if either(raised, &["type", "value", "stacktrace"]).is_null() {
        return None;
    }
    let mechanism = &raised["mechanism"];
    Some(Exception {
        type_name: label(&raised["type"]).unwrap_or_default(),
        module: label(&raised["module"]),
        message: text(&raised["value"]).unwrap_or_default(),
        mechanism: label(&mechanism["type"]),
        handled: mechanism["handled"].as_bool(),
        is_group: mechanism["is_exception_group"] == true,
        frames: frames(raised, meta),
    })
}

/// An exception may leave its stack with the thread that it names, or the one that crashed.
fn frames_of_thread(event: &Event, thread_id: &Value) -> Vec<Frame> {
    let section = event.section("threads");
    let raised_it = |thread: &Value| match label(thread_id) {
        Some(id) => label(&thread["id"]) == Some(id),
        None => thread["crashed"] == true,
    };
    let thread = values(section.data)
        .iter()
        .enumerate()
        .find(|(_, thread)| raised_it(thread));
    thread
        .map(|(index, thread)| frames(thread, &section.meta["values"][index.to_string()]))
        .unwrap_or_default()
}

fn frames(owner: &Value, meta: &Value) -> Vec<Frame> {
    let listed = values(&owner["stacktrace"]["frames"]).iter().enumerate();
    listed
        .filter(|(_, recorded)| recorded.is_object())
        .map(|(index, recorded)| frame(recorded, &meta["stacktrace"]["frames"][index.to_string()]))
        .collect()
}

fn frame(recorded: &Value, meta: &Value) -> Frame {
    let lines = |key: &str| values(&recorded[key]).iter().map(source_line).collect();
    let mut frame = Frame {
        path: ["abs_path", "absPath", "filename"]
            .iter()
            .find_map(|key| label(&recorded[key]))
            .unwrap_or_default(),
        module: label(&recorded["module"]),
        function: label(&recorded["function"]).unwrap_or_default(),
        line: number(either(recorded, &["lineno", "lineNo"])).unwrap_or(0),
        in_app: either(recorded, &["in_app", "inApp"]).as_bool(),
        lines_before: lines("pre_context"),
        line_text: recorded["context_line"]
            .is_string()
            .then(|| source_line(&recorded["context_line"])),
        marked: None,
        lines_after: lines("post_context"),
        locals: recorded["vars"].as_object().cloned().unwrap_or_default(),
        cuts: cuts(&meta["vars"]),
        removed_by_sdk: Vec::new(),
    };
    let is_removed = |name: &&String| {
        values(&meta["vars"][name][""]["rem"])
            .iter()
            .any(|remark| remark[0] == "!config")
    };
    frame.removed_by_sdk = frame.locals.keys().filter(is_removed).cloned().collect();
    for numbered in values(&recorded["context"]) {
        let line = source_line(&numbered[1]);
        match number(&numbered[0]).map(|number| number.cmp(&frame.line)) {
            Some(std::cmp::Ordering::Less) => frame.lines_before.push(line),
            Some(std::cmp::Ordering::Equal) => frame.line_text = Some(line),
            Some(std::cmp::Ordering::Greater) => frame.lines_after.push(line),
            None => {}
        }
    }
    frame
}

/// Sentry may store an empty line as `null`.
fn source_line(line: &Value) -> String {
    line.as_str()
        .unwrap_or_default()
        .trim_end_matches(['\r', '\n'])
        .to_owned()
}
