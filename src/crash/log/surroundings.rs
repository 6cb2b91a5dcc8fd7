//! What a report says above its traceback: the request and the versions in Django's, and the issue in Sentry's.

use std::sync::LazyLock;

use chrono::DateTime;
use regex::Regex;

use super::{names, pattern};
use crate::crash::Crash;

/// Django lists its applications and middleware in between.
const FARTHEST: usize = 400;

static FACT: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"\b(?<name>Request Method|Request URL|Django Version|Python Version|Server time|Sentry [Ii]ssue):\s+(?<value>\S.*)$",
    )
});
static LINK: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"^\[(?<short>[\w-]+)\]\((?<url>https?://[^\s?)]+/issues/(?<id>\d+)/?)")
});

#[derive(Default)]
pub struct Surroundings {
    known: Crash,
    line: usize,
}

impl Surroundings {
    pub fn see(&mut self, line: &str, number: usize) {
        let Some(found) = FACT.captures(line) else {
            return;
        };
        let mut known = self.take(number);
        let value = &found["value"];
        match &found["name"] {
            "Request Method" => known.request.get_or_insert_default().method = value.to_uppercase(),
            "Request URL" => names::set_address(known.request.get_or_insert_default(), value),
            "Django Version" => drop(known.packages.insert("django".into(), value.into())),
            "Python Version" => known.runtime_version = Some(value.into()),
            "Server time" => {
                known.timestamp = DateTime::parse_from_rfc2822(value).ok().map(Into::into)
            }
            _ => {
                if let Some(link) = LINK.captures(value) {
                    let issue = &mut known.issue;
                    [issue.id, issue.short_id, issue.web_url] =
                        ["id", "short", "url"].map(|part| Some(link[part].to_owned()));
                }
            }
        }
        (self.known, self.line) = (known, number);
    }

    /// All that is known of the crash whose traceback starts at this line.
    pub fn take(&mut self, number: usize) -> Crash {
        let known = std::mem::take(&mut self.known);
        if number - self.line <= FARTHEST {
            known
        } else {
            Crash::default()
        }
    }
}
