//! The neutral crash: where it happened and with what types, but with no value.
//!
//! It is built up field by field, so that a field that is added to [`Crash`] stays out until it is named here.

use serde_json::{Map, Value};

use super::source::is_library;
use super::words::{is_ordinary_word, is_word_character};
use super::{Censor, WITHHELD};
use crate::crash::recording::Attachment;
use crate::crash::{Breadcrumb, Crash, Exception, Frame, LogEntry, Request, Task};

const DEEPEST: usize = 3;
const MOST_ITEMS: usize = 3;
/// The breadcrumbs of the SDK's own integrations. Any other category is the application's text.
const CATEGORIES: [&str; 5] = ["query", "httplib", "http", "redis", "subprocess"];

pub fn of(censor: &Censor, raised: Option<(&str, &str)>) -> Crash {
    let crash = censor.crash;
    let mut exceptions: Vec<Exception> = crash
        .exceptions
        .iter()
        .map(|it| exception(censor, it))
        .collect();
    if let Some((type_name, message)) = raised
        && let Some(found) = exceptions.iter_mut().rfind(|it| it.type_name == type_name)
    {
        found.message = message.to_owned();
    }
    Crash {
        attachment: Attachment::None,
        event_id: crash.event_id.clone(),
        issue: crash.issue.clone(),
        platform: crash.platform.clone(),
        timestamp: crash.timestamp,
        release: crash.release.clone(),
        environment: crash.environment.clone(),
        level: crash.level.clone(),
        transaction: crash.transaction.as_deref().map(|name| censor.route(name)),
        trace_id: crash.trace_id.clone(),
        runtime_version: crash.runtime_version.clone(),
        sdk_version: crash.sdk_version.clone(),
        packages: crash.packages.clone(),
        exceptions,
        request: crash.request.as_ref().map(|it| request(censor, it)),
        task: crash.task.as_ref().map(|task| Task {
            name: censor.message(&task.name),
            args: outline(censor, &task.args, false, 0),
            kwargs: outline(censor, &task.kwargs, false, 0),
        }),
        log: crash.log.as_ref().map(|log| LogEntry {
            message: censor.value(&log.message),
            ..LogEntry::default()
        }),
        breadcrumbs: crash.breadcrumbs.iter().map(breadcrumb).collect(),
        is_from_log: crash.is_from_log,
        ..Crash::default()
    }
}

fn exception(censor: &Censor, exception: &Exception) -> Exception {
    Exception {
        type_name: exception.type_name.clone(),
        module: exception.module.clone(),
        message: censor.message(&exception.message),
        mechanism: exception.mechanism.clone(),
        handled: exception.handled,
        is_group: exception.is_group,
        frames: exception
            .frames
            .iter()
            .map(|it| frame(censor, it))
            .collect(),
    }
}

fn frame(censor: &Censor, frame: &Frame) -> Frame {
    let is_own = !is_library(frame);
    let line = |text: &String| match !is_own || censor.source.holds(text.trim()) {
        true => text.clone(),
        false => without_literals(text),
    };
    let context = |lines: &[String]| lines.iter().filter(|_| is_own).map(line).collect();
    let locals = frame.locals.iter().filter_map(|(name, value)| {
        let shown = outline(censor, value, true, 0);
        // A view of the repository's among a library's locals tells which project served the request.
        let is_telling = shown.as_str().is_some_and(|it| it.ends_with(" object>"));
        let is_named = censor.source.is_near(name) || censor.is_public(name);
        ((is_own || is_telling) && is_named).then(|| (name.clone(), shown))
    });
    Frame {
        path: without_home(&frame.path),
        module: frame.module.clone(),
        function: frame.function.clone(),
        line: frame.line,
        in_app: frame.in_app,
        lines_before: context(&frame.lines_before),
        line_text: frame.line_text.as_ref().map(line),
        lines_after: context(&frame.lines_after),
        locals: locals.collect(),
        ..Frame::default()
    }
}

/// A line that the repository lacks may be of a file that was kept out of it for its secrets.
fn without_literals(line: &str) -> String {
    let mut closing = None;
    let hide = |character: char| {
        match (closing, character) {
            (None, '"' | '\'') => closing = Some(character),
            (None, '#') => closing = Some('\n'),
            (Some(mark), _) if mark == character => closing = None,
            (Some(_), _) if is_word_character(character) => return 'x',
            _ => {}
        }
        character
    };
    line.chars().map(hide).collect()
}

/// A home folder is named after its owner.
fn without_home(path: &str) -> String {
    let mut is_owner = false;
    let hide = |part: &str| {
        let name = part.trim_end_matches(['/', '\\']);
        let was_owner = std::mem::replace(&mut is_owner, matches!(name, "home" | "Users"));
        match was_owner && name != part {
            true => part.replacen(name, "user", 1),
            false => part.to_owned(),
        }
    };
    let is_absolute = path.starts_with("/home/") || path.contains("Users");
    match is_absolute {
        true => path.split_inclusive(['/', '\\']).map(hide).collect(),
        false => path.to_owned(),
    }
}

fn request(censor: &Censor, request: &Request) -> Request {
    let path = match request.url.split_once("://") {
        Some((_, rest)) => rest.find('/').map_or("/", |at| &rest[at..]),
        None => &request.url,
    };
    let names = |pairs: &[(String, String)]| {
        let public = pairs.iter().filter(|(name, _)| censor.is_public(name));
        public
            .map(|(name, _)| (name.clone(), WITHHELD.to_owned()))
            .collect()
    };
    Request {
        method: censor.value(&request.method),
        url: censor.route(path),
        query: names(&request.query),
        headers: names(&request.headers),
        body: outline(censor, &request.body, false, 0),
        ..Request::default()
    }
}

fn breadcrumb(crumb: &Breadcrumb) -> Breadcrumb {
    let system = crumb.data.get("db.system").filter(|it| *it == "postgresql");
    Breadcrumb {
        timestamp: crumb.timestamp,
        category: crumb
            .category
            .clone()
            .filter(|name| CATEGORIES.contains(&&**name)),
        // It decides which database a test runs on.
        data: Map::from_iter(system.map(|system| ("db.system".to_owned(), system.clone()))),
        message: None,
    }
}

/// Each leaf's type in place of the leaf, under the keys that the repository knows.
fn outline(censor: &Censor, value: &Value, is_repr: bool, depth: usize) -> Value {
    let inner = |value| outline(censor, value, is_repr, depth + 1);
    match value {
        Value::Null => Value::Null,
        Value::String(text) if text == crate::crash::FILTERED => value.clone(),
        Value::String(text) if is_repr => type_of_repr(censor, text).into(),
        Value::String(_) => "<str>".into(),
        Value::Bool(_) => "<bool>".into(),
        Value::Number(number) => type_of_repr(censor, &number.to_string()).into(),
        Value::Array(_) | Value::Object(_) if depth >= DEEPEST => WITHHELD.into(),
        Value::Array(items) => items.iter().take(MOST_ITEMS).map(inner).collect(),
        Value::Object(entries) => {
            let entry = |(key, value): (&String, _)| (censor.value(key), inner(value));
            entries.iter().map(entry).collect::<Map<_, _>>().into()
        }
    }
}

fn type_of_repr(censor: &Censor, repr: &str) -> String {
    let is_name = |character: char| character.is_ascii_alphanumeric() || "._".contains(character);
    let inside = repr.trim_start_matches('<');
    let (name, rest) = inside.split_at(inside.find(|it| !is_name(it)).unwrap_or(inside.len()));
    let class = name.rsplit('.').next().unwrap_or_default();
    let is_class = rest.starts_with(" object at 0x")
        || ((inside != repr || rest.starts_with('('))
            && class.len() > 1
            && (is_ordinary_word(class) || censor.source.holds(&format!("class {class}"))));
    match repr {
        "None" => repr.to_owned(),
        "True" | "False" => "<bool>".to_owned(),
        _ if repr.starts_with(['\'', '"']) => "<str>".to_owned(),
        _ if repr.starts_with("b'") || repr.starts_with("b\"") => "<bytes>".to_owned(),
        _ if repr.parse::<i128>().is_ok() => "<int>".to_owned(),
        _ if repr.parse::<f64>().is_ok() => "<float>".to_owned(),
        _ if is_class && rest.starts_with(" object") => format!("<{name} object>"),
        _ if is_class => format!("<{class}>"),
        _ => WITHHELD.to_owned(),
    }
}
