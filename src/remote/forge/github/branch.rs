//! Puts the test on its branch, through the Git Data API.
//!
//! A branch only ever moves forward, and only from a commit of ours, so no one's work can be lost: if a person
//! pushes between our look and our write, GitHub refuses the write.

use anyhow::anyhow;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use serde_json::{Value, json};

use super::client::ApiError;
use super::{Client, Publisher, Repository};
use crate::http::{ServiceError, encode};
use crate::model::installation::Config;
use crate::pipeline::Proposal;

#[derive(Deserialize)]
struct Object {
    sha: String,
}

#[derive(Deserialize)]
struct Reference {
    object: Object,
}

#[derive(Deserialize)]
struct Commit {
    sha: String,
    tree: Object,
    #[serde(default)]
    parents: Vec<Object>,
}

#[derive(PartialEq)]
pub enum Branch {
    HoldsTheTest,
    HoldsOtherWork,
}

impl Publisher<'_> {
    pub(super) async fn ensure_branch(&self) -> Result<Branch, ServiceError> {
        if let Some(tip) = self.tip(&self.proposal.branch).await? {
            return self.bring_up_to_date(&tip).await;
        }
        let created = match self.create_branch(&self.proposal.base_commit).await {
            // The confirmed commit is gone, or so far behind that the branch would count as changing a workflow.
            Err(error) if error.is_not_found() || error.says("workflow") => {
                let tip = self.tip(self.base()).await?.ok_or(error)?;
                self.create_branch(&tip).await
            }
            other => other,
        };
        match created {
            Err(error) if error.says("already exists") => match self
                .tip(&self.proposal.branch)
                .await?
            {
                Some(tip) => self.bring_up_to_date(&tip).await,
                None => Err(anyhow!("GitHub does not show the branch that it says exists").into()),
            },
            other => Ok(other.map(|()| Branch::HoldsTheTest)?),
        }
    }

    async fn tip(&self, branch: &str) -> Result<Option<String>, ApiError> {
        match self
            .client
            .get::<Reference>(&self.repository.route(&format!("git/ref/{}", head(branch))))
            .await
        {
            Err(error) if error.is_not_found() => Ok(None),
            other => Ok(Some(other?.object.sha)),
        }
    }

    async fn bring_up_to_date(&self, tip: &str) -> Result<Branch, ServiceError> {
        let tip = self.commit(tip).await?;
        let [parent] = &tip.parents[..] else {
            return Ok(Branch::HoldsOtherWork);
        };
        let parent = self.commit(&parent.sha).await?;
        if self.adds_only(self.proposal, &parent, &tip).await? {
            return Ok(Branch::HoldsTheTest);
        }
        for earlier in self.earlier {
            if self.adds_only(earlier, &parent, &tip).await? {
                // The file keeps its first name, so that the pull request goes on adding just one.
                if earlier.test_path != self.proposal.test_path {
                    break;
                }
                let update = json!({"sha": self.create_commit(&tip).await?.sha, "force": false});
                let route = self
                    .repository
                    .route(&format!("git/refs/{}", head(&self.proposal.branch)));
                return match self.client.patch::<Value>(&route, update).await {
                    Err(error) if error.says("fast forward") => Ok(Branch::HoldsOtherWork),
                    other => Ok(other.map(|_| Branch::HoldsTheTest)?),
                };
            }
        }
        Ok(Branch::HoldsOtherWork)
    }

    /// Compares trees, since each try's commit has another date and so another id.
    async fn adds_only(
        &self,
        proposal: &Proposal,
        parent: &Commit,
        commit: &Commit,
    ) -> Result<bool, ApiError> {
        Ok(parent.tree.sha != commit.tree.sha
            && self.create_tree(proposal, parent).await?.sha == commit.tree.sha)
    }

    async fn commit(&self, sha: &str) -> Result<Commit, ApiError> {
        self.client
            .get(
                &self
                    .repository
                    .route(&format!("git/commits/{}", encode(sha))),
            )
            .await
    }

    /// The parent's tree and the test.
    async fn create_tree(&self, proposal: &Proposal, parent: &Commit) -> Result<Object, ApiError> {
        let blob =
            json!({"content": BASE64_STANDARD.encode(&proposal.test_source), "encoding": "base64"});
        let blob: Object = self
            .client
            .post(&self.repository.route("git/blobs"), blob)
            .await?;
        let entry =
            json!({"path": proposal.test_path, "mode": "100644", "type": "blob", "sha": blob.sha});
        let tree = json!({"base_tree": parent.tree.sha, "tree": [entry]});
        self.client
            .post(&self.repository.route("git/trees"), tree)
            .await
    }

    async fn create_commit(&self, parent: &Commit) -> Result<Object, ApiError> {
        let tree = self.create_tree(self.proposal, parent).await?;
        let commit = json!({"message": self.proposal.commit_message, "tree": tree.sha, "parents": [parent.sha]});
        self.client
            .post(&self.repository.route("git/commits"), commit)
            .await
    }

    async fn create_branch(&self, parent: &str) -> Result<(), ApiError> {
        let commit = self.create_commit(&self.commit(parent).await?).await?;
        let reference =
            json!({"ref": format!("refs/heads/{}", self.proposal.branch), "sha": commit.sha});
        self.client
            .post::<Reference>(&self.repository.route("git/refs"), reference)
            .await
            .map(drop)
    }
}

/// The latest commit of the branch that pull requests are opened against.
pub async fn base_commit(client: &Client, config: &Config) -> Result<String, ServiceError> {
    let repository = Repository::read(client, &config.repo).await?;
    let base = config
        .base_branch
        .as_ref()
        .unwrap_or(&repository.default_branch);
    match client
        .get::<Reference>(&repository.route(&format!("git/ref/{}", head(base))))
        .await
    {
        Err(error) if error.is_not_found() => Err(ServiceError::lasting(
            format!("the repository has no branch `{base}`"),
            "correct the base branch",
        )),
        other => Ok(other?.object.sha),
    }
}

fn head(branch: &str) -> String {
    format!(
        "heads/{}",
        branch.split('/').map(encode).collect::<Vec<_>>().join("/")
    )
}
