//! The request that production was serving.

use std::sync::LazyLock;

use regex::Regex;

use super::clues::Clues;
use super::repr::{FILTERED, Repr};
use crate::crash::Crash;

const METHODS: &[&str] = &["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"];

static IN_REPR: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^<[\w.]*Request:? (?:([A-Z]+) '([^']*)'|'([^']*)' \[([A-Z]+)\])>$").unwrap()
});

pub struct Request {
    pub method: String,
    pub path: String,
    pub query: Vec<(String, String)>,
    pub headers: Vec<(String, String)>,
    pub body: Repr,
    /// The event has a record of it, beyond the frames' locals.
    pub is_reported: bool,
}

impl Request {
    /// From the event's own record of it, or else from the frames' locals.
    pub(super) fn of(crash: &Crash, clues: &Clues) -> Option<Self> {
        let request = crash.request.clone().unwrap_or_default();
        let (method, url) = Some((request.method.to_uppercase(), request.url.clone()))
            .filter(|(method, url)| !method.is_empty() && !url.is_empty())
            .or_else(|| in_locals(clues))?;
        let parsed = url::Url::parse("http://host.invalid")
            .ok()?
            .join(&url.replace(FILTERED, "example"))
            .ok()?;
        let query = if request.query.is_empty() {
            parsed.query_pairs().into_owned().collect()
        } else {
            request.query
        };
        let local_body = || {
            ["json", "body", "received_body"]
                .iter()
                .flat_map(|name| clues.named_anywhere(name))
                .find(|seen| matches!(seen, Repr::Mapping(_) | Repr::Sequence(..)))
                .cloned()
        };
        let recorded = crash
            .recording()
            .map(|it| Repr::from_local(&it.body))
            .filter(Repr::is_document);
        let body = match &request.body {
            _ if let Some(whole) = recorded => whole,
            serde_json::Value::Null if method != "GET" => local_body().unwrap_or(Repr::Missing),
            serde_json::Value::Null => Repr::Missing,
            body => Repr::from_data(body),
        };
        let mut headers = request.headers;
        let cookies: Vec<String> = request
            .cookies
            .iter()
            .filter(|(_, value)| !value.contains(FILTERED))
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        headers.retain(|(name, _)| !name.eq_ignore_ascii_case("cookie"));
        headers.extend((!cookies.is_empty()).then(|| ("Cookie".to_owned(), cookies.join("; "))));
        METHODS.contains(&&*method).then(|| Self {
            is_reported: crash.request.is_some(),
            method,
            path: format!("/{}", parsed.path().trim_start_matches('/')),
            query,
            headers,
            body,
        })
    }

    /// The names of its fields.
    pub fn keys(&self) -> Vec<String> {
        let in_body = self
            .body
            .members()
            .into_iter()
            .map(|(name, _)| name.to_owned());
        self.query
            .iter()
            .map(|(name, _)| name.clone())
            .chain(in_body)
            .collect()
    }

    pub fn host(&self) -> Option<String> {
        let is_plain = |host: &&str| {
            host.chars()
                .all(|c| c.is_ascii_alphanumeric() || ".-:".contains(c))
        };
        self.header("host").filter(is_plain).map(Into::into)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }
}

fn in_locals(clues: &Clues) -> Option<(String, String)> {
    let shown = clues.all().iter().find_map(|(_, seen)| {
        let found = IN_REPR.captures(seen.identity()?)?;
        Some((
            found.get(1).or(found.get(4))?.as_str().to_owned(),
            found.get(2).or(found.get(3))?.as_str().to_owned(),
        ))
    });
    let text = |names: &[&str]| {
        names
            .iter()
            .flat_map(|name| clues.named_anywhere(name))
            .find_map(Repr::text)
    };
    shown.or_else(|| {
        Some((
            text(&["REQUEST_METHOD", "method"])?.to_uppercase(),
            text(&["PATH_INFO", "path", "url"])?,
        ))
    })
}
