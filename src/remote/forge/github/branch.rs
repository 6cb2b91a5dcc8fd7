//! Puts the test on its branch, through the Git Data API.
//!
//! A branch starts from the base branch as it is now, never from the commit that the test was confirmed on: a
//! force-push may have dropped that one on purpose. Once it has a pull request it only moves forward, and only from a
//! commit of ours, so if a person pushes between our look and our write, GitHub refuses the write.

use anyhow::anyhow;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use serde_json::{Value, json};

use super::GitHub;
use super::client::ApiError;
use crate::http::{ServiceError, encode};
use crate::pipeline::Proposal;
use crate::remote::forge::{Branch, Tests, path_taken};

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

/// A branch whose last commit only adds one of our tests.
struct Ours<'a> {
    tip: Commit,
    parent: String,
    test: &'a Proposal,
}

pub async fn base_tip(github: &GitHub) -> Result<String, ServiceError> {
    let base = github.base_branch().await?;
    github.tip(base).await?.ok_or_else(|| {
        ServiceError::lasting(
            format!("the repository has no branch `{base}`"),
            "correct the base branch",
        )
    })
}

pub async fn start(github: &GitHub, name: &str, tests: Tests<'_>) -> Result<Branch, ServiceError> {
    let base = base_tip(github).await?;
    let tip = match github.tip(name).await? {
        Some(tip) => tip,
        None => {
            let commit = github.add_test(tests.latest, &base).await?;
            let reference = json!({"ref": format!("refs/heads/{name}"), "sha": commit.sha});
            match github.post::<Reference>("git/refs", reference).await {
                Err(error) if error.says("already exists") => (github.tip(name).await?)
                    .ok_or_else(|| {
                        anyhow!("GitHub does not show the branch that it says exists")
                    })?,
                other => return Ok(other.map(|_| Branch::HoldsTheTest)?),
            }
        }
    };
    let Some(ours) = github.ours(&tip, tests).await? else {
        return Ok(Branch::HoldsOtherWork);
    };
    // An earlier try left it, and no pull request has shown it to anyone.
    if ours.parent != base || ours.test != tests.latest {
        let commit = github.add_test(tests.latest, &base).await?;
        github.move_branch(name, &commit, true).await?;
    }
    Ok(Branch::HoldsTheTest)
}

pub async fn update(github: &GitHub, name: &str, tests: Tests<'_>) -> Result<Branch, ServiceError> {
    let Some(tip) = github.tip(name).await? else {
        return Ok(Branch::HoldsOtherWork);
    };
    match github.ours(&tip, tests).await? {
        Some(ours) if ours.test == tests.latest => Ok(Branch::HoldsTheTest),
        // The file keeps its first name, so that the pull request goes on adding just one.
        Some(ours) if ours.test.test_path == tests.latest.test_path => {
            let commit = github.create_commit(tests.latest, &ours.tip).await?;
            match github.move_branch(name, &commit, false).await {
                Err(error) if error.says("fast forward") => Ok(Branch::HoldsOtherWork),
                other => Ok(other.map(|()| Branch::HoldsTheTest)?),
            }
        }
        _ => Ok(Branch::HoldsOtherWork),
    }
}

impl GitHub {
    async fn tip(&self, branch: &str) -> Result<Option<String>, ApiError> {
        let route = format!("git/ref/heads/{}", encode_path(branch));
        match self.get::<Reference>(&route).await {
            Err(error) if error.is_not_found() => Ok(None),
            other => Ok(Some(other?.object.sha)),
        }
    }

    /// Compares trees, since each try's commit has another date and so another id.
    async fn ours<'a>(&self, tip: &str, tests: Tests<'a>) -> Result<Option<Ours<'a>>, ApiError> {
        let tip = self.commit(tip).await?;
        let [parent] = &tip.parents[..] else {
            return Ok(None);
        };
        let parent = self.commit(&parent.sha).await?;
        if parent.tree.sha == tip.tree.sha {
            return Ok(None);
        }
        for test in tests.all() {
            if self.create_tree(test, &parent).await?.sha == tip.tree.sha {
                let parent = parent.sha;
                return Ok(Some(Ours { tip, parent, test }));
            }
        }
        Ok(None)
    }

    /// The path was free on the commit that the test was confirmed on, and must still be.
    async fn add_test(&self, test: &Proposal, base: &str) -> Result<Object, ServiceError> {
        if base != test.base_commit {
            let path = encode_path(&test.test_path);
            let route = format!("contents/{path}?ref={}", encode(base));
            match self.get::<Value>(&route).await {
                Err(error) if error.is_not_found() => {}
                Err(error) => return Err(error.into()),
                Ok(_) => return Err(path_taken(&test.test_path)),
            }
        }
        Ok(self.create_commit(test, &self.commit(base).await?).await?)
    }

    async fn commit(&self, sha: &str) -> Result<Commit, ApiError> {
        self.get(&format!("git/commits/{}", encode(sha))).await
    }

    /// The parent's tree and the test.
    async fn create_tree(&self, test: &Proposal, parent: &Commit) -> Result<Object, ApiError> {
        let blob =
            json!({"content": BASE64_STANDARD.encode(&test.test_source), "encoding": "base64"});
        let blob: Object = self.post("git/blobs", blob).await?;
        let entry =
            json!({"path": test.test_path, "mode": "100644", "type": "blob", "sha": blob.sha});
        let tree = json!({"base_tree": parent.tree.sha, "tree": [entry]});
        self.post("git/trees", tree).await
    }

    async fn create_commit(&self, test: &Proposal, parent: &Commit) -> Result<Object, ApiError> {
        let tree = self.create_tree(test, parent).await?;
        let commit =
            json!({"message": test.commit_message, "tree": tree.sha, "parents": [parent.sha]});
        self.post("git/commits", commit).await
    }

    async fn move_branch(&self, name: &str, to: &Object, force: bool) -> Result<(), ApiError> {
        let route = format!("git/refs/heads/{}", encode_path(name));
        self.patch(&route, json!({"sha": to.sha, "force": force}))
            .await
    }
}

fn encode_path(path: &str) -> String {
    path.split('/').map(encode).collect::<Vec<_>>().join("/")
}
