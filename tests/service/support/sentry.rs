//! A fake error tracker with one organization, which speaks as Sentry, GlitchTip or Bugsink does.
//!
//! Its pages hold two issues. Their links lead to a path that it refuses, as a proxy's wrong host would.

use axum::response::{IntoResponse, Response};
use chrono::{DateTime, Utc};
use serde_json::{Value, json};

use super::fake::{Request, Service, reply};
use super::world::SENTRY_TOKEN;

pub const ORGANIZATION: &str = "acme";
pub const INTEGRATION: &str = "7d1f0c52-6a0e-4b1d-9f3a-2c8e5b7a9d10";
const PAGE: usize = 2;

pub struct Sentry {
    dialect: &'static str,
    pub issues: Vec<Issue>,
    /// The issue and the text.
    pub comments: Vec<(String, String)>,
    pub links: Vec<Value>,
}

#[derive(Clone)]
pub struct Issue {
    pub id: String,
    pub project: &'static str,
    pub substatus: &'static str,
    pub last_seen: DateTime<Utc>,
    pub users: u32,
    /// In the stored shape, newest first.
    pub events: Vec<Value>,
}

impl Issue {
    /// The issue that an `event_alert` is about.
    pub fn of(webhook: &Value) -> Self {
        let mut event = webhook["data"]["event"].clone();
        let id = event
            .as_object_mut()
            .unwrap()
            .remove("issue_id")
            .unwrap()
            .as_str()
            .unwrap()
            .to_owned();
        Self {
            id,
            project: "ledger",
            substatus: "new",
            last_seen: Utc::now(),
            users: 1,
            events: vec![event],
        }
    }

    pub fn webhook(&self, action: &str) -> Value {
        json!({"action": action, "installation": {"uuid": INTEGRATION}, "data": {"issue": self.listed("sentry")}})
    }

    fn listed(&self, dialect: &str) -> Value {
        let short_id = format!("{}-{}", self.project.to_uppercase(), self.id);
        if dialect == "bugsink" {
            return json!({"id": self.id, "friendly_id": short_id, "project": 1, "last_seen": self.last_seen, "digested_event_count": self.events.len()});
        }
        json!({
            "id": self.id,
            "shortId": short_id,
            "level": self.events[0]["level"].as_str().unwrap_or("error"),
            "status": "unresolved",
            "substatus": self.substatus,
            "project": {"id": "1", "slug": self.project},
            "issueCategory": "error",
            "lastSeen": self.last_seen,
            "platform": self.events[0]["platform"],
            "count": self.events.len().to_string(),
            "userCount": self.users,
        })
    }

    fn in_api_shape(&self, event: &Value) -> Value {
        let mut exception = event["exception"].clone();
        for frame in exception
            .pointer_mut("/values/0/stacktrace/frames")
            .and_then(Value::as_array_mut)
            .into_iter()
            .flatten()
        {
            let lines = |key: &str| frame[key].as_array().unwrap().clone();
            let first = frame["lineno"].as_u64().unwrap() - lines("pre_context").len() as u64;
            let context = [
                lines("pre_context"),
                vec![frame["context_line"].clone()],
                lines("post_context"),
            ]
            .concat();
            *frame = json!({
                "function": frame["function"], "module": frame["module"], "filename": frame["filename"],
                "absPath": frame["abs_path"], "lineNo": frame["lineno"], "inApp": frame["in_app"], "vars": frame["vars"],
                "context": Vec::from_iter((first..).zip(context)),
            });
        }
        let entries = [
            ("exception", exception),
            ("message", event["logentry"].clone()),
        ];
        let tags = ["environment", "level", "release"]
            .into_iter()
            .filter(|key| !event[key].is_null());
        json!({
            "id": event["event_id"], "eventID": event["event_id"], "groupID": self.id, "platform": "python",
            "dateCreated": "2026-05-28T20:26:40Z",
            "entries": Value::from_iter(entries.iter().filter(|it| !it.1.is_null()).map(|(kind, data)| json!({"type": kind, "data": data}))),
            "tags": Value::from_iter(tags.map(|key| json!({"key": key, "value": event[key]}))),
        })
    }
}

impl Sentry {
    pub fn new(dialect: &'static str) -> Self {
        Self {
            dialect,
            issues: Vec::new(),
            comments: Vec::new(),
            links: Vec::new(),
        }
    }

    fn issue(&self, id: &str) -> Option<&Issue> {
        self.issues.iter().find(|issue| issue.id == id)
    }

    fn list(&self, request: &Request) -> Response {
        let mut events = self.issues.iter().flat_map(|issue| &issue.events);
        let environment = request.query.get("environment");
        if environment.is_some_and(|name| !events.any(|event| event["environment"] == **name)) {
            return reply(
                404,
                json!({"detail": "The requested resource does not exist"}),
            );
        }
        let mut issues = self.issues.clone();
        issues.sort_by_key(|issue| std::cmp::Reverse(issue.last_seen));
        let start = request.query.get("cursor").map_or(0, |cursor| {
            cursor.split(':').nth(1).unwrap().parse().unwrap()
        });
        let page: Vec<_> = issues
            .iter()
            .skip(start)
            .take(PAGE)
            .map(|issue| issue.listed(self.dialect))
            .collect();
        let (more, cursor) = (start + PAGE < issues.len(), format!("0:{}:0", start + PAGE));
        let next = format!("{}/not-the-api/?cursor={cursor}", request.origin);
        if self.dialect == "bugsink" {
            return reply(
                200,
                json!({"next": more.then_some(next), "previous": null, "results": page}),
            );
        }
        let link = format!(
            r#"<{next}>; rel="previous"; results="false"; cursor="0:0:1", <{next}>; rel="next"; results="{more}"; cursor="{cursor}""#
        );
        ([("link", link)], reply(200, page.into())).into_response()
    }

    fn comments_on(&self, issue: &str, shape: impl Fn(&str) -> Value) -> Value {
        self.comments
            .iter()
            .filter(|(on, _)| on == issue)
            .map(|(_, text)| shape(text))
            .collect()
    }

    fn comment(&mut self, issue: &str, text: &Value) -> Option<Response> {
        let comment = (self.issue(issue)?.id.clone(), text.as_str()?.to_owned());
        if self.dialect == "sentry" && self.comments.contains(&comment) {
            return Some(reply(
                400,
                json!({"detail": "You have already posted that comment."}),
            ));
        }
        self.comments.push(comment);
        Some(reply(201, json!({"id": self.comments.len()})))
    }

    fn about_issue(
        &mut self,
        request: &Request,
        method: &str,
        id: &str,
        rest: &[&str],
    ) -> Option<Response> {
        let issue = self.issue(id)?;
        let wanted = |event: &&Value| {
            request
                .query
                .get("environment")
                .is_none_or(|name| event["environment"] == **name)
        };
        let mut events = issue.events.iter().filter(wanted);
        let found = match (self.dialect, method, rest) {
            (_, "GET", []) => issue.listed(self.dialect),
            (_, "GET", ["events"]) => events
                .map(|it| json!({"id": it["event_id"], "eventID": it["event_id"]}))
                .collect(),
            (_, "GET", ["events", "latest"]) => issue.in_api_shape(events.next()?),
            ("sentry", "GET", ["events", event]) => {
                issue.in_api_shape(events.find(|it| it["event_id"] == *event)?)
            }
            ("sentry", "GET", ["notes"]) | ("glitchtip", "GET", ["comments"]) => {
                self.comments_on(id, |text| json!({"type": "note", "data": {"text": text}}))
            }
            ("sentry", "POST", ["notes"]) => return self.comment(id, &request.json()["text"]),
            ("glitchtip", "POST", ["comments"]) => {
                return self.comment(id, &request.json()["data"]["text"]);
            }
            _ => return None,
        };
        Some(reply(200, found))
    }

    fn as_bugsink(&mut self, request: &Request, method: &str, path: &[&str]) -> Option<Response> {
        let issue = || self.issue(request.query.get("issue")?);
        let events = || self.issues.iter().flat_map(|issue| &issue.events);
        let found = match (method, path) {
            ("GET", ["issues"]) => return Some(self.list(request)),
            ("GET", ["events"]) => {
                json!({"results": Value::from_iter(issue()?.events.iter().map(|it| json!({"id": it["event_id"]})))})
            }
            ("GET", ["events", id]) => {
                json!({"id": id, "data": events().find(|it| it["event_id"] == *id)?})
            }
            ("GET", ["issue-history"]) => {
                json!({"results": self.comments_on(&issue()?.id, |text| json!({"comment": text}))})
            }
            ("POST", ["issue-comments"]) => {
                return self.comment(
                    request.json()["issue"].as_str()?,
                    &request.json()["comment"],
                );
            }
            _ => return None,
        };
        Some(reply(200, found))
    }

    fn route(&mut self, request: &Request) -> Option<Response> {
        let (method, path) = request.operation.split_once(" /api/")?;
        let path: Vec<_> = path.strip_suffix('/')?.split('/').collect();
        match (self.dialect, method, &path[..]) {
            ("bugsink", _, ["canonical", "0", rest @ ..]) => self.as_bugsink(request, method, rest),
            ("sentry" | "glitchtip", "GET", ["0", "organizations", ORGANIZATION, "issues"]) => {
                Some(self.list(request))
            }
            ("sentry", _, ["0", "organizations", ORGANIZATION, "issues", id, rest @ ..])
            | ("glitchtip", _, ["0", "issues", id, rest @ ..]) => {
                self.about_issue(request, method, id, rest)
            }
            ("sentry", "GET", ["0", "organizations", ORGANIZATION, "shortids", id]) => {
                let group = self
                    .issues
                    .iter()
                    .map(|it| it.listed("sentry"))
                    .find(|it| it["shortId"] == *id)?;
                Some(reply(
                    200,
                    json!({"groupId": group["id"], "shortId": id, "group": group}),
                ))
            }
            ("sentry", "GET", ["0", "organizations", ORGANIZATION, "eventids", id]) => {
                let issue = self
                    .issues
                    .iter()
                    .find(|it| it.events.iter().any(|event| event["event_id"] == *id))?;
                Some(reply(
                    200,
                    json!({"groupId": issue.id, "eventId": id, "projectSlug": issue.project}),
                ))
            }
            (
                "sentry",
                "POST",
                [
                    "0",
                    "sentry-app-installations",
                    INTEGRATION,
                    "external-issues",
                ],
            ) => {
                self.links
                    .retain(|link| link["issueId"] != request.json()["issueId"]);
                self.links.push(request.json());
                Some(reply(200, request.json()))
            }
            _ => None,
        }
    }
}

impl Service for Sentry {
    fn answer(&mut self, request: &Request) -> Response {
        if request
            .headers
            .get("authorization")
            .is_none_or(|given| *given != format!("Bearer {SENTRY_TOKEN}"))
        {
            return reply(401, json!({"detail": "Invalid token"}));
        }
        self.route(request).unwrap_or_else(|| {
            reply(
                404,
                json!({"detail": "The requested resource does not exist"}),
            )
        })
    }
}
