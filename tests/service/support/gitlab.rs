//! A fake self-managed GitLab under a path, with one project three groups deep, kept in a real bare repository.
//!
//! It has the quirks that matter: numbers unlike ids, a fork's merge request, and pages of notes that come short.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use base64::prelude::*;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::fake::{Request, Service, reply};
use super::github::bare::Bare;
use super::{Fake, World, git};

pub const PROJECT: &str = "acme/money/back/ledger";
pub const TOKEN: &str = "gitlab-token-of-the-tests";
const BASE: &str = "/tools/gitlab";
const ID: u64 = 417;
const USERS: [(&str, u64); 3] = [("bot", 5), ("ada", 6), ("grace", 7)];

pub struct GitLab {
    pub bare: Bare,
    /// The first is a fork's.
    pub merge_requests: Vec<Value>,
    pub notes: Vec<Value>,
    pub statuses: Vec<Value>,
}

impl Fake<GitLab> {
    /// Starts with a copy of the world's repository.
    pub async fn gitlab(world: &World) -> Self {
        let folder = world.path("gitlab.git");
        git(
            &world.repository,
            &["clone", "--quiet", "--bare", ".", folder.to_str().unwrap()],
        );
        let fork = json!({
            "id": 9001, "iid": 1, "web_url": "http://fork.test", "state": "opened", "description": "Mine",
            "source_branch": "crashcase/sentry-1", "source_project_id": ID + 1,
        });
        let notes =
            vec![json!({"id": 1, "body": "added 1 commit", "system": true, "author": {"id": 5}})];
        Self::start(GitLab {
            bare: Bare(folder),
            merge_requests: vec![fork],
            notes,
            statuses: Vec::new(),
        })
        .await
    }

    pub fn base(&self) -> String {
        format!("{}{BASE}", self.origin)
    }
}

impl Service for GitLab {
    fn answer(&mut self, request: &Request) -> Response {
        let (method, path) = request.operation.split_once(' ').unwrap();
        let given = request
            .headers
            .get("authorization")
            .map_or("", |it| it.to_str().unwrap());
        if let Some(path) = path.strip_prefix(&format!("{BASE}/{PROJECT}.git")) {
            let basic = given
                .strip_prefix("Basic ")
                .and_then(|it| BASE64_STANDARD.decode(it).ok());
            if !basic.is_some_and(|it| it.ends_with(format!(":{TOKEN}").as_bytes())) {
                return (StatusCode::UNAUTHORIZED, [("www-authenticate", "Basic")]).into_response();
            }
            let query = request
                .query
                .get("service")
                .map(|name| format!("service={name}"));
            return self.bare.serve(
                &method.parse().unwrap(),
                path,
                &query.unwrap_or_default(),
                &request.headers,
                &request.body,
            );
        }
        if given != format!("Bearer {TOKEN}") {
            return refuse(401, "401 Unauthorized");
        }
        let decoded = |part: &str| {
            url::form_urlencoded::parse(part.as_bytes())
                .next()
                .unwrap()
                .0
                .into_owned()
        };
        let parts = path
            .strip_prefix(&format!("{BASE}/api/v4/"))
            .map(|path| Vec::from_iter(path.split('/').map(decoded)));
        let parts = Vec::from_iter(parts.iter().flatten().map(String::as_str));
        self.route(method, &parts, request)
            .unwrap_or_else(|| refuse(404, "404 Not Found"))
    }
}

impl GitLab {
    /// Without the fork's.
    pub fn own_merge_requests(&self) -> Vec<Value> {
        self.merge_requests[1..]
            .iter()
            .map(|it| self.as_now(it))
            .collect()
    }

    fn as_now(&self, merge_request: &Value) -> Value {
        let mut now = merge_request.clone();
        now["sha"] = json!(self.bare.tip(now["source_branch"].as_str().unwrap()));
        now
    }

    fn route(&mut self, method: &str, path: &[&str], request: &Request) -> Option<Response> {
        let found = match (method, path) {
            ("GET", ["user"]) => json!({"id": 5}),
            ("GET", ["users"]) => Value::from_iter(
                USERS
                    .iter()
                    .filter(|it| it.0 == request.query["username"])
                    .map(user),
            ),
            ("GET", ["personal_access_tokens", "self"]) => {
                json!({"scopes": ["api"], "expires_at": "2031-01-02"})
            }
            ("GET", ["projects", PROJECT]) => {
                json!({"id": ID, "default_branch": "trunk", "permissions": {"project_access": null, "group_access": {"access_level": 30}}})
            }
            (_, ["projects", "417", "repository", rest @ ..]) => {
                return self.repository(method, rest, request);
            }
            (_, ["projects", "417", "merge_requests", rest @ ..]) => {
                return self.merge_request(method, rest, request);
            }
            ("POST", ["projects", "417", "statuses", _]) => {
                assert!(["success", "failed"].contains(&request.json()["state"].as_str()?));
                self.statuses.push(request.json());
                return Some(reply(201, request.json()));
            }
            _ => return None,
        };
        Some(reply(200, found))
    }

    fn repository(&self, method: &str, path: &[&str], request: &Request) -> Option<Response> {
        let bare = &self.bare;
        let found = match (method, path) {
            ("GET", ["branches", name]) => {
                let id = bare.tip(name)?;
                let parents = bare.git(&["show", "--no-patch", "--format=%P", &id])?;
                json!({"commit": {"id": id, "parent_ids": Vec::from_iter(parents.split_whitespace())}})
            }
            ("DELETE", ["branches", name]) => {
                bare.git(&["branch", "-D", name])?;
                return Some(StatusCode::NO_CONTENT.into_response());
            }
            ("GET", ["commits", id, "diff"]) => {
                let paths = bare.git(&["show", "--format=", "--name-only", id])?;
                paths
                    .lines()
                    .map(|path| json!({"new_path": path}))
                    .collect()
            }
            ("GET", ["files", path]) => {
                let content =
                    bare.git(&["show", &format!("{}:{path}", request.query["ref"])])? + "\n";
                json!({"content_sha256": hex::encode(Sha256::digest(content))})
            }
            ("POST", ["commits"]) => return self.commit(&request.json()),
            _ => return None,
        };
        Some(reply(200, found))
    }

    fn commit(&self, body: &Value) -> Option<Response> {
        assert!(body.get("force").is_none());
        let (bare, branch, action) = (&self.bare, body["branch"].as_str()?, &body["actions"][0]);
        let parent = match (body["start_sha"].as_str(), bare.tip(branch)) {
            (Some(_), Some(_)) => {
                return Some(refuse(
                    400,
                    &format!("A branch called '{branch}' already exists"),
                ));
            }
            (start, tip) => tip.or(start.map(String::from))?,
        };
        let path = action["file_path"].as_str()?;
        let last = bare.git(&["log", "-1", "--format=%H", &parent, "--", path])?;
        match action["action"].as_str()? {
            "create" if !last.is_empty() => {
                return Some(refuse(400, "A file with this name already exists"));
            }
            "update" if action["last_commit_id"] != last => {
                return Some(refuse(400, "The file has changed since"));
            }
            _ => {}
        }
        let content = BASE64_STANDARD.decode(action["content"].as_str()?).ok()?;
        let blob = bare.feed(&["hash-object", "-w", "--stdin"], &content)?;
        bare.git(&["read-tree", &parent])?;
        bare.git(&[
            "update-index",
            "--add",
            "--cacheinfo",
            &format!("100644,{blob},{path}"),
        ])?;
        let id = bare.git(&[
            "commit-tree",
            &bare.git(&["write-tree"])?,
            "-p",
            &parent,
            "-m",
            body["commit_message"].as_str()?,
        ])?;
        bare.git(&["update-ref", &format!("refs/heads/{branch}"), &id])?;
        Some(reply(201, json!({"id": id, "parent_ids": [parent]})))
    }

    fn merge_request(
        &mut self,
        method: &str,
        path: &[&str],
        request: &Request,
    ) -> Option<Response> {
        let mut body = request.json();
        for key in ["description", "body"] {
            let Some(text) = body[key].as_str() else {
                continue;
            };
            assert!(
                !text.lines().any(|line| line.starts_with('/')),
                "a command: {text}"
            );
            body[key] = text.replace('\r', "").trim_end().into();
        }
        let index = path
            .first()
            .and_then(|iid| iid.parse::<usize>().ok()?.checked_sub(1));
        let found = match (method, path) {
            ("GET", []) => {
                let listed = self
                    .merge_requests
                    .iter()
                    .rev()
                    .filter(|it| it["source_branch"] == request.query["source_branch"]);
                listed.map(|it| self.as_now(it)).collect()
            }
            ("POST", []) => {
                let is_same = |it: &Value| {
                    it["source_branch"] == body["source_branch"] && it["state"] == "opened"
                };
                if self.merge_requests[1..].iter().any(is_same) {
                    let message =
                        ["Another open merge request already exists for this source branch: !2"];
                    return Some(reply(409, json!({"message": message})));
                }
                let iid = self.merge_requests.len() + 1;
                let address = format!("{}{BASE}/{PROJECT}/-/merge_requests/{iid}", request.origin);
                let more = json!({"id": 9000 + iid, "iid": iid, "web_url": address, "state": "opened", "source_project_id": ID});
                body.as_object_mut()?.extend(more.as_object()?.clone());
                self.merge_requests.push(body.clone());
                return Some(reply(201, body));
            }
            ("GET", [_]) => self.as_now(self.merge_requests.get(index?)?),
            ("PUT", [_]) => {
                let changed = self.merge_requests.get_mut(index?)?;
                for (key, value) in body.as_object()? {
                    // Without a paid plan only the first is kept.
                    let first =
                        || Value::from_iter(USERS.iter().filter(|it| value[0] == it.1).map(user));
                    match key.as_str() {
                        "add_labels" => changed["labels"] = value.clone(),
                        "assignee_ids" => changed["assignees"] = first(),
                        "reviewer_ids" => changed["reviewers"] = first(),
                        _ => changed[key] = value.clone(),
                    }
                }
                changed.clone()
            }
            ("GET", [_, "notes"]) => {
                let page: usize = request.query["page"].parse().ok()?;
                let next = if page < self.notes.len() {
                    (page + 1).to_string()
                } else {
                    String::new()
                };
                return Some(
                    (
                        [("x-next-page", next)],
                        reply(200, json!([self.notes.get(page - 1)?])),
                    )
                        .into_response(),
                );
            }
            ("POST", [_, "notes"]) => {
                self.notes.push(
                    json!({"id": self.notes.len() + 1, "body": body["body"], "author": {"id": 5}}),
                );
                return Some(reply(201, self.notes.last()?.clone()));
            }
            ("PUT", [_, "notes", id]) => {
                let note = self.notes.get_mut(id.parse::<usize>().ok()? - 1)?;
                note["body"] = body["body"].take();
                note.clone()
            }
            _ => return None,
        };
        Some(reply(200, found))
    }
}

fn user((name, id): &(&str, u64)) -> Value {
    json!({"id": id, "username": name})
}

fn refuse(status: u16, message: &str) -> Response {
    reply(status, json!({"message": message}))
}
