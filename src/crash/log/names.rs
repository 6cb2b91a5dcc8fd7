//! What the names and paths in a traceback tell, in the terms of an event.

use std::sync::LazyLock;

use regex::Regex;

use super::pattern;
use crate::crash::{Exception, Frame, Request};

/// Sentry's own limits.
const MOST_FRAMES: usize = 250;
pub const LONGEST_MESSAGE: usize = 8192;
const MOST_LOCALS: usize = 50;
const LONGEST_VALUE: usize = 2048;

static RAISED: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"^(?<name>[^\W\d]\w*(?:\.(?:\w+|<locals>))*)(?::(?: (?<message>.*))?)?$")
});
/// Only a traceback has these; the exception's own text does not.
static SUGGESTION: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"\. Did you (?:mean: '[^']*'\?(?: Or did you forget.*)?|forget to import '[^']*'\??)$")
});
static VERSION: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"[/\\](?:lib(?:64)?/python3\.|Python3)(\d{1,2})[/\\-]"));

/// Reads a line such as `shop.models.Order.DoesNotExist: no such order`.
pub fn exception(line: &str) -> Option<Exception> {
    let found = RAISED.captures(line)?;
    let parts: Vec<&str> = found["name"].split('.').collect();
    let first_class = parts
        .iter()
        .position(|part| is_class(part))
        .unwrap_or(parts.len() - 1);
    let type_name = parts[first_class..].join(".");
    let is_log_level = [
        "DEBUG", "INFO", "WARN", "WARNING", "ERROR", "CRITICAL", "FATAL",
    ]
    .contains(&&found["name"]);
    let message = found.name("message").map_or("", |message| message.as_str());
    (!is_log_level).then(|| Exception {
        is_group: type_name.ends_with("ExceptionGroup"),
        module: (first_class > 0).then(|| parts[..first_class].join(".")),
        message: SUGGESTION.replace(message, "").into_owned(),
        type_name,
        ..Exception::default()
    })
}

pub fn is_class(name: &str) -> bool {
    name.trim_start_matches('_').starts_with(char::is_uppercase)
}

/// For a line that only its own wording can tell from the rest of a log.
pub fn is_surely_exception(exception: &Exception) -> bool {
    let endings = [
        "Error",
        "Exception",
        "Group",
        "Exit",
        "Interrupt",
        "DoesNotExist",
        "NotFound",
        "Timeout",
    ];
    endings
        .iter()
        .any(|ending| exception.type_name.ends_with(ending))
}

pub fn frame(path: &str, line: &str, function: &str) -> Frame {
    let slashed = path.replace('\\', "/");
    let installed = ["site-packages/", "dist-packages/"]
        .iter()
        .find_map(|folder| slashed.rsplit_once(folder));
    let module = installed.and_then(|(_, file)| file.strip_suffix(".py"));
    Frame {
        module: module.map(|module| module.trim_end_matches("/__init__").replace('/', ".")),
        path: slashed,
        function: function.to_owned(),
        line: line.parse().unwrap_or(0),
        ..Frame::default()
    }
}

/// Sentry shortens a path to its module's, which keeps a library's `app.py` from passing for the repository's.
pub fn frame_of_sentry(path: &str, line: &str, function: &str) -> Frame {
    let mut frame = frame(path, line, function);
    let relative = frame
        .path
        .strip_suffix(".py")
        .filter(|path| !path.starts_with(['/', '.', '~']) && !path.contains(':'));
    let module = relative.map(|path| path.trim_end_matches("/__init__").replace('/', "."));
    frame.module = frame.module.or(module);
    frame
}

pub fn set_address(request: &mut Request, address: &str) {
    let (url, query) = address.split_once('?').unwrap_or((address, ""));
    request.url = url.to_owned();
    request.query = url::form_urlencoded::parse(query.as_bytes())
        .into_owned()
        .collect();
}

/// Past the limit the middle goes, as in an event.
pub fn push_frame(frames: &mut Vec<Frame>, frame: Frame) {
    if frames.len() == MOST_FRAMES {
        frames.remove(MOST_FRAMES / 2);
    }
    frames.push(frame);
}

/// A repr that ends in `...` without its closing quote or bracket is how an event shows one that was cut.
pub fn set_local(frame: &mut Frame, name: &str, repr: &str) {
    let is_definition = ["<function ", "<module ", "<class ", "<built-in "]
        .iter()
        .any(|start| repr.starts_with(start));
    if !is_definition && (frame.locals.len() < MOST_LOCALS || frame.locals.contains_key(name)) {
        let kept = &repr[..repr.floor_char_boundary(LONGEST_VALUE)];
        let mark = if kept.len() < repr.len() { "..." } else { "" };
        frame
            .locals
            .insert(name.to_owned(), format!("{kept}{mark}").into());
    }
}

/// Such as `3.12`, from the folder of the standard library or of the packages.
pub fn python_version(path: &str) -> Option<String> {
    Some(format!("3.{}", &VERSION.captures(path)?[1]))
}
