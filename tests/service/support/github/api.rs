//! The fake's API: the operations that crashcase uses, with GitHub's own refusals.
//!
//! It is stricter than GitHub in one way: a request key that GitHub would silently ignore is a 422.

use std::collections::HashMap;
use std::path::Path;

use axum::http::{HeaderName, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use base64::prelude::*;
use serde_json::{Value, json};

use super::bare::Bare;
use super::{REPOSITORY, shapes};

pub const REPOSITORY_ID: u64 = 7001;

#[derive(Clone)]
pub struct Answer {
    pub status: u16,
    pub body: Value,
    headers: Vec<(&'static str, String)>,
}

pub type Outcome = Result<Answer, Answer>;

impl Answer {
    pub fn new(status: u16, body: Value) -> Self {
        Self {
            status,
            body,
            headers: Vec::new(),
        }
    }

    pub fn error(status: u16, message: &str) -> Self {
        let documentation = "https://docs.github.com/rest";
        Self::new(
            status,
            json!({"message": message, "documentation_url": documentation, "status": status.to_string()}),
        )
    }

    fn invalid(detail: Value) -> Self {
        let mut answer = Self::error(422, "Validation Failed");
        answer.body["errors"] = json!([detail]);
        answer
    }

    pub fn with_headers(mut self, headers: &[(&'static str, &str)]) -> Self {
        self.headers.extend(
            headers
                .iter()
                .map(|(name, value)| (*name, (*value).to_owned())),
        );
        self
    }
}

impl IntoResponse for Answer {
    fn into_response(self) -> Response {
        let mut response = (
            StatusCode::from_u16(self.status).unwrap(),
            axum::Json(self.body),
        )
            .into_response();
        for (name, value) in self.headers {
            response
                .headers_mut()
                .insert(HeaderName::from_static(name), value.parse().unwrap());
        }
        response
    }
}

pub struct Hub {
    pub origin: String,
    pub full_name: String,
    pub bare: Bare,
    pub pull_requests: Vec<Value>,
    pub comments: Vec<Value>,
    /// The latest of each commit.
    pub statuses: HashMap<String, Value>,
    commits_made: u32,
}

impl Hub {
    pub fn new(origin: &str, folder: &Path) -> Self {
        let (origin, full_name) = (origin.to_owned(), REPOSITORY.to_owned());
        let (pull_requests, comments, statuses) = Default::default();
        Self {
            origin,
            full_name,
            bare: Bare(folder.to_owned()),
            pull_requests,
            comments,
            statuses,
            commits_made: 0,
        }
    }

    pub fn owner(&self) -> &str {
        self.full_name.split('/').next().unwrap()
    }

    /// The path after the repository's. Its old name redirects.
    pub fn resolve(&self, method: &Method, uri: &Uri) -> Result<String, Answer> {
        let under = |prefix: &str| match uri.path().strip_prefix(prefix)? {
            "" => Some(String::new()),
            tail => tail
                .strip_prefix('/')
                .filter(|tail| !tail.is_empty() && !tail.ends_with('/'))
                .map(str::to_owned),
        };
        let by_id = format!("/api/v3/repositories/{REPOSITORY_ID}");
        if let Some(tail) =
            under(&format!("/api/v3/repos/{}", self.full_name)).or_else(|| under(&by_id))
        {
            return Ok(tail);
        }
        let old_name = format!("/api/v3/repos/{REPOSITORY}");
        under(&old_name).ok_or_else(not_found)?;
        let location = format!(
            "{}{}",
            self.origin,
            uri.to_string().replacen(&old_name, &by_id, 1)
        );
        let status = if method == Method::GET { 301 } else { 307 };
        Err(Answer::error(status, "Moved Permanently").with_headers(&[("location", &location)]))
    }

    pub fn perform(&mut self, operation: &str, query: &str, request: &Value) -> Answer {
        if let Some(outcome) = self.talk(operation, query, request) {
            return outcome.unwrap_or_else(|refusal| refusal);
        }
        let outcome = match operation {
            "GET " => Ok(Answer::new(200, shapes::repository(self))),
            "GET pulls" => Ok(self.list_pull_requests(query)),
            "POST pulls" => self.create_pull_request(request),
            "POST git/blobs" => self.create_blob(request),
            "POST git/trees" => self.create_tree(request),
            "POST git/commits" => self.create_commit(request),
            "POST git/refs" => self.create_reference(request),
            _ if operation.starts_with("PATCH git/refs/heads/") => {
                self.move_reference(operation, request)
            }
            _ if operation.starts_with("GET contents/") => self.read_file(operation, query),
            _ if !operation.starts_with("GET") => self.change_pull_request(operation, request),
            _ => self
                .read_object(operation)
                .map(|body| Answer::new(200, body))
                .ok_or_else(not_found),
        };
        outcome.unwrap_or_else(|refusal| refusal)
    }

    fn read_object(&self, operation: &str) -> Option<Value> {
        match operation.strip_prefix("GET git/commits/") {
            Some(sha) => self
                .bare
                .holds(sha, "commit")
                .then(|| shapes::commit(self, sha)),
            None => {
                let branch = operation.strip_prefix("GET git/ref/heads/")?;
                Some(shapes::reference(self, branch, &self.bare.tip(branch)?))
            }
        }
    }

    fn read_file(&self, operation: &str, query: &str) -> Outcome {
        let path = operation.trim_start_matches("GET contents/");
        let commit = query.strip_prefix("ref=").unwrap_or("HEAD");
        let object = format!("{commit}:{path}");
        let sha = self
            .bare
            .git(&["rev-parse", "--verify", "--quiet", &object]);
        let file = json!({"type": "file", "path": path, "sha": sha.ok_or_else(not_found)?});
        Ok(Answer::new(200, file))
    }

    fn create_blob(&self, request: &Value) -> Outcome {
        allow_keys(request, &["content", "encoding"])?;
        let content = text(request, "content")?;
        let content = match request["encoding"].as_str() {
            Some("base64") => BASE64_STANDARD
                .decode(content)
                .map_err(|_| invalid_field("content"))?,
            Some("utf-8") | None => content.into(),
            Some(_) => return Err(invalid_field("encoding")),
        };
        let sha = self
            .bare
            .feed(&["hash-object", "-w", "--stdin"], &content)
            .unwrap();
        Ok(Answer::new(
            201,
            json!({"url": shapes::url(self, &format!("git/blobs/{sha}")), "sha": sha}),
        ))
    }

    /// As on GitHub, a tree with no `base_tree` holds nothing else.
    fn create_tree(&self, request: &Value) -> Outcome {
        allow_keys(request, &["tree", "base_tree"])?;
        let base = request["base_tree"].as_str();
        if base.is_some_and(|base| !self.bare.holds(base, "tree")) {
            return Err(Answer::error(422, "base_tree is not a valid tree oid"));
        }
        self.bare
            .git(&["read-tree", base.unwrap_or("--empty")])
            .unwrap();
        for entry in request["tree"]
            .as_array()
            .ok_or_else(|| invalid_field("tree"))?
        {
            allow_keys(entry, &["path", "mode", "type", "sha"])?;
            let (mode, sha, path) = (
                text(entry, "mode")?,
                text(entry, "sha")?,
                text(entry, "path")?,
            );
            if !self.bare.holds(sha, text(entry, "type")?) {
                return Err(Answer::error(422, "tree.sha is not a valid blob"));
            }
            self.bare
                .git(&["update-index", "--add", "--cacheinfo", mode, sha, path])
                .ok_or_else(|| invalid_field("path"))?;
        }
        Ok(Answer::new(
            201,
            shapes::tree(self, &self.bare.git(&["write-tree"]).unwrap()),
        ))
    }

    fn create_commit(&mut self, request: &Value) -> Outcome {
        allow_keys(request, &["message", "tree", "parents"])?;
        // On GitHub the date is the present, so the same request never gives the same commit.
        self.commits_made += 1;
        let person = format!(
            "Token Owner <owner@localhost> {} +0000",
            1_780_000_000 + self.commits_made
        );
        let tree = Some(text(request, "tree")?).filter(|tree| self.bare.holds(tree, "tree"));
        let mut object = format!(
            "tree {}\n",
            tree.ok_or_else(|| Answer::error(422, "Tree SHA does not exist"))?
        );
        for parent in request["parents"].as_array().into_iter().flatten() {
            let parent = parent
                .as_str()
                .filter(|parent| self.bare.holds(parent, "commit"));
            object += &format!(
                "parent {}\n",
                parent.ok_or_else(|| Answer::error(422, "Parent SHA does not exist"))?
            );
        }
        object += &format!(
            "author {person}\ncommitter {person}\n\n{}",
            text(request, "message")?
        );
        let sha = self
            .bare
            .feed(
                &["hash-object", "-t", "commit", "-w", "--stdin"],
                object.as_bytes(),
            )
            .unwrap();
        Ok(Answer::new(201, shapes::commit(self, &sha)))
    }

    fn create_reference(&self, request: &Value) -> Outcome {
        allow_keys(request, &["ref", "sha"])?;
        let (reference, sha) = (text(request, "ref")?, text(request, "sha")?);
        let branch = reference
            .strip_prefix("refs/heads/")
            .ok_or_else(|| invalid_field("ref"))?;
        if !self.bare.holds(sha, "commit") {
            return Err(Answer::error(422, "Object does not exist"));
        }
        if self.bare.tip(branch).is_some() {
            return Err(Answer::error(422, "Reference already exists"));
        }
        self.bare
            .git(&["update-ref", reference, sha])
            .ok_or_else(|| Answer::error(422, "Reference update failed"))?;
        Ok(Answer::new(201, shapes::reference(self, branch, sha)))
    }

    fn move_reference(&self, operation: &str, request: &Value) -> Outcome {
        allow_keys(request, &["sha", "force"])?;
        let (branch, sha) = (
            operation.trim_start_matches("PATCH git/refs/heads/"),
            text(request, "sha")?,
        );
        let tip = self
            .bare
            .tip(branch)
            .ok_or_else(|| Answer::error(422, "Reference does not exist"))?;
        if request["force"] != true
            && self
                .bare
                .git(&["merge-base", "--is-ancestor", &tip, sha])
                .is_none()
        {
            return Err(Answer::error(422, "Update is not a fast forward"));
        }
        self.bare
            .git(&["update-ref", &format!("refs/heads/{branch}"), sha])
            .unwrap();
        Ok(Answer::new(200, shapes::reference(self, branch, sha)))
    }

    /// As on GitHub, a stranger is silently not assigned, and fails a whole request for reviews.
    fn change_pull_request(&mut self, operation: &str, request: &Value) -> Outcome {
        let parts: Vec<_> = operation.split('/').collect();
        let number = parts
            .get(1)
            .and_then(|number| number.parse::<usize>().ok())
            .ok_or_else(not_found)?;
        let pull = self
            .pull_requests
            .get_mut(number - 1)
            .ok_or_else(not_found)?;
        let names = |key: &str| request[key].as_array().into_iter().flatten();
        let objects = |key, field: &str| {
            names(key)
                .filter(|name| *name != "stranger")
                .map(|name| json!({field: name}))
                .collect()
        };
        match (parts[0], parts.get(2).copied()) {
            ("PATCH pulls", None) => {
                allow_keys(request, &["body"])?;
                pull["body"] = text(request, "body")?.into();
                Ok(Answer::new(200, pull.clone()))
            }
            ("POST issues", Some("labels")) => {
                allow_keys(request, &["labels"])?;
                pull["labels"] = objects("labels", "name");
                Ok(Answer::new(200, pull["labels"].clone()))
            }
            ("POST issues", Some("assignees")) => {
                allow_keys(request, &["assignees"])?;
                pull["assignees"] = objects("assignees", "login");
                Ok(Answer::new(201, pull.clone()))
            }
            ("POST pulls", Some("requested_reviewers")) => {
                allow_keys(request, &["reviewers", "team_reviewers"])?;
                if names("reviewers").any(|name| name == "stranger") {
                    return Err(Answer::error(
                        422,
                        "Reviews may only be requested from collaborators.",
                    ));
                }
                if names("team_reviewers").any(|name| name == "unseen") {
                    return Err(Answer::error(
                        422,
                        "Could not resolve to a node with the global id",
                    ));
                }
                for (key, field, shown) in [
                    ("reviewers", "login", "requested_reviewers"),
                    ("team_reviewers", "slug", "requested_teams"),
                ] {
                    if !request[key].is_null() {
                        pull[shown] = objects(key, field);
                    }
                }
                Ok(Answer::new(201, pull.clone()))
            }
            _ => Err(not_found()),
        }
    }

    /// As on GitHub, the default state is `open`, and a `head` with no owner is ignored.
    fn list_pull_requests(&self, query: &str) -> Answer {
        let query: HashMap<_, _> = url::form_urlencoded::parse(query.as_bytes())
            .into_owned()
            .collect();
        if let Some(unknown) = query
            .keys()
            .find(|key| !["state", "head", "per_page"].contains(&key.as_str()))
        {
            return invalid_field(unknown);
        }
        let state = query.get("state").map_or("open", String::as_str);
        let head = query.get("head").filter(|head| head.contains(':'));
        let listed = self.pull_requests.iter().rev().filter(|pull| {
            (state == "all" || pull["state"] == state)
                && head.is_none_or(|head| pull["head"]["label"] == **head)
        });
        Answer::new(200, listed.map(shapes::listed_pull_request).collect())
    }

    /// As on GitHub, a closed pull request does not stop a new one from the same branch.
    fn create_pull_request(&mut self, request: &Value) -> Outcome {
        allow_keys(request, &["title", "head", "base", "body", "draft"])?;
        let custom = |message| {
            Answer::invalid(
                json!({"resource": "PullRequest", "code": "custom", "message": message}),
            )
        };
        let (head, base) = (text(request, "head")?, text(request, "base")?);
        let head_sha = self.bare.tip(head).ok_or_else(|| invalid_field("head"))?;
        let base_sha = self.bare.tip(base).ok_or_else(|| invalid_field("base"))?;
        for (key, limit) in [("title", 256), ("body", 65_536)] {
            if text(request, key)?.chars().count() > limit {
                return Err(custom(format!(
                    "{key} is too long (maximum is {limit} characters)"
                )));
            }
        }
        if self
            .pull_requests
            .iter()
            .any(|pull| pull["head"]["ref"] == head && pull["state"] == "open")
        {
            return Err(custom(format!(
                "A pull request already exists for {}:{head}.",
                self.owner()
            )));
        }
        match self.bare.git(&["merge-base", &base_sha, &head_sha]) {
            None => {
                return Err(custom(format!(
                    "The {head} branch has no history in common with {base}"
                )));
            }
            Some(common) if common == head_sha => {
                return Err(custom(format!("No commits between {base} and {head}")));
            }
            Some(_) => {}
        }
        let pull = shapes::pull_request(self, self.pull_requests.len() + 1, request);
        self.pull_requests.push(pull.clone());
        Ok(Answer::new(201, pull))
    }
}

pub fn not_found() -> Answer {
    Answer::error(404, "Not Found")
}

pub fn invalid_field(field: &str) -> Answer {
    Answer::invalid(json!({"field": field, "code": "invalid"}))
}

pub fn allow_keys(request: &Value, keys: &[&str]) -> Result<(), Answer> {
    let fields = request
        .as_object()
        .ok_or_else(|| Answer::error(400, "Problems parsing JSON"))?;
    fields
        .keys()
        .find(|key| !keys.contains(&key.as_str()))
        .map_or(Ok(()), |key| Err(invalid_field(key)))
}

pub fn text<'a>(request: &'a Value, key: &str) -> Result<&'a str, Answer> {
    request[key]
        .as_str()
        .ok_or_else(|| Answer::invalid(json!({"field": key, "code": "missing_field"})))
}
