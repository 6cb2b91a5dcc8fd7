//! Fakes of Drata's evidence library and of one document in Vanta.

use axum::response::Response;
use serde_json::{Value, json};

use super::fake::{Request, Service, reply};

pub const DRATA_KEY: &str = "drata-key-of-the-tests";
pub const VANTA_SECRET: &str = "vanta-secret-of-the-tests";

/// A multipart form's fields in order. A file's name is a field of its own, `filename`.
pub struct Form(pub Vec<(String, String)>);

impl Form {
    fn read(request: &Request) -> Option<Self> {
        let boundary = request
            .headers
            .get("content-type")?
            .to_str()
            .ok()?
            .strip_prefix("multipart/form-data; boundary=")?;
        let body = format!(
            "\r\n{}",
            str::from_utf8(&request.body)
                .ok()
                .filter(|_| boundary.len() <= 70)?
        );
        let mut fields = Vec::new();
        for part in body
            .strip_suffix(&format!("\r\n--{boundary}--\r\n"))?
            .split(&format!("\r\n--{boundary}\r\n"))
            .skip(1)
        {
            let (headers, value) = part.split_once("\r\n\r\n")?;
            let quoted = |name: &str| {
                Some(
                    headers
                        .split_once(&format!("; {name}=\""))?
                        .1
                        .split_once('"')?
                        .0
                        .to_owned(),
                )
            };
            fields.push((quoted("name")?, value.to_owned()));
            fields.extend(quoted("filename").map(|name| ("filename".to_owned(), name)));
        }
        Some(Self(fields))
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.0
            .iter()
            .filter(|(key, _)| key == name)
            .map(|(_, value)| value.as_str())
            .collect()
    }

    fn has(&self, name: &str, is_valid: impl Fn(&str) -> bool) -> bool {
        matches!(self.all(name)[..], [value] if is_valid(value))
    }
}

fn bears(request: &Request, token: &str) -> bool {
    request
        .headers
        .get("authorization")
        .is_some_and(|value| *value == format!("Bearer {token}"))
}

#[derive(Default)]
pub struct Drata {
    pub items: Vec<Form>,
}

impl Service for Drata {
    fn answer(&mut self, request: &Request) -> Response {
        let error = |status: u16| {
            reply(
                status,
                json!({"statusCode": status, "message": "refused", "code": 0}),
            )
        };
        let is_valid = |form: &Form| {
            form.has("name", |name| name.chars().count() <= 191)
                && form.has("filename", |name| name.ends_with(".json"))
                && form.has("ownerId", |id| id.parse::<u32>().is_ok())
                && form.has("filedAt", |day| day.parse::<chrono::NaiveDate>().is_ok())
                && form.has("renewalScheduleType", |kind| {
                    ["NONE", "ONE_YEAR"].contains(&kind)
                })
                && form
                    .all("controlIds")
                    .iter()
                    .all(|id| id.parse::<u32>().is_ok())
        };
        match request
            .operation
            .strip_suffix(" /public/v2/workspaces/7/evidence-library")
        {
            _ if !bears(request, DRATA_KEY) => error(401),
            Some("GET") => {
                let names = self.items.iter().flat_map(|item| item.all("name"));
                let found = names.filter(|name| {
                    request
                        .query
                        .get("name")
                        .is_none_or(|wanted| name.starts_with(wanted))
                });
                let data: Value = found.map(|name| json!({"id": 1, "name": name})).collect();
                reply(200, json!({"data": data, "pagination": {"cursor": null}}))
            }
            Some("POST") => {
                let Some(form) = Form::read(request).filter(is_valid) else {
                    return error(400);
                };
                let created = json!({"id": self.items.len() + 1, "name": form.all("name")[0], "versions": [], "controls": []});
                self.items.push(form);
                reply(201, created)
            }
            _ => error(404),
        }
    }
}

#[derive(Default)]
pub struct Vanta {
    pub uploads: Vec<Form>,
    /// Only the latest token is live.
    pub tokens_made: u32,
}

impl Service for Vanta {
    fn answer(&mut self, request: &Request) -> Response {
        let credentials = json!({
            "client_id": "vci_1",
            "client_secret": VANTA_SECRET,
            "scope": "vanta-api.all:read vanta-api.all:write vanta-api.documents:upload",
            "grant_type": "client_credentials",
        });
        match &*request.operation {
            "POST /oauth/token" if request.json() == credentials => {
                self.tokens_made += 1;
                reply(
                    200,
                    json!({"access_token": format!("vat_{}", self.tokens_made), "expires_in": 3599}),
                )
            }
            _ if !bears(request, &format!("vat_{}", self.tokens_made)) => {
                reply(401, json!({"error": "unauthorized"}))
            }
            "GET /v1/documents" => {
                reply(200, json!({"results": {"data": [{"id": "crash-records"}]}}))
            }
            "POST /v1/documents/crash-records/submit" => reply(200, Value::Null),
            "POST /v1/documents/crash-records/uploads" => {
                let Some(form) = Form::read(request).filter(|form| form.has("filename", |_| true))
                else {
                    return reply(400, Value::Null);
                };
                let stored = json!({"id": "1", "fileName": form.all("filename")[0], "mimeType": "application/json", "url": ""});
                self.uploads.push(form);
                reply(201, stored)
            }
            _ => reply(404, Value::Null),
        }
    }
}
