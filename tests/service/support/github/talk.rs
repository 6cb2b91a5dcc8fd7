//! The fake's comments and commit statuses, and what people do to a pull request.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::api::{Answer, Hub, Outcome, allow_keys, invalid_field, not_found, text};
use super::{GitHub, shapes};

impl Hub {
    /// Absent for any other operation.
    pub fn talk(&mut self, operation: &str, query: &str, request: &Value) -> Option<Outcome> {
        Some(match operation.split('/').collect::<Vec<_>>()[..] {
            ["GET pulls", number] => self.current(number).map(|pull| Answer::new(200, pull)),
            ["GET issues", number, "comments"] => self.list_comments(number, query),
            ["POST issues", number, "comments"] => self.add_comment(number, request),
            ["PATCH issues", "comments", id] => self.edit_comment(id, request),
            ["POST statuses", sha] => self.add_status(sha, request),
            _ => return None,
        })
    }

    /// As on GitHub, an open one's `merge_commit_sha` names a trial merge that is on no branch.
    fn current(&mut self, number: &str) -> Result<Value, Answer> {
        let pull = self
            .pull_requests
            .iter_mut()
            .find(|pull| number.parse().ok() == pull["number"].as_u64());
        let pull = pull.ok_or_else(not_found)?;
        if pull["state"] == "open" {
            pull["head"]["sha"] = self.bare.tip(pull["head"]["ref"].as_str().unwrap()).into();
            pull["merge_commit_sha"] = "e".repeat(40).into();
        }
        Ok(pull.clone())
    }

    fn list_comments(&self, number: &str, query: &str) -> Outcome {
        let query: HashMap<_, _> = url::form_urlencoded::parse(query.as_bytes())
            .into_owned()
            .collect();
        let given = |name: &str, default: usize| {
            query
                .get(name)
                .map_or(default, |value| value.parse().unwrap())
        };
        let (size, issue) = (
            given("per_page", 30).min(100),
            shapes::url(self, &format!("issues/{number}")),
        );
        let comments = self
            .comments
            .iter()
            .filter(|comment| comment["issue_url"] == issue);
        Ok(Answer::new(
            200,
            comments
                .skip(size * (given("page", 1) - 1))
                .take(size)
                .cloned()
                .collect(),
        ))
    }

    fn add_comment(&mut self, number: &str, request: &Value) -> Outcome {
        allow_keys(request, &["body"])?;
        let pull = self.current(number)?;
        let id = 5000 + self.comments.len();
        let comment = json!({
            "id": id,
            "node_id": format!("IC_{id}"),
            "url": shapes::url(self, &format!("issues/comments/{id}")),
            "html_url": format!("{}#issuecomment-{id}", pull["html_url"].as_str().unwrap()),
            "issue_url": shapes::url(self, &format!("issues/{number}")),
            "body": text(request, "body")?,
            "user": pull["user"],
            "created_at": pull["created_at"],
            "updated_at": pull["created_at"],
        });
        self.comments.push(comment.clone());
        Ok(Answer::new(201, comment))
    }

    fn edit_comment(&mut self, id: &str, request: &Value) -> Outcome {
        allow_keys(request, &["body"])?;
        let comment = self
            .comments
            .iter_mut()
            .find(|it| id.parse().ok() == it["id"].as_u64())
            .ok_or_else(not_found)?;
        comment["body"] = text(request, "body")?.into();
        Ok(Answer::new(200, comment.clone()))
    }

    fn add_status(&mut self, sha: &str, request: &Value) -> Outcome {
        allow_keys(request, &["state", "context", "description", "target_url"])?;
        if !self.bare.holds(sha, "commit") {
            return Err(Answer::error(
                422,
                &format!("No commit found for SHA: {sha}"),
            ));
        }
        if !["error", "failure", "pending", "success"].contains(&text(request, "state")?) {
            return Err(invalid_field("state"));
        }
        if text(request, "description")?.chars().count() > 140 {
            return Err(invalid_field("description"));
        }
        self.statuses.insert(sha.to_owned(), request.clone());
        Ok(Answer::new(201, request.clone()))
    }
}

impl GitHub {
    pub fn comments(&self) -> Vec<String> {
        self.shared
            .hub
            .lock()
            .unwrap()
            .comments
            .iter()
            .map(|it| it["body"].as_str().unwrap().to_owned())
            .collect()
    }

    pub fn delete_comments(&self) {
        self.shared.hub.lock().unwrap().comments.clear();
    }

    /// The latest on a commit, as `STATE: DESCRIPTION`.
    pub fn status(&self, sha: &str) -> Option<String> {
        let status = self.shared.hub.lock().unwrap().statuses.get(sha)?.clone();
        Some(format!(
            "{}: {}",
            status["state"].as_str()?,
            status["description"].as_str()?
        ))
    }

    /// Squashes the pull request onto its base, and deletes its branch. Gives the new commit.
    pub fn merge(&self, number: usize) -> String {
        let mut hub = self.shared.hub.lock().unwrap();
        let (pull, bare) = (
            hub.current(&number.to_string()).ok().unwrap(),
            hub.bare.clone(),
        );
        let [head, base] = ["head", "base"]
            .map(|side| format!("refs/heads/{}", pull[side]["ref"].as_str().unwrap()));
        let commit = bare
            .git(&[
                "commit-tree",
                "-p",
                &base,
                "-m",
                "Squash",
                &format!("{head}^{{tree}}"),
            ])
            .unwrap();
        bare.git(&["update-ref", &base, &commit]).unwrap();
        bare.git(&["update-ref", "-d", &head]).unwrap();
        let now = chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Secs, true);
        let merged = json!({"state": "closed", "merged": true, "merged_at": now, "closed_at": now, "merge_commit_sha": commit});
        hub.pull_requests[number - 1]
            .as_object_mut()
            .unwrap()
            .extend(merged.as_object().unwrap().clone());
        commit
    }
}
