//! Reads Sentry's events. The stored shape (webhooks, the JSON link) and the API shape name the same things
//! differently, so each field is looked for under both names. A bad field is left empty; the rest survives.

mod exceptions;
mod fields;
mod request;
#[cfg(test)]
mod tests;

use serde_json::Value;

use super::recording::Attachment;
use super::{Breadcrumb, Crash, Issue, LogEntry, ReadError, Task};
use fields::{either, label, pairs, text, time, values};

const EVENT_KEYS: [&str; 6] = [
    "exception",
    "entries",
    "event_id",
    "eventID",
    "logentry",
    "threads",
];

const BREADCRUMB_DATA: [&str; 8] = [
    "db.system",
    "url",
    "url.full",
    "method",
    "http.method",
    "http.request.method",
    "status_code",
    "http.response.status_code",
];

pub fn read(document: &Value) -> Result<Crash, ReadError> {
    // The API's list of an issue's events, where it holds just one.
    let document = match document.as_array().map(Vec::as_slice) {
        Some([only]) => only,
        _ => document,
    };
    let places = [
        &document["data"]["event"],
        &document["data"]["error"],
        &document["event"],
        &document["data"],
        document,
    ];
    let event = places
        .into_iter()
        .find(|place| EVENT_KEYS.iter().any(|key| !place[key].is_null()))
        .map(Event)
        .ok_or_else(|| ReadError::NoEvent {
            found: describe(document),
        })?;

    let root = event.0;
    Ok(Crash {
        event_id: label(either(root, &["event_id", "eventID", "id"])),
        issue: issue(root, document),
        platform: label(&root["platform"]),
        timestamp: ["timestamp", "datetime", "dateCreated"]
            .iter()
            .find_map(|key| time(&root[key])),
        release: label(&root["release"]["version"]).or_else(|| event.field_or_tag("release")),
        environment: event.field_or_tag("environment"),
        level: event.field_or_tag("level"),
        transaction: event.field_or_tag("transaction"),
        trace_id: label(&root["contexts"]["trace"]["trace_id"]),
        runtime_version: label(&root["contexts"]["runtime"]["version"]).or_else(|| {
            Some(
                event
                    .field_or_tag("runtime")?
                    .rsplit_once(' ')?
                    .1
                    .to_owned(),
            )
        }),
        sdk_version: label(&root["sdk"]["version"]),
        packages: pairs(either(root, &["modules", "packages"]))
            .into_iter()
            .collect(),
        exceptions: exceptions::read(&event),
        request: request::read(&event),
        task: task(&either(root, &["extra", "context"])["celery-job"]),
        log: log_entry(&event),
        attachment: Attachment::of(&root["contexts"]),
        breadcrumbs: values(event.section("breadcrumbs").data)
            .iter()
            .filter_map(breadcrumb)
            .collect(),
        ..Crash::default()
    })
}

struct Event<'a>(&'a Value);

/// A part of the event, and the part of `_meta` that mirrors it.
struct Section<'a> {
    data: &'a Value,
    meta: &'a Value,
}

impl<'a> Event<'a> {
    fn section(&self, name: &str) -> Section<'a> {
        let (root, meta) = (self.0, &self.0["_meta"]);
        match values(&root["entries"])
            .iter()
            .enumerate()
            .find(|(_, entry)| entry["type"] == name)
        {
            Some((index, entry)) => Section {
                data: &entry["data"],
                meta: &meta["entries"][index.to_string()]["data"],
            },
            None => Section {
                data: &root[name],
                meta: &meta[name],
            },
        }
    }

    fn field_or_tag(&self, name: &str) -> Option<String> {
        let tag = || {
            pairs(&self.0["tags"])
                .into_iter()
                .find(|(key, _)| key == name)
        };
        label(&self.0[name]).or_else(|| label(&Value::String(tag()?.1)))
    }
}

fn describe(document: &Value) -> &'static str {
    if !document["data"]["issue"].is_null() {
        "an issue webhook, which holds no stack trace"
    } else if !document["shortId"].is_null() {
        "a Sentry issue, which holds no stack trace"
    } else if !document["action"].is_null() {
        "a webhook about something else"
    } else if document.is_array() {
        "a JSON list"
    } else {
        "some other JSON"
    }
}

fn issue(event: &Value, document: &Value) -> Issue {
    let id_in_url = |key: &str| {
        let (_, rest) = event[key].as_str()?.split_once("/issues/")?;
        label(&rest.split(['/', '?']).next()?.into())
    };
    // The legacy plugin's webhook is the issue itself, with the event inside.
    let legacy = if document["triggering_rules"].is_null() {
        &Value::Null
    } else {
        document
    };
    Issue {
        id: label(either(event, &["issue_id", "groupID", "group_id"]))
            .or_else(|| id_in_url("issue_url"))
            .or_else(|| id_in_url("web_url"))
            .or_else(|| label(&legacy["id"])),
        short_id: label(either(event, &["short_id", "shortId"])),
        web_url: label(&event["web_url"]).or_else(|| label(&legacy["url"])),
    }
}

fn task(job: &Value) -> Option<Task> {
    Some(Task {
        name: label(&job["task_name"])?,
        args: job["args"].clone(),
        kwargs: job["kwargs"].clone(),
    })
}

fn log_entry(event: &Event) -> Option<LogEntry> {
    let entry = [&event.0["logentry"], event.section("message").data]
        .into_iter()
        .find(|entry| !entry.is_null())?;
    let message = text(entry).or_else(|| text(either(entry, &["message", "formatted"])))?;
    (!message.is_empty()).then(|| LogEntry {
        logger: event.field_or_tag("logger"),
        message,
        params: entry["params"].clone(),
    })
}

/// Only what the engine reads. Newer SDKs put a query's parameters and a Redis command's values here too.
fn breadcrumb(crumb: &Value) -> Option<Breadcrumb> {
    let category = label(&crumb["category"]);
    let message = text(either(crumb, &["messageRaw", "message"])).map(|message| {
        // A Redis command's key ends at its second quote.
        match message.match_indices('\'').nth(1) {
            Some((end, _)) if category.as_deref() == Some("redis") => message[..=end].to_owned(),
            _ => message,
        }
    });
    let mut data = crumb["data"].as_object().cloned().unwrap_or_default();
    data.retain(|name, _| BREADCRUMB_DATA.contains(&name.as_str()));
    crumb.is_object().then(|| Breadcrumb {
        timestamp: time(&crumb["timestamp"]),
        category,
        message,
        data,
    })
}
