//! Puts the test on its branch, through the one call that makes a branch and a commit.
//!
//! A branch starts from the base branch as it is now, never from the commit that the test was confirmed on: a
//! force-push may have dropped that one on purpose.

use anyhow::anyhow;
use base64::prelude::*;
use serde::Deserialize;
use serde_json::{Value, json};

use super::GitLab;
use super::client::ApiError;
use crate::http::{ServiceError, encode};
use crate::pipeline::Proposal;
use crate::remote::forge::{Branch, Tests, path_taken};
use crate::support::digest::sha256;

#[derive(Deserialize)]
struct Tip {
    commit: Commit,
}

#[derive(Deserialize)]
struct Commit {
    id: String,
    parent_ids: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Change {
    new_path: String,
}

#[derive(Deserialize)]
struct File {
    content_sha256: String,
}

pub async fn start(gitlab: &GitLab, name: &str, tests: Tests<'_>) -> Result<Branch, ServiceError> {
    let base = gitlab.base_tip().await?;
    if let Some(tip) = gitlab.tip(name).await? {
        match gitlab.test_added_by(&tip, tests).await? {
            None => return Ok(Branch::HoldsOtherWork),
            Some(test) if test == tests.latest && tip.parent() == Some(&base) => {
                return Ok(Branch::HoldsTheTest);
            }
            // An earlier try left it, and no merge request has shown it to anyone.
            Some(_) => {
                gitlab
                    .client
                    .delete(&gitlab.branch_route(name).await?)
                    .await?
            }
        }
    }
    let action = json!({"action": "create"});
    match gitlab.commit(name, tests.latest, Some(&base), action).await {
        Err(error) if error.says("file with this name") => Err(path_taken(&tests.latest.test_path)),
        Err(error) if error.says("already exists") => {
            Err(anyhow!("someone has just made the branch `{name}`").into())
        }
        other => Ok(other.map(|()| Branch::HoldsTheTest)?),
    }
}

pub async fn update(gitlab: &GitLab, name: &str, tests: Tests<'_>) -> Result<Branch, ServiceError> {
    let Some(tip) = gitlab.tip(name).await? else {
        return Ok(Branch::HoldsOtherWork);
    };
    match gitlab.test_added_by(&tip, tests).await? {
        Some(test) if test == tests.latest => Ok(Branch::HoldsTheTest),
        // The file keeps its first name, so that the merge request goes on adding just one.
        Some(test) if test.test_path == tests.latest.test_path => {
            let action = json!({"action": "update", "last_commit_id": tip.id});
            match gitlab.commit(name, tests.latest, None, action).await {
                Err(error) if error.says("has changed since") => Ok(Branch::HoldsOtherWork),
                other => Ok(other.map(|()| Branch::HoldsTheTest)?),
            }
        }
        _ => Ok(Branch::HoldsOtherWork),
    }
}

impl Commit {
    /// Absent unless it has just one.
    fn parent(&self) -> Option<&String> {
        self.parent_ids
            .as_ref()
            .filter(|parents| parents.len() == 1)?
            .first()
    }
}

impl GitLab {
    pub(super) async fn base_tip(&self) -> Result<String, ServiceError> {
        let base = self.base_branch().await?;
        let missing = || {
            ServiceError::lasting(
                format!("the project has no branch `{base}`"),
                "correct the base branch",
            )
        };
        Ok(self.tip(base).await?.ok_or_else(missing)?.id)
    }

    async fn branch_route(&self, name: &str) -> Result<String, ApiError> {
        self.route(&format!("repository/branches/{}", encode(name)))
            .await
    }

    async fn tip(&self, name: &str) -> Result<Option<Commit>, ApiError> {
        let route = self.branch_route(name).await?;
        match self.client.get::<Tip>(&route).await {
            Err(error) if error.is_not_found() => Ok(None),
            other => Ok(Some(other?.commit)),
        }
    }

    /// The test of ours that is all that the commit changes.
    async fn test_added_by<'a>(
        &self,
        commit: &Commit,
        tests: Tests<'a>,
    ) -> Result<Option<&'a Proposal>, ApiError> {
        let id = encode(&commit.id);
        let changes: Vec<Change> = self
            .client
            .get(&self.route(&format!("repository/commits/{id}/diff")).await?)
            .await?;
        let (Some(_), [Change { new_path }]) = (commit.parent(), &changes[..]) else {
            return Ok(None);
        };
        let route = self
            .route(&format!("repository/files/{}?ref={id}", encode(new_path)))
            .await?;
        let file = match self.client.get::<File>(&route).await {
            Err(error) if error.is_not_found() => return Ok(None),
            other => other?,
        };
        Ok(tests.all().find(|test| {
            test.test_path == *new_path && sha256(&test.test_source) == file.content_sha256
        }))
    }

    /// With a `start`, it makes the branch there.
    async fn commit(
        &self,
        branch: &str,
        test: &Proposal,
        start: Option<&str>,
        mut action: Value,
    ) -> Result<(), ApiError> {
        action["file_path"] = json!(test.test_path);
        action["content"] = json!(BASE64_STANDARD.encode(&test.test_source));
        action["encoding"] = json!("base64");
        let mut commit =
            json!({"branch": branch, "commit_message": test.commit_message, "actions": [action]});
        if let Some(start) = start {
            commit["start_sha"] = json!(start);
        }
        let route = self.route("repository/commits").await?;
        self.client.post::<Value>(&route, commit).await.map(drop)
    }
}
